"""What a table's columns are called, and how a flag finds them."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from dtrain.data.columns.values import Values
from dtrain.data.formats.headers import is_row_names
from dtrain.data.formats.options import ReadOptions
from dtrain.data.formats.raw import IN_MEMORY, RawTable
from dtrain.data.text.words import tidy
from dtrain.errors import InputError, LocalWarning, unknown


class Names:
    """A table's columns, found by name in any letter case, or by their position from 1."""

    def __init__(self, names: Sequence[str]) -> None:
        self.all = list(names)
        self._exact = set(names)
        counts = Counter(name.casefold() for name in names)
        self._folded = {name.casefold(): name for name in names if counts[name.casefold()] == 1}

    def named(self, name: str) -> str | None:
        return name if name in self._exact else self._folded.get(name.casefold())

    def find(self, description: str) -> list[str]:
        """The one with a name or at a position, or those in a range of positions; none if there is no such."""
        if name := self.named(tidy(description)):
            return [name]
        if span := re.fullmatch(r"([1-9]\d*)(?:-([1-9]\d*))?", description.strip()):
            first = int(span[1])
            last = int(span[2] or span[1])
            return self.all[first - 1 : last] if last <= len(self.all) else []
        return []

    def one(self, description: str, kind: str, source: str) -> str:
        if len(found := self.find(description)) != 1:
            raise InputError(f"{source}: {unknown(kind, description, self.all)}")
        return found[0]

    def several(self, description: str, source: str) -> list[str]:
        if not (found := self.find(description)):
            raise InputError(f"{source}: {unknown('column', description, self.all)}")
        return found


class Header(NamedTuple):
    positions: dict[str, int]
    """Each column's in the file, by its name. Unnamed columns that are empty, and row names, are not among them."""
    has_row_names: bool = False


def read_header(raw: RawTable, options: ReadOptions) -> Header:
    """For a table that has one."""
    names = {position: column.name for position, column in enumerate(raw.columns)}
    for position in empty_columns(raw, [position for position, name in names.items() if not name]):
        del names[position]
    has_row_names = 0 in names and is_row_names(names[0]) and raw.source != IN_MEMORY
    if has_row_names and names[0] not in {*options.asked_for} - {*options.drop}:
        warnings.warn(
            f"{raw.source}: the first column has no name, so it is ignored as row names", LocalWarning, stacklevel=2
        )
        del names[0]
    positions: dict[str, int] = {}
    for position, name in names.items():
        if not name or name in positions:
            raise InputError(
                f"{raw.source}: the name {name!r} of the table's column {position + 1} is empty or repeated: "
                "give each column its own, in one row"
            )
        positions[name] = position
    return Header(positions, has_row_names and 0 not in names)


def numbered(width: int) -> Header:
    return Header({str(position + 1): position for position in range(width)})


def empty_columns(raw: RawTable, positions: Sequence[int]) -> list[int]:
    """Those of these that have no value in any row."""
    empty = list(positions)
    for batch in raw.batches(positions) if positions else ():
        filled = {
            position for position, cells in zip(positions, batch.columns, strict=True) if not Values.of(cells).is_empty
        }
        empty = [position for position in empty if position not in filled]
        if not empty:
            break
    return empty
