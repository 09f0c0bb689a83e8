"""Wide, sparse and many-class data

The default solver with an intercept and 10 agents, to the default residual of 1e-8. Seconds are those of the
estimator's `fit` on a sparse matrix in memory, once, on one thread of a fresh process. Memory is that process's peak
above one that only imports torch, reading included.

- sector has 55,197 columns and 105 classes, and news20 62,061 and 20. As two classes, sector has those up to 52
  against the rest, and news20 those up to 10. MNIST is its test split of 10,000 pictures, divided by 255.
- The peers get the pooled rows, and run at the loosest of their tolerances that gives the same objective to a relative
  1e-12. Against skglm 0.5, times are medians of 3 turns after it has compiled.
- The generated rows have 100 standard normal entries each. Half of them are among the first 10,000 columns, which hold
  the 1,000 true coefficients.
"""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.linear_model import LogisticRegression

from benchmarks.datasets import Task, generated, libsvm, mnist
from benchmarks.fitting import Fitted, against_peer, fit, loosest_tolerance, time_ratio, warm_up
from benchmarks.measuring import Row, idle_megabytes, one_thread, peak_megabytes, seconds


class _Case(NamedTuple):
    name: str
    read: Callable[[], tuple[sparse.csr_array, np.ndarray]]
    l1: float
    l2: float
    compare: Callable[[Task, Fitted], Row] | None = None
    settings: dict[str, Any] | None = None


def _against_skglm(task: Task, fitted: Fitted) -> Row:
    return Row("the same against skglm", against_peer("skglm", task, fitted.objective))


def _against_newton_cg(task: Task, fitted: Fitted) -> Row:
    def solve(tolerance: float) -> tuple[float, np.ndarray]:
        model = LogisticRegression(C=1 / (len(task.labels) * task.l2), solver="newton-cg", tol=tolerance, max_iter=1000)
        taken = seconds(lambda: model.fit(task.features, task.labels))
        return taken, np.c_[model.coef_, model.intercept_]

    _, theirs, excess = loosest_tolerance(solve, task, fitted.objective)
    return Row("the same against scikit-learn's newton-cg", time_ratio(fitted.seconds, theirs, excess))


_SECTOR = partial(libsvm, "sector.scale.bz2")
_NEWS = partial(libsvm, "news20.bz2")
_RING = {"agents": 4, "topology": "ring", "tol": 1e-6}
_CASES = [
    _Case("sector, two classes, l1 = 1e-4, l2 = 1e-5", partial(_SECTOR, 52), 1e-4, 1e-5, _against_skglm),
    _Case("news20, two classes, l1 = 1e-3, l2 = 1e-4", partial(_NEWS, 10), 1e-3, 1e-4, _against_skglm),
    _Case("sector, two classes, l2 = 1e-4", partial(_SECTOR, 52), 0, 1e-4),
    _Case("sector, softmax, l1 = 1e-4, l2 = 1e-5", _SECTOR, 1e-4, 1e-5),
    _Case("the same on a ring of 4, to 1e-6", _SECTOR, 1e-4, 1e-5, settings=_RING),
    _Case("that with `curvature-admm`", _SECTOR, 1e-4, 1e-5, settings=_RING | {"solver": "curvature-admm"}),
    _Case("news20, softmax, l1 = 1e-3, l2 = 1e-4", _NEWS, 1e-3, 1e-4),
    _Case("MNIST, softmax, l1 = 1e-3, l2 = 1e-4", mnist, 1e-3, 1e-4),
    _Case("MNIST, softmax, l2 = 1e-3", mnist, 0, 1e-3, _against_newton_cg),
    _Case("generated, 100,000 x 1,000,000, l1 = 1e-4, l2 = 1e-5", generated, 1e-4, 1e-5),
]


def measure() -> Iterator[Row]:
    idle = idle_megabytes()
    for case in _CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            yield from fresh.submit(_rows, case, idle).result()


@one_thread()
def _rows(case: _Case, idle: float) -> list[Row]:
    task = Task(*case.read(), case.l1, case.l2)
    warm_up()
    fitted = fit(task, **case.settings or {})
    cost = f"{fitted.seconds:.3g} s, {peak_megabytes() - idle:,.0f} MB of memory"
    rows = [Row(case.name, f"{fitted.traffic}; objective {fitted.objective:.10f}; {cost}")]
    if case.compare:
        rows.append(case.compare(task, fitted))
    return rows
