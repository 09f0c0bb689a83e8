"""How a table's columns become the model's: the means that fill gaps, and a column for each level."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
from scipy import sparse

from dtrain.data.categories import agree_on_levels, check_site_levels
from dtrain.data.roles import Names
from dtrain.data.table import Features, Roles, Table, row_chunks
from dtrain.errors import InputError, LocalWarning, listing, unknown

Summary: TypeAlias = dict[str, Any]

DENSE = 0.3
"""From this share of entries that are not 0, a dense matrix is the smaller one and the faster to multiply with."""
_GAP = ""  # as a level


@dataclass(frozen=True)
class Input:
    """A column of the table that the model uses."""

    name: str
    mean: float | None = None
    levels: list[str] | None = None
    has_baseline: bool = False
    """Whether the first level goes without a column."""

    @property
    def names(self) -> list[str]:
        """Those of its columns in the model."""
        if self.levels is None:
            return [self.name]
        return [f"{self.name}={level or '(missing)'}" for level in self.levels[self.has_baseline :]]


def describe(table: Table) -> Summary:
    """All that other ranks learn of a table's columns."""
    assert table.roles
    matrix, inputs = table.features, []
    weights = np.ones(len(matrix)) if table.weights is None else table.weights
    totals, start = np.zeros((3, matrix.shape[1])), 0
    for chunk in row_chunks(matrix):
        own, is_present = weights[start : (start := start + len(chunk))], ~np.isnan(chunk)
        with np.errstate(over="ignore", invalid="ignore"):
            totals += [is_present.sum(0), own @ is_present, own @ np.where(is_present, chunk, 0)]
    for column, (name, (cells, weight, total)) in enumerate(zip(table.roles.features, totals.T.tolist(), strict=True)):
        facts: Summary = {"cells": int(cells), "gaps": len(matrix) - int(cells)}
        if column in table.levels:
            codes = matrix[~np.isnan(matrix[:, column]), column].astype(int)
            facts["levels"] = sorted(table.levels[column][code] for code in np.flatnonzero(np.bincount(codes)))
            facts["is_declared"] = name in table.roles.categorical
            check_site_levels(facts["levels"], int(cells), f"{table.source}, column {name!r}", facts["is_declared"])
        inputs.append(facts if column in table.levels else facts | {"weight": weight, "sum": total})
    return {"roles": asdict(table.roles), "inputs": inputs}


@dataclass(frozen=True)
class Design:
    roles: Roles
    inputs: list[Input]
    na: list[str] | None = None
    missing: str = "refuse"

    @classmethod
    def plain(cls, width: int, names: list[str] | None) -> Self:
        """That of a model whose columns are those of its data."""
        features = names or [str(place + 1) for place in range(width)]
        return cls(Roles(features, bool(names), features), [*map(Input, features)])

    @classmethod
    def agree(cls, files: Sequence[Summary], na: Sequence[str] | None, missing: str, has_baselines: bool) -> Self:
        """From tables with the same columns."""
        roles, source = Roles(**files[0]["roles"]), files[0]["source"] if len(files) == 1 else "the site files"
        by_file = [
            [
                file["inputs"][place] | {"source": file["source"]}
                for place in _places(roles, Roles(**file["roles"]), file["source"], files[0]["source"])
            ]
            for file in files
        ]
        inputs, empty = [], []
        for name, parts in zip(roles.features, zip(*by_file, strict=True), strict=True):
            if any(part["cells"] for part in parts):
                inputs.append(_pooled(name, parts, source, has_baselines))
            else:
                empty.append(name)
        if empty:
            warnings.warn(f"{source}: the column {listing(map(repr, empty))} is empty, so it is left out", stacklevel=2)
        roles = replace(roles, features=[each.name for each in inputs], unmatched=[])
        return cls(roles, inputs, None if na is None else list(na), missing)

    @classmethod
    def from_json(cls, stored: Summary) -> Self:
        """From what `asdict` gave."""
        return cls(
            Roles(**stored["roles"]), [Input(**each) for each in stored["inputs"]], stored["na"], stored["missing"]
        )

    @property
    def names(self) -> list[str]:
        return [name for each in self.inputs for name in each.names]

    @property
    def groups(self) -> list[list[int]]:
        """The model's columns, input by input."""
        ends = np.cumsum([len(each.names) for each in self.inputs]).tolist()
        return [[*range(start, end)] for start, end in zip([0, *ends], ends, strict=False) if end > start]

    def encode(self, table: Table) -> Features:
        """The model's columns. The table's own matrix may be overwritten."""
        assert table.roles and isinstance(table.features, np.ndarray)
        places = self._places_in(table.roles, table.source)
        matrix = table.features if places == [*range(table.features.shape[1])] else table.features.take(places, 1)
        has_gaps = np.isnan(matrix.min(0))
        for column, (each, place) in enumerate(zip(self.inputs, places, strict=True)):
            values = matrix[:, column]
            if each.levels is not None:
                values[:] = _level_codes(each, values, table.levels.get(place, []), table.source)
            elif place in table.levels:
                raise InputError(
                    f"{table.source}, column {each.name!r} is text, where other files have numbers: drop it"
                )
            elif has_gaps[column]:
                if each.mean is None:
                    raise gap_error(table, place)
                values[np.isnan(values)] = each.mean
        return matrix if all(each.levels is None for each in self.inputs) else self._one_hot(matrix)

    def _places_in(self, roles: Roles, source: str) -> list[int]:
        if roles.is_named and self.roles.is_named:
            names = Names(roles.features)
            if absent := [name for name in self.roles.features if not names.named(name)]:
                raise InputError(f"{source} lacks the column {listing(map(repr, absent))}: add or rename it")
            places = {name: place for place, name in enumerate(roles.features)}
            return [places[names.named(name) or ""] for name in self.roles.features]
        if len(roles.features) == len(self.inputs):
            return [*range(len(self.inputs))]
        # Some are empty at all sites.
        columns = dict(zip(self.roles.columns, roles.columns, strict=False))
        return [roles.features.index(columns[name]) for name in self.roles.features]

    def _one_hot(self, matrix: np.ndarray) -> Features:
        """From numbers and from each category's place among its columns, or -1."""
        widths = [len(each.names) for each in self.inputs]
        columns = np.tile(np.cumsum([0, *widths[:-1]], dtype=np.int32), (len(matrix), 1))
        for column in (column for column, each in enumerate(self.inputs) if each.levels is not None):
            columns[:, column] += matrix[:, column].clip(0).astype(np.int32)
            matrix[:, column] = matrix[:, column] >= 0
        starts = np.arange(len(matrix) + 1) * len(widths)
        stored = sparse.csr_array((matrix.ravel(), columns.ravel(), starts), (len(matrix), sum(widths) + 1))
        stored.eliminate_zeros()
        stored.resize((len(matrix), sum(widths)))
        return stored.toarray() if len(widths) >= DENSE * sum(widths) else stored


