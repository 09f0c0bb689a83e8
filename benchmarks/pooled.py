"""Against a solver of pooled data

The default solver, `newton`, with an intercept and 10 agents, to the default residual of 1e-8. Seconds are those of the
estimator's `fit` on a sparse matrix in memory, with the partition and all set-up, on one thread. glum 3.4.1 gets the
pooled rows, and runs at the loosest of its tolerances that gives the same objective to a relative 1e-12. Times are
medians of 3 turns after a warm-up. adult has its numbers as they are and a column for each level.
"""

from collections.abc import Iterator

from benchmarks.datasets import Task, adult, libsvm
from benchmarks.fitting import against_peer, fit
from benchmarks.measuring import Row, interleaved, one_thread


def measure() -> Iterator[Row]:
    a9a = libsvm("a9a")
    tasks = {
        "a9a, l1 = 1e-3, l2 = 1e-4": Task(*a9a, 1e-3, 1e-4),
        "a9a, l1 = 1e-4": Task(*a9a, 1e-4, 0),
        "adult, l1 = 1e-4": Task(*adult(), 1e-4, 0),
        "covtype, l1 = 1e-3, l2 = 1e-4": Task(*libsvm("covtype"), 1e-3, 1e-4),
    }
    with one_thread():
        for name, task in tasks.items():
            fitted = fit(task)
            yield Row(name, f"{fitted.traffic}; objective {fitted.objective:.10f}")
            yield Row("the same against glum", against_peer("glum", task, fitted.objective))

        dna = Task(*libsvm("dna.scale"), 1e-3, 1e-4)
        fitted = fit(dna)
        taken = interleaved({"ours": lambda: fit(dna).seconds}, 3)["ours"]
        measured = f"{fitted.traffic}; objective {fitted.objective:.10f}; {taken:.3g} s"
        yield Row("dna.scale, softmax, l1 = 1e-3, l2 = 1e-4", measured)
