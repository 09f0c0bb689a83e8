"""Which column of a table is for what: by the settings in training, and by the model afterwards."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from dtrain.data.columns.names import Names
from dtrain.data.formats.options import SITE, ReadOptions, Roles
from dtrain.data.formats.raw import RawColumn
from dtrain.data.text.words import tidy
from dtrain.errors import InputError, LocalWarning, listing

_TARGET = "(target)"  # for a model that stores no name for it
_SINGLE = ("weights", "exposure", "time", "cluster", "sites")  # the roles of one column each, beside the target


def training_roles(columns: Mapping[str, RawColumn], is_named: bool, source: str, options: ReadOptions) -> Roles:
    names = Names(list(columns))
    unmatched = []

    def several(descriptions: Iterable[str]) -> list[str]:
        found = []
        for description in descriptions:
            if options.of_a_site and not names.find(description):
                unmatched.append(description)
            else:
                found += names.several(description, source)
        return found

    target = _training_target(names, is_named, source, options)
    single = {key: names.one(name, "column", source) for key in _SINGLE if (name := getattr(options, key))}
    offset = [names.one(each, "column", source) for each in options.offset]
    if target and target in (*single.values(), *offset):
        raise InputError(f"{source}: the column {target!r} is the target, and so can be nothing else: choose another")
    others = {target, *single.values(), *offset, *several(options.drop)}
    if options.features:
        chosen = {*several(options.features)} - others
    else:
        index = [name for name in columns if columns[name].is_index and name not in others]
        _warn_of_index(index, source)
        chosen = columns.keys() - others - {*index}
    effects = [single.get("sites", SITE)] if options.site_effects else []
    chosen.update(effects)
    features = [name for name in columns if name in chosen]
    declared = [name for name in features if columns[name].is_category]
    return Roles(
        names.all,
        is_named,
        features,
        categorical=list(dict.fromkeys(several(options.categorical) + declared + effects)),
        target=target,
        offset=offset,
        unmatched=unmatched,
        adds_site=options.site_effects and not options.sites,
        **single,
    )


def _training_target(names: Names, is_named: bool, source: str, options: ReadOptions) -> str | None:
    if options.labelled:
        if not options.target:
            raise _no_target(names.all, source)
        return names.one(options.target, "target column", source)
    # In a feature split, one site's copy of the labels must not become a feature.
    target = names.named(tidy(options.target)) if options.target else None
    if target and options.of_a_site and (not is_named or target != options.target):
        warnings.warn(
            f"{source}: column {target} is taken for a copy of the labels; if it is none, give it another name",
            LocalWarning,
            stacklevel=2,
        )
    return target


def _no_target(columns: list[str], source: str) -> InputError:
    return InputError(f"{source}: name the label column with --target; there are {listing(columns[::-1])}")


def _warn_of_index(index: list[str], source: str) -> None:
    if index:
        warnings.warn(
            f"{source}: the index {listing(map(repr, index))} is no feature, unless --features names it",
            LocalWarning,
            stacklevel=2,
        )


def scoring_roles(
    columns: Mapping[str, RawColumn], kept: Sequence[str], is_named: bool, source: str, options: ReadOptions
) -> tuple[dict[str, str], Roles]:
    """The file's name for each of the model's, and the roles under the model's names.

    The model need not know an index, or the columns that are `kept` for the output.
    """
    assert options.trained
    known = options.trained.roles
    index = {name for name in columns if columns[name].is_index}
    unused = {*index, *kept}
    if known.is_named and is_named:
        own_names = _by_name(list(columns), known)
    else:
        own_names = _by_position_beside([name for name in columns if name not in index], kept, source, options)
    # The settings may name other columns than in training. A position is one in the training file.
    named = Names([] if not is_named else list(own_names) if known.is_named else list(columns))
    target = options.target and named.named(tidy(options.target))
    if target not in own_names:
        target = _TARGET if _TARGET in own_names else known.target
    if options.labelled and not target:
        Names(list(own_names)).one(options.target or "", "target column", source)
    roles = replace(
        known,
        target=target,
        categorical=list(options.trained.levels),
        weights=_renamed(options.weights, named, known.weights),
        exposure=_renamed(options.exposure, named, known.exposure),
        offset=_all_renamed(options.offset, named, known.offset),
        time=known.time if options.labelled else None,
        cluster=None,
        sites=known.sites if options.labelled and known.time else None,  # their times are compared within sites
    )
    needed = [*roles.features, *roles.offset, *filter(None, [roles.exposure, roles.time, roles.sites])]
    if options.labelled and roles.target:
        needed.append(roles.target)
    if absent := [name for name in dict.fromkeys(needed) if name not in own_names]:
        raise InputError(f"{source} lacks the column {listing(map(repr, absent))}: add or rename it")
    expected = {*known.columns, *needed, roles.target, roles.weights}
    if extra := sorted(name for name in own_names if name not in expected and own_names[name] not in unused):
        warnings.warn(f"{source}: the model has no column {listing(extra)}; it is ignored", LocalWarning, stacklevel=2)
    has_weights = options.labelled and roles.weights in own_names
    return own_names, replace(roles, weights=roles.weights if has_weights else None)


def fits_by_position(width: int, options: ReadOptions) -> bool:
    """Whether a file of this width, without a header, could be one for the model, if there is any."""
    if not options.trained:
        return True
    known = options.trained.roles
    return width in (*map(len, _layouts(known, options.labelled)), len(_used(known)) + bool(options.target))


def _by_name(columns: list[str], known: Roles) -> dict[str, str]:
    """A name in another letter case is the model's, unless the file has a better match for that."""
    own = Names(columns)
    theirs = Names(known.columns)
    own_names = {}
    for name in columns:
        match = theirs.named(name)
        own_names[match if match and own.named(match) == name else name] = name
    return own_names


