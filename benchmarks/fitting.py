"""Timing the estimator's `fit`, alone and against a solver that gets the pooled rows."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.datasets import Task
from benchmarks.measuring import interleaved
from benchmarks.peers import peer
from dtrain import DecentralizedClassifier

Solve = Callable[[float], tuple[float, np.ndarray]]
"""From a peer's tolerance to its seconds and its coefficients."""

_SAME_OBJECTIVE = 1e-12  # about what a residual of 1e-8 leaves, where the least curvature is 1e-4
_TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)


class Fitted(NamedTuple):
    model: DecentralizedClassifier
    seconds: float

    @property
    def objective(self) -> float:
        return self.model.history_[-1]["objective"]

    @property
    def traffic(self) -> str:
        end = self.model.history_[-1]
        megabytes = end["bytes_sent"] / 1e6
        sent = f"{megabytes:.1f}" if megabytes < 100 else f"{megabytes:,.0f}"
        text = f"{end['round']:,} rounds, {end['exchanges']:,} exchanges, {sent} MB sent"
        if end["residual"] > (self.model.tol or 1e-8):
            text += f", stopped at a residual of {end['residual']:.0e}"
        return text


def fit(task: Task, sites: np.ndarray | None = None, **settings: Any) -> Fitted:
    """At 10 agents, unless the settings say otherwise."""
    defaults = {"l1": task.l1, "l2": task.l2, "agents": 10}
    model = DecentralizedClassifier(**defaults | settings)
    began = time.perf_counter()
    model.fit(task.features, task.labels, sites)
    return Fitted(model, time.perf_counter() - began)


def warm_up() -> None:
    """A process's first fit also imports parts of torch and SciPy."""
    features = np.random.default_rng(0).standard_normal((100, 3))
    DecentralizedClassifier(l1=0.01).fit(features, np.arange(100) % 2)


def against_peer(name: str, task: Task, objective: float) -> str:
    """Medians of 3 turns, against a library in an environment of its own."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "task.npz")
        task.save(path)
        with peer(name, path, threads=1) as solve:
            tolerance, _, excess = loosest_tolerance(solve, task, objective)
            times = interleaved({"ours": lambda: fit(task).seconds, "theirs": lambda: solve(tolerance)[0]}, 3)
    return time_ratio(times["ours"], times["theirs"], excess)


def loosest_tolerance(solve: Solve, task: Task, objective: float) -> tuple[float, float, float]:
    """The first at which a peer has this objective, else the last; with its seconds and its relative excess."""
    for tolerance in _TOLERANCES:
        taken, coefficients = solve(tolerance)
        excess = task.objective(coefficients) / objective - 1
        if excess <= _SAME_OBJECTIVE:
            break
    return tolerance, taken, excess


def time_ratio(ours: float, theirs: float, excess: float = 0.0) -> str:
    text = f"{ours / theirs:.2f} times its time ({ours:.3g} s against {theirs:.3g} s)"
    if abs(excess) > _SAME_OBJECTIVE:
        text += f"; its objective differs by {excess:+.0e}"
    return text
