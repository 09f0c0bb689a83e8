"""Rows that lack their label or a value."""

import warnings
from collections.abc import Iterable, Mapping

import numpy as np

from dtrain.data.design import gap_error
from dtrain.data.table import Table
from dtrain.data.tabular import is_unlabelled
from dtrain.errors import InputError, LocalWarning, listing


def unusable_rows(table: Table, missing: str) -> np.ndarray:
    """The places of those that `--missing` or the lack of a label leaves out, with a warning."""
    if not table.roles:
        return np.zeros(0, int)
    unlabelled = np.zeros(len(table.features), bool) if table.labels is None else is_unlabelled(table.labels)
    _warn(table, unlabelled, "without a label", "; if its spelling is a class, name the true gaps with --na")
    if missing == "mean":
        return np.flatnonzero(unlabelled)
    gappy = np.isnan(table.features).any(1) & ~unlabelled
    if missing == "refuse" and gappy.any():
        first = table.only(np.flatnonzero(gappy)[:1])
        raise gap_error(first, int(np.isnan(first.features[0]).argmax()))
    _warn(table, gappy, "with a gap", "")
    return np.flatnonzero(unlabelled | gappy)


def without(table: Table, rows: np.ndarray) -> Table:
    if len(rows) == table.features.shape[0]:
        raise InputError(
            f"{table.source} has no row left, since each lacks its label or a value: check --na and --missing"
        )
    return table.only(np.delete(np.arange(table.features.shape[0]), rows)) if len(rows) else table


def count_gaps(table: Table) -> dict[str, int]:
    return dict(zip(table.roles.features, np.isnan(table.features).sum(0).tolist(), strict=True)) if table.roles else {}


def filling(counts: Mapping[str, int], categories: Iterable[str]) -> str | None:
    """The one notice of what was done about gaps."""
    categories = set(categories)
    parts = []
    for is_category, action in (False, "filled with the training mean"), (True, "made a level of their own"):
        own = [f"{name!r} ({n:,})" for name, n in counts.items() if n and (name in categories) == is_category]
        parts += [f"{action} in column {listing(own, most=30)}"] if own else []
    return f"{sum(counts.values()):,} gaps are {' and '.join(parts)}" if parts else None


def _warn(table: Table, rows: np.ndarray, kind: str, advice: str) -> None:
    if count := int(rows.sum()):
        subject = f"this row {kind} is" if count == 1 else f"this and {count - 1:,} more rows {kind} are"
        warnings.warn(f"{table.where(int(rows.argmax()))}: {subject} left out{advice}", LocalWarning, stacklevel=2)
