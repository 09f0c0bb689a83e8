"""One sheet of a workbook as a table: merged cells carry their value, and totals and notes are left out."""

import datetime
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain, islice, repeat
from typing import Any

import numpy as np

from dtrain.data.formats.headers import SAMPLE, Record, Top, find_top
from dtrain.data.formats.options import ReadOptions
from dtrain.data.formats.raw import Batch, RawTable, batch_rows
from dtrain.data.formats.sheet_facts import Area, SheetFacts, cell_name
from dtrain.data.formats.types import cells_of_objects, describe_objects
from dtrain.data.text.numbers import is_number
from dtrain.data.text.words import label_text
from dtrain.errors import InputError, LocalWarning

_OBJECT_SIZE = 8  # a cell takes about so many times the memory of a number, so a batch has fewer
_UNCALCULATED = object()  # in the cell of a formula that has no stored value
_MERGED = object()  # for an area whose cells all get the value of its first


class Sheet:
    """Rows and columns count from 0, at the cell A1. An empty cell is the empty string."""

    def __init__(self, source: str, name: str, values: Any, facts: SheetFacts, options: ReadOptions) -> None:
        self.name = name
        self._source = source
        self._values = values
        self._facts = facts
        self._options = options
        # Only downwards, or a title that is merged across the table would look like a header.
        downwards = [Area(area.rows, area.columns[:1]) for area in facts.merged]
        filled = ((row, cells) for row, cells in self._rows(downwards) if _has_values(cells))
        sample = list(islice(filled, SAMPLE))
        self._margin = min((_first_filled(cells) for _, cells in sample), default=0)
        self._typed_sample = [(row, cells[self._margin :]) for row, cells in sample]
        self._sample = [Record(row + 1, [*map(_as_text, cells[self._margin :])]) for row, cells in sample]

    def has_columns(self, names: Iterable[str]) -> bool:
        header = {name.casefold() for name in self._top.header or ()} if self._sample else set()
        return all(name.casefold() in header for name in names)

    def lists_names(self, column: str) -> bool:
        """Whether no number and no word twice stands below a name, as on a sheet that describes the columns."""
        position = [name.casefold() for name in self._top.header or ()].index(column.casefold())
        below = [cells[position] for line, cells in self._sample if line > self._top.line and cells[position]]
        return len(set(below)) == len(below) and not any(map(is_number, below))

    def table(self) -> RawTable:
        top = self._top
        top.warn_if_in_doubt(self._name_of_row(top.line - 1))
        for area in self._facts.uncalculated if top.header else ():
            if top.line - 1 in area.rows:
                raise self._uncalculated(top.line - 1, area.columns[0])
        if self._notes:
            warnings.warn(
                f"{self._name_of_row(min(self._notes))}: a row that is merged across the table is left out as a note",
                LocalWarning,
                stacklevel=2,
            )
        rows = self._facts.height - top.line
        body = [cells for row, cells in self._typed_sample if row >= self._first_row]
        columns = [
            describe_objects(column.name, [cells[position] for cells in body if cells[position] != ""])
            for position, column in enumerate(top.columns)
        ]
        return RawTable(self._source, columns, bool(top.header), rows, self._batches, self._where, spare=top.spare)

    @cached_property
    def _top(self) -> Top:
        """A header of several rows, whose cells are merged downwards, has the names of its last."""
        top = find_top(self._sample, self._source, self._options)
        last_line = max((area.rows.stop for area in self._facts.merged if top.line - 1 in area.rows), default=top.line)
        if not top.header or last_line == top.line:
            return top
        below = [record for record in self._sample if record.line >= last_line]
        return find_top(below, self._source, replace(self._options, header=True)) if below else top

    @cached_property
    def _columns(self) -> range:
        return range(self._margin, self._margin + self._top.width)

    @cached_property
    def _first_row(self) -> int:
        return self._top.line if self._top.header else self._top.line - 1

    @cached_property
    def _notes(self) -> set[int]:
        """The rows that are one merged cell."""
        notes: set[int] = set()
        for rows, columns in self._facts.merged:
            spans_table = self._columns[0] in columns and self._columns[-1] in columns
            if spans_table and len(self._columns) > 1:
                notes.update(range(max(rows.start, self._first_row), min(rows.stop, self._facts.height)))
        return notes

    def _data_rows(self) -> Iterator[tuple[int, list[Any]]]:
        left_out = set(self._notes)
        for rows, columns in self._facts.totals:
            if columns.start < self._columns.stop and self._columns.start < columns.stop:
                left_out.update(rows)
        start = self._columns.start
        stop = self._columns.stop
        merged = [Area(rows, range(own.start, min(own.stop, stop))) for rows, own in self._facts.merged]
        empty: list[int] = []  # rows that count only if another follows them
        for row, cells in self._rows([area for area in merged if area.columns]):
            if row < self._first_row or row in left_out:
                continue
            if not _has_values(cells) and row not in self._facts.written_empty:
                empty.append(row)
                continue
            yield from ((each, [""] * (stop - start)) for each in empty)
            empty.clear()
            if _has_values(cells[:start]) or _has_values(cells[stop:]):
                outside = [cell if column not in self._columns else "" for column, cell in enumerate(cells)]
                raise InputError(
                    f"{self._name_of_cell(row, _first_filled(outside))}: this value lies outside the table's columns: "
                    "delete it, or give its column a name"
                )
            yield row, cells[start:stop]

    def _batches(self, positions: Sequence[int]) -> Iterator[Batch]:
        rows = self._data_rows()
        while some := list(islice(rows, batch_rows(self._top.width) // _OBJECT_SIZE)):
            columns = []
            for position in positions:
                values = [cells[position] for _, cells in some]
                if _UNCALCULATED in values:
                    row, _ = some[values.index(_UNCALCULATED)]
                    raise self._uncalculated(row, self._margin + position)
                columns.append(cells_of_objects([*map(_with_time, values)]))
            yield Batch(len(some), columns, np.array([not _has_values(cells) for _, cells in some]))

    def _rows(self, merged: Sequence[Area]) -> Iterator[tuple[int, list[Any]]]:
        """All cells of each row, with what the library leaves empty filled in."""
        facts = self._facts
        starting: dict[int, list[tuple[Area, Any]]] = {}
        fills = chain(facts.errors, zip(facts.uncalculated, repeat(_UNCALCULATED)), zip(merged, repeat(_MERGED)))
        for area, value in fills:
            starting.setdefault(area.rows.start, []).append((area, value))
        stored: Iterable[list[Any]] = self._values.iter_rows() if self._values.start else ()
        indent = [""] * (self._values.start[1] if self._values.start else 0)  # the library begins at its first column
        active: list[tuple[Area, Any]] = []
        for row, values in zip(range(facts.height), chain(stored, repeat([])), strict=False):
            cells = indent + values
            cells += [""] * (facts.width - len(cells))
            active = [(area, value) for area, value in active if row in area.rows]
            for area, value in active:
                _fill(cells, area, value)
            for area, value in starting.get(row, ()):
                if area.columns.start < len(cells):
                    active.append((area, cells[area.columns.start] if value is _MERGED else value))
                    _fill(cells, *active[-1])
            yield row, cells

    def _where(self, position: int) -> str:
        row, _ = next(islice(self._data_rows(), position, None))
        return self._name_of_row(row)

    def _name_of_row(self, row: int) -> str:
        return f"{self._source}, sheet {self.name!r}, row {row + 1}"

    def _name_of_cell(self, row: int, column: int) -> str:
        return f"{self._source}, sheet {self.name!r}, cell {cell_name(row, column)}"

    def _uncalculated(self, row: int, column: int) -> InputError:
        return InputError(
            f"{self._name_of_cell(row, column)}: the formula has no stored value: open the workbook in a spreadsheet "
            "program, recalculate all (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice), and save it"
        )


def _fill(cells: list[Any], area: Area, value: Any) -> None:
    for column in range(area.columns.start, min(area.columns.stop, len(cells))):
        cells[column] = value


def _is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _has_values(cells: list[Any]) -> bool:
    return cells.count("") < len(cells) and any(map(_is_filled, cells))


def _first_filled(cells: list[Any]) -> int:
    return next(column for column, cell in enumerate(cells) if _is_filled(cell))


def _as_text(cell: Any) -> str:
    """For finding the header. Most formulas give numbers."""
    return "0" if cell is _UNCALCULATED else label_text(_with_time(cell)).strip()


def _with_time(cell: Any) -> Any:
    """A sheet has one type for dates and times, and the library gives a bare date only where the time is midnight."""
    return datetime.datetime.combine(cell, datetime.time()) if type(cell) is datetime.date else cell
