from unittest import mock

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from dtrain import DecentralizedClassifier, DecentralizedRegressor
from tests.samples import classification, regression
from tests.studies import glm, hazards, study


@parametrize_with_checks(
    [kind(l2=0.1, agents=2, tol=1e-4) for kind in (DecentralizedClassifier, DecentralizedRegressor)]
)
def test_scikit_learns_checks(estimator, check):
    compares_fits = "equivalence" in repr(check)  # to 1e-7, for which scikit-learn tightens its own solvers too
    check(clone(estimator).set_params(tol=1e-11) if compares_fits else estimator)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("container", [np.asarray, sparse.csc_matrix, pd.DataFrame])
def test_the_classifier_is_logistic_regression(container, classes):
    x, y = classification(classes=classes)
    words = np.array(["low", "mid", "top"])[y]
    ours = DecentralizedClassifier(l2=0.1, agents=3).fit(container(x), words)
    theirs = LogisticRegression(C=1 / 8, solver="newton-cg", tol=1e-12).fit(x, words)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.predict_proba(container(x)), theirs.predict_proba(x), atol=1e-6)
    assert np.array_equal(ours.predict(container(x)), theirs.predict(x))


def test_the_regressor_is_the_lasso_whatever_the_sites():
    x, y = regression()
    sites = np.where(y > 2, "Oslo", np.where(y > 0, "Lima", "Pune"))
    ours = DecentralizedRegressor(l1=0.2, fit_intercept=False, topology=nx.path_graph(3)).fit(x, y, sites=sites)
    theirs = Lasso(0.2, fit_intercept=False, tol=1e-14).fit(x, y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert np.array_equal(ours.coef_ == 0, theirs.coef_ == 0)


def test_in_a_pipeline_under_a_grid_search():
    x, y = regression()
    pipeline = make_pipeline(StandardScaler(), DecentralizedRegressor())
    search = GridSearchCV(pipeline, {"decentralizedregressor__l2": [0.01, 10]}, cv=2)
    search.fit(x, y, decentralizedregressor__sites=np.arange(80) % 3)
    expected = make_pipeline(StandardScaler(), Ridge(0.01 * 80)).fit(x, y)
    np.testing.assert_allclose(search.predict(x), expected.predict(x), atol=1e-6)


def test_it_runs_the_loop_of_the_command_line_and_warns_when_rounds_run_out(rows, train):
    with pytest.warns(ConvergenceWarning, match="max_rounds"):
        fitted = DecentralizedClassifier(l1=0.02, solver="nids", max_rounds=7, seed=3).fit(*rows)
    assert np.array_equal(
        fitted.coef_, train("--data rows.svm --l1 0.02 --solver nids --max-rounds 7 --seed 3").model["coef"]
    )


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("settings", [{"loss": "poisson"}, {"fit_intercept": False}, {"topology": nx.path_graph(3)}])
def test_an_option_acts_as_the_parameter(settings):
    x, y = regression()
    one, other = (DecentralizedRegressor(**each).fit(x, abs(y)) for each in (settings, {"options": settings}))
    assert np.array_equal(one.predict(x), other.predict(x))
    single = DecentralizedRegressor(**settings, options={"dtype": "float32"}).fit(x, abs(y))
    np.testing.assert_allclose(single.predict(x), one.predict(x), atol=1e-2)


def test_an_option_is_checked_as_the_parameter():
    with pytest.raises(ValueError, match="a regressor's loss is squared or huber or poisson"):
        DecentralizedRegressor(options={"loss": "logistic"}).fit(*regression())


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3, 1: 1, 2: 0.5}])
def test_weights_are_those_of_logistic_regression(class_weight):
    x, y = classification(classes=3)
    weights = np.arange(80) % 4
    ours = DecentralizedClassifier(l2=0.1, class_weight=class_weight).fit(x, y, sample_weight=weights)
    total = weights @ [class_weight[label] for label in y] if isinstance(class_weight, dict) else weights.sum()
    theirs = LogisticRegression(C=10 / total, class_weight=class_weight, solver="newton-cg", tol=1e-12)
    theirs.fit(x, y, sample_weight=weights)
    np.testing.assert_allclose(ours.predict_log_proba(x), theirs.predict_log_proba(x), atol=1e-6)


def test_sites_that_look_like_weights_or_are_missing():
    x, y = regression()
    with pytest.warns(UserWarning, match="look like weights: pass sample_weight"):
        DecentralizedRegressor().fit(x, y, np.resize([0.5, 1.5], 80))
    for sites in (
        ["a", "b", None, "a"] * 20,
        [0, 1, np.nan, 1] * 20,
        pd.Series(["a", "b", None, "a"] * 20, dtype="string"),
    ):
        with pytest.raises(ValueError, match=r"row 2 \(counted from 0\) has no site"):
            DecentralizedRegressor().fit(x, y, sites)


