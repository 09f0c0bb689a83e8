"""A Parquet file, or a folder of them as one table."""

import base64
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from dtrain.data.formats.metadata import PandasMetadata
from dtrain.data.formats.options import ReadOptions
from dtrain.data.formats.raw import Batch, Cells, RawColumn, RawTable, batch_rows, check_column_count
from dtrain.data.formats.types import cells_of
from dtrain.data.text.content import Content
from dtrain.data.text.words import is_plain_number, tidy
from dtrain.errors import InputError, LocalWarning, listing

MAGIC = b"PAR1"
_NULL_KEYS = ("__HIVE_DEFAULT_PARTITION__", "")
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}


def read_parquet(content: Content, options: ReadOptions) -> RawTable:
    return _table(str(content.path), [_Part(content.path, content.open, {}, options)])


def is_parquet(path: Path) -> bool:
    """Hive's files have no suffix."""
    if path.suffix.lower() == ".parquet":
        return True
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def visible_files(folder: Path) -> list[Path]:
    """Those in a folder and below it, in order. Writers keep their own notes under names that begin with . or _."""
    files = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "_")) and not (path.is_dir() and "=" in path.name):
            continue
        if path.is_dir():
            files += visible_files(path)
        elif path.is_file():
            files.append(path)
    return files


def read_parquet_folder(folder: Path, files: Sequence[Path], options: ReadOptions) -> RawTable:
    """A subfolder named as `region=north` gives its files' rows that value in a last column."""
    for pattern, system in _LOGS.items():
        if any(folder.glob(pattern)):
            raise InputError(
                f"{folder} is a table of {system}, whose files also hold rows that were deleted or replaced: "
                "export it to plain Parquet files"
            )
    parts = []
    others = []
    for path in files:
        if is_parquet(path):
            parts.append(_Part(path, partial(_open, path), _partition_keys(path.relative_to(folder)), options))
        else:
            others.append(path)
    if others:
        warnings.warn(f"{folder}: only Parquet files are read, and not {listing(others)}", LocalWarning, stacklevel=2)
    return _table(str(folder), [part for part in parts if part.rows] or parts[:1])


def _open(path: Path) -> BinaryIO:
    return path.open("rb")


def _partition_keys(path: Path) -> dict[str, str]:
    pairs = (folder.split("=", 1) for folder in path.parent.parts if "=" in folder)
    return {unquote(name): unquote(value) for name, value in pairs}


def _table(source: str, parts: Sequence["_Part"]) -> RawTable:
    first = parts[0]
    everywhere = set.intersection(*({column.name for column in part.columns} for part in parts))
    # pandas stores an index only where it is not 0, 1, 2 and so on.
    names = [column.name for column in first.columns if column.name in everywhere or not column.is_index]
    orders = [part.positions_of(names, first.path) for part in parts]
    columns = [
        _common([part.columns[order[position]] for part, order in zip(parts, orders, strict=True)])
        for position in range(len(names))
    ]
    ends = np.cumsum([0, *(part.rows for part in parts)])

    def batches(positions: Sequence[int]) -> Iterator[Batch]:
        for part, order in zip(parts, orders, strict=True):
            yield from part.batches([order[position] for position in positions])

    def where(row: int) -> str:
        index = int(np.searchsorted(ends, row, side="right")) - 1
        return f"{parts[index].path}, row {row - ends[index] + 1}"

    return RawTable(source, columns, True, int(ends[-1]), batches, where)


def _common(columns: Sequence[RawColumn]) -> RawColumn:
    """What any file says of a column holds for all."""
    is_category = any(column.is_category for column in columns)
    is_index = any(column.is_index for column in columns)
    holds = next((column.holds for column in columns if column.holds), None)
    return RawColumn(columns[0].name, is_category, is_index, holds)


