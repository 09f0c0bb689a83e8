"""CSV and TSV files. Arrow splits them, and from the first row that it cannot take, the `csv` module does."""

import codecs
import io
import re
import warnings
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import islice
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow

from dtrain.data.formats.headers import SAMPLE, Record, find_top
from dtrain.data.formats.options import ReadOptions
from dtrain.data.formats.raw import Batch, Cells, RawTable, batch_rows, no_rows
from dtrain.data.formats.records import OpenQuoteError, find_delimiter, records
from dtrain.data.text.content import PIECE, Content
from dtrain.data.text.decoding import decode, is_plain_utf8
from dtrain.errors import InputError, LocalWarning
from dtrain.limits import MAX_LINE

_BLOCK = 2**20  # bytes that Arrow splits at a time; it reads 32 blocks ahead
_BLOCK_PER_COLUMN = 2000  # or so many for each column of a wide table, since a column of a block has a fixed cost
_COLUMNS_PER_ROW = 1000  # a column costs Arrow 10 kB, which a table with more of them for each row does not repay
_ONE_COLUMN = re.compile(r'[^,"\n]+\n(?:[^,"\n]*+(?:,\d++)?\n?)*+')  # a name over numbers with a decimal comma
_MORE_LINES = 3  # the head has so many lines after its first piece, so that it has some rows of the widest table


def read_delimited(content: Content, options: ReadOptions) -> RawTable:
    source = str(content.path)
    head, share = _head(content, options.encoding)
    delimiter = find_delimiter(head)
    if delimiter == options.decimal and _ONE_COLUMN.fullmatch(head):
        delimiter = ";"
    sample = _sample(head, delimiter, source, is_whole=share >= 1)
    top = find_top([record for record in sample if any(record.cells)], source, options)
    top.warn_if_in_doubt(f"{source}, line {top.line}")
    if top.header:
        first = next((record.line for record in sample if record.line > top.line), None)
        if first is None:
            raise no_rows(source)
    else:
        has_titles = any(any(record.cells) for record in sample if record.line < top.line)
        first = top.line if has_titles else 1
    rows = round(head.count("\n") / share * len(sample) / sample[-1].line) + 1
    body = _Body(content, options.encoding, delimiter, first, top.width, rows)
    if options.keeps_empty_rows and top.width == 1:
        body.warn_of_blank_lines()
    return RawTable(source, top.columns, bool(top.header), rows, body.batches, body.where, delimiter == ";", top.spare)


def _head(content: Content, encoding: str | None) -> tuple[str, float]:
    """The text at the top, and its share of the file."""
    with content.open_start() as file:
        pieces = [file.read(PIECE)]
        lines = 0
        while lines < _MORE_LINES and len(pieces) * PIECE < (lines + 1) * MAX_LINE + 2 * PIECE:
            if not (piece := file.read(PIECE)):
                break
            pieces.append(piece)
            lines += max(piece.count(b"\n"), piece.count(b"\r"))
        is_whole = not file.read(1)
    head = b"".join(pieces)
    return decode(head, content.path, encoding, is_whole=is_whole), 1 if is_whole else len(head) / content.size


def _sample(head: str, delimiter: str, source: str, is_whole: bool) -> list[Record]:
    """The first rows of the head, without one that its end has cut."""
    sample: list[Record] = []
    filled = 0
    try:
        for record in records(io.StringIO(head), delimiter, source):
            if filled == SAMPLE:
                return sample
            sample.append(record)
            filled += any(record.cells)
    except OpenQuoteError:
        if is_whole or len(sample) < 2:
            raise
        return sample
    return sample if is_whole else sample[:-1]


