"""Cross-validation of a penalty's weight."""

import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import Lasso, LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss, mean_squared_error

from tests.hosts import Hosts
from tests.ranks import Ranks, command, wait_for
from tests.samples import classification, regression

SITES = "--data s{agent}.csv --target y --folds 3 --path-length 8"


def sites(x, y, by_class):
    """Write three, and return each row's fold by the rule of the manual."""
    folds = []
    for site, rows in enumerate(np.array_split(np.arange(len(y)), 3)):
        pd.DataFrame(x[rows]).add_prefix("x").assign(y=y[rows]).to_csv(f"s{site}.csv", index=False)
        order = sorted(
            np.random.default_rng([0, site, 6]).permutation(len(rows)), key=lambda row: by_class * y[rows][row]
        )
        folds += [(order.index(row) + site) % 3 for row in range(len(rows))]
    return np.array(folds)


def logistic(l1_ratio):
    solver = "saga" if l1_ratio else "newton-cg"
    return lambda weight, rows: LogisticRegression(
        C=1 / weight / rows, l1_ratio=l1_ratio, solver=solver, tol=1e-10, max_iter=100_000
    )


def classes_loss(model, x, y):
    return log_loss(y, model.predict_proba(x))


def squared_loss(model, x, y):
    return mean_squared_error(y, model.predict(x)) / 2


def poisson_loss(model, x, y):
    return np.mean(model.predict(x) - y * np.log(model.predict(x)))


def lasso(weight, rows):
    return Lasso(weight, tol=1e-12, max_iter=100_000)


def poisson(weight, rows):
    return PoissonRegressor(alpha=weight, solver="newton-cholesky", tol=1e-12)


X, Y = regression(120)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "data", "estimator", "loss"),
    [
        ("--l1 cv --path-ratio 0.02", classification(120), logistic(1), classes_loss),
        ("--l2 cv --loss softmax", classification(120, classes=3), logistic(0), classes_loss),
        ("--l1 cv --loss squared", (X + 100, Y + 50), lasso, squared_loss),
        ("--l1 cv --loss squared --solver curvature-admm", (X + 100, Y + 50), lasso, squared_loss),
        ("--l1 cv --loss squared --path-ratio 0.2 --solver curvature-admm", regression(90, 300), lasso, squared_loss),
        ("--l2 cv --loss softmax --solver curvature-admm", classification(120, classes=3), logistic(0), classes_loss),
        ("--l1 cv --loss squared --solver nids", (X, Y), lasso, squared_loss),
        ("--l1 cv --loss squared --path-ratio 0.2", regression(90, 300), lasso, squared_loss),
        ("--l2 cv --loss poisson", (X, np.exp(Y / 3).round()), poisson, poisson_loss),
    ],
)
def test_the_held_out_losses_and_the_last_fit_are_scikit_learns(flags, data, estimator, loss, train):
    x, y = data
    folds = sites(x, y, loss is classes_loss)
    result, model, _ = train(f"{SITES} {flags}")
    table, key = pd.read_csv("run/path.csv"), flags[2:4]
    for fold in range(3):
        kept = folds != fold
        fits = [estimator(weight, kept.sum()).fit(x[kept], y[kept]) for weight in table[key]]
        if loss is classes_loss:  # SAGA stops before it has the intercept if all coefficients stay 0
            fits = [fit if fit.coef_.any() else DummyClassifier().fit(x[kept], y[kept]) for fit in fits]
        expected = [loss(fit, x[~kept], y[~kept]) for fit in fits]
        np.testing.assert_allclose(table[f"fold_{fold + 1}"], expected, rtol=1e-5, atol=1e-5)
    chosen = result["cross_validation"]["weight"]
    assert chosen == result["config"][key] == pytest.approx(table[key][table.held_out_loss.argmin()])
    np.testing.assert_allclose(model["coef"], estimator(chosen, len(y)).fit(x, y).coef_, atol=1e-6)
    assert Path("run/path.png").stat().st_size


def test_the_path_starts_at_the_least_weight_that_zeroes_all_and_1se_is_sparser(train):
    sites(X, Y, False)
    result = train(f"{SITES} --loss squared --l1 cv --cv-rule 1se").result
    table = pd.read_csv("run/path.csv")
    assert table.l1[0] == pytest.approx(abs((X - X.mean(0)).T @ Y).max() / 120)
    best = table.loc[table.held_out_loss.argmin()]
    expected = table.l1[table.held_out_loss <= best.held_out_loss + best.standard_error].max()
    assert result["config"]["l1"] == pytest.approx(expected) and expected > best.l1
    assert table.nonzero[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("ending", "status"), [(signal.SIGKILL, -9), (signal.SIGTERM, 143)])