def test_a_cross_validated_fit_is_the_lasso_at_the_chosen_weight():
    x, y = regression()
    fitted = DecentralizedRegressor(l1="cv", agents=2, options={"path_length": 6, "folds": 3}).fit(x, y)
    assert fitted.l1_ == min(fitted.path_, key=lambda row: row["held_out_loss"])["l1"]
    np.testing.assert_allclose(fitted.coef_, Lasso(fitted.l1_, tol=1e-14).fit(x, y).coef_, atol=1e-6)


def test_every_column_of_a_frame_is_a_feature():
    x, y = regression()
    expected = DecentralizedRegressor().fit(x, y).coef_
    for first in ("Unnamed: 0", ""):
        np.testing.assert_allclose(
            DecentralizedRegressor().fit(pd.DataFrame(x, columns=[first, *"abcd"]), y).coef_, expected
        )


def test_the_entries_of_coef_have_names_and_a_table():
    frame = study()
    options = {"cluster": "patient", "baseline": "ward=a"}
    fitted = DecentralizedClassifier(options=options).fit(frame[["ward", "age", "dose", "patient"]], frame.logistic)
    expected = glm(frame, "logistic", cov_type="cluster", cov_kwds={"groups": pd.factorize(frame.patient)[0]})
    assert fitted.coef_names_.tolist() == expected.params.index[1:].tolist()
    table = pd.DataFrame(fitted.coefficients_)
    np.testing.assert_allclose(table[["coefficient", "standard_error"]].T, [expected.params, expected.bse], atol=1e-6)


def test_the_regressor_fits_survival_times():
    frame = study()
    x = frame[["ward", "age", "dose", "time", "hospital"]]
    by_argument = DecentralizedRegressor(loss="cox", options={"time": "time", "drop": "hospital"})
    by_option = DecentralizedRegressor(loss="cox", options={"time": "time", "sites": "hospital"})
    for fitted in by_argument.fit(x, frame.cox, frame.hospital), by_option.fit(x, frame.cox):
        np.testing.assert_allclose(fitted.coef_, hazards(frame).params, atol=1e-6)
    scores = by_option.predict(x)
    times = frame.time.to_numpy()
    sites = frame.hospital.to_numpy()
    pairs = (times > times[:, None]) & (sites == sites[:, None]) & (frame.cox.to_numpy()[:, None] == 1)
    assert by_option.score(x, frame.cox) == pytest.approx(np.mean((scores[:, None] > scores)[pairs]))


@pytest.mark.parametrize(
    "options",
    [
        {"positive": "1"},
        {"test": "other.csv"},
        {"out": "run"},
        {"processes": 2},
        {"folds": 3},
        {"huber-delta": 2},
        {"solver": "nids", "rho": 1},
        {"model": "cnn"},
    ],
    ids=str,
)
def test_an_option_without_an_effect_is_refused(options):
    frame = study()
    with pytest.raises(ValueError, match=f"{list(options)[-1].replace('-', '_')!r} would have no effect"):
        DecentralizedClassifier(options=options).fit(frame[["age"]], frame.logistic)


def test_the_default_batch_size_of_cnn_is_not_refused():
    model = DecentralizedRegressor(agents=2, options={"batch_size": 32}).fit([[0], [1], [2], [3]], [1, 3, 5, 7])
    assert model.coef_ == pytest.approx([2])


def test_a_fit_does_not_hash_its_rows():
    with mock.patch("dtrain.problems.dataset._as_sparse") as pieces_to_hash:
        DecentralizedRegressor(agents=2).fit([[0], [1], [2], [3]], [1, 3, 5, 7])
    pieces_to_hash.assert_not_called()


def test_a_subclass_may_name_fewer_parameters():
    class Shrunk(DecentralizedRegressor):
        def __init__(self, l1=0.1):
            super().__init__(l1=l1, agents=2)

    X, y = [[0], [1], [2], [3]], [1, 3, 5, 7]
    assert clone(Shrunk()).fit(X, y).coef_ == pytest.approx(Lasso(0.1).fit(X, y).coef_)


def test_an_estimator_ignores_a_file_of_hosts(monkeypatch):
    monkeypatch.setenv("DTRAIN_HOSTS", "absent.txt")
    fitted = DecentralizedRegressor(agents=2).fit([[0], [1], [2], [3]], [1, 3, 5, 7])
    np.testing.assert_allclose(fitted.coef_, [2])
