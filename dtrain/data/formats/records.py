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
    reader = csv.reader(checked, delimiter=delimiter, skipinitialspace=True)
    previous = None
    line = first
    try:
        for cells in reader:
            if previous:
                yield previous
            previous = Record(line, [cell.strip() for cell in cells])
            line = first + reader.line_num
    except csv.Error as error:
        raise InputError(f"{source}, line {line}: {error}: look for a quote that is not closed") from None
    if previous and previous.cells:
        raise OpenQuoteError(f"{source}, line {previous.line}: a quote is not closed, so the file may be cut off")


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
