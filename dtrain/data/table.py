"""What every reader returns: rows as one file has them, before files are made to agree."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse

if TYPE_CHECKING:
    from dtrain.data.schema import Schema

MAX_FEATURES = 50_000_000
_CHUNK = 2**16

Features: TypeAlias = sparse.csr_array | np.ndarray


class Rows(NamedTuple):
    """As a loss takes them."""

    features: Features
    labels: np.ndarray
    weights: np.ndarray | None = None
    offsets: np.ndarray | None = None
    """What is added to each row's score, or to each of its scores."""

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]

    def counts(self) -> np.ndarray:
        """How many rows each stands for."""
        return np.ones(len(self.labels)) if self.weights is None else self.weights


def stacked(shards: Sequence[Rows]) -> Rows:
    """One below the other."""
    if len(shards) == 1:
        return shards[0]
    blocks, *others = zip(*shards, strict=True)
    is_dense = all(isinstance(block, np.ndarray) for block in blocks)
    features = np.concatenate(blocks) if is_dense else sparse.vstack([*map(sparse.csr_array, blocks)], format="csr")
    return Rows(features, *(None if parts[0] is None else np.concatenate(parts) for parts in others))  # type: ignore[arg-type]


@dataclass(frozen=True)
class ReadOptions:
    """Those up to `exposure` are the settings of the same name."""

    target: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header: bool | None = None
    na: Sequence[str] | None = None
    drop: Sequence[str] = ()
    features: Sequence[str] = ()
    categorical: Sequence[str] = ()
    weights: str | None = None
    offset: Sequence[str] = ()
    exposure: str | None = None
    labelled: bool = True
    """Whether the file must have labels."""
    regression: bool = False
    """Whether the labels are fitted as numbers."""
    of_a_site: bool = False
    """Whether a column that the file lacks may be another site's."""
    model: "Schema | None" = None
    """For rows that a model is to score: it knows which columns are needed."""

    @classmethod
    def of(cls, settings: Any, **others: Any) -> Self:
        names = [*cls.__dataclass_fields__]
        given = {name: getattr(settings, name) for name in names[: names.index("labelled")]}
        return cls(**{name: value for name, value in given.items() if value is not None} | others)


@dataclass(frozen=True)
class Roles:
    """What each column of a table is for. Without a header, a column's name is its place from 1."""

    columns: list[str]
    is_named: bool
    features: list[str]
    categorical: list[str] = field(default_factory=list)
    """The features that are known to be categories, whatever they hold."""
    target: str | None = None
    weights: str | None = None
    offset: list[str] = field(default_factory=list)
    exposure: str | None = None
    unmatched: list[str] = field(default_factory=list)
    """The columns that were asked for and are not there."""


@dataclass(frozen=True)
class Table:
    source: str
    features: Features
    """In a dense matrix, a gap is NaN, and a category is its place in `levels`."""
    labels: np.ndarray | None
    """Numbers or words; a gap is NaN or empty."""
    roles: Roles | None = None
    levels: dict[int, list[str]] = field(default_factory=dict)
    weights: np.ndarray | None = None
    offsets: np.ndarray | None = None
    row_names: str | None = None
    """Their fingerprint, where the file has any."""
    indexed: bool = False
    """Whether column `j` is LIBSVM index `j`, so that the base and the width are still open."""
    image: tuple[int, ...] | None = None
    """Channels, height and width, where a row is a picture."""
    line: Callable[[int], int] | None = None
    kept: np.ndarray | None = None
    """Each row's place in the file, where some are left out."""

    @property
    def names(self) -> list[str] | None:
        """Of the features, where there is a header."""
        return self.roles.features if self.roles and self.roles.is_named else None

    def where(self, row: int) -> str:
        return place(self.source, self.line, row if self.kept is None else int(self.kept[row]))

    def only(self, rows: np.ndarray) -> Self:
        parts = {name: getattr(self, name) for name in ("features", "labels", "weights", "offsets")}
        return replace(self, kept=rows, **{name: part[rows] for name, part in parts.items() if part is not None})


def row_chunks(dense: np.ndarray) -> list[np.ndarray]:
    """Views of a few rows each, so that what is computed from one stays in the cache."""
    rows = _CHUNK // max(dense.shape[1], 1) + 1
    return [dense[start : start + rows] for start in range(0, len(dense), rows)]


def place(source: str, line: Callable[[int], int] | None, row: int) -> str:
    return f"{source}, line {line(row)}" if line else f"{source}, row {row + 1}"


def label_text(label: object) -> str:
    """A label as the user would write it: 1, not 1.0."""
    return repr(float(label) + 0.0).removesuffix(".0") if isinstance(label, float) else str(label)
