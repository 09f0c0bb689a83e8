"""From the cells of a table to its features and labels."""

import hashlib
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from dtrain.data.headers import is_row_names, no_rows
from dtrain.data.labels import labels_of, spelt
from dtrain.data.numbers import fault, is_number
from dtrain.data.roles import fits_by_place, scoring_roles, training_roles
from dtrain.data.sheet import IN_MEMORY, Sheet, Spelling, distinct
from dtrain.data.table import ReadOptions, Roles, Table
from dtrain.errors import InputError, LocalWarning

Words: TypeAlias = tuple[list[str], np.ndarray]


def read_table(sheet: Sheet, options: ReadOptions) -> Table:
    places, has_row_names = _named_columns(sheet, options)
    names, is_named = [*places], sheet.header is not None
    if options.model:
        names, roles = scoring_roles(names, is_named, sheet.source, options)
    else:
        roles = training_roles(names, is_named, sheet.source, options)
    reader = _Reader(sheet, dict(zip(names, places.values(), strict=True)), roles, options)
    features, levels = reader.features()
    labels = reader.labels() if options.labelled else None
    counted = np.ones(len(features), bool) if labels is None else ~is_unlabelled(labels)
    weights = reader.amounts(roles.weights, "weight", counted, lambda values: values >= 0) if roles.weights else None
    row_names = reader.row_names() if has_row_names and options.of_a_site else None
    return Table(
        sheet.source, features, labels, roles, levels, weights, reader.offsets(counted), row_names, line=sheet.line
    )


def is_unlabelled(labels: np.ndarray) -> np.ndarray:
    return np.asarray(labels == "" if labels.dtype.kind == "U" else np.isnan(labels))


def _named_columns(sheet: Sheet, options: ReadOptions) -> tuple[dict[str, int], bool]:
    """Each column's place in the sheet, and whether row names come first."""
    if sheet.header is None:
        width = sheet.width - sheet.spare
        spare = (batch[place] for batch in sheet.batches() for place in range(width, sheet.width))
        if sheet.spare and (not fits_by_place(width, options) or any(any(distinct([cells])[0]) for cells in spare)):
            width = sheet.width
        return {str(place + 1): place for place in range(width)}, False
    header, first = dict(enumerate(sheet.header)), next(sheet.batches(), None)
    if first is None:
        raise no_rows(sheet.source)
    header = {place: name for place, name in header.items() if name or any(distinct([first[place]])[0])}
    wanted = {*options.features, *(options.model.design.roles.features if options.model else ())}
    has_row_names = 0 in header and is_row_names(header[0]) and header[0] not in wanted and sheet.source != IN_MEMORY
    if has_row_names:
        warnings.warn(
            f"{sheet.source}: the first column has no name, so it is ignored as row names", LocalWarning, stacklevel=2
        )
        del header[0]
    if faulty := [name for name, count in Counter(header.values()).items() if count > 1 or not name]:
        raise InputError(
            f"{sheet.source}: the column name {faulty[0]!r} is empty or repeated: give each column its own"
        )
    return {name: place for place, name in header.items()}, has_row_names


