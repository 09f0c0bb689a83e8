"""CSV and TSV files."""

import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from scipy import sparse

from dtrain.data.numbers import decimal_mark, is_missing, is_number, parse, parse_column
from dtrain.data.table import ReadOptions, Table
from dtrain.errors import InputError, LocalWarning, listing, unknown

Rows = list[tuple[int, list[str]]]


def read_delimited(text: str, path: Path, options: ReadOptions) -> Table:
    rows, delimiter = split_rows(text, path)
    target = options.target and unicodedata.normalize("NFC", options.target.strip())
    header, rows = _find_header(rows, target)
    if not rows:
        raise InputError(f"{path} has no rows of data: check that it is the right file")
    names, columns = _columns(header, rows, path)

    def where(name: str) -> Callable[[int], str]:
        return lambda row: f"{path}, line {rows[row][0]}, column {name!r}"

    cells = [row for _, row in rows]
    decimal = options.decimal or decimal_mark(cells, delimiter, lambda row: f"{path}, line {rows[row][0]}")
    by_name, labels = dict(zip(names, columns, strict=True)), None
    if options.labelled:
        if not target:
            raise InputError(f"{path}: name the label column with --target; there are {listing(names[::-1])}")
        if target not in by_name:
            raise InputError(f"{path}: {unknown('target column', target, names)}")
        labels = _labels(by_name.pop(target), decimal, where(target))
    elif target:
        by_name.pop(target, None)
    if header and options.wanted and (extra := by_name.keys() - set(options.wanted)):
        warnings.warn(
            f"{path}: the model has no column {listing(sorted(extra))}; it is ignored", LocalWarning, stacklevel=2
        )
        by_name = {name: column for name, column in by_name.items() if name not in extra}
    features = np.zeros((len(rows), len(by_name)))
    for index, (name, column) in enumerate(by_name.items()):
        features[:, index] = parse_column(column, decimal, where(name))
    lines = [line for line, _ in rows]
    return Table(str(path), sparse.csr_array(features), labels, [*by_name] if header else None, line=lines.__getitem__)


def split_rows(text: str, path: Path) -> tuple[Rows, str]:
    """The trimmed cells of each row that is not empty, with its line, and the delimiter."""
    text = unicodedata.normalize("NFC", re.sub(r"\Asep=.\n", "\n", text))
    sample = list(islice((line for line in io.StringIO(text) if line.strip()), 50))
    # A comma comes last, since it may be a decimal mark between the other delimiters.
    splits = (
        mark for mark in "\t;|" if 2 * sum(len(row) > 1 for row in csv.reader(sample, delimiter=mark)) > len(sample)
    )
    rows: Rows = []
    try:
        delimiter = next(splits, ",")
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        line = 1
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        line = rows[-1][0] + 1 if rows else 1
        raise InputError(f"{path}, line {line}: {error}: look for a quote that is not closed") from None
    if rows and text.count('"') % 2 and re.search(r'(^|[,;\t|])\s*"[^"]*\Z', text):
        raise InputError(f"{path}, line {rows[-1][0]}: a quote is not closed, so the file may be cut off")
    return rows, delimiter


def _find_header(rows: Rows, target: str | None) -> tuple[list[str] | None, Rows]:
    """The header, if any, and the rows below it. Titles above it are dropped."""
    if not rows:
        return None, rows
    usual = Counter(sum(map(bool, cells)) for _, cells in rows).most_common(1)[0][0]
    full = [
        index for index, (_, cells) in enumerate(rows[:100]) if sum(map(bool, cells)) >= max(usual - 1, min(usual, 2))
    ]
    named = [index for index in full if target and not is_number(target) and target in rows[index][1]]
    first = (named or full or [0])[0]
    numbers = sum(is_number(cell) or (cell != "" and is_missing(cell)) for cell in rows[first][1])
    if named or numbers < max(usual - 1, 1):
        return rows[first][1], rows[first + 1 :]
    # Without a header, only rows of text can be a title.
    return None, [row for index, row in enumerate(rows) if index >= first or any(map(is_number, row[1]))]


def _columns(header: list[str] | None, rows: Rows, path: Path) -> tuple[list[str], list[Sequence[str]]]:
    """The columns that hold something, and their names; without a header, their places from 1."""
    first = header or rows[0][1]
    width = max(index for index, cell in enumerate(first, 1) if cell)
    for line, cells in rows:
        if len(cells) < width or any(cells[width:]):
            raise InputError(
                f"{path}, line {line}: the row has {len(cells)} cells where {width} are expected: "
                "complete it if it is cut off, and quote cells that hold the delimiter"
            )
    names: list[str] = []
    columns: list[Sequence[str]] = []
    for index, column in enumerate(zip(*(cells[:width] for _, cells in rows), strict=True)):
        name = header[index] if header else str(index + 1)
        if not any(column) and not (header and name):
            continue
        if not name and index == 0:
            warnings.warn(
                f"{path}: the first column has no name, so it is ignored as row numbers", LocalWarning, stacklevel=2
            )
            continue
        names.append(name)
        columns.append(column)
    if faulty := [name for name, count in Counter(names).items() if count > 1 or not name]:
        raise InputError(f"{path}: the column name {faulty[0]!r} is empty or repeated: give each column its own")
    return names, columns


def _labels(cells: Sequence[str], decimal: str, where: Callable[[int], str]) -> np.ndarray:
    words = set(cells)
    if all(is_missing(word) or parse(word, decimal) is not None for word in words):
        return parse_column(cells, decimal, where)
    for row in (row for row, cell in enumerate(cells) if is_missing(cell) and cell != "-"):
        raise InputError(f"{where(row)}: the label is missing ({cells[row]!r}): fill it in or drop the row")
    return np.array(cells)
