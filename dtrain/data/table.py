"""What every reader returns: rows as one file has them, before files are made to agree."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

MAX_FEATURES = 50_000_000


@dataclass(frozen=True)
class ReadOptions:
    target: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    labelled: bool = True
    """Whether the file must have labels."""
    regression: bool = False
    """Whether the labels are fitted as numbers."""
    wanted: list[str] | None = None
    """The model's columns, if known: under a header, any others are passed over."""


@dataclass(frozen=True)
class Table:
    source: str
    features: sparse.csr_array
    labels: np.ndarray | None
    """Numbers or words."""
    names: list[str] | None = None
    """The header, where there is one."""
    indexed: bool = False
    """Whether column `j` is LIBSVM index `j`, so that the base and the width are still open."""
    image: tuple[int, ...] | None = None
    """Channels, height and width, where a row is a picture."""
    line: Callable[[int], int] | None = None

    def where(self, row: int) -> str:
        return f"{self.source}, line {self.line(row)}" if self.line else f"{self.source}, row {row + 1}"


def label_text(label: object) -> str:
    """A label as the user would write it: 1, not 1.0."""
    return repr(float(label) + 0.0).removesuffix(".0") if isinstance(label, float) else str(label)
