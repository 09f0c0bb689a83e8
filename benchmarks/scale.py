"""Size and memory

Memory is the peak resident size of a fresh process. For the growth rows, it is what building and running the
problem adds to that process: NIDS with the logistic loss and l1 on random sparse rows, 100 columns at a
density of 0.1; times are medians of 5 turns. The last row is a whole `dtrain train` command, reading included,
less a process that only imports torch.
"""

import multiprocessing
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from statistics import median

import networkx as nx
import numpy as np
import psutil
from scipy import sparse

from benchmarks.commands import DTRAIN
from benchmarks.measuring import Row, idle_megabytes, peak_megabytes, peak_of, seconds
from dtrain import Network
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
            yield Row(f"{name}: {what}", measured)

    with tempfile.TemporaryDirectory() as out:
        flags = ["--data", "covtype", "--agents", "20", "--l1", "1e-3", "--l2", "1e-4", "--out", out]
        used = peak_of([*DTRAIN, "train", *flags, "--solver", "curvature-admm"]) - idle_megabytes()
    yield Row("peak memory, covtype, `--solver curvature-admm`", f"{used:,.0f} MB")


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
    return 1e3 * taken, peak_megabytes() - before
