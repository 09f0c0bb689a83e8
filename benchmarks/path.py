"""Cross-validation

`--l1 cv` on a9a with an intercept, no l2 and 10 agents, on one thread, once. A cold start is a fit of its own at each
of the 30 weights, on all rows and to the same residual of 1e-5. scikit-learn's `LogisticRegressionCV` gets the pooled
rows, the same folds and grid, and SAGA with enough epochs at its default tolerance of 1e-4, which limits how well the
two can agree.
"""

import time

import numpy as np
from scipy import sparse
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import PredefinedSplit

from benchmarks.measuring import Row, configure, one_thread, prepared, seconds, started
from dtrain.problems.rows.folds import draw_folds
from dtrain.runs.loop import train
from dtrain.runs.path import cross_validate, placeholder, settled


@one_thread()
def measure() -> list[Row]:
    config = configure(data="a9a", l1="cv", l2=0, intercept=True, agents=10)
    problem = prepared(placeholder(config))
    began = time.perf_counter()
    fit = started(problem)
    path = cross_validate(fit, config)
    train(settled(fit, config, path))
    ours = time.perf_counter() - began
    cold = 0
    for strength in path.weights.tolist():
        alone = started(problem.with_strength("l1", strength), tol=1e-5, check_every=4)
        cold += train(alone).history[-1]["round"]

    features, labels, *_ = zip(*problem.dataset.shards, strict=True)
    x, y, folds = (
        sparse.vstack(features, "csr"),
        np.concatenate(labels),
        np.concatenate(draw_folds(problem, config.folds)),
    )
    theirs = LogisticRegressionCV(
        Cs=1 / (path.weights * len(y) * (1 - 1 / config.folds)),
        cv=PredefinedSplit(folds),
        l1_ratios=[1],
        solver="saga",
        scoring="neg_log_loss",
        max_iter=5000,
        random_state=0,
        use_legacy_attributes=False,
    )
    taken = seconds(lambda: theirs.fit(x, y))
    apart = abs(-theirs.scores_[:, 0].mean(0) - path.means)
    return [
        Row("one path of 30 weights", f"{path.rounds[-1].sum():,} rounds, against {cold:,} for cold starts"),
        Row("five folds, the path and the last fit", f"{ours:.0f} s, against {taken:.0f} s for `LogisticRegressionCV`"),
        Row(
            "difference of the two held-out losses",
            f"{np.median(apart):.0e} in the median, and {apart.max():.0e} at most",
        ),
    ]
