"""What the formats give: a table whose cells keep their types, or a matrix of numbers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dtrain.data.rows import Features
from dtrain.errors import InputError
from dtrain.limits import MAX_COLUMNS

IN_MEMORY = "the data"
_BATCH_CELLS = 2**20
_BATCH_ROWS = 1000  # each column of a batch has a fixed cost, so fewer rows would make a wide table's time quadratic


class Cells(NamedTuple):
    """Some rows of one column. Where it has both text and numbers, each cell is null in at least one of them."""

    text: pa.Array | None = None
    numbers: pa.Array | None = None
    """Integers, floats, decimals or truth values. They are never parsed."""


class Batch(NamedTuple):
    rows: int
    columns: list[Cells]
    is_empty: np.ndarray | None = None
    """For each row, whether it is empty in all columns of the table, in a format where that may be mere spacing."""


class RawColumn(NamedTuple):
    """What a file says about a column."""

    name: str = ""
    is_category: bool = False
    is_index: bool = False
    holds: str | None = None
    """For a type that is neither numbers nor words, such as "dates or times". Its cells are text."""


@dataclass(frozen=True)
class RawTable:
    source: str
    columns: list[RawColumn]
    is_named: bool
    rows: int
    """How many to expect. For a text file it is an estimate."""
    batches: Callable[[Sequence[int]], Iterator[Batch]]
    """The columns at some positions, from the top at each call. So a large file is never held whole."""
    where: Callable[[int], str]
    """A row, counted from 0, as a message names it."""
    has_semicolons: bool = False
    """They are the delimiter of the countries where 1.234 is over a thousand."""
    spare: int = 0
    """Without a header, how many of the last columns seem to be empty, and perhaps no columns at all."""


@dataclass(frozen=True)
class RawMatrix:
    """Features that are numbers and have no names."""

    source: str
    features: Features
    labels: np.ndarray | None
    indexed: bool = False
    """Whether column `j` is LIBSVM index `j`, so that the base and the width are still open."""
    image: tuple[int, ...] | None = None
    """Channels, height and width, where a row is a picture."""
    where: Callable[[int], str] | None = None
    """A row as a message names it, if not `by_row`."""


def by_row(source: str) -> Callable[[int], str]:
    return lambda row: f"{source}, row {row + 1}"


def batch_rows(width: int) -> int:
    """How many rows are converted at a time."""
    return max(_BATCH_CELLS // max(width, 1), _BATCH_ROWS)


def no_rows(source: str) -> InputError:
    return InputError(f"{source} has no rows of data: check that it is the right file")


def check_column_count(count: int, source: str) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"{source} has {count:,} columns, and the limit for a table is {MAX_COLUMNS:,}: "
            "save the numbers as LIBSVM or .npz"
        )
