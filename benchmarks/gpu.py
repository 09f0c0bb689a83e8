"""On a GPU

`--device cuda` against the CPU of the same machine. A round is timed in the training loop, with its default
measurements, as the median of 5 turns of 1,000 rounds on the GPU and of 100 on the CPU. A whole fit is timed from the
rows in the host's memory to a residual of 1e-8, as the median of 3 turns. MNIST is its test split, with the softmax loss.
"""

from collections.abc import Iterator
from functools import partial

from benchmarks.datasets import mnist
from benchmarks.measuring import Row, configure, interleaved, prepared, seconds, speed_up, started
from dtrain.problems.problem import Problem
from dtrain.runs.loop import train
from dtrain.runs.threads import suited_threads

_ROUNDS = {"cuda": 1000, "cpu": 100}


def measure() -> Iterator[Row]:
    cases = {"covtype": {"data": "covtype"}, "a9a": {"data": "a9a"}, "MNIST": {"data": mnist(), "loss": "softmax"}}
    for name, settings in cases.items():
        problem = prepared(configure(**settings))
        with suited_threads(problem):
            times = interleaved({device: partial(_round, problem, device) for device in _ROUNDS}, 5)
            yield speed_up(f"A D-iPGM round on {name}", times["cuda"], times["cpu"])
            if "loss" in settings:
                continue
            for solver, title in ("newton", "Newton"), ("curvature-admm", "curvature ADMM"):
                times = interleaved({device: partial(_fit, problem, solver, device) for device in _ROUNDS}, 3)
                yield speed_up(f"A whole fit by {title} on {name}", times["cuda"], times["cpu"])


def _round(problem: Problem, device: str) -> float:
    fit = started(problem, solver="dipgm", device=device, tol=0, max_rounds=_ROUNDS[device])
    return seconds(lambda: train(fit)) / fit.rounds


def _fit(problem: Problem, solver: str, device: str) -> float:
    return seconds(lambda: train(started(problem, solver=solver, device=device)))
