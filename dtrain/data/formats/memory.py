"""Reads what a Python call gives as its data: a DataFrame, or a pair `(X, y)`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dtrain.data.formats.arrays import read_arrays
from dtrain.data.formats.frames import read_frame
from dtrain.data.formats.options import COLUMN_SETTINGS, ReadOptions
from dtrain.data.formats.raw import Batch, RawMatrix, RawTable
from dtrain.errors import InputError
from dtrain.objects import Described

MISSING_VALUES = ("", "None", "nan", "<NA>", "NaT")
"""How Python, NumPy and pandas print a missing value."""
_LABELS = "y"


def read_object(data: Described, options: ReadOptions) -> tuple[RawTable | RawMatrix, ReadOptions]:
    """Return the rows, and the options with which to convert them. The user's arrays are copied."""
    source = str(data)
    if hasattr(data.value, "columns"):
        return read_frame(data.value, options, source), options
    features, labels = map(off_device, data.value)
    if options.target and not options.recall:
        raise InputError("target names a column of a DataFrame, and the labels of a pair (X, y) are y: leave it out")
    if isinstance(features, list) and len({np.shape(row) for row in features}) > 1:
        raise InputError(f"{source}: the rows of X differ in length; give each the same columns")
    if sparse.issparse(features):
        matrix = sparse.csr_array(features, copy=True)
        matrix.sum_duplicates()
        arrays = {name: np.asarray(getattr(matrix, name)) for name in ("data", "indices", "indptr", "shape")}
    elif _is_table(features, options):
        return _with_labels(read_frame(features, options, source), labels, options)
    else:
        arrays = {"X": np.asarray(features).copy()}
    return read_arrays(arrays | {"y": _label_array(labels, source)}, source, options), options


def off_device(values: Any) -> Any:
    """Return a tensor in a form that NumPy can read, wherever it is. Any other object stays as it is."""
    return values.detach().cpu() if hasattr(values, "is_cpu") and hasattr(values, "detach") else values


def _is_table(features: Any, options: ReadOptions) -> bool:
    """Whether X has named columns or cells that are not numbers, or an option refers to its columns."""
    has_column_options = any(getattr(options, key) for key in COLUMN_SETTINGS)
    return hasattr(features, "columns") or has_column_options or np.asarray(features).dtype.kind in "OU"


def _label_array(labels: Any, source: str) -> np.ndarray:
    array = np.asarray(labels)
    if not array.dtype.hasobject:
        return array
    cells = array.ravel().tolist()
    for row, cell in enumerate(cells):
        if str(cell) in MISSING_VALUES:
            raise InputError(f"{source}, row {row + 1}: the label is missing; drop the row")
    return np.array(cells).reshape(array.shape)


def _with_labels(table: RawTable, labels: Any, options: ReadOptions) -> tuple[RawTable, ReadOptions]:
    """Add the labels to a table as its last column, and make that the target."""
    column = read_frame(_label_array(labels, table.source).reshape(-1, 1), options, table.source)
    if column.rows != table.rows:
        raise InputError(f"{table.source}: y has {column.rows} labels; give one for each of {table.rows} rows")
    position = len(table.columns)
    name = _LABELS if table.is_named else str(position + 1)
    if table.is_named and options.trained:  # These are test rows, whose labels are found by the model's name for them.
        name = options.trained.roles.target or name
    while name.casefold() in {each.name.casefold() for each in table.columns}:
        name += "_"

    def batches(wanted: Sequence[int]) -> Iterator[Batch]:
        own = [each for each in wanted if each != position]
        for batch, last in zip(table.batches(own), column.batches([0]), strict=True):
            cells = dict(zip([*own, position], batch.columns + last.columns, strict=True))
            yield batch._replace(columns=[cells[each] for each in wanted])

    wider = replace(table, columns=[*table.columns, column.columns[0]._replace(name=name)], batches=batches)
    return wider, replace(options, target=name)
