"""What all files of a run must read alike: width, index base, columns and classes."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from dtrain.data.design import Design, Summary, describe
from dtrain.data.gaps import count_gaps, filling
from dtrain.data.labels import agree_on_labels, places_among, two_classes
from dtrain.data.numbers import is_number
from dtrain.data.table import Features, Rows, Table, label_text
from dtrain.errors import InputError, LocalWarning, listing


def summarise(table: Table, classify: bool) -> Summary:
    """All that other ranks learn of a file."""
    has_indices = table.indexed and table.features.size
    return {
        "source": table.source,
        "rows": table.features.shape[0],
        "first": int(table.features.indices.min()) if has_indices else None,  # type: ignore[union-attr]
        "columns": table.features.shape[1] if has_indices or not table.indexed else 0,
        "indexed": table.indexed,
        "names": table.names,
        "image": table.image,
        "labels": np.unique(table.labels).tolist() if classify and table.labels is not None else None,
    } | (describe(table) if table.roles else {})


def index_base(files: Sequence[Summary], forced: int | None) -> int:
    """0 if any file has index 0, else LIBSVM's usual 1."""
    return forced if forced is not None else int(all(file["first"] != 0 for file in files))


@dataclass(frozen=True)
class Schema:
    width: int
    index_base: int = 1
    names: list[str] | None = None
    classes: list[Any] | None = None
    image: tuple[int, ...] | None = None
    table: Design | None = None
    """Where the model was trained on tables."""
    sides: list[tuple[Any, int]] | None = None
    """With `--positive`, each label and its class."""
    scales: list[float] | None = None
    """With `--standardize`, what each column is divided by for training."""
    class_weights: list[float] | None = None

    @classmethod
    def agree(cls, training: Sequence[Summary], base: int, design: Design | None = None) -> Self:
        first = training[0]
        width = len(design.names) if design else max(file["columns"] - base * file["indexed"] for file in training)
        if width < 1:
            raise InputError(f"{first['source']} has no features: check its format and delimiter, and --drop")
        names = first["names"] if design is None else design.names if design.roles.is_named else None
        return cls(width, base, names, image=first["image"] and tuple(first["image"]), table=design)

    def with_classes(self, training: Sequence[Summary], positive: Sequence[str] | None) -> Self:
        labels = agree_on_labels([file["labels"] or () for file in training])
        if not (labels and positive):
            return replace(self, classes=labels or None)
        classes, sides = two_classes(labels, positive)
        return replace(self, classes=classes, sides=[*zip(labels, sides, strict=True)])

    @cached_property
    def design(self) -> Design:
        """How a table is read for this model."""
        return self.table or Design.plain(self.width, self.names)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        """From what `asdict` gave."""
        return cls(**{**stored, "table": stored["table"] and Design.from_json(stored["table"])})

    def name_of(self, column: int) -> str:
        """A column of the model as its user knows it: by name, by its place in a table, or by its LIBSVM index."""
        return self._names[column] if self.table or self.names else str(column + self.index_base)

    def rows(self, table: Table, *, is_training: bool = False) -> Rows:
        return Rows(
            self.features(table, is_training=is_training), self.labels(table, is_training), table.weights, table.offsets
        )

    def features(self, table: Table, *, is_training: bool = False) -> Features:
        """The table's features as the model's columns. Training has one notice of gaps for all its files."""
        if table.roles:
            gaps = {} if is_training else count_gaps(table)
            features = self.design.encode(table)
            numbers = {each.name: gaps.get(each.name, 0) for each in self.design.inputs if each.levels is None}
            if notice := filling(numbers, ()):
                warnings.warn(f"{table.source}: {notice}", LocalWarning, stacklevel=2)
            return features
        if self.table and (needed := [*self.table.roles.offset, *filter(None, [self.table.roles.exposure])]):
            raise InputError(f"{table.source} lacks the column {listing(map(repr, needed))}: give a table that has it")
        if table.indexed:
            return self._shifted(table)
        if table.features.shape[1] != self.width:
            raise InputError(
                f"{table.source} has {table.features.shape[1]} feature columns where {self.width} are expected: "
                "give all files the same columns"
            )
        return table.features

    def labels(self, table: Table, is_training: bool = True) -> np.ndarray:
        """Numbers for a regression; else each row's place among the classes."""
        labels = table.labels
        if labels is None:
            raise InputError(f"{table.source} has no labels: add them")
        if self.classes is None:
            if labels.dtype.kind == "U":
                row = next((row for row, label in enumerate(labels) if not is_number(label)), 0)
                raise InputError(
                    f"{table.where(row)}: the label {str(labels[row])!r} is text, but this loss needs numbers: "
                    "correct it, or use --loss logistic or softmax"
                )
            return labels
        known, classes = zip(*self.sides or zip(self.classes, range(len(self.classes)), strict=True), strict=True)
        distinct, inverse = np.unique(labels, return_inverse=True)
        places = np.array(places_among(known, distinct.tolist(), None if is_training else table.source))[inverse]
        if places.min() < 0:
            row = int(places.argmin())
            raise InputError(
                f"{table.where(row)}: the training data never has the label {label_text(labels[row].item())!r}, "
                f"only {listing(map(label_text, known))}: write the labels alike in all files"
            )
        return np.array(classes)[places]  # type: ignore[no-any-return]

    @cached_property
    def _names(self) -> list[str]:
        return self.design.names

    def _shifted(self, table: Table) -> sparse.csr_array:
        matrix, base = sparse.csr_array(table.features), self.index_base
        if matrix.nnz and matrix.indices.min() < base:
            row = int(np.searchsorted(matrix.indptr, matrix.indices.argmin(), side="right")) - 1
            raise InputError(
                f"{table.where(row)}: there is an index 0, but features are numbered from 1 here: "
                "renumber the file, or train with --index-base 0"
            )
        columns = matrix.shape[1] - base
        shape = matrix.shape[0], max(columns, self.width)
        shifted = sparse.csr_array((matrix.data, matrix.indices - base, matrix.indptr), shape)
        if columns <= self.width:
            return shifted
        last = self.width - 1 + base
        warnings.warn(
            f"{table.source}: features beyond the model's last, index {last}, are ignored", LocalWarning, stacklevel=2
        )
        return shifted[:, : self.width]
