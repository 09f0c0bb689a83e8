import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from dtrain import InputError, prox
from dtrain.penalties import (
    L1,
    L2,
    OSCAR,
    Ball,
    Box,
    ElasticNet,
    FusedLasso,
    GeneralizedLasso,
    GroupLasso,
    LInf,
    NonNegative,
)
from dtrain.penalties.splitting import Splitting
from tests.oracle import minimise

D = np.random.default_rng(0).standard_normal((3, 6))
APART, OVERLAPPING = [[0, 1], [2, 3, 4]], [[0, 1, 2], [2, 3], [3, 4, 5]]


def groups(x, members):
    return sum(cp.norm(x[group]) for group in members)


def pairs(x):
    return sum(cp.maximum(cp.abs(x[j]), cp.abs(x[k])) for j in range(6) for k in range(j))


PENALTIES = {  # ours, and the same for CVXPY as a value and constraints
    "l1": (L1(0.4), lambda x: (0.4 * cp.norm1(x), [])),
    "l2": (L2(0.4), lambda x: (0.2 * cp.sum_squares(x), [])),
    "elastic net": (ElasticNet(0.4, 1), lambda x: (0.4 * cp.norm1(x) + cp.sum_squares(x) / 2, [])),
    "fused": (FusedLasso(0.4), lambda x: (0.4 * cp.tv(x), [])),
    "generalized": (GeneralizedLasso(0.2, D), lambda x: (0.2 * cp.norm1(D @ x), [])),
    "sparse matrix": (GeneralizedLasso(0.2, sparse.csr_array(D)), lambda x: (0.2 * cp.norm1(D @ x), [])),
    "groups": (GroupLasso(0.9, APART), lambda x: (0.9 * groups(x, APART), [])),
    "overlap": (GroupLasso(0.5, OVERLAPPING), lambda x: (0.5 * groups(x, OVERLAPPING), [])),
    "oscar": (OSCAR(0.1, 0.15), lambda x: (0.1 * cp.norm1(x) + 0.15 * pairs(x), [])),
    "linf": (LInf(1.5), lambda x: (1.5 * cp.norm_inf(x), [])),
    "non-negative": (NonNegative(), lambda x: (0, [x >= 0])),
    "box": (Box(-0.5, 1), lambda x: (0, [x >= -0.5, x <= 1])),
    "ball": (Ball(1, center=0.3), lambda x: (0, [cp.norm(x - 0.3) <= 1])),
    "l1 + fused + box": (
        L1(0.2) + FusedLasso(0.3) + Box(-0.5, 0.6),
        lambda x: (0.2 * cp.norm1(x) + 0.3 * cp.tv(x), [x >= -0.5, x <= 0.6]),
    ),
    "l1 + groups + l2": (
        L2(1) + GroupLasso(0.5, APART) + L1(0.2),
        lambda x: (0.2 * cp.norm1(x) + 0.5 * groups(x, APART) + cp.sum_squares(x) / 2, []),
    ),
    "l1 + linf": (L1(0.2) + LInf(1), lambda x: (0.2 * cp.norm1(x) + cp.norm_inf(x), [])),
    "groups + box": (GroupLasso(0.5, APART) + Box(0.1, 1), lambda x: (0.5 * groups(x, APART), [x >= 0.1, x <= 1])),
    "l1 + ball": (L1(0.3) + Ball(1), lambda x: (0.3 * cp.norm1(x), [cp.norm(x) <= 1])),
}

seeds, steps = st.integers(0, 2**32), st.floats(0.05, 5)


def points(seed, count=8):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal((count, 6)) * 1.5)


@pytest.mark.parametrize("inner", ["fista", "cv"])
@pytest.mark.parametrize("name", PENALTIES)
def test_agrees_with_cvxpy(name, inner):
    penalty, theirs = PENALTIES[name]
    v, step, x = points(1, 2), torch.tensor([0.5, 1.25]).double(), cp.Variable(6)
    ours, (value, constraints) = prox(penalty, v, step, inner=inner), theirs(x)
    for agent in range(2):
        distance = cp.sum_squares(x - v[agent].numpy()) / (2 * float(step[agent]))
        np.testing.assert_allclose(ours[agent], minimise(value + distance, x, constraints), atol=1e-6)
        assert Splitting(penalty, v).value(ours)[agent] == pytest.approx(getattr(value, "value", 0), abs=1e-5)


@pytest.mark.parametrize("name", PENALTIES)
@given(seeds, steps)
def test_is_firmly_non_expansive(name, seed, step):
    v = points(seed)
    moved, apart = prox(PENALTIES[name][0], v, step).diff(dim=0), v.diff(dim=0)
    assert ((moved * moved).sum(1) <= (moved * apart).sum(1) + 1e-8).all()


@pytest.mark.parametrize(
    ("penalty", "conjugate"),
    [
        (L1(0.4), Box(-0.4, 0.4)),
        (L2(4), L2(0.25)),
        (GroupLasso(2, [range(6)]), Ball(2)),
        (NonNegative(), Box(-np.inf, 0)),
    ],
)
@given(seeds, steps)
def test_moreau_identity(penalty, conjugate, seed, step):
    v = points(seed)
    torch.testing.assert_close(
        prox(penalty, v, step) + step * prox(conjugate, v / step, 1 / step), v, rtol=0, atol=1e-12
    )


@pytest.mark.parametrize("name", ["l1", "fused", "generalized", "groups", "overlap", "oscar", "linf", "l1 + linf"])
@given(seeds, steps)
def test_moreau_parts_of_a_norm_are_aligned(name, seed, step):
    """What the prox of a norm leaves over is the point of the dual ball that attains the norm."""
    penalty, v = PENALTIES[name][0], points(seed)
    x = prox(penalty, v, step)
    torch.testing.assert_close(((v - x) * x).sum(1) / step, Splitting(penalty, v).value(x), rtol=0, atol=1e-8)


def test_weights_and_matrices_may_differ_by_agent():
    v, weights, matrices = points(2, 2), [0.1, 0.5], [D, D[:2] * 2]
    together = prox(L1(weights) + GeneralizedLasso(weights, matrices), v)
    for agent, (weight, matrix) in enumerate(zip(weights, matrices, strict=True)):
        alone = prox(L1(weight) + GeneralizedLasso(weight, matrix), v[agent, None])
        torch.testing.assert_close(together[agent], alone[0], rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: L1(-1), "at least 0"),
        (lambda: Box(1, 0), "empty"),
        (lambda: L1([1, 2, 3]), "values for 3 agents"),
        (lambda: GeneralizedLasso(1, D[:, :5]), "5 columns, but the data has 6"),
        (lambda: GroupLasso(1, [[0, 6]]), "feature 6"),
    ],
)
def test_what_does_not_fit_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        prox(build(), points(0, 2))
