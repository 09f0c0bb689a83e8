"""From the tables that each rank has read to the one schema that all of them use."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from dtrain.data.design import Design, Summary, check_matched
from dtrain.data.gaps import filling, unusable_rows, without
from dtrain.data.schema import Schema, summarise
from dtrain.data.table import Features, Roles, Table, label_text
from dtrain.errors import InputError, listing
from dtrain.network.transport import Transport
from dtrain.settings.config import Config

_MANY_CODES = 10  # more fractional labels than this, with few rows each, are measurements


def usable(tables: Sequence[Table], config: Config, transport: Transport, *, side_by_side: bool = False) -> list[Table]:
    """Without the rows that lack a label or, if so asked, a value. Side by side, all sites lose the same rows."""
    lost = transport.locally(lambda: [unusable_rows(table, config.missing) for table in tables])
    if side_by_side:
        own = [
            [t.source, t.features.shape[0], t.row_names, rows.tolist()] for t, rows in zip(tables, lost, strict=True)
        ]
        sites = [site for each in transport.gather(own) for site in each]
        _check_aligned(sites)
        lost = [np.unique([row for *_, rows in sites for row in rows]).astype(int)] * len(tables)
    return transport.locally(lambda: [without(table, rows) for table, rows in zip(tables, lost, strict=True)])


def summaries(tables: Sequence[Table], classify: bool, transport: Transport) -> list[Summary]:
    own = transport.locally(lambda: [summarise(table, classify) for table in tables])
    return [file for each in transport.gather(own) for file in each]


def one_below_another(files: Sequence[Summary], base: int, config: Config) -> Schema:
    """For files that hold different rows."""
    design = None
    if all("roles" in file for file in files):
        check_matched(files)
        design = _design(files, config)
        _notice(files, [design])
    return Schema.agree(files, base, design).with_classes(files, config.positive)


class SideBySide:
    """Files with different columns: by their own indices where these follow each other, else site after site."""

    def __init__(self, files: Sequence[Summary], base: int, config: Config) -> None:
        self._designs = [_design([file], config) if "roles" in file else None for file in files]
        widths = [
            len(design.names) if design else max(file["columns"] - base * file["indexed"], 0)
            for file, design in zip(files, self._designs, strict=True)
        ]
        used = [file for file in files if file["first"] is not None]
        global_indices = bool(used) and all(later["first"] >= earlier["columns"] for earlier, later in pairwise(used))
        ends = [0, *(accumulate(widths, max) if global_indices else accumulate(widths))]
        self.columns = [range(*pair) for pair in pairwise(ends)]
        design = None
        if len(designs := [*filter(None, self._designs)]) == len(files):
            check_matched(files)
            _notice(files, designs)
            design = _joined(designs)
        names = design.names if design and design.roles.is_named else None
        self.schema = Schema(ends[-1], base, names, table=design).with_classes(files[:1], config.positive)

    def own_columns(self, table: Table, agent: int) -> Features:
        if design := self._designs[agent]:
            return design.encode(table)
        width, base = len(self.columns[agent]), self.schema.index_base
        own = Schema(max(table.features.shape[1] - base * table.indexed, width), base)
        return own.features(table)[:, own.width - width :]


def check_classes(schema: Schema, config: Config, source: str, rows: int) -> None:
    if schema.classes is None:
        return
    count, names = len(schema.classes), listing(map(label_text, schema.classes))
    if count == 1:
        raise InputError(f"{source} has only one class ({names}): a classifier needs rows of at least two")
    fractional = any("." in label_text(label) and label_text(label)[-1].isdigit() for label in schema.classes)
    takes_two = config.table.losses[config.loss].kind.has_one_score()
    if count > 2 and fractional and (takes_two or count > max(_MANY_CODES, rows / 4)):
        fix = "they look like measurements, so use --loss squared" + ", or softmax for classes" * takes_two
    elif count > 2 and takes_two:
        fix = f"the {config.loss} loss takes two, so use --loss softmax, or name one side with --positive"
    else:
        return
    raise InputError(f"{source} has {count} classes ({names}): {fix}")


def _design(files: Sequence[Summary], config: Config) -> Design:
    return Design.agree(files, config.na, config.missing, config.intercept and not (config.l2 or config.penalties))


def _notice(files: Sequence[Summary], designs: Sequence[Design]) -> None:
    inputs = {each.name.casefold(): each for design in designs for each in design.inputs}
    counts: Counter[str] = Counter()
    for file in files:
        for name, facts in zip(file["roles"]["features"], file["inputs"], strict=True):
            if each := inputs.get(name.casefold()):
                counts[each.name] += facts["gaps"]
    if notice := filling(counts, (each.name for each in inputs.values() if each.levels is not None)):
        warnings.warn(notice, stacklevel=2)


def _check_aligned(sites: Sequence[Sequence[object]]) -> None:
    rule = "in a feature split, all sites hold the same rows in the same order"
    first, named = sites[0], [site for site in sites if site[2]]
    for source, rows, row_names, _ in sites:
        if rows != first[1]:
            raise InputError(f"{source} has {rows} rows, but {first[0]} has {first[1]}: {rule}")
        if row_names and row_names != named[0][2]:
            raise InputError(
                f"the row names of {source} differ from those of {named[0][0]}: {rule}, so sort both by them"
            )


def _joined(designs: Sequence[Design]) -> Design:
    inputs = [each for design in designs for each in design.inputs]
    if not all(design.roles.is_named for design in designs):
        inputs = [replace(each, name=str(place)) for place, each in enumerate(inputs, 1)]
        names = [each.name for each in inputs]
        return replace(designs[0], roles=Roles(names, False, names), inputs=inputs)
    names = [each.name for each in inputs]
    for name in (name for name, count in Counter(names).items() if count > 1):
        raise InputError(f"two sites have a column {name!r}: in a feature split, keep it at one, or --drop it")
    columns = dict.fromkeys(name for design in designs for name in design.roles.columns)
    return replace(designs[0], roles=replace(designs[0].roles, columns=[*columns], features=names), inputs=inputs)
