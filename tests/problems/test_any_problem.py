"""Seeded draws of small awkward problems. `DTRAIN_DRAWS=3000` runs that many in place of the quick share."""

import os
import warnings

import numpy as np
import pytest
from scipy import sparse

from dtrain.data.schema import Schema
from dtrain.problems.dataset import partitioned
from dtrain.problems.kinds import build_problem, cold_fit
from dtrain.problems.topology import load_graph
from dtrain.runs.loop import train
from dtrain.settings.config import Config
from tests.draws import draw

DRAWS = int(os.environ.get("DTRAIN_DRAWS", 40))
OTHERS = "dipgm nids pg-extra pg-admm djp-admm edge-split tripd gradient-tracking dsgd dc-admm curvature-admm".split()  # noqa: SIM905


def fit(problem, **changes):
    config = Config.of(problem.settings | {"data": "X"} | changes).resolved()
    classes = sorted(set(problem.y)) if config.loss in ("logistic", "softmax") else None
    rows = sparse.csr_array(problem.x), problem.y.astype(int) if classes else problem.y
    dataset = partitioned(
        rows, Schema(problem.x.shape[1], classes=classes), config, config.agents, range(config.agents)
    )
    with warnings.catch_warnings(action="ignore"):
        chosen, _ = build_problem(config, load_graph(config), dataset).with_solver(config)
        outcome = train(cold_fit(chosen))
    parameters = outcome.model.parameters
    return outcome, outcome.last.obstacle, np.atleast_2d(parameters["coef"]).T, parameters["intercept"]


def excess(problem, w, b):
    """By how much the objective exceeds CVXPY's, as a share of that of the best model without features."""
    if (optimum := problem.optimum()) is None:
        pytest.skip("CVXPY fails on this draw")
    loss, mean = problem.settings["loss"], problem.y.mean()
    null = {"squared": mean, "huber": np.median(problem.y), "poisson": np.log(abs(mean) or 1)}.get(loss, 0)
    rounded = problem.objective(
        optimum[0], optimum[1] + 4 * np.spacing(b) * (-1) ** np.arange(w.shape[1])
    )  # the intercept is stored in float64
    return (problem.objective(w, b) - max(rounded, problem.objective(*optimum))) / problem.objective(0 * w, null)


@pytest.mark.parametrize("seed", range(DRAWS))
def test_auto_finds_the_optimum_or_shows_that_there_is_none(seed):
    problem = draw(seed)
    outcome, obstacle, w, b = fit(problem, max_rounds=10_000)
    assert problem.is_feasible(w)
    if outcome.status == "stalled" and obstacle and obstacle.is_certain:
        assert problem.is_separable() and not problem.settings["l2"]
    else:
        assert outcome.status != "diverged" and excess(problem, w, b) < 1e-6


@pytest.mark.parametrize("seed", range(DRAWS))
def test_no_solver_says_converged_away_from_the_optimum(seed):
    problem, solver = draw(seed), OTHERS[seed % len(OTHERS)]
    dtype, allowed = ("float32", 1e-3) if seed % 2 else ("float64", 1e-6)
    changes = {"solver": solver, "dtype": dtype, "awake": 1, "link_failure": 0, "delay": 0, "inner_cap": 20}
    if solver == "dc-admm":
        problem = problem.by_features()
    if max(abs(problem.x).max(), abs(problem.y).max()) > 1e17:  # refused in float32
        changes["dtype"], allowed = "float64", 1e-6
    outcome, _, w, b = fit(problem, max_rounds=300, **changes)
    assert outcome.status != "diverged" and problem.is_feasible(w)
    assert problem.settings["loss"] == "poisson" or min(row["objective"] for row in outcome.history) >= 0
    assert outcome.status != "converged" or excess(problem, w, b) < allowed
