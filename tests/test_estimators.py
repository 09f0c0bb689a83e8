import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from dtrain import DecentralizedClassifier, DecentralizedRegressor
from tests.samples import classification, regression


@parametrize_with_checks(
    [kind(l2=0.1, agents=2, tol=1e-4) for kind in (DecentralizedClassifier, DecentralizedRegressor)]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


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
