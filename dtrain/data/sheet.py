"""The cells of a table, whatever file held them, and how a column of them reads as numbers or as words."""

import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dtrain.data.numbers import GAPS, TRUTHS, decimal_mark, parse
from dtrain.data.spreadsheet import unescaped
from dtrain.data.table import place

Record: TypeAlias = tuple[int, list[str]]
"""A row that is not empty: its line, and its trimmed cells."""

IN_MEMORY = "the data"
_EITHER_MARK = r"^\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*$"


@dataclass(frozen=True)
class Sheet:
    source: str
    header: list[str] | None
    """A column of row names, or one that is empty, has no name in it."""
    width: int
    batches: Callable[[], Iterator[Sequence[pa.Array]]]
    """The columns, some rows at a time, from the top at each call. So a large file is never held whole."""
    line: Callable[[int], int] | None = None
    delimiter: str | None = None
    """Where the numbers are text, whose decimal mark is to be found."""
    spare: int = 0
    """How many of the last columns seem to be empty, and perhaps no columns at all."""

    def where(self, row: int) -> str:
        return place(self.source, self.line, row)

    def decimal_mark(self, columns: Sequence[int]) -> str:
        return decimal_mark(self._marked_cells(columns), self.delimiter) if self.delimiter else "."

    def _marked_cells(self, columns: Sequence[int]) -> Iterator[tuple[str, Callable[[], str]]]:
        """Those that may show the mark. Of the ones that fit either, a few are enough."""
        start = 0
        for batch in self.batches():
            for cells in (batch[column] for column in columns):
                text = bytes(cells.buffers()[-1] or b"")
                if b"." in text or b"," in text:
                    in_doubt = pc.match_substring_regex(cells, _EITHER_MARK)
                    telling = pc.and_not(pc.match_substring_regex(cells, r"^\W*\d[\dEe\W]*$"), in_doubt)
                    for cell in (*cells.filter(in_doubt)[:1], *cells.filter(telling).unique()):
                        yield cell.as_py().strip(), partial(self._place_of, cell, cells, start)
            start += len(batch[0])

    def _place_of(self, cell: pa.Scalar, cells: pa.Array, start: int) -> str:
        return self.where(start + cells.index(cell).as_py())


class Spelling:
    """How a file writes its numbers and its gaps."""

    def __init__(self, decimal: str, na: Iterable[str] | None) -> None:
        self.decimal, self.is_usual = decimal, na is None
        self.gaps = GAPS if na is None else frozenset({"", *(tidy(word).lower() for word in na)})
        self._codes = [number for word in self.gaps if (number := parse(word, ".")) is not None]  # such as -999

    def is_gap(self, word: str) -> bool:
        return word.lower() in self.gaps or (bool(self._codes) and parse(word, self.decimal) in self._codes)

    def number(self, word: str) -> float | None:
        """NaN for a gap, and None for text or infinity."""
        value = np.nan if self.is_gap(word) else TRUTHS.get(word.lower(), parse(word, self.decimal))
        return None if value is None or np.isinf(value) else value

    def numbers(self, cells: pa.Array) -> np.ndarray | None:
        """As `number`, for a column."""
        if (values := self._plain_numbers(cells)) is not None:
            return np.where(np.isin(values, self._codes), np.nan, values) if self._codes else values
        words, codes = distinct([cells])
        numbers = []
        for word in words:
            if (number := self.number(word)) is None:
                return None
            numbers.append(number)
        return np.array(numbers)[codes]  # type: ignore[no-any-return]

    def _plain_numbers(self, cells: pa.Array) -> np.ndarray | None:
        """At the library's speed, where they have no thousands marks."""
        if not _is_text(cells):
            is_number = pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)
            values = _floats(cells) if is_number or pa.types.is_boolean(cells.type) else None
            return None if values is None or np.isinf(values).any() else values
        for is_clean in (True, False):
            if not is_clean:
                cells = pc.utf8_trim_whitespace(cells)
                cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(self.gaps, cells.type)), None, cells)
            dotted = (
                cells if self.decimal == "." else pc.replace_substring(pc.replace_substring(cells, ".", "!"), ",", ".")
            )
            with suppress(pa.ArrowInvalid):
                if np.isfinite(values := _floats(dotted)).sum() == len(cells) - cells.null_count:
                    return values
        return None


def tidy(text: str) -> str:
    return unescaped(unicodedata.normalize("NFC", text.strip()))


def distinct(pieces: Sequence[pa.Array]) -> tuple[list[str], np.ndarray]:
    """The words of a column, in the order in which they first appear, and each cell's place among them."""
    encoded = pa.chunked_array(pieces).dictionary_encode("encode").combine_chunks()
    places: dict[str, int] = {}
    codes = [places.setdefault(tidy(text_of(value)), len(places)) for value in encoded.dictionary.to_pylist()]
    return list(places), np.array(codes, dtype=np.int32).take(np.asarray(np.from_dlpack(encoded.indices), int))


def text_of(value: Any) -> str:
    """A typed cell as a CSV file would have it."""
    return "" if value is None or value != value else str(value)


def batch_of(rows: Sequence[Sequence[str]], width: int) -> list[pa.Array]:
    return [pa.array([cells[column] for cells in rows], pa.string()) for column in range(width)]


def _is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type))


def _floats(cells: pa.Array) -> np.ndarray:
    values = cells.cast(pa.float64(), safe=False)
    # Arrow's own conversion imports pandas, if that is installed, which takes as long as reading 50 MB.
    return np.asarray(values.to_numpy(zero_copy_only=False) if values.null_count else np.from_dlpack(values))