class _Reader:
    """One pass takes the numbers and the known words. A column that turns out to hold text needs a second."""

    def __init__(self, sheet: Sheet, places: dict[str, int], roles: Roles, options: ReadOptions) -> None:
        self._sheet, self._places, self._roles, self._options = sheet, places, roles, options
        target = [roles.target or ""] * options.labelled
        others = [*filter(None, [roles.weights, roles.exposure]), *roles.offset, *target * options.regression]
        declared = {*roles.categorical} & {*roles.features}
        with_marks = [places[name] for name in (*roles.features, *others, *target) if name not in declared]
        na = options.model.design.na if options.model and options.na is None else options.na
        self._spelling = Spelling(options.decimal or sheet.decimal_mark(with_marks), na)
        self._words: dict[str, Words] = {}
        self._matrix, rest, text = self._read(roles.features, others, {*declared, *target * (not options.regression)})
        self._others = dict(zip(others, rest.T, strict=True))
        if text:
            self._read([], [], text)

    def features(self) -> tuple[np.ndarray, dict[int, list[str]]]:
        levels = {}
        for column, name in enumerate(self._roles.features):
            if name in self._words:
                if name not in self._roles.categorical:
                    self._check_text(name)
                words, codes = self._words[name]
                places: dict[str, int] = {}
                own = [
                    np.nan
                    if self._is_gap(word)
                    else places.setdefault(spelt(word, self._spelling.decimal), len(places))
                    for word in words
                ]
                self._matrix[:, column], levels[column] = np.array(own)[codes], [*places]
        return self._matrix, levels

    def labels(self) -> np.ndarray:
        name = self._roles.target or ""
        if name not in self._words:
            return np.array(self._others[name])
        words, codes = self._words[name]
        if self._options.regression:
            row, word = self._first_text(name)
            if not is_number(word) and "infinite" not in fault(word, self._spelling.decimal):
                raise InputError(
                    f"{self._sheet.where(row)}: the label {word[:40]!r} is text, but this loss needs numbers: "
                    "correct it, or use --loss logistic or softmax"
                )
            raise InputError(f"{self._where(row, name)}: {fault(word, self._spelling.decimal)}")
        is_gap = self._is_gap if any(self._spelling.number(word) is None for word in words) else self._spelling.is_gap
        labels = labels_of(["" if is_gap(word) else word for word in words], self._spelling.decimal, self._sheet.source)
        return np.asarray(labels[codes])

    def amounts(
        self, name: str, kind: str, counted: np.ndarray, is_allowed: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """A column that has no gaps in the `counted` rows."""
        if name in self._words:
            row, word = self._first_text(name)
            raise InputError(f"{self._where(row, name)}: {fault(word, self._spelling.decimal)}")
        values = self._others[name]
        for row in np.flatnonzero(counted & ~is_allowed(values))[:1].tolist():
            what = "is missing" if np.isnan(values[row]) else f"cannot be {values[row]:g}"
            raise InputError(f"{self._where(row, name)}: the {kind} {what}: correct it, or remove the row")
        return np.where(counted, values, 1)

    def offsets(self, counted: np.ndarray) -> np.ndarray | None:
        roles = self._roles
        parts = [self.amounts(name, "offset", counted, np.isfinite) for name in roles.offset]
        offsets = np.stack(parts, 1) if len(parts) > 1 else parts[0] if parts else None
        if not roles.exposure:
            return offsets
        logs = np.log(self.amounts(roles.exposure, "exposure", counted, lambda values: values > 0))
        return logs if offsets is None else offsets + logs  # type: ignore[no-any-return]

    def row_names(self) -> str:
        words, codes = distinct([batch[0] for batch in self._sheet.batches()])
        names = [spelt(word, self._spelling.decimal) for word in words]
        return hashlib.sha256(repr(names).encode() + codes.tobytes()).hexdigest()[:16]

    def _read(
        self, features: Sequence[str], others: Sequence[str], words: set[str]
    ) -> tuple[np.ndarray, np.ndarray, set[str]]:
        """Two matrices of numbers, and the names of those among their columns that hold text."""
        matrices, text = (np.empty((0, len(features))), np.empty((0, len(others)))), set()
        pieces: dict[str, list[object]] = {name: [] for name in words}
        for batch in self._sheet.batches():
            start, size = len(matrices[0]), len(batch[0])
            for name in words:
                pieces[name].append(batch[self._places[name]])
            for matrix, names in zip(matrices, (features, others), strict=True):
                matrix.resize((start + size, len(names)), refcheck=False)  # in place, so the numbers are held once
                for column, name in enumerate(names):
                    if name not in words and name not in text:
                        if (values := self._spelling.numbers(batch[self._places[name]])) is None:
                            text.add(name)
                        else:
                            matrix[start:, column] = values
        if not len(matrices[0]):
            raise no_rows(self._sheet.source)
        self._words |= {name: distinct(pieces.pop(name)) for name in words}
        pa.default_memory_pool().release_unused()
        return *matrices, text

    def _check_text(self, name: str) -> None:
        """Refuse a column of numbers with bad cells, which must not become a category."""
        (words, codes), spelling = self._words[name], self._spelling
        counts = {
            word: int(count) for word, count in zip(words, np.bincount(codes), strict=True) if not spelling.is_gap(word)
        }
        numbers = [count for word, count in counts.items() if spelling.number(word) is not None or is_number(word)]
        row, word = self._first_text(name)
        cause = fault(word, spelling.decimal)
        if self._options.model:
            raise InputError(f"{self._where(row, name)}: {cause}")
        if 2 * len(numbers) >= len(counts) or 2 * sum(numbers) >= sum(counts.values()):
            if "is text" in cause or "is missing" in cause:
                cause = (
                    f"{word[:40]!r} is text in a column of numbers: correct it, add it to --na if it marks a gap, "
                    "or pass the column to --categorical or --drop"
                )
            raise InputError(f"{self._where(row, name)}: {cause}")

    def _first_text(self, name: str) -> tuple[int, str]:
        words, codes = self._words[name]
        place = next(place for place, word in enumerate(words) if self._spelling.number(word) is None)
        return int((codes == place).argmax()), words[place]

    def _is_gap(self, word: str) -> bool:
        """Among words, where "-" is usually the opposite of "+"."""
        return self._spelling.is_gap(word) and not (word == "-" and self._spelling.is_usual)

    def _where(self, row: int, name: str) -> str:
        return f"{self._sheet.where(row)}, column {name!r}"
