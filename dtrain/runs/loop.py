"""The one training loop."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import torch

from dtrain.answers.metrics import PREFIXES
from dtrain.answers.model import Model
from dtrain.network.traffic import modelled_seconds
from dtrain.problems.fit import Fit
from dtrain.problems.measurement import Measurement, Obstacle, Request
from dtrain.runs.stopping import History, Status, is_check, is_test, shortfall, verdict
from dtrain.settings.config import Config

_POLL_ROUNDS = 10  # how often ranks ask each other whether one was told to stop


@dataclass(frozen=True)
class Outcome:
    status: Status
    history: History
    model: Model
    shortfall: str | None
    """Why it has not converged, and what would help."""
    last: Measurement


class Observer:
    """What watches a run: its files, the screen, a signal handler."""

    def record(self, measurement: Measurement) -> None:
        """Take a measurement, whose row is the history's newest."""

    def checkpoint(self, fit: Fit, history: History, seconds: float) -> None:
        """Save all that a resumed run needs."""

    def wants_stop(self) -> bool:
        return False


def train(
    fit: Fit, observers: Sequence[Observer] = (), past: Sequence[dict[str, float]] = (), seconds: float = 0.0
) -> Outcome:
    """Run a fit to its end. A restored one goes on from its `past` history and `seconds`."""
    config, transport = fit.problem.config, fit.problem.transport
    history = [_timed(row, config) for row in past]
    began = time.perf_counter() - seconds
    last: Measurement | None = None

    def measure(earlier_rows: History, wants_stop: bool = False) -> Measurement:
        """Where no test is due, with the metrics of the last one in the earlier rows."""
        nonlocal last
        with_test = is_test(fit.solver.rounds, config)
        last = fit.measure(Request(with_test, wants_stop, last))
        row = {"round": fit.solver.rounds} | last.row
        return last._replace(row=row | _test_of(row if with_test else earlier_rows[-1]))

    def record(wants_stop: bool = False) -> Status | None:
        measurement = measure(history, wants_stop)
        history.append(_timed(measurement.row | {"seconds": time.perf_counter() - began}, config))
        status = verdict(history, config, measurement.obstacle) or ("interrupted" if measurement.wants_stop else None)
        if status:
            test_last_row()
        for observer in observers:
            observer.record(measurement._replace(row=history[-1]))
        return status

    def test_last_row() -> None:
        if not is_test(fit.solver.rounds, config):
            history[-1] |= _test_of(fit.measure(Request()).row | {"round": fit.solver.rounds})

    def is_asked_to_stop() -> bool:
        return any(observer.wants_stop() for observer in observers)

    def poll() -> bool:
        if transport.size == 1:
            return is_asked_to_stop()
        is_due = fit.solver.rounds % _POLL_ROUNDS == 0
        return is_due and bool(transport.reduce(torch.tensor(int(is_asked_to_stop())), "max"))

    def checkpoint() -> None:
        for observer in observers:
            observer.checkpoint(fit, history, time.perf_counter() - began)

    if not history:
        status = record()
    elif history[-1]["round"] == fit.solver.rounds:
        again = measure(history[:-1])
        history[-1] = _timed(history[-1] | again.row, config)
        if status := verdict(history, config, again.obstacle):
            test_last_row()
    else:
        status = record() if fit.solver.rounds >= (config.max_rounds or 0) or config.survive else None
    while status is None:
        fit.step()
        round = fit.solver.rounds
        if is_check(round, config) or round == config.max_rounds or poll():
            status = record(is_asked_to_stop())
        if status is None and config.checkpoint_every and round % config.checkpoint_every == 0:
            checkpoint()
    if status != "diverged" and config.checkpoint_every:
        checkpoint()
    assert last
    obstacle = last.obstacle
    if status in ("converged", "max_rounds") and (doubt := fit.doubts(last)):
        obstacle = Obstacle(doubt, is_certain=status == "converged")
        status = "stalled" if obstacle.is_certain else status
    return Outcome(status, history, last.model, shortfall(status, history, config, obstacle), last)


def _test_of(row: dict[str, float]) -> dict[str, float]:
    """A row's test metrics, with the round that they are of."""
    metrics = {name: value for name, value in row.items() if name.startswith(PREFIXES)}
    return metrics | {"tested_round": row.get("tested_round", row["round"])} if metrics else {}


def _timed(row: dict[str, float], config: Config) -> dict[str, float]:
    """With the time on each modelled network, which a resumed run may have changed."""
    row = {name: value for name, value in row.items() if not name.startswith("modelled_")}
    if "exchanges" not in row:  # a stored history may be older than this count
        return row
    counts = row["exchanges"], row["busiest_link_bytes"]
    return row | {name: modelled_seconds(*counts, *network) for name, network in config.networks.items()}
