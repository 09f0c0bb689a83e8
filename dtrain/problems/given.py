"""The rows, weights and sites that an estimator is given in memory."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dtrain.data.columns.missing import unusable_rows, without
from dtrain.data.columns.reading import read_in_memory
from dtrain.data.encoding.agreement import one_below_another
from dtrain.data.encoding.schema import Schema
from dtrain.data.encoding.summary import SiteSummary
from dtrain.data.formats.options import ReadOptions
from dtrain.data.rows import Rows
from dtrain.errors import InputError, listing
from dtrain.problems.agreement import coding_of
from dtrain.settings.config import Config

SPELLING_OPTIONS = ("decimal", "encoding")
"""The model does not store these, so an estimator repeats them for new rows."""
COLUMN_OPTIONS = ("drop", "features", "categorical", "missing", "na", "weights", "offset", "exposure")


def is_frame(X: Any) -> bool:
    return hasattr(X, "columns") and not hasattr(X, "sparse")


def encoded(
    X: Any, y: np.ndarray, weights: np.ndarray | None, config: Config
) -> tuple[Rows, Schema, np.ndarray | slice]:
    """The rows as the model takes them, and which of the given ones they are."""
    if not (is_frame(X) or config.model_fields_set & {*COLUMN_OPTIONS}):
        rows, schema = Rows(X if isinstance(X, np.ndarray) else sparse.csr_array(X), y, weights), Schema(X.shape[1])
        if weights is None or weights.all():
            return rows, schema, slice(None)
        return rows.take(kept := np.flatnonzero(weights)), schema, kept
    if sparse.issparse(X):
        raise InputError(f"the options {listing(COLUMN_OPTIONS)} need a table: pass a DataFrame or a dense matrix")
    table = replace(read_in_memory(X, ReadOptions.of(config, labelled=False)), labels=y)
    if weights is not None:
        table = replace(table, weights=weights if table.weights is None else weights * table.weights)
    table = without(table, unusable_rows(table, config.missing))
    schema = one_below_another([SiteSummary.of(table, classify=False)], 1, coding_of(config))
    return schema.rows(table, is_training=True), schema, slice(None) if table.positions is None else table.positions


def checked_weights(weights: Any, y: np.ndarray) -> np.ndarray | None:
    if weights is None:
        return None
    weights = np.asarray(weights, dtype=np.float64)
    if weights.shape not in ((), y.shape):
        raise InputError(f"sample_weight has the shape {weights.shape}: give one for each of the {len(y)} rows")
    weights = np.ones(len(y)) * weights
    for row in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0))):
        raise InputError(f"sample_weight is {weights[row]} in row {row} (counted from 0): give a number of at least 0")
    if not weights.any():
        raise InputError("every sample_weight is zero: give some rows a positive one")
    return weights  # type: ignore[no-any-return]


def checked_sites(sites: Any, y: np.ndarray) -> np.ndarray:
    cells = np.asarray(sites, dtype=object).ravel().tolist()
    if len(cells) != len(y):
        raise InputError(f"there are {len(cells)} sites for {len(y)} rows: name one for each row")
    for row in (row for row, site in enumerate(cells) if str(site).strip() in ("", "None", "nan", "<NA>", "NaT")):
        raise InputError(f"row {row} (counted from 0) has no site: name one, or leave the row out")
    names = np.asarray(sites).ravel()
    if names.dtype.kind == "f" and (names % 1).any():
        warnings.warn(
            "the third argument of fit is sites, but these look like weights: pass sample_weight=", stacklevel=4
        )
    return names
