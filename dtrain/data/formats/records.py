"""The rows of a delimited text as Python's `csv` module splits them. It is slower than Arrow, and takes any text."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from dtrain.data.formats.headers import Record
from dtrain.data.formats.raw import check_column_count
from dtrain.errors import InputError
from dtrain.limits import MAX_COLUMNS, MAX_LINE

_DELIMITERS = "\t;|,"  # a comma comes last, since it may be a decimal mark between the others
_JUDGED_LINES = 50
_QUOTED_CELL = re.compile(r'(?<![^\t;|, \n])"(?:[^"]++|"")*+"(?![^\t;|, \n])')
_EXCEL_HINT = re.compile(r"sep=.\n")


class OpenQuoteError(InputError):
    """The text ends inside a quoted cell."""


def find_delimiter(text: str) -> str:
    """The first that most lines have outside their quoted cells."""
    lines = (line for line in io.StringIO(_QUOTED_CELL.sub("cell", text)) if line.strip())
    sample = list(islice(lines, _JUDGED_LINES))
    candidates = _DELIMITERS + " " if text.startswith('"') else _DELIMITERS  # R's write.table has blanks
    for delimiter in candidates:
        if 2 * sum(delimiter in line for line in sample) > len(sample):
            return delimiter
    return ","


def records(lines: Iterable[str], delimiter: str, source: str, first: int = 1) -> Iterator[Record]:
    """The rows of the lines from number `first` on. A blank line gives a row without cells."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    # An empty line at the end is a row of its own, unless an open quote swallows it.
    checked = chain(_within_limits(lines, delimiter, source, first), ["\n"])
    held: list[str] = []  # the lines of the row that is being read

    def hold(line: str) -> str:
        held.append(line)
        return line

    reader = csv.reader(map(hold, checked), delimiter=delimiter, skipinitialspace=True)
    previous = None
    line = first
    try:
        for cells in reader:
            if previous:
                yield previous
            if len(held) > 1 and _closes_inside_a_cell(held, delimiter):
                last = line + len(held) - 1
                raise InputError(
                    f"{source}, line {line}: a quote opens here and closes inside a cell of line {last}, "
                    "so it would swallow the rows between: quote the whole cell, and double the quotes in it"
                )
            held.clear()
            previous = Record(line, [cell.strip() for cell in cells])
            line = first + reader.line_num
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: {error}: look for a quote that is not closed") from None
    if previous and previous.cells:
        raise OpenQuoteError(f"{source}, line {previous.line}: a quote is not closed, so the file may be cut off")


def _closes_inside_a_cell(lines: list[str], delimiter: str) -> bool:
    """Whether a quoted line break is followed by a closing quote and then by more than the cell's end."""
    mark = re.escape(delimiter)
    cell = re.compile(rf' *"((?:[^"]++|"")*+)"([^{mark}\n]*)|[^{mark}\n]+')
    return any("\n" in inside and after.strip() for inside, after in cell.findall("".join(lines)))


def _within_limits(lines: Iterable[str], delimiter: str, source: str, first: int) -> Iterator[str]:
    for number, line in enumerate(lines, first):
        if len(line) > MAX_LINE:
            raise InputError(
                f"{source}, line {number}: the limit for the length of a line is {MAX_LINE:,} characters: "
                "check that it is a table with a row per line"
            )
        if len(line) >= MAX_COLUMNS:
            check_column_count(line.count(delimiter) + 1, f"{source}, line {number}")
        yield "\n" if number == 1 and _EXCEL_HINT.fullmatch(line) else line
