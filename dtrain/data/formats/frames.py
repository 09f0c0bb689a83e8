"""Tables in memory: DataFrames of pandas or polars, Arrow tables, and dense matrices of anything."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dtrain.data.formats.metadata import PandasMetadata, is_asked_for
from dtrain.data.formats.options import ReadOptions
from dtrain.data.formats.raw import IN_MEMORY, Batch, Cells, RawColumn, RawTable, by_row, check_column_count, no_rows
from dtrain.data.formats.types import cells_of, cells_of_objects, describe, describe_objects
from dtrain.data.text.words import tidy


class _Column(NamedTuple):
    about: RawColumn
    cells: Callable[[], Cells]
    """Called only for a column that is used, so that any other may hold anything."""


def read_frame(data: Any, options: ReadOptions) -> RawTable:
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        rows = len(data)
        check_column_count(data.shape[1], IN_MEMORY)
        columns = _of_pandas(data, options)
        is_named = not all(isinstance(name, int) for name in data.columns)
    elif hasattr(data, "get_columns"):
        rows = len(data)
        check_column_count(data.width, IN_MEMORY)
        columns = [_of_polars(series, options) for series in data.get_columns()]
        is_named = True
    elif hasattr(data, "columns"):
        table = pa.table(data)
        rows = table.num_rows
        check_column_count(table.num_columns, IN_MEMORY)
        columns = _of_arrow(table, options)
        is_named = True
    else:
        array = np.atleast_2d(np.asarray(data, dtype=None if isinstance(data, np.ndarray) else object))
        rows = len(array)
        by_column = array.reshape(rows, -1).T if array.size else ()
        check_column_count(len(by_column), IN_MEMORY)
        columns = [_of_values(values, str(number), options) for number, values in enumerate(by_column, 1)]
        is_named = False
    if not (rows and columns):
        raise no_rows(IN_MEMORY)
    names = {column.about.name for column in columns} - {""}

    def batches(positions: Sequence[int]) -> Iterator[Batch]:
        yield Batch(rows, [columns[position].cells() for position in positions])

    abouts = [column.about for column in columns]
    return RawTable(IN_MEMORY, abouts, is_named and len(names) == len(columns), rows, batches, by_row(IN_MEMORY))


def _of_pandas(frame: Any, options: ReadOptions) -> list[_Column]:
    """The columns, and after them any level of the index that was asked for by its name."""
    columns = [_of_values(values, str(name), options) for name, values in frame.items()]
    names = {column.about.name.casefold() for column in columns}
    for level, name in enumerate(frame.index.names):
        if is_asked_for(name, options.asked_for) and tidy(str(name)).casefold() not in names:
            about, cells = _of_values(frame.index.get_level_values(level), str(name), options)
            columns.append(_Column(about._replace(is_index=True), cells))
    return columns


def _of_arrow(table: pa.Table, options: ReadOptions) -> list[_Column]:
    metadata = PandasMetadata(table.schema)
    columns = [
        _Column(metadata.describe(field), partial(_joined, values, field, options))
        for field, values in zip(table.schema, table.columns, strict=True)
    ]
    if (index := metadata.counting_index(table.num_rows, options)) and index[0] not in table.column_names:
        name, values = index
        columns.append(_Column(RawColumn(name, is_index=True), lambda: Cells(numbers=pa.array(values, pa.int64()))))
    return columns


def _of_polars(series: Any, options: ReadOptions) -> _Column:
    name = tidy(series.name)
    if not series.dtype.is_object():  # Arrow would be given the objects' addresses
        with suppress(pa.ArrowException):
            return _of_array(pa.chunked_array(series), name, options)
    return _of_objects(series.to_list(), name, options)


def _of_array(values: pa.Array | pa.ChunkedArray, name: str, options: ReadOptions) -> _Column:
    field = pa.field(name, values.type)
    return _Column(describe(field), partial(_joined, values, field, options))


def _of_objects(values: list[Any], name: str, options: ReadOptions) -> _Column:
    return _Column(describe_objects(name, values), partial(cells_of_objects, values, options.encoding))


def _of_values(values: Any, name: str, options: ReadOptions) -> _Column:
    """From a pandas Series or Index, or from a NumPy vector."""
    name = tidy(name)
    is_category = values.dtype.name == "category"
    if hasattr(values.dtype, "fill_value"):  # sparse
        values = np.asarray(values)
    with suppress(pa.ArrowException, OverflowError, TypeError, ValueError):
        return _of_array(pa.array(values, from_pandas=True), name, options)
    about, cells = _of_objects(_objects(values), name, options)  # of mixed types, or of one that Arrow does not know
    return _Column(about._replace(is_category=is_category), cells)


def _objects(values: Any) -> list[Any]:
    if not hasattr(values, "isna"):
        return list(values)
    return [None if is_missing else value for value, is_missing in zip(values, values.isna(), strict=True)]


def _joined(values: pa.Array | pa.ChunkedArray, field: pa.Field, options: ReadOptions) -> Cells:
    chunks = values.chunks if isinstance(values, pa.ChunkedArray) else [values]
    parts = [cells_of(chunk, field, IN_MEMORY, options) for chunk in chunks]
    if len(parts) == 1:
        return parts[0]
    texts = [part.text.cast(pa.large_string()) for part in parts if part.text is not None]
    return (
        Cells(pa.concat_arrays(texts)) if texts else Cells(numbers=pa.concat_arrays([part.numbers for part in parts]))
    )
