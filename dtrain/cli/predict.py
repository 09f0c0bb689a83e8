"""`dtrain predict`."""

import argparse
import sys

from dtrain.cli.parser import settings
from dtrain.data.spreadsheet import csv_text
from dtrain.data.table import label_text
from dtrain.errors import printable
from dtrain.runs.run import load, model_of


def predict(arguments: argparse.Namespace) -> int:
    reading = settings(arguments)
    data, model = reading.pop("data"), model_of(load(arguments.run))
    if arguments.proba:
        chances = model.predict_proba(data, **reading).tolist()
        sys.stdout.write(csv_text([[printable(label_text(label)) for label in model.schema.classes or ()], *chances]))
        return 0
    predictions, is_number = model.predict(data, **reading).tolist(), model.schema.classes is None
    words = {value: repr(value) if is_number else printable(label_text(value)) for value in set(predictions)}
    print("\n".join(words[value] for value in predictions))
    return 0
