"""What all files of a run must read alike: width, index base, column names and classes."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from dtrain.data.numbers import is_number
from dtrain.data.table import Table, label_text
from dtrain.errors import InputError, LocalWarning, listing

Rows: TypeAlias = tuple[sparse.csr_array, np.ndarray]
Summary: TypeAlias = dict[str, Any]


def summarise(table: Table, classify: bool) -> Summary:
    """All that other ranks learn of a file."""
    indices = table.features.indices
    return {
        "source": table.source,
        "rows": table.features.shape[0],
        "first": int(indices.min()) if table.indexed and len(indices) else None,
        "columns": table.features.shape[1] if len(indices) or not table.indexed else 0,
        "indexed": table.indexed,
        "names": table.names,
        "image": table.image,
        "labels": np.unique(table.labels).tolist() if classify and table.labels is not None else None,
    }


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

    @classmethod
    def agree(cls, training: Sequence[Summary], base: int) -> "Schema":
        width = max(file["columns"] - base * file["indexed"] for file in training)
        if width < 1:
            raise InputError(f"{training[0]['source']} has no features: check its format and delimiter")
        first = training[0]
        return cls(width, base, first["names"], classes_of(training), first["image"] and tuple(first["image"]))

    def rows(self, table: Table) -> Rows:
        return self.features(table), self.labels(table)

    def features(self, table: Table) -> sparse.csr_array:
        """The table's features as the model's columns."""
        matrix = table.features
        if table.indexed:
            return self._shifted(table)
        if self.names and table.names and self.names != table.names:
            places = {name: place for place, name in enumerate(table.names)}
            if absent := [name for name in self.names if name not in places]:
                raise InputError(f"{table.source} lacks the column {listing(map(repr, absent))}: add or rename it")
            if extra := sorted(places.keys() - set(self.names)):
                raise InputError(
                    f"{table.source} has the column {listing(map(repr, extra))}, which the first site lacks: remove it"
                )
            return matrix[:, [places[name] for name in self.names]].sorted_indices()
        if matrix.shape[1] != self.width:
            raise InputError(
                f"{table.source} has {matrix.shape[1]} feature columns where {self.width} are expected: "
                "give all files the same columns"
            )
        return matrix

    def labels(self, table: Table) -> np.ndarray:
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
        distinct, inverse = np.unique(labels, return_inverse=True)
        places = {label_text(label): place for place, label in enumerate(self.classes)}
        codes = np.array([places.get(label_text(label), -1) for label in distinct.tolist()])[inverse]
        if codes.min() < 0:
            row = int(codes.argmin())
            raise InputError(
                f"{table.where(row)}: the training data never has the label {label_text(labels[row].item())!r}, "
                f"only {listing(places)}: write the labels alike in all files"
            )
        return codes

    def _shifted(self, table: Table) -> sparse.csr_array:
        matrix, base = table.features, self.index_base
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


def classes_of(files: Sequence[Summary]) -> list[Any] | None:
    labels = {label for file in files for label in file["labels"] or ()}
    if any(isinstance(label, str) for label in labels):
        labels = set(map(label_text, labels))
        if len({label.casefold() for label in labels}) < len(labels):
            warnings.warn(
                f"labels that differ only in case count as classes apart: {listing(sorted(labels))}", stacklevel=2
            )
    return sorted(labels) or None
