"""From a file, or from data in memory, to a site's table."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from dtrain.data.columns.converting import Converter
from dtrain.data.columns.names import Header, Names, empty_columns, numbered, read_header
from dtrain.data.columns.roles import fits_by_position, scoring_roles, training_roles
from dtrain.data.columns.table import SiteTable, is_unlabelled, rows_with_content
from dtrain.data.formats.frames import read_frame
from dtrain.data.formats.options import COLUMN_SETTINGS, SITE, ReadOptions, Roles
from dtrain.data.formats.raw import Batch, Cells, RawColumn, RawMatrix, RawTable, no_rows
from dtrain.data.formats.sources import open_source
from dtrain.errors import InputError


def read_source(source: str, options: ReadOptions, *, test: bool = False) -> SiteTable:
    """A path, or a name; with `test`, a name stands for that data set's test split."""
    raw = open_source(source, options, test=test)
    table = _read_matrix(raw, options) if isinstance(raw, RawMatrix) else _read_table(raw, options)
    if not options.keeps_empty_rows:
        table = table.without_empty_rows()
    if not table.rows:
        raise no_rows(table.source)
    return table


def read_in_memory(data: Any, options: ReadOptions) -> SiteTable:
    """A DataFrame, an Arrow table, or a dense matrix of any cells."""
    return _read_table(read_frame(data, options), options)


def _read_matrix(raw: RawMatrix, options: ReadOptions) -> SiteTable:
    for key in ("keep",) if options.recall else COLUMN_SETTINGS:
        if getattr(options, key):
            flag = "--" + key.replace("_", "-")
            raise InputError(
                f"{flag} needs the columns of a table, and {raw.source} is none: save it as CSV or Parquet"
            )
    return SiteTable.of(raw)


def _read_table(raw: RawTable, options: ReadOptions) -> SiteTable:
    header = read_header(raw, options) if raw.is_named else numbered(_width(raw, options))
    names = Names(list(header.positions))
    kept = [name for description in options.keep for name in names.several(description, raw.source)]
    raw, header = _with_site(raw, header, options)
    positions, roles = _roles(raw, header, kept, options)
    row_names = _row_names(raw, header, names, options) if options.of_a_site else []
    converter = Converter(raw, positions, roles, [*row_names, *(header.positions[name] for name in kept)], options)
    features, levels = converter.features()
    labels = converter.labels() if options.labelled else None
    counted = np.ones(len(features), bool) if labels is None else ~is_unlabelled(labels)
    counted[rows_with_content(converter.is_empty, len(features)) :] = False
    times = converter.times(counted)
    if labels is not None and times is not None:  # an event without its time is no label
        labels[np.isnan(times)] = "" if labels.dtype.kind == "U" else np.nan
    elif times is not None and np.isnan(times).any():
        raise InputError(f"{raw.where(int(np.isnan(times).argmax()))}: the time is missing: remove the row")
    clusters = converter.groups(roles.cluster, "cluster", counted)
    sites = converter.groups(roles.sites, "site", counted)
    return SiteTable(
        raw.source,
        features,
        labels,
        raw.where,
        roles,
        levels,
        weights=converter.weights(counted),
        offsets=converter.offsets(counted),
        times=times,
        clusters=clusters[1] if clusters else None,
        sites=sites[0][sites[1]] if sites else None,
        row_names=converter.fingerprint(row_names) if row_names else None,
        copied={name: converter.copy(header.positions[name]) for name in kept},
        is_empty=converter.is_empty,
    )


def _width(raw: RawTable, options: ReadOptions) -> int:
    """Of a table without a header, whose last columns may be only a delimiter at the end of each row."""
    width = len(raw.columns)
    spare = range(width - raw.spare, width)
    if spare and fits_by_position(spare.start, options) and empty_columns(raw, spare) == [*spare]:
        return spare.start
    return width


def _with_site(raw: RawTable, header: Header, options: ReadOptions) -> tuple[RawTable, Header]:
    """For site effects on site files: with a last column that has the rows' site, as a category."""
    if not (options.trained.roles.adds_site if options.trained else options.site_effects and not options.sites):
        return raw, header
    positions = dict(header.positions)
    if own := Names(list(positions)).named(SITE):
        if not options.trained:
            raise InputError(
                f"{raw.source} has a column {own!r} already: if it names the site, pass it to --categorical in place "
                "of --site-effects, and else rename it"
            )
        position = positions.pop(own)
        if options.site is None:
            return raw, header._replace(positions=positions | {SITE: position})
    if options.site is None:
        raise InputError(
            f"the model has an intercept for each site: give {raw.source} a column {SITE!r} with the site's number, "
            "or pass that number to predict as --site"
        )
    site = options.site
    added = len(raw.columns)

    def batches(wanted: Sequence[int]) -> Iterator[Batch]:
        stored = [position for position in wanted if position != added]
        for batch in raw.batches(stored):
            cells = dict(zip(stored, batch.columns, strict=True)) | {added: Cells(pa.repeat(site, batch.rows))}
            yield batch._replace(columns=[cells[position] for position in wanted])

    wider = replace(raw, columns=[*raw.columns, RawColumn(SITE, is_category=True)], batches=batches)
    return wider, header._replace(positions=positions | {SITE: added})


def _roles(raw: RawTable, header: Header, kept: list[str], options: ReadOptions) -> tuple[dict[str, int], Roles]:
    """And the position of each column by the name that they give it."""
    columns = {name: raw.columns[position] for name, position in header.positions.items()}
    if not options.trained:
        return header.positions, training_roles(columns, raw.is_named, raw.source, options)
    own_names, roles = scoring_roles(columns, kept, raw.is_named, raw.source, options)
    return {name: header.positions[own] for name, own in own_names.items()}, roles


def _row_names(raw: RawTable, header: Header, names: Names, options: ReadOptions) -> list[int]:
    """The positions of the columns that name the rows, unless they were dropped."""
    dropped = {name for description in options.drop for name in names.find(description)}
    present = [position for name, position in header.positions.items() if name not in dropped]
    index = [position for position in present if raw.columns[position].is_index]
    return [0, *index] if header.has_row_names else index
