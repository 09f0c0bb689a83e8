"""What the XML of a workbook says about a sheet beyond its values, which the library does not tell."""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import IO, NamedTuple
from xml.etree.ElementTree import Element, fromstring, iterparse

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_DIGITS = "0123456789"


class Area(NamedTuple):
    rows: range
    columns: range
    """Both count from 0."""

    @classmethod
    def of_cell(cls, row: int, column: int) -> "Area":
        return cls(range(row, row + 1), range(column, column + 1))


@dataclass
class SheetFacts:
    filled: int = 0
    """How many cells were written."""
    lowest: tuple[int, int] = (-1, -1)
    rightmost: tuple[int, int] = (-1, -1)
    """The row and the column of such a cell."""
    merged: list[Area] = field(default_factory=list)
    errors: list[tuple[Area, str]] = field(default_factory=list)
    """Such as `#DIV/0!`."""
    uncalculated: list[Area] = field(default_factory=list)
    """Formulas without a stored value."""
    totals: list[Area] = field(default_factory=list)
    written_empty: set[int] = field(default_factory=set)
    """The rows that have a cell of empty text, as pandas writes a missing value."""

    @property
    def height(self) -> int:
        return self.lowest[0] + 1

    @property
    def width(self) -> int:
        return self.rightmost[1] + 1

    def count(self, last_row: int, last_column: int, cells: int = 1) -> None:
        self.filled += cells
        if last_row > self.lowest[0]:
            self.lowest = last_row, last_column
        if last_column > self.rightmost[1]:
            self.rightmost = last_row, last_column


def cell_name(row: int, column: int) -> str:
    letters = ""
    while column >= 0:
        column, letter = divmod(column, 26)
        letters = chr(ord("A") + letter) + letters
        column -= 1
    return f"{letters}{row + 1}"


def xlsx_facts(archive: zipfile.ZipFile, sheet: str) -> SheetFacts:
    part = _sheet_part(archive, sheet)
    facts = SheetFacts()
    zeros = []
    has_results = False
    with archive.open(part) as file:
        for row, column, cell in _xlsx_cells(file):
            formula, value = _formula_and_value(cell)
            kind = cell.get("t")
            if not (formula or value or kind == "inlineStr"):
                continue
            facts.count(row, column)
            if kind == "e":
                facts.errors.append((Area.of_cell(row, column), value or "#N/A"))
            if not formula:
                if not value:
                    facts.written_empty.add(row)
                continue
            if value is None or (not value and kind != "str"):
                facts.uncalculated.append(Area.of_cell(row, column))
            elif value == "0":
                zeros.append(Area.of_cell(row, column))
            else:
                has_results = True
    # XlsxWriter, and so pandas, stores 0 for every formula, and asks whoever opens the workbook to calculate them.
    if not has_results and _asks_for_calculation(archive):
        facts.uncalculated += zeros
    facts.totals = list(_totals(archive, part))
    return facts


def xlsx_has_cells(archive: zipfile.ZipFile, sheet: str) -> bool:
    with archive.open(_sheet_part(archive, sheet)) as file:
        return any(len(cell) for _, _, cell in _xlsx_cells(file))


def ods_facts(archive: zipfile.ZipFile) -> dict[str, SheetFacts]:
    """Of all sheets, since one file holds them."""
    sheets = {}
    sheet = _OdsSheet()
    with archive.open("content.xml") as file:
        for _, element in iterparse(file):
            if element.tag == f"{_TABLE}table-row":
                sheet.add_row(element)
                element.clear()
            elif element.tag == f"{_TABLE}table":
                sheets[element.get(f"{_TABLE}name", "")] = sheet.facts
                sheet = _OdsSheet()
    return sheets


