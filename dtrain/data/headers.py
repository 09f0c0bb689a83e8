"""Where a table begins: its titles, its header, and its row names."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import islice, pairwise
from typing import NamedTuple

from dtrain.data.numbers import GAPS, TRUTHS, is_number, parse
from dtrain.data.sheet import Record, tidy
from dtrain.data.table import ReadOptions
from dtrain.errors import InputError, LocalWarning

SAMPLE = 1000
"""So many rows are enough to judge by."""
_TITLES = 100  # the most rows above a header
_SURELY_COUNTED = 5  # so many cells that count up from 0 are pandas' column names, and hardly data
_DOUBTS = {
    True: "may be data, but is taken as the header: pass --no-header if it is data",
    False: "looks like a header, but is taken as data: pass --header if it is one",
}


class Top(NamedTuple):
    header: list[str] | None
    width: int
    line: int
    """That of the first row of data."""
    spare: int = 0
    """Without a header, how many empty cells end every row: gaps, or only a last delimiter."""


def find_top(rows: Sequence[Record], source: str, options: ReadOptions) -> Top:
    """From the first rows of a file."""
    if not rows:
        raise no_rows(source)
    usual = Counter(sum(map(bool, cells)) for _, cells in rows).most_common(1)[0][0]
    body = [cells for _, cells in rows]
    full = [
        index
        for index, cells in enumerate(body[:_TITLES])
        if sum(map(bool, cells)) >= max(usual - 1, min(usual, 2)) or _heads_row_names(cells, body[index + 1 :])
    ] or [0]
    named = [index for index in full if _is_named(body[index], options, index == full[0])]
    first = (named or full)[0]
    header, below = body[first], body[first + 1 :]
    if below and len(header) == len(below[0]) - 1 and _are_row_names(below) and all(cells[-1] for cells in below[:5]):
        header = ["", *header]  # R's write.table
    is_header = options.header
    if is_header is None:
        is_header, is_sure = (True, True) if named else _judge(header, below, options)
        if not is_sure:
            warnings.warn(f"{source}, line {rows[first][0]} {_DOUBTS[is_header]}", LocalWarning, stacklevel=2)
    if is_header:
        if not below:
            raise no_rows(source)
        return Top([tidy(name) for name in header[: _end(header)]], _end(header), rows[first + 1][0])
    # Without a header, only a row that is like no other can be a title.
    first = next((i for i in range(first) if any(map(is_number, body[i])) or any(_recurs(body[i], below))), first)
    width = min(max(map(_end, body[first:])), len(body[first]))
    spare = max(min(map(len, body[first:])) - width, 0)
    return Top(None, width + spare, rows[first][0], spare)


def no_rows(source: str) -> InputError:
    return InputError(f"{source} has no rows of data: check that it is the right file")


def check_width(record: Record, width: int, source: str) -> list[str]:
    line, cells = record
    if len(cells) < width or any(cells[width:]):
        raise InputError(
            f"{source}, line {line}: the row has {len(cells)} cells where {width} are expected: "
            "complete it if it is cut off, and quote cells that hold the delimiter"
        )
    return cells


def is_row_names(name: str) -> bool:
    """Whether a first column's name is what pandas and R make up for row names."""
    return bool(re.fullmatch(r"|Unnamed: 0|\.\.\.1|__index_level_\d+__", name))


def _end(cells: list[str]) -> int:
    return max(index for index, cell in enumerate(cells, 1) if cell)


def _are_row_names(rows: Sequence[list[str]]) -> bool:
    return all(cells[0] for cells in rows) and len({cells[0] for cells in rows}) == len(rows)


def _heads_row_names(cells: list[str], below: Sequence[list[str]]) -> bool:
    """Whether one name, which could pass for a title, stands over row names and one column."""
    if not below or any(_end(row) > 2 for row in below):
        return False
    return not cells[0] or (len(cells) == 1 and len(below[0]) == 2 and _counts([row[0] for row in below], 2))


def _is_named(cells: list[str], options: ReadOptions, is_first: bool) -> bool:
    """Whether a row holds names that the settings or the model know."""
    present = {tidy(cell).casefold() for cell in cells}
    asked = [options.target if options.labelled else None, options.weights, options.exposure, *options.offset]
    for name in filter(None, [*asked, *options.drop, *options.features, *options.categorical]):
        if tidy(name).casefold() in present and not is_number(name):
            return True
    target = options.target or ""
    if is_first and options.labelled and not options.model and target and target in present:
        return not (target.isdecimal() and 0 < int(target) <= len(cells))  # a number that can be no place
    roles = options.model and options.model.design.roles
    if not (roles and roles.is_named):
        return False
    if all(map(is_number, roles.features)):  # in another order, these would be data
        return is_first and [cell for cell in cells if cell in roles.features] == roles.features
    words = {name.casefold() for name in roles.features if not is_number(name)}
    return 2 * len(words & present) > len(words)


def _judge(cells: list[str], below: Sequence[list[str]], options: ReadOptions) -> tuple[bool, bool]:
    """Whether a row is a header, by how it differs from the rows below; and whether that is sure."""
    gaps = GAPS | {word.lower() for word in options.na or ()}
    levels = {level for each in options.model.design.inputs for level in each.levels or ()} if options.model else set()
    # Its numbers; its words above numbers; and its words above words, by whether they occur there too.
    numbers, words, strangers, known = [], 0, 0, 0
    for column, cell in enumerate(cells):
        others = (row[column] for row in below if column < len(row))
        values = [*islice((other for other in others if other.lower() not in gaps), 5)]
        if cell.lower() in gaps:
            continue
        if _is_numeric(cell) and (not values or any(map(_is_numeric, values))):
            numbers.append(cell)
        elif 2 * sum(map(_is_numeric, values)) > len(values):
            words += 1
        elif cell in levels or cell in values or cell in others:
            known += 1
        else:
            strangers += 1
    if known:
        is_header = words > known + len(numbers)
        return is_header, not words and (bool(numbers) or known >= strangers)
    if not numbers:
        return True, bool(words)
    if _counts(numbers, 2 if numbers[0] == "0" else 3):
        has_row_names = not cells[0] and _are_row_names(below)
        is_header = (
            words + strangers // 2 > 0 or has_row_names or (numbers[0] == "0" and len(numbers) >= _SURELY_COUNTED)
        )
        return is_header, has_row_names or bool(words)
    if words and words + strangers > 1:
        return True, words + strangers > len(numbers)
    return False, not words and (not strangers or len(below) < 20)  # among a few rows, a label need not recur


def _recurs(cells: list[str], below: Sequence[list[str]]) -> list[bool]:
    return [
        bool(cell) and any(row[column : column + 1] == [cell] for row in below) for column, cell in enumerate(cells)
    ]


def _is_numeric(cell: str) -> bool:
    return is_number(cell) or cell.lower() in TRUTHS


def _counts(cells: Sequence[str], least: int) -> bool:
    """Whether at least some cells count up one by one, as places and years do."""
    values = [parse(cell, ".") if cell.isdecimal() else None for cell in cells]
    return len(cells) >= least and all(a is not None and b == a + 1 for a, b in pairwise(values))