class _Body:
    """The rows from the line `first` on."""

    def __init__(
        self, content: Content, encoding: str | None, delimiter: str, first: int, width: int, expected_rows: int
    ) -> None:
        self._content = content
        self._source = str(content.path)
        self._encoding = encoding
        self._delimiter = delimiter
        self._first = first
        self._width = width
        self._expected_rows = expected_rows

    def batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        done = 0
        if self._suits_arrow:
            done, is_complete = yield from self._arrow_batches(positions)
            if is_complete:
                return
        rows = islice(self._rows(), done, None)
        while some := [self._checked(record) for record in islice(rows, batch_rows(self._width))]:
            columns = [Cells(pa.array([cells[position] for cells in some], pa.string())) for position in positions]
            yield Batch(len(some), columns, np.array([not any(cells) for cells in some]))

    def where(self, row: int) -> str:
        return f"{self._source}, line {next(islice(self._rows(), row, None)).line}"

    def warn_of_blank_lines(self) -> None:
        """Some programs write one for a missing value, if the table has one column."""
        blank = None
        for record in self._records():
            if blank and record.cells:
                warnings.warn(
                    f"{self._source}, line {blank}: a blank line is no row; if it is a missing value, write NA",
                    LocalWarning,
                    stacklevel=2,
                )
                return
            if not (blank or record.cells):
                blank = record.line

    @cached_property
    def _utf8(self) -> bytes | None:
        """The text in UTF-8, unless the file on the disk is that already."""
        if self._encoding is None and is_plain_utf8(self._content):
            return None if self._content.is_on_disk else self._content.whole()
        return decode(self._content.whole(), self._content.path, self._encoding).encode()

    def _open(self) -> BinaryIO:
        """At the first row."""
        file = self._content.open() if self._utf8 is None else io.BytesIO(self._utf8)
        if file.read(len(codecs.BOM_UTF8)) != codecs.BOM_UTF8:
            file.seek(0)
        for _ in range(self._first - 1):
            file.readline()
        return file

    def _records(self) -> Iterator[Record]:
        with io.TextIOWrapper(self._open(), "utf-8") as text:
            lines = iter(lambda: text.readline(MAX_LINE + 1), "")
            yield from records(lines, self._delimiter, self._source, self._first)

    def _rows(self) -> Iterator[Record]:
        """Without blank lines. In a table of one column, an empty cell such as `""` is a row."""
        least = min(self._width, 2)
        return (record for record in self._records() if len(record.cells) >= least or any(record.cells))

    def _checked(self, record: Record) -> list[str]:
        line, cells = record
        if not any(cells):
            return [""] * self._width
        if len(cells) < self._width or any(cells[self._width :]):
            raise InputError(
                f"{self._source}, line {line}: the row has {len(cells)} cells where {self._width} are expected: "
                "complete it if it is cut off, and quote cells that hold the delimiter"
            )
        return cells

    @cached_property
    def _suits_arrow(self) -> bool:
        """It cannot skip blanks after a delimiter, so it would not see a quote that follows them."""
        if self._delimiter == " " or self._width > _COLUMNS_PER_ROW * self._expected_rows:
            return False
        quote_after_blanks = re.compile(rb'[\n%s] +"' % re.escape(self._delimiter.encode()))
        with self._open() as file:
            if file.read(len(b"sep=")) == b"sep=":
                return False
        if not self._has_quotes:
            return True
        return not any(b' "' in piece and quote_after_blanks.search(b"\n" + piece) for piece in self._pieces())

    @cached_property
    def _has_quotes(self) -> bool:
        return any(b'"' in piece for piece in self._pieces())

    def _pieces(self) -> Iterator[bytes]:
        with self._open() as file:
            while piece := file.read(PIECE) + file.readline(PIECE):
                yield piece

    def _arrow_batches(self, positions: Sequence[int]) -> Generator[Batch, None, tuple[int, bool]]:
        """Return the number of rows that were given, and whether they are all."""
        done = 0
        last_cell = ""
        try:
            with self._arrow_file() as file, self._arrow_reader(file) as reader, ThreadPoolExecutor(1) as helper:
                coming = helper.submit(next, reader, None)  # it splits the next block while this one is converted
                while (block := coming.result()) is not None:
                    coming = helper.submit(next, reader, None)
                    if self._may_hide_rows(block):
                        return done, False
                    if block.num_rows:
                        columns = [Cells(block.column(position)) for position in positions]
                        yield Batch(block.num_rows, columns, _empty_rows(block))
                        done += block.num_rows
                        last_cell = block.column(self._width - 1)[-1].as_py()
        except pa.ArrowInvalid:  # a row of another length, or one longer than a block
            return done, False
        return done, not self._may_end_in_open_quote(last_cell)

    def _arrow_file(self) -> pa.NativeFile:
        """Not a Python file: Arrow reads ahead in threads of its own, which may outlive the interpreter."""
        file = pa.OSFile(self._source) if self._utf8 is None else pa.BufferReader(self._utf8)
        with self._open() as at_first_row:
            file.seek(at_first_row.tell())
        return file

    def _arrow_reader(self, file: pa.NativeFile) -> arrow.CSVStreamingReader:
        names = [str(position) for position in range(self._width)]
        block_size = max(_BLOCK, min(_BLOCK_PER_COLUMN * self._width, 2 * MAX_LINE))
        return arrow.open_csv(
            file,
            arrow.ReadOptions(column_names=names, use_threads=False, block_size=block_size),
            arrow.ParseOptions(delimiter=self._delimiter, newlines_in_values=True, invalid_row_handler=_skip_if_blank),
            arrow.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )

    def _may_hide_rows(self, block: pa.RecordBatch) -> bool:
        """Whether a cell has a line break and the delimiters of a whole row, as after a stray quote."""
        for cells in block.columns if self._has_quotes else ():
            if b"\n" in bytes(cells.buffers()[-1] or b""):
                breaks = np.from_dlpack(pc.count_substring(cells, "\n"))
                delimiters = np.from_dlpack(pc.count_substring(cells, self._delimiter))
                if ((breaks > 0) & (delimiters >= self._width - 1)).any():
                    return True
        return False

    def _may_end_in_open_quote(self, last_cell: str) -> bool:
        """Arrow would take all that follows such a quote for the last cell."""
        ending = ('"' + last_cell.replace('"', '""')).encode()
        with self._open() as file:
            size = file.seek(0, io.SEEK_END)
            file.seek(max(size - len(ending), 0))
            return file.read() == ending


def _skip_if_blank(row: arrow.InvalidRow) -> str:
    return "skip" if row.actual_columns == 1 and not row.text.strip() else "error"


def _empty_rows(block: pa.RecordBatch) -> np.ndarray:
    is_empty = np.ones(block.num_rows, bool)
    for position in range(block.num_columns):
        lengths = pc.binary_length(pc.utf8_trim_whitespace(block.column(position)))
        is_empty &= np.from_dlpack(lengths) == 0
        if not is_empty.any():
            break
    return is_empty
