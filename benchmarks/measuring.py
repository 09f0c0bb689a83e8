"""What all benchmarks share: problems, interleaved timing, and the rows of the page."""

import time
from collections.abc import Callable, Mapping
from statistics import median
from typing import Any, NamedTuple

from dtrain.network.transport import Transport
from dtrain.problems.task import Task
from dtrain.runs import job
from dtrain.settings.config import Config

STANDARD = {"l1": 1e-3, "l2": 1e-4, "intercept": False, "agents": 20}


class Row(NamedTuple):
    measure: str
    measured: str
    target: str = ""
    met: bool | None = None


def configure(**settings: Any) -> Config:
    return Config.of(STANDARD | settings).resolved()


def prepared(config: Config) -> Task:
    return job.prepare(config, Transport())[0]


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def interleaved(timers: Mapping[Any, Callable[[], float]], repeats: int) -> dict[Any, float]:
    """The median of each timer. They take turns, so that a busy moment of the machine hits all alike."""
    turns = [{name: timer() for name, timer in timers.items()} for _ in range(repeats)]
    return {name: median(turn[name] for turn in turns) for name in timers}


def speed_up(measure: str, ours: float, theirs: float, target: float | None) -> Row:
    unit, scale = ("s", 1) if ours > 0.2 else ("ms", 1e3)
    measured = f"{theirs / ours:.3g} times as fast ({ours * scale:.3g} {unit} against {theirs * scale:.3g} {unit})"
    return Row(measure, measured, f"at least {target:g}", theirs / ours >= target) if target else Row(measure, measured)
