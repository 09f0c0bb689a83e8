"""How a file writes its numbers and its missing values. A cell that is a number already is taken as it is."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dtrain.data.columns.values import Value, Values
from dtrain.data.formats.raw import Cells
from dtrain.data.text.numbers import MISSING, TRUTHS, DecimalMark, parse
from dtrain.data.text.words import spelt, tidy

_EITHER_MARK = r"^\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*$"
_LIKE_A_NUMBER = r"^\W*\d[\dEe\W]*$"


class Spelling:
    def __init__(self, decimal: str, na: Iterable[str] | None) -> None:
        self.decimal = decimal
        self._is_usual = na is None
        self._missing = MISSING if na is None else frozenset({"", *(tidy(word).lower() for word in na)})
        self._codes = [number for word in self._missing if (number := parse(word, ".")) is not None]  # such as -999

    def is_missing(self, value: Value) -> bool:
        if not isinstance(value, str):
            return float(value) in self._codes or str(value) in self._missing
        return value.lower() in self._missing or (bool(self._codes) and parse(value, self.decimal) in self._codes)

    def is_missing_among_words(self, value: Value) -> bool:
        """There, "-" is usually the opposite of "+"."""
        return self.is_missing(value) and not (value == "-" and self._is_usual)

    def word(self, value: Value) -> str:
        """As a level or a label."""
        return spelt(value, self.decimal) if isinstance(value, str) else spelt(str(value), ".")

    def number(self, value: Value) -> float | None:
        """NaN for a missing value, and None for text or infinity."""
        if self.is_missing(value):
            return math.nan
        number = TRUTHS.get(value.lower(), parse(value, self.decimal)) if isinstance(value, str) else float(value)
        return None if number is None or math.isinf(number) else number

    def numbers(self, cells: Cells) -> np.ndarray | None:
        """As `number`, for a column."""
        numbers = self._plain_numbers(cells)
        if numbers is not None:
            if not self._codes:
                return numbers
            is_single = cells.numbers is not None and pa.types.is_float32(cells.numbers.type)
            codes = np.array(self._codes, np.float32 if is_single else np.float64)  # rounded as the file's are
            return np.where(np.isin(numbers, codes), np.nan, numbers)
        values = Values.of(cells)
        distinct = []
        for value in values.distinct:
            if (number := self.number(value)) is None:
                return None
            distinct.append(number)
        return np.asarray(np.array(distinct)[values.codes])

    def _plain_numbers(self, cells: Cells) -> np.ndarray | None:
        """At Arrow's speed, where all are finite and no text has a thousands mark."""
        if cells.numbers is None:
            return self._parsed(cells.text)
        typed = _floats(cells.numbers)
        if np.isinf(typed).any():
            return None
        if cells.text is None:
            return typed
        parsed = self._parsed(cells.text)
        return None if parsed is None else np.where(np.isnan(typed), parsed, typed)

    def _parsed(self, text: pa.Array) -> np.ndarray | None:
        if (numbers := self._cast(text)) is not None:
            return numbers
        text = pc.utf8_trim_whitespace(text)
        is_missing = pc.is_in(pc.utf8_lower(text), pa.array(self._missing, text.type))
        return self._cast(pc.if_else(is_missing, None, text))

    def _cast(self, text: pa.Array) -> np.ndarray | None:
        if self.decimal == ",":
            text = pc.replace_substring(text, ".", "!")  # a point parts thousands, so the cast must fail
            text = pc.replace_substring(text, ",", ".")
        with suppress(pa.ArrowInvalid):
            numbers = _floats(text)
            if np.count_nonzero(np.isfinite(numbers)) == len(text) - text.null_count:
                return numbers
        return None


def look_for_mark(mark: DecimalMark, text: pa.Array, spelling: Spelling, where: Callable[[int], str]) -> None:
    """Show `mark` the cells that may tell it, unless most are words. Of those that fit either mark, one is enough."""
    characters = bytes(text.buffers()[-1] or b"")
    if b"." not in characters and b"," not in characters:
        return
    distinct = text.unique().drop_null()
    is_like_a_number = pc.match_substring_regex(distinct, _LIKE_A_NUMBER)
    numbers = distinct.filter(is_like_a_number)
    others = distinct.filter(pc.invert(is_like_a_number))
    if not len(numbers) or len(numbers) < sum(not spelling.is_missing(each.strip()) for each in others.to_pylist()):
        return
    in_doubt = pc.match_substring_regex(numbers, _EITHER_MARK)
    telling = numbers.filter(pc.invert(in_doubt))
    doubtful = numbers.filter(in_doubt)
    with_comma = doubtful.filter(pc.match_substring(doubtful, ","))

    def where_is(cell: pa.Scalar) -> str:
        return where(text.index(cell).as_py())

    for cells in (doubtful[:1], with_comma[:1], telling):
        for cell in cells:
            mark.see(cell.as_py().strip(), partial(where_is, cell))
            if mark.found:
                return


def _floats(cells: pa.Array) -> np.ndarray:
    if pa.types.is_decimal(cells.type):  # a direct cast is not always the nearest float
        cells = cells.cast(pa.string())
    values = cells.cast(pa.float64(), safe=False)
    # Arrow's own conversion imports pandas, if that is installed, which takes as long as reading 50 MB.
    return np.asarray(values.to_numpy(zero_copy_only=False) if values.null_count else np.from_dlpack(values))
