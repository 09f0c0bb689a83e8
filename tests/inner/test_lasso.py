import cvxpy as cp
import numpy as np
import pytest

from dtrain.inner.lasso import solve_lasso
from tests.oracle import minimise


def problem(seed, rows=30, columns=12):
    """A LASSO on correlated columns, with a free last entry and a start of random signs."""
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((rows, columns)) + rng.standard_normal((rows, 1))
    Q = a.T @ a / rows + 1e-8 * np.eye(columns)
    x = rng.standard_normal(columns) * (rng.random(columns) < 0.5)
    g = Q @ x - a.T @ rng.standard_normal(rows) / rows
    strengths = np.append(rng.uniform(0.02, 0.2, columns - 1), 0)
    return Q, g, x, strengths


def test_a_diagonal_matrix_gives_the_soft_threshold():
    Q = np.diag([1.0, 2.0, 4.0, 8.0])
    g = np.array([-3.0, 0.5, 3.0, -4.0])
    z, subgradient, _ = solve_lasso(Q, g, np.zeros(4), np.array([1.0, 1.0, 1.0, 0.0]), 1e-12, 100)
    np.testing.assert_allclose(z, [2, 0, -0.5, 0.5], rtol=1e-15)
    np.testing.assert_allclose(subgradient, [1, -0.5, -1, 0], rtol=1e-15)


@pytest.mark.parametrize("rows", [30, 6])
@pytest.mark.parametrize("seed", range(5))
def test_the_minimiser_is_cvxpys_and_the_subgradient_proves_it(seed, rows):
    Q, g, x, strengths = problem(seed, rows)
    z, subgradient, iterations = solve_lasso(Q, g, x, strengths, 1e-12, 1000)
    w = cp.Variable(12)
    expected = minimise(g @ (w - x) + cp.quad_form(w - x, Q) / 2 + strengths @ cp.abs(w), w)
    np.testing.assert_allclose(z, expected, atol=1e-7)
    assert np.array_equal(z == 0, abs(expected) < 1e-7)
    np.testing.assert_allclose(g + Q @ (z - x), -subgradient, atol=1e-10)
    assert iterations <= 30


def test_the_columns_units_change_nothing():
    Q, g, x, strengths = problem(0)
    units = np.logspace(-8, 8, 12)
    expected = solve_lasso(Q, g, x, strengths, 1e-12, 1000)
    found = solve_lasso(Q * np.outer(units, units), g * units, x / units, strengths * units, 1e-12, 1000)
    np.testing.assert_allclose(found.z * units, expected.z, rtol=1e-9)


def test_it_stops_at_the_cap_below_its_start_and_leaves_its_arguments():
    arguments = Q, g, x, strengths = problem(1)
    z, _, iterations = solve_lasso(*arguments, 1e-12, 1)
    assert iterations == 1
    assert g @ (z - x) + (z - x) @ Q @ (z - x) / 2 + strengths @ abs(z) < strengths @ abs(x)
    assert all(map(np.array_equal, arguments, problem(1)))
