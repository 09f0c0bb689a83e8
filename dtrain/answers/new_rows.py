"""Reading the rows that a stored model is to score."""

from collections.abc import Mapping, Sequence
from os import PathLike, fspath
from typing import Any

import numpy as np
from scipy import sparse

from dtrain.data.columns.missing import unusable_rows
from dtrain.data.columns.reading import read_in_memory, read_source
from dtrain.data.columns.table import SiteTable
from dtrain.data.encoding.schema import Schema
from dtrain.data.formats.arrays import checked_finite
from dtrain.data.formats.memory import off_device
from dtrain.data.formats.options import SITE
from dtrain.data.formats.raw import IN_MEMORY, RawMatrix
from dtrain.data.rows import Features
from dtrain.errors import InputError, unknown, warn_locally
from dtrain.settings.config import Config
from dtrain.settings.reading import read_options


def read_new_rows(
    data: Any, schema: Schema, target: str | None, reading: Mapping[str, Any], keep: Sequence[str] = ()
) -> SiteTable:
    """Read the rows that are to get a prediction, with a copy of the columns in `keep`.

    `reading` holds the settings of `dtrain predict`.
    """
    site = None if reading.get("site") is None else _known_site(str(reading["site"]), schema)
    config = Config.of({key: value for key, value in reading.items() if key != "site"})
    options = read_options(
        config,
        target=config.target or target,
        keep=keep,
        site=site,
        labelled=False,
        keeps_empty_rows=True,
        recall=lambda: schema.encoder.trained,
    )
    data = off_device(data)
    if isinstance(data, str | PathLike):
        table = read_source(fspath(data), options)
    elif (matrix := _as_model_columns(data, schema)) is not None:
        table = SiteTable.of(RawMatrix(IN_MEMORY, matrix, None))
    else:
        table = read_in_memory(data, options)
    missing_in_training = schema.table.missing if schema.table else None
    refuses_missing = reading.get("missing", missing_in_training) == "refuse"
    if refuses_missing or not schema.table or table.offsets is not None:
        # Here an empty row cannot be filled in. Those at the end can be left out without shifting any prediction.
        rows = table.rows
        table = table.without_empty_rows_at_the_end()
        if table.rows < rows:
            warn_locally(f"{table.source}: the empty rows at its end get no prediction")
    if refuses_missing:
        unusable_rows(table, "refuse")  # This raises an error at the first missing value.
    return table


def _known_site(site: str, schema: Schema) -> str:
    if not (schema.table and schema.table.roles.adds_site):
        raise InputError("--site is for a model with --site-effects that was trained on site files: drop it")
    sites = schema.table.trained.levels[SITE]
    if site not in sites:
        raise unknown("site", site, sites)
    return site


def _as_model_columns(data: Any, schema: Schema) -> Features | None:
    """Return the data as a matrix if it holds the model's columns already, or None if it needs encoding."""
    if sparse.issparse(data):
        return checked_finite(sparse.csr_array(data.reshape(data.shape[0], -1), dtype=np.float64), IN_MEMORY)
    if hasattr(data, "columns"):
        return None
    try:
        array = np.atleast_2d(np.asarray(data, dtype=float))
        array = array.reshape(len(array), -1)
    except (TypeError, ValueError):
        return None
    if schema.table:
        # If encoding does not change the width, the matrix is taken to hold the table's columns, not the model's.
        is_encoded = array.shape[1] == schema.width and schema.width != len(schema.table.inputs)
        if not is_encoded:
            return None
    return array if np.isfinite(array).all() else None
