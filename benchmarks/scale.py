"""Size and memory

Memory is the peak resident size of a fresh process. For the growth rows, it is what building and running the
problem adds to that process: NIDS with the logistic loss and l1 on random sparse rows, 100 columns at a
density of 0.1; times are medians of 5 turns. The last rows are whole `dtrain train` commands, reading included,
less a process that only imports torch; sector runs 25 rounds of `--loss softmax`.
"""

import multiprocessing
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median

import networkx as nx
import numpy as np
import psutil
from scipy import sparse

from benchmarks.commands import DTRAIN
from benchmarks.measuring import Row, seconds
from dtrain import Network
from dtrain.data import catalogue
from dtrain.losses import Logistic
from dtrain.optim import NIDS
from dtrain.penalties import L1

_GROWTH = {  # agents, and rows per agent
    "100,000 to 1,000,000 rows at 20 agents": [(20, 5000), (20, 50_000)],
    "1,000 to 10,000 agents of 20 rows on a ring": [(1000, 20), (10_000, 20)],
}


def measure() -> Iterator[Row]:
    for name, sizes in _GROWTH.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
            turns = [list(fresh.map(_cost, sizes)) for _ in range(5)]
        small, large = np.median(turns, 0)
        for what, unit, before, after in zip(("time per round", "memory"), ("ms", "MB"), small, large, strict=True):
            measured = f"{after / before:.1f} times ({before:.3g} to {after:.3g} {unit})"
            yield Row(f"{name}: {what}", measured, "at most 12", after <= 12 * before)

    idle = _peak([sys.executable, "-c", "import torch"])
    sector = ["--data", catalogue.find("sector.scale.bz2"), "--loss", "softmax", "--agents", "4", "--max-rounds", "25"]
    for name, flags, limit in (
        ("covtype", ["--data", "covtype", "--agents", "20"], 700),
        ("sector, 105 classes, 4 agents", sector, 2500),
    ):
        if None in flags:
            yield Row(f"peak memory, {name}", "not measured: sector.scale.bz2 is not in `$DTRAIN_DATA`")
            continue
        with tempfile.TemporaryDirectory() as out:
            used = _peak([*DTRAIN, "train", *flags, "--l1", "1e-3", "--l2", "1e-4", "--out", out]) - idle
        yield Row(f"peak memory, {name}", f"{used:,.0f} MB", f"at most {limit:,} MB", used <= limit)


def _cost(size: tuple[int, int]) -> tuple[float, float]:
    """The milliseconds of a round, and the megabytes."""
    (agents, rows), rng = size, np.random.default_rng(0)
    before = psutil.Process().memory_info().rss / 1e6
    shards = [
        (sparse.random_array((rows, 100), density=0.1, format="csr", rng=rng), rng.integers(2, size=rows))
        for _ in range(agents)
    ]
    loss = Logistic(shards)
    solver = NIDS.tuned(loss, Network(nx.cycle_graph(agents)), L1(1e-3))

    def closure() -> None:
        solver.zero_grad()
        loss().sum().backward()

    taken = median(seconds(lambda: solver.step(closure)) for _ in range(50))
    peak = int(re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6
    return 1e3 * taken, peak - before


def _peak(command: list[str]) -> float:
    # The kernel's own count for a child starts at its parent's size, so a small process stands between.
    report = "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    between = (
        f"import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); {report}"
    )
    return int(subprocess.check_output([sys.executable, "-c", between, *command])) * 1024 / 1e6
