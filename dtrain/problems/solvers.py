"""Which solver a run gets, and which of its settings apply to it."""

import inspect
import math
from typing import Any

from dtrain.errors import InputError, listing
from dtrain.network.faults import SLEEP
from dtrain.network.network import Network
from dtrain.optim.first_order import FirstOrder
from dtrain.settings.choices import SOLVERS, solver_class
from dtrain.settings.config import Config, Group

_CURVATURE_BYTES = 2**30  # the most that `auto` spends on matrices, over all processes
_CURVATURE_WIDTH = 1000
_STEP_SETTINGS = ("step", "common_step", "scale_columns")


def choose_solver(config: Config, network: Network, width: int, separable: bool) -> tuple[Config, str | None]:
    """The configuration with a solver in place of `auto`, and the reason for that choice."""
    reason, given = None, config.model_fields_set
    if config.solver == "auto":
        name, reason = _automatic(config, network, width)
        scale = separable and config.model == "linear" and "scale_columns" in settings_of(name)
        scale = scale and not {"step", "scale_columns"} & config.model_fields_set
        config = config.changed(solver=name, **({"scale_columns": True} if scale else {}))
        reason += "; each column gets a step that suits its scale" if scale else ""
    # Any other solver that is named, or given a step, keeps the recursion of its paper.
    tunes_itself = config.solver == "curvature-admm" or (config.solver == "dc-admm" and not config.c)
    if "center" not in given and config.model == "linear":
        config = config.changed(
            center=tunes_itself
            or config.scale_columns
            or bool(reason and not (config.step or config.dual_step or config.kappa or config.c))
        )
    _check(config, network)
    return config, reason


def settings_of(solver: str) -> set[str]:
    """The solver's own settings, among those of a configuration."""
    kind = solver_class(solver)
    names = {name for base in kind.__mro__[:-1] for name in inspect.signature(base.__init__).parameters}
    names |= {*_STEP_SETTINGS} if issubclass(kind, FirstOrder) else set()
    return (names - {"lr"} | {"center"}) & Config().part(Group.SOLVER).keys()


def given_settings(config: Config) -> dict[str, Any]:
    """The solver's settings that differ from the default, whether or not it takes them."""
    default = Config().part(Group.SOLVER) | {"solver": config.solver}
    return {key: value for key, value in config.part(Group.SOLVER).items() if value != default[key]}


def solver_options(config: Config) -> dict[str, Any]:
    own = settings_of(config.solver)
    return {key: value for key, value in given_settings(config).items() if key in own - {"center"}}


def curvature_bytes(network: Network, width: int) -> int:
    return 8 * width**2 * (8 * network.size + 4 * len(network.links))


def _automatic(config: Config, network: Network, width: int) -> tuple[str, str]:
    if config.model == "cnn":
        return "gradient-tracking", "it trains a network on minibatches, also where the agents' data differ"
    if config.partition == "features":
        return "dc-admm", "the agents hold different columns"
    if SLEEP in network.faults.kinds and (config.step or config.kappa):
        return "edge-split", "a step size was given, and agents sleep"
    if config.step or config.dual_step:
        return "dipgm", "a step size was given"
    needed = curvature_bytes(network, width)
    if needed > _CURVATURE_BYTES or width > _CURVATURE_WIDTH:
        return (
            "edge-split" if network.faults.kinds else "dipgm",
            f"curvature-admm would factor matrices of order {width:,} in {needed / 1e9:,.1f} GB",
        )
    return "curvature-admm", (
        f"it needs the fewest rounds, and its matrices of order {width} fit in {math.ceil(needed / 1e6)} MB "
        "(neighbours see these Gram matrices; --solver dipgm sends only iterates)"
    )


def _check(config: Config, network: Network) -> None:
    by_feature, faults = config.partition == "features", network.faults.kinds
    if by_feature and config.solver != "dc-admm":
        raise InputError(f"{config.solver} needs whole rows at each agent: with --partition features, use dc-admm")
    if config.solver == "dc-admm" and not by_feature:
        raise InputError("dc-admm is for agents that hold different columns: add --partition features")
    if missing := faults - solver_class(config.solver).tolerates:
        able = [name for name in SOLVERS if solver_class(name).tolerates >= faults]
        raise InputError(
            f"{config.solver} has no guarantee with {listing(sorted(missing))}: use {listing(able)} "
            "(dc-admm needs --partition features)"
        )
