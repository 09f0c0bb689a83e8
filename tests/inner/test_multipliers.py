import cvxpy as cp
import numpy as np
import pytest
import torch

from dtrain import penalties
from dtrain.inner.multipliers import MethodOfMultipliers
from tests.oracle import minimise

D = np.random.default_rng(1).standard_normal((4, 8))
CASES = {  # a penalty, and the same for CVXPY with its constraints
    "fused": (penalties.L1(0.1) + penalties.FusedLasso(0.5), lambda w: (0.1 * cp.norm1(w) + 0.5 * cp.tv(w), [])),
    "generalized": (penalties.GeneralizedLasso(0.5, D), lambda w: (0.5 * cp.norm1(D @ w), [])),
    "overlapping groups": (
        penalties.GroupLasso(1.0, [range(5), range(3, 8)]),
        lambda w: (cp.norm(w[:5]) + cp.norm(w[3:]), []),
    ),
    "linf": (penalties.LInf(2.0), lambda w: (2 * cp.norm_inf(w), [])),
    "box": (penalties.L1(0.1) + penalties.Box(-1, 0.5), lambda w: (0.1 * cp.norm1(w), [w >= -1, w <= 0.5])),
    "ball": (penalties.Ball(0.7), lambda w: (0, [cp.norm(w) <= 0.7])),
}


def solved(penalty, root, target):
    """The minimiser of `|root z - target|^2 / 2 + penalty(z)`, whose last entry is free."""
    entries = root.shape[1]
    method = MethodOfMultipliers(penalty, torch.empty(1, entries - 1).double(), entries)
    Q = torch.from_numpy(root.T @ root)
    g = torch.from_numpy(-root.T @ target)
    return method.solve(Q, g, torch.zeros_like(g), 1e-11, float(np.linalg.norm(target)), 1000)


@pytest.mark.parametrize("units", [np.ones(9), np.logspace(-2, 2, 9)], ids=["alike", "unlike"])
@pytest.mark.parametrize("name", CASES)
def test_the_minimiser_is_cvxpys_and_the_subgradient_proves_it(name, units):
    rng = np.random.default_rng(0)
    root = (rng.standard_normal((12, 9)) + rng.standard_normal((12, 1))) * units
    target = 3 * rng.standard_normal(12)
    penalty, for_cvxpy = CASES[name]
    found, iterations = solved(penalty, root, target)

    z = cp.Variable(9)
    value, constraints = for_cvxpy(z[:8])
    objective = cp.sum_squares(root @ z - target) / 2 + value
    minimise(objective, z, constraints)
    least = objective.value
    z.value = found.z.numpy()
    assert objective.value == pytest.approx(least, rel=1e-9)
    assert all(np.max(constraint.violation()) <= 1e-12 for constraint in constraints)
    np.testing.assert_allclose((root.T @ (root @ z.value - target) + found.subgradient.numpy()) / units, 0, atol=1e-8)
    assert found.disagreement < 1e-10 and iterations <= 200


def test_zeros_and_bounds_are_exact():
    found, _ = solved(CASES["box"][0], np.eye(5), np.array([0.05, 3, -3, 0.3, 7]))
    assert found.z[:3].tolist() == [0, 0.5, -1]
    assert found.z[3:].tolist() == pytest.approx([0.2, 7], rel=1e-10)
