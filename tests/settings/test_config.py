"""Recipes, and the choice of a solver."""

from pathlib import Path

import networkx as nx
import pytest

from dtrain import Network
from dtrain.comparison.plan import plan
from dtrain.problems.solvers import choose_solver
from dtrain.settings.config import Config
from dtrain.settings.recipe import read_recipe

RECIPES = sorted((Path(__file__).parents[2] / "recipes").glob("*.toml"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_flag_overrides_the_recipe_whose_files_lie_beside_it(encoding, rows, train):
    Path("study").mkdir()
    Path("rows.svm").rename("study/rows.svm")
    recipe = 'data = "rows.svm"\r\nl1 = 0.5\r\nmax-rounds = 3\r\nno_intercept = true\r\nbox = [-inf, 1]\r\n'
    Path("study/recipe.toml").write_bytes(recipe.encode(encoding))
    config = train("study/recipe.toml --l1 0.01").result["config"]
    assert [config[key] for key in ("l1", "max_rounds", "intercept")] == [0.01, 3, False]


def test_the_stored_config_is_a_config(rows, train):
    stored = train("--data rows.svm --max-rounds 1").result["config"]
    assert Config.of(stored).solver == "newton"


@pytest.mark.parametrize("path", RECIPES, ids=lambda path: path.name)
def test_the_shipped_recipes_are_valid(path):
    assert all(plan(Config.of(read_recipe(path))))


@pytest.mark.parametrize(
    ("settings", "solver", "scaled"),
    [
        ({}, "newton", False),
        ({"matrices": "diagonal"}, "newton", False),
        ({"survive": 5, "center": False}, "newton", False),
        ({"l1": [0.1] * 4}, "newton", False),
        ({"generalized_lasso": 0.1, "lasso_matrix": "d.npy"}, "newton", False),
        ({"l1": [0.1, 0.1, 0.1, 0.2]}, "curvature-admm", False),
        ({"ball": [1, 2, 3, 4]}, "curvature-admm", False),
        ({"generalized_lasso": 0.1, "lasso_matrix": "d-{agent}.npy"}, "curvature-admm", False),
        ({"generalized_lasso": 0.1, "lasso_matrix": "random:3"}, "curvature-admm", False),
        ({"rho": 1}, "curvature-admm", False),
        ({"refresh": False}, "curvature-admm", False),
        ({"inner_tol": "exact"}, "curvature-admm", False),
        ({"link_failure": 0.1}, "curvature-admm", False),
        ({"delay": 1}, "curvature-admm", False),
        ({"dual_step": 1}, "dipgm", True),
        ({"step": 1}, "dipgm", False),
        ({"awake": 0.5}, "curvature-admm", False),
        ({"awake": 0.5, "step": 1}, "edge-split", False),
        ({"partition": "features"}, "dc-admm", False),
    ],
)
def test_auto(settings, solver, scaled):
    faults = {key: settings[key] for key in settings.keys() & {"awake", "link_failure", "delay"}}
    network = Network(nx.cycle_graph(4), **faults)
    config, reason = choose_solver(Config.of(settings), network, separable=True)
    assert (config.solver, config.scale_columns) == (solver, scaled) and reason
