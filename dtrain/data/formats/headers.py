"""Where a table begins in a text file or a sheet: its titles, its header, and its row names."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise
from typing import NamedTuple

from dtrain.data.formats.options import ReadOptions
from dtrain.data.formats.raw import RawColumn, no_rows
from dtrain.data.text.numbers import MISSING, TRUTHS, is_missing, is_number
from dtrain.data.text.words import tidy
from dtrain.errors import LocalWarning

SAMPLE = 1000
"""So many rows are enough to judge by."""
_TITLES = 100  # the most rows above a header
_COMPARED = 5  # a cell is compared with so many values below it
_SURELY_COUNTED = 5  # so many cells that count up from 0 are pandas' column names, and hardly data
_FEW_ROWS = 20  # among fewer, a label need not recur


class Record(NamedTuple):
    line: int
    cells: list[str]
    """Without blanks around them."""


class _Verdict(NamedTuple):
    is_header: bool
    is_sure: bool


class Top(NamedTuple):
    header: list[str] | None
    width: int
    line: int
    """That of the header, or else of the first row."""
    spare: int = 0
    """Without a header, how many empty cells end every row: missing values, or only a last delimiter."""
    is_sure: bool = True

    @property
    def columns(self) -> list[RawColumn]:
        return [RawColumn(name) for name in self.header] if self.header else [RawColumn()] * self.width

    def warn_if_in_doubt(self, where: str) -> None:
        if self.is_sure:
            return
        if self.header:
            doubt = "may be data, but is taken as the header: pass --no-header if it is data"
        else:
            doubt = "looks like a header, but is taken as data: pass --header if it is one"
        warnings.warn(f"{where} {doubt}", LocalWarning, stacklevel=2)


def find_top(records: Sequence[Record], source: str, options: ReadOptions) -> Top:
    """From the first rows of a file that are not empty."""
    if not records:
        raise no_rows(source)
    rows = [record.cells for record in records]
    full = _full_rows(rows)
    named = next((index for index in full if _is_named(rows[index], options, index == full[0])), None)
    first = full[0] if named is None else named
    header = rows[first]
    below = rows[first + 1 :]
    if _lacks_a_name_for_row_names(header, below):
        header = ["", *header]
    if options.header is not None:
        verdict = _Verdict(options.header, is_sure=True)
    elif named is not None:
        verdict = _Verdict(True, is_sure=True)
    else:
        verdict = _judge(header, below, options)
    if verdict.is_header:
        names = [tidy(name) for name in header[: _end(header)]]
        return Top(names, len(names), records[first].line, is_sure=verdict.is_sure)
    first = next((index for index in range(first) if _is_like_data(rows[index], below)), first)
    width = min(max(map(_end, rows[first:])), len(rows[first]))
    spare = max(min(map(len, rows[first:])) - width, 0)
    return Top(None, width + spare, records[first].line, spare, verdict.is_sure)


def is_row_names(name: str) -> bool:
    """Whether a first column's name is what pandas and R make up for row names."""
    return bool(re.fullmatch(r"|Unnamed: 0|\.\.\.1|__index_level_\d+__", name))


def _full_rows(rows: Sequence[list[str]]) -> list[int]:
    """The positions of the first rows that have too many cells to be titles."""
    filled = [sum(map(bool, cells)) for cells in rows]
    usual, _ = Counter(filled).most_common(1)[0]
    least = max(usual - 1, min(usual, 2))
    candidates = range(min(len(rows), _TITLES))
    full = [index for index in candidates if filled[index] >= least or _heads_row_names(rows[index], rows[index + 1 :])]
    return full or [0]


def _end(cells: list[str]) -> int:
    return max(index for index, cell in enumerate(cells, 1) if cell)


def _are_row_names(rows: Sequence[list[str]]) -> bool:
    return all(cells[0] for cells in rows) and len({cells[0] for cells in rows}) == len(rows)


def _lacks_a_name_for_row_names(header: list[str], below: Sequence[list[str]]) -> bool:
    """As R's write.table writes a header."""
    if not below or len(header) != len(below[0]) - 1:
        return False
    return _are_row_names(below) and all(cells[-1] for cells in below[:_COMPARED])


