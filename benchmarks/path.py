"""Cross-validation

`--l1 cv` on a9a with an intercept, no l2 and 10 agents: five folds and all rows on the default grid, and the last fit.
Seconds are those of the estimator's `fit` on one thread, as medians of 3 turns after a warm-up. glum's
`GeneralizedLinearRegressorCV` gets the pooled rows, the same folds and grid, and the same tolerance of 1e-5.
"""

import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse

from benchmarks.datasets import Task
from benchmarks.fitting import Fitted, fit, time_ratio
from benchmarks.measuring import Row, configure, interleaved, one_thread, prepared
from benchmarks.peers import peer
from dtrain.problems.rows.folds import draw_folds

_FOLDS = 5
_TOL = 1e-5


@one_thread()
def measure() -> list[Row]:
    problem = prepared(configure(data="a9a", intercept=True, agents=10))
    shards = problem.dataset.shards
    features = sparse.vstack([shard.features for shard in shards], "csr")
    task = Task(features, np.concatenate([shard.labels for shard in shards]), 0, 0)
    # With these sites, the estimator draws the same folds as the problem.
    sites = np.repeat(range(len(shards)), [len(shard.labels) for shard in shards])
    folds = np.concatenate(draw_folds(problem, _FOLDS))

    def ours() -> Fitted:
        return fit(task, sites, l1="cv")

    model = ours().model
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "task.npz")
        task.save(path, folds=folds, strengths=np.array([row["l1"] for row in model.path_]))
        with peer("glum", path, threads=1) as theirs:
            their_losses = theirs(_TOL)[1]
            times = interleaved({"ours": lambda: ours().seconds, "theirs": lambda: theirs(_TOL)[0]}, 3)

    rounds = sum(row["rounds"] for row in model.path_)
    apart = abs(their_losses - [row["held_out_loss"] for row in model.path_])
    return [
        Row("rounds", f"{rounds:,} for all paths, and {model.n_iter_} for the last fit"),
        Row("against glum", time_ratio(times["ours"], times["theirs"])),
        Row("difference of the held-out losses", f"{np.median(apart):.0e} in the median, {apart.max():.0e} at most"),
    ]