def _renamed(asked: str | None, names: Names, known: str | None) -> str | None:
    return (names.named(tidy(asked)) or known) if asked and known else known


def _all_renamed(asked: Iterable[str], names: Names, known: list[str]) -> list[str]:
    found = [name for each in asked if (name := names.named(tidy(each)))]
    return found if len(found) == len(known) else known


def _used(known: Roles, *others: str | None) -> list[str]:
    used = {*known.features, *known.offset, known.exposure, *others}
    return [name for name in known.columns if name in used]


def _layouts(known: Roles, labelled: bool) -> list[list[str]]:
    """All of the training file's columns, or only those that count; for prediction, also without the target."""
    with_target = _used(known, known.target, known.time, known.time and known.sites)
    if labelled:
        return [known.columns, with_target]
    without_target = [name for name in known.columns if name != known.target]
    return [known.columns, _used(known), without_target, with_target]


def _by_position_beside(columns: list[str], kept: Sequence[str], source: str, options: ReadOptions) -> dict[str, str]:
    """The `kept` columns count among the model's only if the others are too few."""
    assert options.trained
    others = [name for name in columns if name not in kept]
    counted = others if fits_by_position(len(others), options) else columns
    own_names = dict(zip(_by_position(counted, source, options), counted, strict=True))
    if counted != columns and fits_by_position(len(columns), options):
        with_kept = dict(zip(_by_position(columns, source, options), columns, strict=True))
        features = options.trained.roles.features
        if any(with_kept[name] != own_names[name] for name in features):
            warnings.warn(
                f"{source} has no names to go by, so the columns of --keep are taken for extra ones, and the features "
                f"for the columns {listing(own_names[name] for name in features)}",
                LocalWarning,
                stacklevel=2,
            )
    return own_names


def _by_position(columns: list[str], source: str, options: ReadOptions) -> list[str]:
    """The model's names, where the file or the model has none."""
    assert options.trained
    known = options.trained.roles
    needed = _used(known)
    target = Names(columns).find(options.target or "")
    if target and len(columns) == len(needed) + 1:
        # `--target` may only repeat where the training file had it, among columns that were dropped.
        is_as_in_training = target[0].isdecimal() and Names(known.columns).find(options.target or "") == [known.target]
        if not is_as_in_training:
            position = columns.index(target[0])
            return [*needed[:position], known.target or _TARGET, *needed[position:]]
    if options.labelled and not (known.target or options.target):
        raise _no_target(columns, source)
    layouts = _layouts(known, options.labelled)
    fitting = [layout for layout in layouts if len(layout) == len(columns)]
    if not fitting:
        expected = known.columns if options.labelled else needed
        raise InputError(
            f"{source} has {len(columns)} columns where {len(expected)} are expected: give all files the same columns"
        )
    if any(layout != fitting[0] for layout in fitting):
        warnings.warn(
            f"{source} has no names to go by, so its columns are taken to be {listing(fitting[0])}",
            LocalWarning,
            stacklevel=2,
        )
    return fitting[0]
