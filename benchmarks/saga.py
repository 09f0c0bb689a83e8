"""Against a centralized solver

covtype, from the pooled matrix in memory to a relative error of 1e-5. dtrain's time holds the partition and all
set-up. Each side runs the fewest rounds or epochs that reach the error, found beforehand against the same
optimum. SAGA can use only one core. Figures are medians of 3 turns.
"""

import warnings
from collections.abc import Iterator
from itertools import count

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from benchmarks.measuring import STANDARD, Row, configure, interleaved, one_thread, prepared, seconds, speed_up
from dtrain import DecentralizedClassifier

_GOAL = 1e-5


def measure() -> Iterator[Row]:
    pooled = prepared(configure(data="covtype")).with_optimum()
    optimum = pooled.optimum.coefficients.numpy()
    features, labels, *_ = zip(*pooled.dataset.shards, strict=True)
    x, y = sparse.vstack(features, "csr"), np.concatenate(labels)
    l1, l2 = STANDARD["l1"], STANDARD["l2"]

    def saga(epochs: int) -> LogisticRegression:
        penalty = {"C": 1 / (len(y) * (l1 + l2)), "l1_ratio": l1 / (l1 + l2), "fit_intercept": False}
        return LogisticRegression(**penalty, solver="saga", tol=0, max_iter=epochs, random_state=0).fit(x, y)

    def ours(rounds: int, **options: float) -> DecentralizedClassifier:
        problem = {"l1": l1, "l2": l2, "fit_intercept": False, "agents": STANDARD["agents"]}
        return DecentralizedClassifier(**problem, max_rounds=rounds, options=options).fit(x, y)

    def is_close(model: LogisticRegression | DecentralizedClassifier) -> bool:
        return np.linalg.norm(model.coef_ - optimum) <= _GOAL * np.linalg.norm(optimum)

    def on_one_thread() -> float:
        with one_thread():
            return seconds(lambda: ours(rounds))

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        rounds = ours(5000, stop_at_error=_GOAL, check_every=1).n_iter_
        assert is_close(ours(rounds))
        epochs = next(epochs for epochs in count(1) if is_close(saga(epochs)))
        timers = {"ours": lambda: seconds(lambda: ours(rounds)), "one": on_one_thread}
        times = interleaved(timers | {"saga": lambda: seconds(lambda: saga(epochs))}, 3)
    yield speed_up(
        f"`auto`, {rounds} rounds, against scikit-learn's SAGA, {epochs} epochs", times["ours"], times["saga"]
    )
    yield speed_up("the same with one thread", times["one"], times["saga"])
