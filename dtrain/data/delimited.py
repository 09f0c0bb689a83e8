"""CSV and TSV files. Arrow parses them; the `csv` module takes the top, and a piece that Arrow would not read right."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import BinaryIO, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow

from dtrain.data.headers import SAMPLE, Top, check_width, find_top
from dtrain.data.sheet import Record, Sheet, batch_of
from dtrain.data.table import ReadOptions
from dtrain.data.text import Content
from dtrain.errors import InputError

Opener: TypeAlias = Callable[[], BinaryIO]

_PIECE = 2**20  # bytes that are parsed at a time, or more for a wide table: each column of a piece has a fixed cost


def read_delimited(content: Content, options: ReadOptions) -> Sheet:
    source, opener = str(content.path), content.as_utf8(options.encoding)
    start = next(_pieces(opener, 1, _PIECE), (1, b""))[1].decode()
    delimiter = find_delimiter(start)
    top = find_top([*islice(records(start, delimiter, source), SAMPLE)], source, options)

    def line(row: int) -> int:
        pieces = _pieces(opener, top.line, _PIECE)
        rows = (record for first, piece in pieces for record in records(piece.decode(), delimiter, source, first))
        return next(islice(rows, row, None))[0]

    return Sheet(
        source, top.header, top.width, partial(_batches, opener, top, delimiter, source), line, delimiter, top.spare
    )


def find_delimiter(text: str) -> str:
    sample = [line[:10_000] for line in islice((line for line in io.StringIO(text) if line.strip()), 50)]

    def splits(mark: str) -> bool:
        return 2 * sum(len(row) > 1 for row in csv.reader(sample, delimiter=mark)) > len(sample)

    # A comma comes late, since it may be a decimal mark between other delimiters. R's write.table has blanks.
    return next(filter(splits, "\t;|," + " " * text.startswith('"')), ",")


def records(text: str, delimiter: str, source: str, first: int = 1) -> Iterator[Record]:
    """The rows of a text that begins at the line `first`."""
    text = re.sub(r"\Asep=.\r?\n", "\n", text)
    reader, line = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True), first
    is_open = text.count('"') % 2 and re.search(r'(^|[,;\t|])\s*"[^"]*\Z', text)
    last = first + text.count("\n", 0, -1)
    try:
        for row in reader:
            if is_open and first + reader.line_num > last:
                raise InputError(f"{source}, line {line}: a quote is not closed, so the file may be cut off")
            if any(cells := [cell.strip() for cell in row]):
                yield line, cells
            line = first + reader.line_num
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: {error}: look for a quote that is not closed") from None


def _pieces(opener: Opener, line: int, size: int) -> Iterator[tuple[int, bytes]]:
    """Whole rows from a line on, with the line of each piece's first."""
    with opener() as file:
        for _ in range(line - 1):
            file.readline()
        while piece := file.read(size) + file.readline():
            parts, is_quoted = [piece], b'"' in piece and piece.count(b'"') % 2
            while is_quoted and (more := file.readline()):
                parts.append(more)
                is_quoted = not more.count(b'"') % 2
            yield line, (piece := b"".join(parts))
            line += piece.count(b"\n")


def _batches(opener: Opener, top: Top, delimiter: str, source: str) -> Iterator[Sequence[pa.Array]]:
    pieces = _pieces(opener, top.line, max(_PIECE, 2000 * top.width))

    def next_batch() -> Sequence[pa.Array] | None:
        for line, piece in pieces:
            if not (batch := _parsed(piece, delimiter, top.width)):
                rows = records(piece.decode(), delimiter, source, line)
                batch = batch_of([check_width(record, top.width, source) for record in rows], top.width)
            if len(batch[0]):
                return batch
        return None

    with ThreadPoolExecutor(1) as helper:  # it parses the next piece while this one is converted
        coming = helper.submit(next_batch)
        while batch := coming.result():
            coming = helper.submit(next_batch)
            yield batch


def _parsed(piece: bytes, delimiter: str, width: int) -> list[pa.Array] | None:
    """None where rows differ in length, or where a quote is open or stands after a blank."""
    has_quotes = b'"' in piece
    if delimiter == " " or (has_quotes and (piece.count(b'"') % 2 or b' "' in piece)):
        return None
    names = [str(column) for column in range(width)]
    with suppress(pa.ArrowInvalid):
        table = arrow.read_csv(
            pa.BufferReader(piece),
            arrow.ReadOptions(column_names=names, use_threads=False, block_size=len(piece) + 1),
            arrow.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes),
            arrow.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
        is_empty = np.ones(len(table), bool)
        for cells in table.itercolumns():
            is_empty &= np.from_dlpack(pc.binary_length(pc.utf8_trim_whitespace(cells)).combine_chunks()) == 0
            if not is_empty.any():
                break
        else:
            table = table.filter(~is_empty)
        return [cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks() for cells in table.itercolumns()]
    return None