class _OdsSheet:
    """A row or a cell of this format may stand for several equal ones."""

    def __init__(self) -> None:
        self.facts = SheetFacts()
        self._rows = range(0)
        self._last_merged: dict[int, int] = {}  # by first column, the index of an area in `facts.merged`

    def add_row(self, row: Element) -> None:
        self._rows = range(self._rows.stop, self._rows.stop + _repeats(row, "number-rows-repeated"))
        columns = range(0)
        for cell in row:
            columns = range(columns.stop, columns.stop + _repeats(cell, "number-columns-repeated"))
            self._add_value(cell, Area(self._rows, columns))
            self._add_span(cell, columns.start)

    def _add_value(self, cell: Element, area: Area) -> None:
        has_value = cell.get(f"{_OFFICE}value-type") is not None
        if not (has_value or cell.get(f"{_TABLE}formula")):
            return
        self.facts.count(area.rows[-1], area.columns[-1], len(area.rows) * len(area.columns))
        if cell.get(f"{_CALC}value-type") == "error":
            self.facts.errors.append((area, "".join(cell.itertext()).strip()))
        elif not (has_value or len(cell)):
            self.facts.uncalculated.append(area)
        elif cell.get(f"{_OFFICE}string-value") == "" and not cell.get(f"{_TABLE}formula"):
            self.facts.written_empty.add(area.rows[-1])

    def _add_span(self, cell: Element, column: int) -> None:
        row = self._rows.start
        merged = self.facts.merged
        # pandas states its spans too long. A cell that has a value and is not covered shows where one ends.
        if cell.tag == f"{_TABLE}table-cell" and len(cell) and column in self._last_merged:
            index = self._last_merged.pop(column)
            rows, columns = merged[index]
            merged[index] = Area(range(rows.start, min(rows.stop, row)), columns)
        height = _repeats(cell, "number-rows-spanned")
        width = _repeats(cell, "number-columns-spanned")
        if height * width > 1:
            self._last_merged[column] = len(merged)
            merged.append(Area(range(row, row + max(height, len(self._rows))), range(column, column + width)))


def _repeats(element: Element, attribute: str) -> int:
    return max(int(element.get(_TABLE + attribute, 1)), 1)


def _xlsx_cells(file: IO[bytes]) -> Iterator[tuple[int, int, Element]]:
    """With row and column. One that states no position follows the one before it."""
    row = -1
    for _, element in iterparse(file):
        if not element.tag.endswith("}row"):
            continue
        row = int(element.get("r", row + 2)) - 1
        column = -1
        for cell in element:
            reference = cell.get("r")
            column = _column_of(reference.rstrip(_DIGITS)) if reference else column + 1
            yield row, column, cell
        element.clear()


def _formula_and_value(cell: Element) -> tuple[bool, str | None]:
    has_formula = False
    value = None
    for child in cell:
        if child.tag.endswith("}f"):
            has_formula = True
        elif child.tag.endswith("}v"):
            value = child.text or ""
        elif child.tag.endswith("}is"):
            value = "".join(child.itertext())
    return has_formula, value


@cache
def _column_of(letters: str) -> int:
    column = 0
    for letter in letters.upper():
        column = 26 * column + ord(letter) - ord("A") + 1
    return column - 1


def _totals(archive: zipfile.ZipFile, sheet_part: str) -> Iterator[Area]:
    """The last rows of each of the sheet's declared tables that has totals."""
    for relation, part in _relations(archive, sheet_part):
        if relation.get("Type", "").endswith("/table"):
            table = fromstring(archive.read(part))
            corners = re.fullmatch(r"([A-Z]+)\d+:([A-Z]+)(\d+)", table.get("ref", "").replace("$", ""))
            count = int(table.get("totalsRowCount", 0))
            if corners and count:
                end = int(corners[3])
                yield Area(range(end - count, end), range(_column_of(corners[1]), _column_of(corners[2]) + 1))


def _asks_for_calculation(archive: zipfile.ZipFile) -> bool:
    settings = fromstring(archive.read("xl/workbook.xml")).find("{*}calcPr")
    return settings is not None and settings.get("fullCalcOnLoad") in ("1", "true")


def _sheet_part(archive: zipfile.ZipFile, name: str) -> str:
    """The member of the archive that holds a sheet."""
    sheets = fromstring(archive.read("xl/workbook.xml")).findall("{*}sheets/{*}sheet")
    sheet = {each.get("name"): each for each in sheets}[name]
    (identifier,) = (value for key, value in sheet.items() if key.endswith("}id"))
    return {relation.get("Id"): part for relation, part in _relations(archive, "xl/workbook.xml")}[identifier]


def _relations(archive: zipfile.ZipFile, part: str) -> Iterator[tuple[Element, str]]:
    """The members that one refers to."""
    folder, name = posixpath.split(part)
    listed = f"{folder}/_rels/{name}.rels"
    if listed in archive.namelist():
        for relation in fromstring(archive.read(listed)):
            target = posixpath.normpath(posixpath.join("/", folder, relation.get("Target", "")))
            yield relation, target.lstrip("/")
