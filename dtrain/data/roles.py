"""Which column of a table is for what: by the settings in training, and by the model afterwards."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

from dtrain.data.sheet import tidy
from dtrain.data.table import ReadOptions, Roles
from dtrain.errors import InputError, LocalWarning, listing, unknown

_TARGET = "(target)"  # for a model that stores no name for it


class Names:
    """A table's columns, found by name in any letter case, or by their place from 1."""

    def __init__(self, names: Sequence[str]) -> None:
        self.all, self._exact = list(names), set(names)
        counts = Counter(name.casefold() for name in names)
        self._folded = {name.casefold(): name for name in names if counts[name.casefold()] == 1}

    def named(self, name: str) -> str | None:
        return name if name in self._exact else self._folded.get(name.casefold())

    def find(self, description: str) -> list[str]:
        """The one with a name or at a place, or those in a range of places; none if there is no such."""
        if name := self.named(tidy(description)):
            return [name]
        if span := re.fullmatch(r"([1-9]\d*)(?:-([1-9]\d*))?", description.strip()):
            first, last = int(span[1]), int(span[2] or span[1])
            return self.all[first - 1 : last] if last <= len(self.all) else []
        return []

    def one(self, description: str, kind: str, source: str) -> str:
        if len(found := self.find(description)) != 1:
            raise InputError(f"{source}: {unknown(kind, description, self.all)}")
        return found[0]


def training_roles(columns: list[str], is_named: bool, source: str, options: ReadOptions) -> Roles:
    names, unmatched = Names(columns), []

    def several(descriptions: Iterable[str]) -> list[str]:
        for description in (each for each in descriptions if not names.find(each)):
            if not options.of_a_site:
                raise InputError(f"{source}: {unknown('column', description, columns)}")
            unmatched.append(description)
        return [name for each in descriptions for name in names.find(each)]

    target = None
    if options.labelled:
        if not options.target:
            raise InputError(f"{source}: name the label column with --target; there are {listing(columns[::-1])}")
        target = names.one(options.target, "target column", source)
    elif options.target:  # in a feature split, one site's copy of the labels must not become a feature
        target = names.named(tidy(options.target))
        if target and options.of_a_site and (not is_named or target != options.target):
            warnings.warn(
                f"{source}: column {target} is taken for a copy of the labels; if it is none, give it another name",
                LocalWarning,
                stacklevel=2,
            )
    weights, exposure = (each and names.one(each, "column", source) for each in (options.weights, options.exposure))
    offset = [names.one(each, "column", source) for each in options.offset]
    if target and target in (weights, exposure, *offset):
        raise InputError(f"{source}: the column {target!r} is the target, and so can be nothing else: choose another")
    others = {target, weights, exposure, *offset, *several(options.drop)}
    chosen = {*(several(options.features) if options.features else columns)} - others
    features, categorical = [name for name in columns if name in chosen], several(options.categorical)
    return Roles(columns, is_named, features, categorical, target, weights, offset, exposure, unmatched)


def scoring_roles(columns: list[str], is_named: bool, source: str, options: ReadOptions) -> tuple[list[str], Roles]:
    """The model's name for each column, and the roles under those names."""
    assert options.model
    design = options.model.design
    known = design.roles
    given = {"weights": options.weights, "exposure": options.exposure, "offset": list(options.offset)}
    # What the settings name, where the file has it under that name. A place is one in the training file.
    own = Names(columns if is_named else [])
    if known.is_named and is_named:
        theirs = Names(known.columns)
        columns = [match if (match := theirs.named(name)) and own.named(match) == name else name for name in columns]
        own = Names(columns)
    else:
        columns = _by_place(columns, source, options)
    target = options.target and own.named(tidy(options.target))
    roles = replace(
        known,
        target=target if target in columns else _TARGET if _TARGET in columns else known.target,
        categorical=[each.name for each in design.inputs if each.levels is not None],
        **{key: _renamed(value, own, getattr(known, key)) for key, value in given.items() if value},  # type: ignore[arg-type]
    )
    needed = [*roles.features, *roles.offset, *filter(None, [roles.exposure, options.labelled and roles.target])]
    if options.labelled and not roles.target:
        Names(columns).one(options.target or "", "target column", source)
    if absent := sorted({*needed} - {*columns}, key=needed.index):
        raise InputError(f"{source} lacks the column {listing(map(repr, absent))}: add or rename it")
    if extra := sorted({*columns} - {*known.columns, *needed, roles.target, roles.weights}):
        warnings.warn(f"{source}: the model has no column {listing(extra)}; it is ignored", LocalWarning, stacklevel=2)
    has_weights = options.labelled and roles.weights in columns
    return columns, replace(roles, weights=roles.weights if has_weights else None)


def _renamed(value: str | list[str], names: Names, known: str | list[str] | None) -> str | list[str] | None:
    if isinstance(value, str):
        return known and (names.named(tidy(value)) or known)
    found = [name for each in value if (name := names.named(tidy(each)))]
    return found if len(found) == len(known or ()) else known


def _keeps_places(known: Roles, description: str, found: str) -> bool:
    """Whether `--target` only repeats where the training file had it, among columns that may have been dropped."""
    return found.isdecimal() and Names(known.columns).find(description) == [known.target]


def fits_by_place(width: int, options: ReadOptions) -> bool:
    """Whether a file of this width, without a header, could be one for the model, if there is any."""
    if not options.model:
        return True
    layouts = _layouts(options.model.design.roles, options.labelled)
    return width in (*map(len, layouts), len(_used(options.model.design.roles)) + bool(options.target))


def _used(known: Roles, *others: str | None) -> list[str]:
    used = {*known.features, *known.offset, known.exposure, *others}
    return [name for name in known.columns if name in used]


def _layouts(known: Roles, labelled: bool) -> list[list[str]]:
    """All of the training file's columns, or only those that count; for prediction, also without the target."""
    without_target = [name for name in known.columns if name != known.target]
    return [known.columns, *([] if labelled else [_used(known), without_target]), _used(known, known.target)]


def _by_place(columns: list[str], source: str, options: ReadOptions) -> list[str]:
    """The model's names, where the file or the model has none."""
    assert options.model
    known = options.model.design.roles
    needed, target = _used(known), Names(columns).find(options.target or "")
    if target and len(columns) == len(needed) + 1 and not _keeps_places(known, options.target or "", target[0]):
        place = columns.index(target[0])
        return [*needed[:place], known.target or _TARGET, *needed[place:]]
    if options.labelled and not (known.target or options.target):
        raise InputError(f"{source}: name the label column with --target; there are {listing(columns[::-1])}")
    layouts = _layouts(known, options.labelled)
    fitting = [layout for layout in layouts if len(layout) == len(columns)]
    if not fitting:
        raise InputError(
            f"{source} has {len(columns)} columns where {len(layouts[not options.labelled])} are expected: "
            "give all files the same columns"
        )
    if any(layout != fitting[0] for layout in fitting):
        warnings.warn(
            f"{source} has no names to go by, so its columns are taken to be {listing(fitting[0])}",
            LocalWarning,
            stacklevel=2,
        )
    return fitting[0]
