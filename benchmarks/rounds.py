"""Rounds with the default solver

Rounds to a relative error of 1e-5, checked in every round, and the megabytes that all agents send until
then, swapped matrices included. Every row has the default intercept unless it says otherwise. dna.scale has the
softmax loss and 10 agents. For scale, the last row is D-iPGM at its default step.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.measuring import Row, configure, prepared
from dtrain.problems.task import Task
from dtrain.problems.tasks import build_task
from dtrain.runs.loop import train
from dtrain.settings.config import Config

_CASES: list[tuple[str, dict[str, Any], tuple[int, ...]]] = [  # the limits are for random:0.3 and for a ring
    *((data, {"data": data}, (50, 130)) for data in ("a9a", "ijcnn1", "covtype")),
    *(
        (f"{data}, `--no-intercept`", {"data": data, "intercept": False}, (50, 130))
        for data in ("a9a", "ijcnn1", "covtype")
    ),
    *(
        (f"{data}, `--partition by-label`", {"data": data, "partition": "by-label"}, (100, 300))
        for data in ("a9a", "ijcnn1")
    ),
    ("a9a, `--awake 0.5`", {"awake": 0.5}, (200, 300)),
    ("a9a, `--link-failure 0.5`", {"link_failure": 0.5}, (200, 300)),
    ("a9a, `--delay 3`", {"delay": 3}, (200, 300)),
    ("dna.scale", {"data": "dna.scale", "loss": "softmax", "agents": 10}, (200,)),
    ("a9a, `--fused-lasso 1e-3`", {"fused_lasso": 1e-3}, (200,)),
]


def measure() -> Iterator[Row]:
    for name, settings, limits in _CASES:
        for topology, limit in zip(("random:0.3", "ring"), limits, strict=False):
            yield _count(f"{name}, {topology}", prepared(_configure(topology=topology, **settings)), limit)
    yield _count("a9a, all three faults at once", prepared(_configure(awake=0.5, link_failure=0.5, delay=3)))
    yield _count("a9a, columns scaled by factors from 1e-2 to 1e3", _rescaled(prepared(_configure())))
    yield _count("a9a, `--no-refresh` (matrices are swapped once)", prepared(_configure(refresh=False)))
    yield _count("a9a, `--solver dipgm`", prepared(_configure(solver="dipgm")))


def _configure(**settings: Any) -> Config:
    return configure(**{"data": "a9a", "intercept": True, "stop_at_error": 1e-5, "check_every": 1} | settings)


def _rescaled(task: Task) -> Task:
    factors = np.random.default_rng(0).permutation(np.logspace(-2, 3, task.dataset.schema.width))
    shards = [(features @ sparse.diags_array(factors), labels) for features, labels, *_ in task.dataset.shards]
    return build_task(task.config, task.network.graph, replace(task.dataset, shards=shards))


def _count(name: str, task: Task, limit: int | None = None) -> Row:
    task.start(task.config)
    task.solve_reference()
    outcome = train(task)
    rounds, converged = task.solver.rounds, outcome.status == "converged"
    measured = f"{rounds:,} rounds, {outcome.history[-1]['bytes_sent'] / 1e6:.0f} MB"
    measured += "" if converged else ", and not there yet"
    if limit:
        return Row(name, measured, f"at most {limit}", converged and rounds <= limit)
    return Row(name, measured, "converges", converged)
