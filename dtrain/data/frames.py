"""Tables whose cells have types: Parquet files, workbooks, and rows in memory."""

import json
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from dtrain.data.headers import SAMPLE, check_width, find_top, no_rows
from dtrain.data.sheet import IN_MEMORY, Record, Sheet, batch_of, text_of, tidy
from dtrain.data.table import ReadOptions
from dtrain.data.text import Content
from dtrain.errors import InputError, LocalWarning

_CELLS = 2**20  # that are converted at a time


def read_parquet(content: Content) -> Sheet:
    from pyarrow import parquet

    def guarded(work: Callable[[Any], Iterable[Any]]) -> Iterator[Any]:
        try:
            with content.open() as file:
                yield from work(parquet.ParquetFile(file))
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"{content.path} is cut off or damaged ({error}): copy or save it again") from None

    (schema,) = guarded(lambda file: [file.schema_arrow])
    # pandas stores its index last, and a CSV file has it first.
    index = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
    order = sorted(range(len(schema)), key=lambda column: schema.names[column] not in index)
    size = _CELLS // max(len(order), 1) + 1

    def batches() -> Iterator[Sequence[pa.Array]]:
        for batch in guarded(lambda file: file.iter_batches(size, use_threads=False)):
            yield [_plain(batch.column(column)) for column in order]

    return Sheet(str(content.path), [tidy(schema.names[column]) for column in order], len(order), batches)


def is_workbook(content: Content) -> bool:
    try:
        with content.open() as file, zipfile.ZipFile(file) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except zipfile.BadZipFile:
        return content.path.suffix.lower() == ".xlsx"


def read_workbook(content: Content, options: ReadOptions) -> Sheet:
    """The first visible sheet that holds anything, with the values that formulas had when it was saved."""
    import openpyxl

    source = str(content.path)
    try:
        with content.open() as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible" and any(_records(sheet))]
            rows = [*_records(sheets[0])] if sheets else []
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"{source} is cut off or damaged ({error}): save it again, or as CSV") from None
    if len(sheets) > 1:
        warnings.warn(f"{source}: only the first sheet, {sheets[0].title!r}, is read", LocalWarning, stacklevel=2)
    width = max((len(cells) for _, cells in rows), default=0)
    margin = min((next(place for place, cell in enumerate(cells) if cell) for _, cells in rows), default=0)
    rows = [(line, [*cells, *[""] * (width - len(cells))][margin:]) for line, cells in rows]
    top = find_top(rows[:SAMPLE], source, options)
    rows = [record for record in rows if record[0] >= top.line]
    batch = batch_of([check_width(record, top.width, source) for record in rows], top.width)
    lines = [line for line, _ in rows]
    return Sheet(source, top.header, top.width, lambda: iter([batch]), lines.__getitem__)


def sheet_in_memory(data: Any) -> Sheet:
    """From a DataFrame of pandas or polars, an Arrow table, or a dense matrix."""
    if hasattr(data, "columns") and not hasattr(data, "iloc"):
        table = pa.table(data)
        names, columns = table.column_names, [cells.combine_chunks() for cells in table.columns]
    elif hasattr(data, "iloc"):
        names, columns = list(data.columns), [_from_objects(cells) for _, cells in data.items()]
    else:
        array = np.atleast_2d(np.asarray(data, dtype=None if isinstance(data, np.ndarray) else object))
        names, columns = [], [_from_objects(cells) for cells in array.reshape(len(array), -1).T]
    if not (columns and len(columns[0])):
        raise no_rows(IN_MEMORY)
    header = [tidy(str(name)) for name in names]
    is_named = not all(isinstance(name, int) for name in names) and len({*header} - {""}) == len(header)
    return Sheet(IN_MEMORY, header if is_named else None, len(columns), lambda: iter([[*map(_plain, columns)]]))


def _records(sheet: Any) -> Iterator[Record]:
    sheet.reset_dimensions()  # some writers state them wrongly
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        if any(cells := [text_of(value).strip() for value in values]):
            yield line, cells


def _from_objects(cells: Any) -> pa.Array:
    try:
        column = pa.array(cells, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):  # of mixed types, or in a container that Arrow does not know
        column = pa.array([str(cell) if cell is not None else None for cell in cells], pa.string())
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _plain(cells: pa.Array) -> pa.Array:
    """In a type whose distinct values Arrow can find."""
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_string_view(cells.type) or pa.types.is_null(cells.type) or pa.types.is_decimal(cells.type):
        return cells.cast(pa.string())
    return pa.array(map(text_of, cells.to_pylist()), pa.string()) if pa.types.is_nested(cells.type) else cells
