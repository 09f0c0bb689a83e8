"""Numbers as spreadsheets write them: a decimal point or comma, and perhaps groups of thousands."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from dtrain.errors import InputError

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "?", "-", "."})
TRUTHS = {"true": 1.0, "false": 0.0}
_GROUPED = {  # by decimal mark
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, '\u2019\xa0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '\u2019\xa0\u202f]\d{3})+(,\d*)?"),
}
_PLAIN = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?") for mark in _GROUPED}


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def parse(cell: str, decimal: str) -> float | None:
    cell = cell.replace("\N{MINUS SIGN}", "-")
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^-+\d{decimal}]", "", cell)
    return float(cell.replace(",", ".")) if _PLAIN[decimal].fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return any(parse(cell, decimal) is not None for decimal in _GROUPED)


def is_word(cell: str) -> bool:
    """Whether it is neither a number, under any decimal mark, nor infinity."""
    return not is_number(cell) and not _is_infinity(cell)


def _is_infinity(cell: str) -> bool:
    return cell.lower().lstrip("+-") in ("inf", "infinity")


class DecimalMark:
    """That of the first number in a text that can be read in one way only."""

    def __init__(self, has_semicolons: bool) -> None:
        self.found: str | None = None
        self._has_semicolons = has_semicolons
        self._doubtful: tuple[str, Callable[[], str]] | None = None

    def see(self, cell: str, where: Callable[[], str]) -> None:
        if self.found or not ("," in cell or "." in cell):
            return
        marks = [mark for mark in _GROUPED if parse(cell, mark) is not None]
        # "1.234" is in doubt only among semicolons, the delimiter of the countries with a decimal comma.
        is_in_doubt = "," in cell or self._has_semicolons
        if len(marks) == 1:
            self.found = marks[0]
        elif marks and is_in_doubt and not self._doubtful:
            self._doubtful = cell, where

    def conclude(self) -> str:
        """The mark, after all cells have been seen."""
        if self._doubtful and not self.found:
            cell, where = self._doubtful
            raise InputError(
                f"{where()}: {cell!r} may have a decimal or a thousands mark: pass --decimal . or --decimal ,"
            )
        return self.found or "."


def parse_row(cells: Sequence[str], decimal: str, where: str) -> np.ndarray:
    if decimal == "." and "_" not in "".join(cells):
        with suppress(ValueError):
            if np.isfinite(values := np.array(cells, dtype=float)).all():
                return values
    numbers = [parse(cell, decimal) for cell in cells]
    for cell, number in zip(cells, numbers, strict=True):
        if number is None or not np.isfinite(number):
            raise InputError(f"{where}: {fault(cell, decimal)}")
    return np.array(numbers)


def fault(cell: str, decimal: str) -> str:
    """Why a cell is no finite number, and the fix."""
    if is_missing(cell):
        return f"the value is missing ({cell!r}): fill it in or drop the row"
    if _is_infinity(cell) or parse(cell, decimal) is not None:
        return f"{cell} is infinite: replace it by a number or drop the row"
    if is_number(cell):
        return f"{cell!r} does not have the file's decimal mark {decimal!r}: write all numbers one way"
    return f"{cell[:40]!r} is text, where a number is needed: correct it"
