"""Which runs a comparison is made of."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from dtrain.comparison.search import Grid
from dtrain.errors import InputError, listing, unknown
from dtrain.network.graphs import DIRECTED_RING, ONE_PEER
from dtrain.problems.solvers import has_unpublished_steps, settings_of, without_foreign_communication_options
from dtrain.problems.topology import has_arrows
from dtrain.settings.choices import COMMUNICATION_OPTIONS
from dtrain.settings.config import Config, built_in_value
from dtrain.settings.fields import Group, flag

_OWN_STEPS = " (a step per agent)"


@dataclass(frozen=True)
class Entry:
    """One planned run.

    Runs with the same `case` solve the same problem and share a plot. Those that also have the same `label` differ only
    in the seed.
    """

    case: str
    label: str
    config: Config
    path: Path
    title: str
    """The name of the run in messages. No other run of the comparison has it."""
    meant_for_others: set[str]
    """The settings that are given for all runs, and that another of the solvers uses."""
    tuned_setting: str | None
    """The setting whose value `--tune` chooses for this run."""


def plan(config: Config) -> list[list[Entry]]:
    """Return the runs, in groups that share their data, network and pooled optimum."""
    axes = [_alternatives(key, values, config) for key, values in config.vary.items()]
    varied = [key for axis in axes for key in axis[0]]
    if twice := [key for key in varied if varied.count(key) > 1]:
        raise InputError(f"{flag(twice[0])} is varied twice: keep one")
    solver_keys = config.part(Group.SOLVER).keys()
    forbidden = set(varied) & {"solver", "seed", *config.part(Group.RUN, Group.COMPARE)}
    if forbidden:
        raise InputError(f"{flag(forbidden.pop())} cannot be varied; solvers and seeds have --solvers and --seeds")
    problems = _combinations([axis for axis in axes if not axis[0].keys() <= solver_keys])
    tunings = _combinations([axis for axis in axes if axis[0].keys() <= solver_keys])
    seeds = list(dict.fromkeys(config.seeds or [config.seed]))
    groups = []
    for problem, seed in product(problems, seeds):
        groups += _by_mixing_matrix(_plan_runs(config, problem, tunings, seed, has_several_seeds=len(seeds) > 1))
    paths = [entry.path for group in groups for entry in group]
    for path in paths:
        if paths.count(path) > 1:
            raise InputError(
                f"two runs would share the folder {path}: make the varied values differ in letters or digits"
            )
    return groups


def folder_of_run(out: Path, case: str, label: str) -> Path:
    """Return the folder of a run, or with several seeds the one that holds their folders."""
    return out / _slug(case) / _slug(label.removesuffix(_OWN_STEPS))


def _by_mixing_matrix(entries: list[Entry]) -> list[list[Entry]]:
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(str(entry.config.mixing_matrix), []).append(entry)
    return list(groups.values())


def _plan_runs(
    config: Config, problem: dict[str, Any], tunings: list[dict[str, Any]], seed: int, *, has_several_seeds: bool
) -> list[Entry]:
    """Return the runs for one problem and one seed: each solver with each of the `tunings` that applies to it.

    `problem` has the varied settings of the problem, and each tuning has one combination of the solvers' settings.
    """
    base = config.changed(**problem, seed=seed)
    if base.tuned:
        raise InputError(f"compare needs a number for --{base.tuned}: choose it first, with train --{base.tuned} cv")
    case = describe(problem)
    descriptions = config.solvers or _default_solvers(base)
    choices = [base.table.solvers.get(description.split(":")[0]) for description in descriptions]
    some_solver_takes_options = any(choice and COMMUNICATION_OPTIONS.keys() & choice.settings for choice in choices)
    used_by_any = {key for each, tuning in product(descriptions, tunings) for key in _used(each, tuning, base)}
    if unused := sorted(tunings[0].keys() - used_by_any):
        warnings.warn(f"none of the solvers uses {listing(map(flag, unused))}, so that is not varied", stacklevel=2)
    to_tune = _to_tune(base)
    if unused := [key for key in to_tune if key not in used_by_any]:
        warnings.warn(f"none of the solvers uses {listing(map(flag, unused))}, so that is not tuned", stacklevel=2)
    # Tunings that differ only in settings that a solver does not take give the same label, and so only one run.
    entries = {}
    for description, tuning in product(descriptions, tunings):
        name, own_settings = _parse(description, base)
        solver_config = base.changed(solver=name)
        used = _used(description, tuning, base)
        settings = {key: value for key, value in tuning.items() if key in used} | own_settings
        if some_solver_takes_options:
            # The communication options are then meant for that solver, so the others need not refuse them.
            solver_config = without_foreign_communication_options(solver_config)
        label = f"{name} {describe(settings)}".strip()
        path = folder_of_run(Path(config.out or ""), case, label)
        title = f"{case} {label}".strip()
        if has_several_seeds:
            path /= f"seed-{seed}"
            title += f" seed={seed}"
        run_config = solver_config.changed(**settings).resolved()
        tuned = next((key for key in to_tune if key in used and key not in own_settings), None)
        if has_unpublished_steps(run_config, tunes_step=tuned == "step"):
            label += _OWN_STEPS
        entries[label] = Entry(case, label, run_config, path, title, used_by_any - own_settings.keys(), tuned)
    return list(entries.values())


def _to_tune(config: Config) -> list[str]:
    """Return the settings that `--tune` names, or refuse them."""
    keys = [name.replace("-", "_") for name in built_in_value(config, "tune") or ()]
    for key in keys:
        if key not in type(config).model_fields:
            raise unknown("setting of a solver", key, [flag(each)[2:] for each in config.keys(Group.SOLVER)])
        if key not in config.keys(Group.SOLVER):
            raise InputError(f"--tune takes a solver's setting, and {flag(key)} is none: use --vary for it")
        if key in config.vary:
            raise InputError(f"{flag(key)} cannot be both tuned and varied: drop one")
        Grid.of(config, key)  # This refuses a setting that is no number.
    if keys and (config.model == "cnn" or not (config.stop_at_error or config.resolved().tol)):
        raise InputError("--tune needs a goal, which --model cnn and --tol 0 lack: compare values with --vary")
    return keys


def _used(description: str, tuning: dict[str, Any], config: Config) -> set[str]:
    """Return the solver settings that have an effect on one run. Whether a batch size has depends on its gradients."""
    name, own_settings = _parse(description, config)
    gradients = {key: value for key, value in (tuning | own_settings).items() if key == "gradients"}
    return settings_of(config.changed(solver=name, **gradients))


def _default_solvers(config: Config) -> list[str]:
    if "solver" in config.model_fields_set:
        return [config.solver]
    if config.model == "cnn" or config.topology in (ONE_PEER, DIRECTED_RING) or has_arrows(config):
        return ["dsgd", "gradient-tracking"]
    if config.partition == "features":
        return ["dc-admm"]
    if config.link_failure or config.delay:
        return ["curvature-admm"]
    if config.awake != 1:
        return ["edge-split", "tripd"]
    return ["dipgm", "nids", "pg-extra"]


def _parse(description: str, config: Config) -> tuple[str, dict[str, Any]]:
    """Split a description such as `dipgm:step=1:inner-tol=exact` into the solver's name and its settings."""
    name, *parts = description.split(":")
    config.changed(solver=name)  # This refuses an unknown name.
    given = {}
    for part in parts:
        key, _, value = part.partition("=")
        given[key.strip()] = value or "true"
    settings = config.canonical(given)
    problem_keys = settings.keys() - config.part(Group.SOLVER).keys()
    if for_all := problem_keys & config.part(Group.RUN, Group.COMPARE).keys():
        raise InputError(f"{flag(for_all.pop())} applies to all runs, not to the solver {name}: give it as a flag")
    if problem_keys:
        raise InputError(f"{flag(problem_keys.pop())} changes the problem, not the solver {name}: use --vary for it")
    return name, settings


def _alternatives(key: str, values: list[Any], config: Config) -> list[dict[str, Any]]:
    """Return the settings for each value of one entry of `--vary`. A value that is a table sets several together."""
    if not all(isinstance(value, dict) and value for value in values):
        return [config.canonical({key: value}) for value in values]
    tables = [config.canonical(value) for value in values]
    unchanged = {name: getattr(config, name) for table in tables for name in table}
    return [unchanged | table for table in tables]


def _combinations(axes: list[list[dict[str, Any]]]) -> list[dict[str, Any]]:
    return [{key: value for settings in chosen for key, value in settings.items()} for chosen in product(*axes)]


def describe(settings: Mapping[str, Any]) -> str:
    return " ".join(f"{flag(key).removeprefix('--')}={value}" for key, value in settings.items())


def _slug(text: str) -> str:
    """Turn the text into one safe component of a path."""
    return re.sub(r"[^\w=.+-]+", "_", text)[-200:]
