"""`dtrain predict`."""

import argparse
from pathlib import Path

from dtrain.cli.messages import printable
from dtrain.cli.parser import settings
from dtrain.data.sources import read_source
from dtrain.data.table import ReadOptions, label_text
from dtrain.errors import InputError, listing
from dtrain.problems.model import Model
from dtrain.settings.config import Config


def predict(arguments: argparse.Namespace) -> int:
    run, config = Path(arguments.run), Config.of(settings(arguments))
    if run.is_dir() and not (run / "model.npz").exists():
        inside = sorted(path.parent for path in run.glob("*/model.npz"))
        raise InputError(
            f"{run} has no model.npz: name " + (f"one of {listing(inside)}" if inside else "a finished run")
        )
    model = Model.load(run / "model.npz" if run.is_dir() else run)
    options = ReadOptions(
        config.target or model.target, config.encoding, config.decimal, labelled=False, wanted=model.schema.names
    )
    predictions = model.predict(model.schema.features(read_source(config.data, options))).tolist()
    if model.schema.classes is None:
        print("\n".join(map(repr, predictions)))
    else:
        words = [printable(label_text(label)) for label in model.schema.classes]
        print("\n".join(words[place] for place in predictions))
    return 0
