"""Rows that lack their label or a value."""

import warnings
from collections.abc import Iterable, Mapping

import numpy as np

from dtrain.data.design import gap_error
from dtrain.data.table import Table
from dtrain.data.tabular import is_unlabelled
from dtrain.errors import InputError, LocalWarning, listing


def unusable_rows(table: Table, missing: str) -> np.ndarray:
    """The places of those that lack a label, have a weight of 0, or are left out by `--missing`."""
    if not table.roles:
        return np.zeros(0, int)
    unlabelled = np.zeros(len(table.features), bool) if table.labels is None else is_unlabelled(table.labels)
    _warn(table, unlabelled, "without a label", "; if its spelling is a class, name the true gaps with --na")
    unused = unlabelled if table.weights is None else unlabelled | (table.weights == 0)
    if missing == "mean":
        return np.flatnonzero(unused)
    gappy = np.isnan(table.features).any(1) & ~unused
    if missing == "refuse" and gappy.any():
        first = table.only(np.flatnonzero(gappy)[:1])
        raise gap_error(first, int(np.isnan(first.features[0]).argmax()))
    counts = np.isnan(table.features).sum(0)
    _warn(
        table,
        gappy,
        "with a gap",
        f"; column {table.roles.features[counts.argmax()]!r} has the most" if gappy.any() else "",
    )
    return np.flatnonzero(unused | gappy)


def without(table: Table, rows: np.ndarray) -> Table:
    if len(rows) == table.features.shape[0]:
        raise InputError(f"{table.source} has no row left: each lacks its label, a value or any weight; check --na")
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
    return f"gaps are {' and '.join(parts)}" if parts else None


def _warn(table: Table, rows: np.ndarray, kind: str, advice: str) -> None:
    if count := int(rows.sum()):
        subject = f"this row {kind} is" if count == 1 else f"this and {count - 1:,} more rows {kind} are"
        warnings.warn(f"{table.where(int(rows.argmax()))}: {subject} left out{advice}", LocalWarning, stacklevel=2)