class _Part:
    """One file. Its columns are any index, the other stored ones, the keys of its partition, and a counting index."""

    def __init__(self, path: Path, opener: Callable[[], BinaryIO], keys: dict[str, str], options: ReadOptions) -> None:
        self.path = path
        self._opener = opener
        self._options = options
        with self._opened() as file:
            schema = file.schema_arrow
            self.rows: int = file.metadata.num_rows
            dictionaries = _written_as_dictionaries(file)
        check_column_count(len(schema), str(path))
        metadata = PandasMetadata(schema)
        categories = metadata.categories if dictionaries is None else dictionaries  # pandas' notes may be stale
        stored = [(field, metadata.describe(field)) for field in schema]
        stored.sort(key=lambda pair: not pair[1].is_index)  # pandas stores its index last, and a CSV file has it first
        self._fields = [field for field, _ in stored]
        self.columns = [
            column._replace(is_category=True) if field.name in categories else column for field, column in stored
        ]
        self._made: list[Callable[[int, int], Cells]] = []  # the other columns, by first row and number of rows
        for name, key in keys.items():
            if name not in schema.names:
                self.columns.append(RawColumn(tidy(name), is_category=name in metadata.categories))
                self._made.append(partial(_key_cells, key))
        if index := metadata.counting_index(self.rows, options):
            name, values = index
            if name not in {column.name for column in self.columns}:
                self.columns.append(RawColumn(name, is_index=True))
                self._made.append(partial(_index_cells, values))

    def positions_of(self, names: list[str], first: Path) -> list[int]:
        """Those of the columns of the `first` file, which all must have."""
        own = [column.name for column in self.columns]
        if own == names:
            return list(range(len(own)))
        wanted = set(names)
        needed = [column.name for column in self.columns if column.name in wanted or not column.is_index]
        if sorted(needed) != sorted(names):
            raise InputError(
                f"{self.path} and {first} differ in the column {listing(map(repr, sorted({*needed} ^ wanted)))}: "
                "give all files of the folder the same columns, or name one file"
            )
        positions = {name: position for position, name in enumerate(own)}
        return [positions[name] for name in names]

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        names = [self._fields[position].name for position in positions if position < len(self._fields)]
        start = 0
        with self._opened() as file:
            for stored in file.iter_batches(batch_rows(len(names)), columns=[*dict.fromkeys(names)], use_threads=False):
                yield Batch(stored.num_rows, [self._cells(stored, position, start) for position in positions])
                start += stored.num_rows

    def _cells(self, stored: pa.RecordBatch, position: int, start: int) -> Cells:
        if position >= len(self._fields):
            return self._made[position - len(self._fields)](start, stored.num_rows)
        field = self._fields[position]
        return cells_of(stored.column(field.name), field, str(self.path), self._options)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        from pyarrow import parquet

        try:
            with self._opener() as file:
                yield parquet.ParquetFile(file)
        except (OSError, pa.ArrowException) as error:
            if isinstance(error, pa.ArrowNotImplementedError):
                raise InputError(f"{self.path} has a type that cannot be read ({error}): save it as another") from None
            raise InputError(f"{self.path} is cut off or damaged ({error}): copy or save it again") from None


def _written_as_dictionaries(file: Any) -> set[str] | None:
    """Arrow reads a dictionary of numbers back as plain numbers, but keeps the schema that it was given."""
    written = (file.metadata.metadata or {}).get(b"ARROW:schema")
    if not written:
        return None
    schema = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written)))
    return {field.name for field in schema if pa.types.is_dictionary(field.type)}


def _key_cells(key: str, start: int, rows: int) -> Cells:
    """A folder's name has a number with a decimal point, whatever mark the text in the files has."""
    if key in _NULL_KEYS:
        return Cells(pa.nulls(rows, pa.string()))
    if is_plain_number(key.removesuffix(".0")):
        return Cells(numbers=pa.repeat(float(key), rows))
    return Cells(pa.repeat(key, rows))


def _index_cells(values: range, start: int, rows: int) -> Cells:
    return Cells(numbers=pa.array(values[start : start + rows], pa.int64()))