def check_matched(files: Sequence[Summary]) -> None:
    """Each column that the settings name must be at some site."""
    for description in set.intersection(*({*file["roles"]["unmatched"]} for file in files)):
        raise unknown("column", description, dict.fromkeys(name for file in files for name in file["roles"]["columns"]))


def gap_error(table: Table, column: int) -> InputError:
    assert table.roles
    where = table.where(int(np.isnan(table.features[:, column]).argmax()))
    return InputError(
        f"{where}, column {table.roles.features[column]!r}: the value is missing: fill it in, or train with "
        "--missing mean or drop"
    )


def _places(first: Roles, roles: Roles, source: str, first_source: str) -> list[int]:
    """Those of the first file's features among another's."""
    if not (first.is_named and roles.is_named):
        if len(first.features) != len(roles.features):
            raise InputError(
                f"{source} has {len(roles.features)} feature columns where {len(first.features)} are expected: "
                "give all files the same columns"
            )
        return [*range(len(first.features))]
    places = Design(first, [*map(Input, first.features)])._places_in(roles, source)
    if extra := [name for place, name in enumerate(roles.features) if place not in {*places}]:
        raise InputError(f"{source} has the column {listing(map(repr, extra))}, which {first_source} lacks: --drop it")
    return places


def _pooled(name: str, parts: Sequence[Summary], source: str, has_baseline: bool) -> Input:
    words = [part for part in parts if "levels" in part]
    numbers = [part for part in parts if "levels" not in part and part["cells"]]
    if words and numbers:
        raise InputError(
            f"the column {name!r} has numbers in {numbers[0]['source']} and text in {words[0]['source']}: correct "
            "it, add the text to --na if it marks gaps, or pass the column to --categorical or --drop"
        )
    if numbers:
        total, weight = sum(part["sum"] for part in numbers), math.fsum(part["weight"] for part in numbers)
        return Input(name, total / weight if weight and math.isfinite(total) else 0.0)
    cells, is_declared = sum(part["cells"] for part in words), any(part["is_declared"] for part in words)
    levels = agree_on_levels([part["levels"] for part in words], cells, f"{source}, column {name!r}", is_declared)
    return Input(name, None, levels + [_GAP] * any(part["gaps"] for part in parts), has_baseline)


def _level_codes(category: Input, codes: np.ndarray, words: list[str], source: str) -> np.ndarray:
    """From places among a file's own words to places among the category's columns."""
    known = {level: place - category.has_baseline for place, level in enumerate(category.levels or ())}
    words, codes = [*words, _GAP], np.nan_to_num(codes, nan=len(words)).astype(int)
    if new := [words[code] or "(missing)" for code in np.flatnonzero(np.bincount(codes)) if words[code] not in known]:
        warnings.warn(
            f"{source}, column {category.name!r}: training never had the level {listing(map(repr, new))}, so it "
            "counts as all zeros" + f", like {next(iter(known))!r}" * category.has_baseline,
            LocalWarning,
            stacklevel=2,
        )
    return np.asarray(np.array([known.get(word, -1) for word in words])[codes])
