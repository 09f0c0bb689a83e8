"""Graphs, partitions and many agents

a9a with an intercept, to the default residual of 1e-8. A row has the default solver and 10 agents on `random:0.3`,
unless it says otherwise. A round of `newton` goes up and down a tree, so it is by their
[exchanges](networks.md) that the solvers compare. Seconds are those of one `fit`, on one thread.
"""

from collections.abc import Iterator
from typing import Any

from benchmarks.datasets import Task, libsvm
from benchmarks.fitting import fit, warm_up
from benchmarks.measuring import Row, one_thread

_CASES: dict[str, dict[str, Any]] = {
    "the defaults": {},
    "`--partition by-label`": {"partition": "by-label"},
    "`--partition dirichlet:0.5`": {"partition": "dirichlet:0.5"},
    "a star": {"topology": "star"},
    "a ring": {"topology": "ring"},
    "1,000 agents on `exponential`": {"agents": 1000, "topology": "exponential"},
    "1,000 agents on a ring": {"agents": 1000, "topology": "ring"},
    "`curvature-admm`": {"solver": "curvature-admm"},
    "`curvature-admm`, a ring": {"solver": "curvature-admm", "topology": "ring"},
    "`dipgm`": {"solver": "dipgm"},
    "`dipgm`, a ring": {"solver": "dipgm", "topology": "ring"},
}


def measure() -> Iterator[Row]:
    task = Task(*libsvm("a9a"), 1e-3, 1e-4)
    with one_thread():
        warm_up()
        for name, settings in _CASES.items():
            fitted = fit(task, **settings)
            yield Row(name, f"{fitted.traffic}, {fitted.seconds:.2g} s")