def _heads_row_names(cells: list[str], below: Sequence[list[str]]) -> bool:
    """Whether one name, which could pass for a title, stands over row names and one column."""
    if not below or any(_end(row) > 2 for row in below):
        return False
    return not cells[0] or (len(cells) == 1 and len(below[0]) == 2 and _count_up([row[0] for row in below], 2))


def _is_named(cells: list[str], options: ReadOptions, is_first: bool) -> bool:
    """Whether a row holds names that the settings or the model know."""
    present = {tidy(cell).casefold() for cell in cells}
    asked = [options.target if options.labelled else None, options.weights, options.exposure, *options.offset]
    asked += [options.time, options.cluster, options.sites]
    for name in filter(None, [*asked, *options.drop, *options.features, *options.categorical, *options.keep]):
        if tidy(name).casefold() in present and not is_number(name):
            return True
    target = options.target
    if is_first and options.labelled and not options.trained and target and target in present:
        could_be_position = target.isdecimal() and 0 < int(target) <= len(cells)
        return not could_be_position
    if not (options.trained and options.trained.roles.is_named):
        return False
    features = options.trained.roles.features
    words = {name.casefold() for name in features if not is_number(name)}
    if not words:  # in another order, these numbers would be data
        known = set(features)
        return is_first and [cell for cell in cells if cell in known] == features
    return 2 * len(words & present) > len(words)


def _judge(cells: list[str], below: Sequence[list[str]], options: ReadOptions) -> _Verdict:
    """Whether a row is a header, by how it differs from the rows below."""
    missing = MISSING | {word.lower() for word in options.na or ()}
    levels = {level for own in options.trained.levels.values() for level in own} if options.trained else set()
    numbers = []
    over_numbers = 0  # words above a column of numbers
    recurring = 0  # words that their column has again
    unique = 0  # other words above words
    for column, cell in enumerate(cells):
        if cell.lower() in missing:
            continue
        others = (row[column] for row in below if column < len(row))
        values = list(islice((other for other in others if other.lower() not in missing), _COMPARED))
        if _is_numeric(cell) and (not values or any(map(_is_numeric, values))):
            numbers.append(cell)
        elif 2 * sum(map(_is_numeric, values)) > len(values):
            over_numbers += 1
        elif cell in levels or cell in values or cell in others:
            recurring += 1
        else:
            unique += 1
    if recurring:
        is_like_the_rest = bool(numbers) or recurring >= unique
        return _Verdict(over_numbers > recurring + len(numbers), is_sure=is_like_the_rest and not over_numbers)
    if not (numbers or over_numbers or unique):  # only missing values
        return _Verdict(False, is_sure=True)
    if not numbers:
        return _Verdict(True, is_sure=bool(over_numbers))
    starts_at_zero = numbers[0] == "0"
    if _count_up(numbers, 2 if starts_at_zero else 3):
        has_row_names = not cells[0] and _are_row_names(below)
        has_names = over_numbers > 0 or unique > 1
        is_counted = starts_at_zero and len(numbers) >= _SURELY_COUNTED
        return _Verdict(has_names or has_row_names or is_counted, is_sure=has_row_names or bool(over_numbers))
    if over_numbers and over_numbers + unique > 1:
        return _Verdict(True, is_sure=over_numbers + unique > len(numbers))
    return _Verdict(False, is_sure=not over_numbers and (not unique or len(below) < _FEW_ROWS))


def _is_like_data(cells: list[str], below: Sequence[list[str]]) -> bool:
    """Without a header, only a row that is like no other can be a title."""
    if any(map(is_number, cells)) or (len(cells) > 1 and all(map(is_missing, cells))):
        return True
    return any(cell and cell == other for row in below for cell, other in zip(cells, row, strict=False))


def _is_numeric(cell: str) -> bool:
    return is_number(cell) or cell.lower() in TRUTHS


def _count_up(cells: Sequence[str], least: int) -> bool:
    """Whether there are at least some cells, and they count up one by one, as positions and years do."""
    if len(cells) < least or not all(cell.isdecimal() for cell in cells):
        return False
    return all(later == earlier + 1 for earlier, later in pairwise(map(float, cells)))
