import cvxpy as cp
import numpy as np
import pytest
import torch

from dtrain import penalties
from dtrain.inner.loop import InnerLoop
from dtrain.inner.quadratic import PenalisedQuadratic
from dtrain.penalties.base import ClosedForm
from tests.oracle import minimise

CASES = {
    "l1": (penalties.L1(0.5), lambda z: 0.5 * cp.norm1(z)),
    "fused": (penalties.L1(0.1) + penalties.FusedLasso(0.5), lambda z: 0.1 * cp.norm1(z) + 0.5 * cp.tv(z)),
    "group": (penalties.GroupLasso(1.0, [range(6), range(6, 12)]), lambda z: cp.norm(z[:6]) + cp.norm(z[6:])),
    "linf": (penalties.LInf(2.0), lambda z: 2 * cp.norm_inf(z)),
}


@pytest.mark.parametrize("name", CASES)
def test_a_condition_number_of_a_million_takes_few_steps(name):
    rng, z = np.random.default_rng(0), cp.Variable(12)
    root = np.logspace(0, -3, 12)[:, None] * np.linalg.qr(rng.standard_normal((12, 12)))[0]
    target, start = 5 * rng.standard_normal(12), torch.zeros(1, 12).double()
    loop = InnerLoop(lambda k, step: 1e-11, 1000, start)
    solver = PenalisedQuadratic(CASES[name][0], start, loop)
    solver.take(torch.from_numpy(10 * root.T @ root)[None])
    gradient = torch.from_numpy(-10 * root.T @ target)[None]
    found, subgradient = solver.solve(start, gradient)
    minimise(objective := 5 * cp.sum_squares(root @ z - target) + CASES[name][1](z), z)
    best, z.value = objective.value, found[0].numpy()
    assert objective.value <= best * (1 + 1e-14)  # in flat directions, CVXPY's own point is less exact than that
    np.testing.assert_allclose(10 * root.T @ (root @ found[0].numpy() - target), -subgradient[0], atol=1e-9)
    assert loop.iterations <= 100  # a first-order method takes thousands


@pytest.mark.parametrize("shape", [(2, 6), (2, 6, 2)])
@pytest.mark.parametrize(
    "penalty",
    [
        penalties.L1(0.5),
        penalties.L2(0.5),
        penalties.Box(-0.5, 0.3),
        penalties.Ball([1.0, 9.0]),
        penalties.GroupLasso(1.0, [[0, 1], [2, 4]]),
        penalties.OSCAR(0.1, 0.05),
        penalties.LInf(2.0),
    ],
    ids=lambda penalty: type(penalty).__name__,
)
def test_a_jacobian_is_the_difference_quotient(penalty, shape):
    function = penalty.terms(6)[0].function
    v, step = torch.from_numpy(np.random.default_rng(0).standard_normal(shape)), torch.tensor(1.0).double()
    np.testing.assert_allclose(function.jacobian(v, step), ClosedForm.jacobian(function, v, step), atol=1e-5)
