"""`dtrain predict`."""

import argparse

from dtrain.cli.parser import settings
from dtrain.data.table import label_text
from dtrain.errors import printable
from dtrain.runs.run import load


def predict(arguments: argparse.Namespace) -> int:
    reading = settings(arguments)
    run = load(arguments.run)
    predictions = run.predict(reading.pop("data"), **reading).tolist()
    is_number = run.model and run.model.schema.classes is None
    words = {value: repr(value) if is_number else printable(label_text(value)) for value in set(predictions)}
    print("\n".join(words[value] for value in predictions))
    return 0
