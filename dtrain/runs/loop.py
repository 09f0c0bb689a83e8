"""The one training loop."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from dtrain.network.traffic import modelled_seconds
from dtrain.problems.task import Obstacle, Task
from dtrain.problems.testing import PREFIXES
from dtrain.runs.stopping import History, Status, is_check, is_test, shortfall, verdict
from dtrain.settings.config import Config

_POLL_ROUNDS = 10  # how often ranks ask each other whether one was told to stop


@dataclass(frozen=True)
class Outcome:
    status: Status
    history: History
    shortfall: str | None
    """Why it has not converged, and what would help."""


class Observer:
    """What watches a run: its files, the screen, a signal handler."""

    def record(self, row: dict[str, float]) -> None:
        """Take a new row of the history."""

    def checkpoint(self, task: Task, history: History, seconds: float) -> None:
        """Save all that a resumed run needs."""

    def wants_stop(self) -> bool:
        return False


def train(
    task: Task, observers: Sequence[Observer] = (), past: Sequence[dict[str, float]] = (), seconds: float = 0.0
) -> Outcome:
    """Run a started task to its end. A restored one goes on from its `past` history and `seconds`."""
    config, history, began = task.config, [_timed(row, task.config) for row in past], time.perf_counter() - seconds

    def measure(earlier: History) -> dict[str, float]:
        """Where no test is due, with the metrics of the last one in the `earlier` rows."""
        if is_test(task.solver.rounds, config):
            measures = task.measure()
            return measures | _test_of(measures | {"round": task.solver.rounds})
        return task.measure(with_test=False) | _test_of(earlier[-1])

    def record() -> Status | None:
        row = {"round": task.solver.rounds} | measure(history)
        history.append(_timed(row | {"seconds": time.perf_counter() - began}, config))
        status = verdict(history, config, task.obstacle) or ("interrupted" if task.stop_wishes else None)
        if status:
            test_last_row()
        for observer in observers:
            observer.record(history[-1])
        return status

    def test_last_row() -> None:
        if not is_test(task.solver.rounds, config):
            obstacle = task.obstacle
            history[-1] |= _test_of(task.measure() | {"round": task.solver.rounds})
            task.obstacle = obstacle  # a second look at one iterate sees no movement

    def is_asked_to_stop() -> bool:
        return any(observer.wants_stop() for observer in observers)

    def poll() -> bool:
        if task.transport.size == 1:
            return is_asked_to_stop()
        is_due = task.solver.rounds % _POLL_ROUNDS == 0
        return is_due and bool(task.transport.reduce(torch.tensor(int(is_asked_to_stop())), "max"))

    def checkpoint() -> None:
        for observer in observers:
            observer.checkpoint(task, history, time.perf_counter() - began)

    task.stop_wishes = 0
    if not history:
        status = record()
    elif history[-1]["round"] == task.solver.rounds:
        history[-1] = _timed(history[-1] | measure(history[:-1]), config)
        if status := verdict(history, config, task.obstacle):
            test_last_row()
    else:
        status = record() if task.solver.rounds >= (config.max_rounds or 0) or config.survive else None
    while status is None:
        task.step()
        round = task.solver.rounds
        if is_check(round, config) or round == config.max_rounds or poll():
            task.stop_wishes = int(is_asked_to_stop())
            status = record()
        if status is None and config.checkpoint_every and round % config.checkpoint_every == 0:
            checkpoint()
    if status != "diverged" and config.checkpoint_every:
        checkpoint()
    obstacle = task.obstacle
    if status in ("converged", "max_rounds") and (doubt := task.doubts()):
        obstacle = Obstacle(doubt, is_certain=status == "converged")
        status = "stalled" if obstacle.is_certain else status
    return Outcome(status, history, shortfall(status, history, config, obstacle))


def _test_of(row: dict[str, float]) -> dict[str, float]:
    """A row's test metrics, with the round that they are of."""
    metrics = {name: value for name, value in row.items() if name.startswith(PREFIXES)}
    return metrics | {"tested_round": row.get("tested_round", row["round"])} if metrics else {}


def _timed(row: dict[str, float], config: Config) -> dict[str, float]:
    """With the time on each modelled network, which a resumed run may have changed."""
    row = {name: value for name, value in row.items() if not name.startswith("modelled_")}
    if "exchanges" not in row:  # of format 1
        return row
    counts = row["exchanges"], row["busiest_link_bytes"]
    return row | {name: modelled_seconds(*counts, *network) for name, network in config.networks.items()}
