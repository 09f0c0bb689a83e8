"""Rounds with the default solver

Rounds to a relative error of 1e-5, checked in every round, and the megabytes that all agents send until
then, swapped matrices included. For scale, the last row is D-iPGM at its default step.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from benchmarks.measuring import Row, configure, prepared
from dtrain.training.config import Config
from dtrain.training.loop import train
from dtrain.training.tasks import build_task
from dtrain.training.tasks.base import Task

_LIMITS = {"random:0.3": 300, "ring": 450}


def measure() -> Iterator[Row]:
    for data in ("a9a", "ijcnn1", "covtype"):
        for topology, limit in _LIMITS.items():
            yield _count(f"{data}, {topology}", prepared(_configure(data=data, topology=topology)), limit)
    yield _count("a9a, `--partition by-label`", prepared(_configure(partition="by-label")))
    yield _count("a9a, columns scaled by factors from 1e-2 to 1e3", _rescaled(prepared(_configure())))
    yield _count("a9a, `--no-refresh` (matrices are swapped once)", prepared(_configure(refresh=False)))
    yield _count("a9a, `--solver dipgm`", prepared(_configure(solver="dipgm")))


def _configure(data: str = "a9a", **settings: object) -> Config:
    return configure(data=data, stop_at_error=1e-5, check_every=1, **settings)


def _rescaled(task: Task) -> Task:
    factors = np.random.default_rng(0).permutation(np.logspace(-2, 3, task.dataset.schema.width))
    shards = [(features @ sparse.diags_array(factors), labels) for features, labels in task.dataset.shards]
    return build_task(task.config, task.network.graph, replace(task.dataset, shards=shards))


def _count(name: str, task: Task, limit: int | None = None) -> Row:
    task.start(task.config)
    task.solve_reference()
    outcome = train(task)
    rounds, converged = task.solver.rounds, outcome.status == "converged"
    measured = f"{rounds:,} rounds, {outcome.history[-1]['bytes_sent'] / 1e6:.0f} MB"
    if limit:
        return Row(name, measured, f"at most {limit}", converged and rounds <= limit)
    return Row(name, measured, "converges", converged)
