"""The one way from a problem to a fitted model: `with_solver`, and then `fit_model`."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Generic, NamedTuple, TypeVar

from dtrain.devices import explaining_full
from dtrain.problems.fit import Fit
from dtrain.problems.kinds import cold_fit
from dtrain.problems.problem import Problem
from dtrain.problems.solvers import centring_note
from dtrain.runs.display import Display
from dtrain.runs.loop import Observer, Outcome
from dtrain.runs.loop import train as loop
from dtrain.runs.path import Path, cross_validate, final_fit, placeholder
from dtrain.runs.stopping import History
from dtrain.runs.threads import suited_threads
from dtrain.settings.config import Config
from dtrain.settings.fields import flag

T = TypeVar("T")

CENTRING = ("center", "center_columns")
CHOSEN = (*CENTRING, "solver", "scale_columns")
"""The settings that dtrain chooses itself unless they are given."""


class Training(NamedTuple):
    """Who follows the loop, and what it continues from."""

    observers: Sequence[Observer]
    history: History
    seconds: float
    seeks_crossing: bool = False


class Keeper(ABC, Generic[T]):
    """Where a fit's progress and result go: to a folder, to an estimator, or on to the next group of ranks."""

    def cross_validate(self, fit: Fit, config: Config) -> Path:
        return cross_validate(fit, config)

    @contextmanager
    def open(self, fit: Fit) -> Iterator[Training]:
        """Get ready for the loop and for `finish`, and restore the fit if it is resumed."""
        yield Training([], [], 0.0)

    @abstractmethod
    def finish(self, fit: Fit, outcome: Outcome) -> T: ...


def with_solver(problem: Problem, config: Config, display: Display) -> Problem:
    """Choose the solver for these settings, and announce it."""
    problem, reason = problem.with_solver(placeholder(config))
    # Ranks with equal settings can still choose differently, if one gave a value that another has by default.
    problem.transport.agreement.insist_on_same({flag(key): getattr(problem.config, key) for key in CHOSEN})
    if "data" not in config.model_fields_set and not display.has_begun:
        display.note("data: no --data was given, so this is the bundled breast-cancer set")
    display.has_begun = True
    if reason:
        display.note(f"solver: auto picked {problem.config.solver}, since {reason}")
    if note := centring_note(config, problem.config):
        display.note(note)
    return problem


def try_solver(problem: Problem, config: Config) -> Problem:
    """Do what `with_solver` does in silence, and build the solver, which refuses what it cannot run."""
    with explaining_full(problem.device):
        return cold_fit(with_solver(problem, config, Display())).problem


def fit_model(problem: Problem, config: Config, keeper: Keeper[T], start: Fit | None = None) -> T:
    """Train to the end, from `start` if it is given. `config` is what `with_solver` has got. This is a collective."""
    with suited_threads(problem), explaining_full(problem.device):
        fit = start or _first_fit(problem, config, keeper)
        with keeper.open(fit) as training:
            outcome = loop(fit, *training)
            return keeper.finish(fit, outcome)


def _first_fit(problem: Problem, config: Config, keeper: Keeper[T]) -> Fit:
    """Return a cold fit, or a warm one at the strength that cross-validation has chosen."""
    if config.tuned:
        fit = cold_fit(problem)
        return final_fit(fit, config, keeper.cross_validate(fit, config))
    if config.stop_at_error and not problem.optimum:
        problem = problem.with_optimum()
    return cold_fit(problem)