@pytest.mark.parametrize("solver", ["curvature-admm", "newton --path-length 30"])  # long enough to be caught
def test_a_path_over_gloo_resumes_after_a_kill(solver, ending, status, train):
    sites(*classification(120), True)
    flags = f"{SITES} --l1 cv --solver {solver}"
    line = f"train {flags} --out cut"
    with Ranks(*[(command, line)] * 2) as ranks:
        wait_for(lambda: len([*Path().glob("cut/checkpoints/path/*.npz")]) >= 2)
        ranks.send_signal(1, ending)
        assert ranks.statuses()[1] == status and not Path("cut/result.json").exists()
    with Ranks(*[(command, f"{line} --resume")] * 2) as ranks:
        ranks.results()
    expected = train(flags).model
    np.testing.assert_allclose(
        pd.read_csv("cut/path.csv").held_out_loss, pd.read_csv("run/path.csv").held_out_loss, atol=1e-9
    )
    np.testing.assert_allclose(np.load("cut/model.npz")["coef"], expected["coef"], atol=1e-7)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train --l1 cv --l2 cv", "one strength at a time"),
        ("compare --l1 cv", "needs a number"),
        ("train --l2 cv --survive 5", "the folds need all sites"),
        ("train --l1 cv --partition features", "whole rows"),
        ("train --l1 cv --folds 500", "too few rows"),
    ],
)
def test_what_is_refused(line, message, dtrain):
    status, _, said = dtrain(line)
    assert status == 2 and message in said


@pytest.mark.parametrize("key", ["l1", "l2"])
def test_a_column_of_large_units_does_not_keep_the_others_off_the_path(key, train):
    sites(X * [1, 1e6, 1, 1, 1], Y, False)
    assert train(f"{SITES} --loss squared --{key} cv").model["coef"][4] == pytest.approx(-2, abs=0.4)


def test_softmax_without_an_intercept_has_a_path(train):
    x, y = classification(120, classes=3)
    sites(x, y, True)
    result, model, _ = train(f"{SITES} --loss softmax --no-intercept --l2 cv")
    expected = logistic(0)(result["config"]["l2"], 120).set_params(fit_intercept=False).fit(x, y)
    np.testing.assert_allclose(model["coef"], expected.coef_, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["newton", "curvature-admm"])
def test_a_default_grid_goes_on_while_the_held_out_loss_falls(solver, train):
    x = X * [1, 0.01, 1, 1, 1]
    y = x @ [1, 5, -1, 2, 1] + np.random.default_rng(1).normal(0, 0.01, 120)
    folds = sites(x, y, False)
    flags = f"--data s{{agent}}.csv --target y --folds 3 --loss squared --l1 cv --solver {solver}"
    said = train(flags).err
    table = pd.read_csv("run/path.csv")
    assert len(table) > 30 and not table.chosen.iloc[-1] and "warning" not in said
    expected = [
        squared_loss(lasso(each, 0).fit(x[folds > 0], y[folds > 0]), x[folds == 0], y[folds == 0]) for each in table.l1
    ]
    np.testing.assert_allclose(table.fold_1, expected, rtol=1e-2)
    assert "pass a --path-ratio below 1e-03" in train(f"{flags} --path-ratio 1e-3").err


def test_a_default_grid_ends_on_separable_classes(train):
    sites(np.c_[X, 10 * np.sign(X[:, 0])], 1 * (X[:, 0] > 0), True)
    assert "smallest" not in train("--data s{agent}.csv --target y --l2 cv").err
    assert len(pd.read_csv("run/path.csv")) < 90


def test_hosts_say_who_takes_part_once_and_before_the_path():
    with Hosts("train --agents 2 --l2 cv --folds 2 --path-length 3 --out run", 2).start() as hosts:
        assert hosts.statuses() == [0, 0], hosts.said(0)
        for said in map(hosts.said, (0, 1)):
            before, after = said.split("cross-validation chose")
            assert before.count("taking part") == 2 and "taking part" not in after
