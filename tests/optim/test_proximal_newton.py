"""`ProximalNewton` as an optimizer of the library, against CVXPY and closed forms."""

import copy
import io
import tracemalloc

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import torch
from scipy import sparse, special
from sklearn.linear_model import Lasso

from dtrain import InputError, Network, losses, penalties
from dtrain.optim import ProximalNewton
from dtrain.optim.proximal_newton import method_of
from tests.oracle import minimise
from tests.ranks import on_ranks
from tests.samples import advance, classification, regression, shards

X, Y = regression()
LABELS = classification()[1]  # of the same rows
CLASSES = classification(classes=3)[1]
COUNTS = np.random.default_rng(0).poisson(np.exp(Y / 4))
D = np.random.default_rng(1).standard_normal((3, 5))

LOSSES = {  # the class, its targets, and for CVXPY its sum over the rows' scores
    "squared": (losses.Squared, Y, lambda s: cp.sum_squares(s - Y) / 2),
    "huber": (losses.Huber, Y, lambda s: cp.sum(cp.huber(s - Y, 1)) / 2),
    "logistic": (losses.Logistic, LABELS, lambda s: cp.sum(cp.logistic(s)) - LABELS @ s),
    "poisson": (losses.Poisson, COUNTS, lambda s: cp.sum(cp.exp(s)) - COUNTS @ s),
}
PENALTIES = {  # a penalty, and the same for CVXPY with its constraints
    "none": (None, lambda w: (0, [])),
    "l1": (penalties.L1(0.05), lambda w: (0.05 * cp.norm1(w), [])),
    "l2": (penalties.L2(0.2), lambda w: (0.1 * cp.sum_squares(w), [])),
    "elastic net": (penalties.ElasticNet(0.05, 0.2), lambda w: (0.05 * cp.norm1(w) + 0.1 * cp.sum_squares(w), [])),
    "fused": (penalties.FusedLasso(0.05), lambda w: (0.05 * cp.tv(w), [])),
    "generalized": (penalties.GeneralizedLasso(0.03, D), lambda w: (0.03 * cp.norm1(D @ w), [])),
    "groups": (
        penalties.GroupLasso(0.05, [[0, 1], [2, 3]]),
        lambda w: (0.05 * (cp.norm(w[:2]) + cp.norm(w[2:4])), []),
    ),
    "overlapping groups": (
        penalties.GroupLasso(0.05, [[0, 1, 2], [2, 3, 4]]),
        lambda w: (0.05 * (cp.norm(w[:3]) + cp.norm(w[2:])), []),
    ),
    "oscar": (
        penalties.OSCAR(0.02, 0.01),
        lambda w: (0.02 * cp.norm1(w) + 0.01 * sum(cp.sum_largest(cp.abs(w), k) for k in range(1, 5)), []),
    ),
    "linf": (penalties.LInf(0.1), lambda w: (0.1 * cp.norm_inf(w), [])),
    "nonnegative": (penalties.NonNegative(), lambda w: (0, [w >= 0])),
    "box without 0": (penalties.Box(0.05, 0.2), lambda w: (0, [w >= 0.05, w <= 0.2])),
    "ball": (penalties.Ball(0.3), lambda w: (0, [cp.norm(w) <= 0.3])),
    "a sum": (
        penalties.L1(0.02) + penalties.FusedLasso(0.02) + penalties.Box(-0.3, 0.2),
        lambda w: (0.02 * cp.norm1(w) + 0.02 * cp.tv(w), [w >= -0.3, w <= 0.2]),
    ),
}


def at_rest(solver, most):
    """One agent's solution, once all have the same and it no longer moves."""
    while not solver.is_at_rest:
        assert solver.rounds < most
        solver.step()
    first, *others = solver.solution()[0].numpy()
    assert all(np.array_equal(first, other) for other in others)
    return first


def assert_is_cvxpys_optimum(loss_name, penalty_name, most, **options):
    kind, targets, total = LOSSES[loss_name]
    penalty, for_cvxpy = PENALTIES[penalty_name]
    solver = ProximalNewton(kind(shards(X, targets)), Network(nx.cycle_graph(4)), penalty, **options)
    w = cp.Variable(6)
    value, constraints = for_cvxpy(w[:5])
    expected = minimise(total(X @ w[:5] + w[5]) / 80 + value, w, constraints)
    np.testing.assert_allclose(at_rest(solver, most), expected, atol=2e-6)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_every_loss_and_penalty_reach_cvxpys_optimum_in_few_rounds(loss, penalty):
    assert_is_cvxpys_optimum(loss, penalty, most=30)


@pytest.mark.parametrize("penalty", PENALTIES)
def test_products_alone_reach_it_too(penalty):
    assert_is_cvxpys_optimum("logistic", penalty, most=400, matrices="diagonal")


@pytest.mark.parametrize("matrices", ["whole", "diagonal"])
@pytest.mark.parametrize("name", ["l1", "l2", "fused", "nonnegative"])
def test_softmax_reaches_cvxpys_probabilities(name, matrices):
    penalty, for_cvxpy = PENALTIES[name]
    solver = ProximalNewton(losses.Softmax(shards(X, CLASSES)), Network(nx.cycle_graph(4)), penalty, matrices=matrices)
    rows = np.c_[X, np.ones(80)]
    w = cp.Variable((6, 3))
    values, constraints = zip(*(for_cvxpy(w[:5, k]) for k in range(3)), strict=True)
    total = cp.sum(cp.log_sum_exp(rows @ w, axis=1)) - cp.sum(cp.multiply(np.eye(3)[CLASSES], rows @ w))
    expected = minimise(total / 80 + sum(values), w, [each for own in constraints for each in own])
    found = at_rest(solver, 30 if matrices == "whole" else 1000)
    np.testing.assert_allclose(special.softmax(rows @ found, 1), special.softmax(rows @ expected, 1), atol=2e-6)


def test_quadratics_take_one_step():
    rng = np.random.default_rng(0)
    hessians = [root @ root.T for root in rng.standard_normal((3, 4, 2))]  # none is definite alone
    linear = rng.standard_normal((3, 4))
    loss = losses.Quadratic(hessians, list(linear))
    ProximalNewton(loss, Network(nx.path_graph(3))).step()
    np.testing.assert_allclose(loss.weight.detach(), [np.linalg.solve(sum(hessians), linear.sum(0))] * 3, rtol=1e-9)


def test_the_iterates_and_the_counts_are_those_of_pooled_newton_steps():
    loss = losses.Logistic(shards(X, LABELS, 5))
    network = Network(nx.path_graph(5))
    solver = ProximalNewton(loss, network)
    method_of(solver).reuses_hessian = False
    rows = np.c_[X, np.ones(80)]
    w = np.zeros(6)
    for _ in range(4):
        p = special.expit(rows @ w)
        w -= np.linalg.solve(rows.T * p * (1 - p) @ rows, rows.T @ (p - LABELS))
        solver.step()
        np.testing.assert_allclose(loss.weight.detach(), [w] * 5, atol=1e-10)
    assert (solver.rounds, network.traffic.exchanges, solver.gradient_evaluations) == (4, 4 * 2 * 2, 4 * 5)
    numbers = network.bytes_sent / 8 / 4 / 4  # in a round, on a link
    triangle_gradient_and_point = 21 + 6 + 6
    assert triangle_gradient_and_point < numbers <= triangle_gradient_and_point + 8


def iterates(parts, graph, **options):
    network = Network(graph)
    loss = losses.Logistic([parts[agent] for agent in network.agents])
    solver = ProximalNewton(loss, network, penalties.L1(0.02), **options)
    return np.array([advance(solver, loss)[0] for _ in range(6)])


@pytest.mark.parametrize("matrices", ["whole", "diagonal"])
def test_the_iterates_depend_on_neither_the_graph_nor_the_partition(matrices):
    pooled = iterates([(X, LABELS)], nx.path_graph(1), matrices=matrices)
    by_label = np.argsort(LABELS)
    for graph in nx.path_graph(7), nx.star_graph(3), nx.complete_graph(20):
        parts = shards(X[by_label], LABELS[by_label], len(graph))
        np.testing.assert_allclose(iterates(parts, graph, matrices=matrices), pooled, atol=1e-12)


def test_ranks_have_the_iterates_of_one_process():
    problem = shards(X, LABELS, 5), nx.cycle_graph(5)
    first, *others = on_ranks(3, iterates, *problem)
    assert all(np.array_equal(first, other) for other in others)
    np.testing.assert_allclose(first, iterates(*problem), atol=1e-12)


def test_a_start_far_away_or_set_from_outside_leads_to_the_same_optimum():
    loss = losses.Logistic(shards(X, LABELS), l2=0.01)
    solver = ProximalNewton(loss, Network(nx.cycle_graph(4)))
    expected = at_rest(solver, 20)
    with torch.no_grad():
        loss.weight.copy_(30 * torch.randn(4, 6, generator=torch.Generator().manual_seed(0)))
    solver.step()
    assert not solver.is_at_rest
    np.testing.assert_allclose(at_rest(solver, 100), expected, atol=1e-10)


MODES = {  # the number of columns, and what is summed
    "whole matrix": (5, "whole"),
    "products": (5, "diagonal"),
    "working set": (400, "whole"),
    "products on a working set": (400, "diagonal"),
}


def in_mode(mode, penalty):
    columns, matrices = MODES[mode]
    loss = losses.Logistic(shards(*classification(features=columns)))
    return loss, ProximalNewton(loss, Network(nx.cycle_graph(4)), PENALTIES[penalty][0], matrices=matrices)


def through_a_file(thing, **options):
    file = io.BytesIO()
    torch.save(thing, file)
    return torch.load(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize(
    ("mode", "penalty"),
    [
        *((mode, "l1") for mode in MODES),
        ("whole matrix", "a sum"),
        ("products", "none"),
        ("products", "overlapping groups"),
        ("working set", "elastic net"),
    ],
)
def test_a_solver_that_is_stored_in_every_round_goes_on_bit_for_bit(mode, penalty):
    loss, unbroken = in_mode(mode, penalty)
    resumed = in_mode(mode, penalty)[1]
    for _ in range(25):
        state = through_a_file(resumed.state_dict())
        resumed_loss, resumed = in_mode(mode, penalty)
        resumed.load_state_dict(state)
        resumed.step()
        unbroken.step()
        assert torch.equal(resumed_loss.weight, loss.weight)
    assert (resumed.rounds, resumed.inner_iterations) == (25, unbroken.inner_iterations)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda pair: through_a_file(pair, weights_only=False)])
@pytest.mark.parametrize("mode", MODES)
def test_a_copy_goes_on_by_itself(mode, duplicate):
    loss, solver = in_mode(mode, "l1")
    advance(solver, loss, 3)
    other_loss, other = duplicate((loss, solver))
    assert torch.equal(advance(other, other_loss, 8), advance(solver, loss, 8))


def test_the_state_of_another_model_is_refused():
    state = in_mode("working set", "l1")[1].state_dict()
    with pytest.raises(InputError, match="another problem"):
        in_mode("whole matrix", "l1")[1].load_state_dict(state)


@pytest.mark.parametrize(
    ("faults", "options", "message"),
    [
        ({"awake": 0.5}, {}, "no guarantee"),
        ({"link_failure": 0.1}, {}, "no guarantee"),
        ({"delay": 1}, {}, "no guarantee"),
        ({}, {"penalty": penalties.L1([0.1, 0.1, 0.1, 0.2])}, "one penalty for all agents"),
        ({}, {"penalty": penalties.GeneralizedLasso(0.1, [D, D, D, 2 * D])}, "one penalty for all agents"),
        ({}, {"matrices": "full"}, "unknown kind of matrices"),
    ],
)
def test_what_is_refused(faults, options, message):
    with pytest.raises(InputError, match=message):
        ProximalNewton(losses.Squared(shards(X, Y)), Network(nx.cycle_graph(4), **faults), **options)


def refusal_of_a_strength_per_rank():
    network = Network(nx.path_graph(2))
    [agent] = network.agents
    with pytest.raises(InputError) as caught:
        ProximalNewton(losses.Squared([shards(X, Y, 2)[agent]]), network, penalties.L1(0.1 + agent))
    return str(caught.value)


def test_ranks_with_different_penalties_all_refuse():
    assert all("one penalty for all agents" in message for message in on_ranks(2, refusal_of_a_strength_per_rank))


def test_a_term_that_it_would_not_see_is_refused():
    loss = losses.Squared(shards(X, Y))
    solver = ProximalNewton(loss, Network(nx.cycle_graph(4)))
    (loss().sum() + loss.weight.sum()).backward()
    with pytest.raises(InputError, match="not that of the loss"):
        solver.step()


def wide_fit_with_listed_strengths():
    network = Network(nx.path_graph(3))
    x = np.random.default_rng(0).standard_normal((len(Y), 300))
    parts = shards(x, Y, 3)
    loss = losses.Squared([parts[agent] for agent in network.agents])
    solver = ProximalNewton(loss, network, penalties.L1([0.2] * len(network.agents)))
    for _ in range(20):
        solver.step()
    return x, solver.solution()[0][0].numpy(), len(solver.snapshot()["method.local.chosen"])


def test_equal_strengths_count_as_one_on_ranks_of_different_sizes():
    for x, weights, chosen in on_ranks(2, wide_fit_with_listed_strengths):
        expected = Lasso(0.2, tol=1e-12).fit(x, Y)
        np.testing.assert_allclose(weights, [*expected.coef_, expected.intercept_], atol=1e-8)
        assert 0 < chosen < 300


@pytest.mark.parametrize(
    ("l2", "target", "penalty"),
    [(0, Y, penalties.L1(0.1)), (0, Y, penalties.L2(0.03)), (0.1, Y, penalties.L1(0.03)), (0, -Y, penalties.L1(0.03))],
)
def test_the_state_of_another_problem_is_refused(l2, target, penalty):
    network = Network(nx.cycle_graph(4))
    first = ProximalNewton(losses.Squared(shards(X, Y)), network, penalties.L1(0.03))
    at_rest(first, 10)
    second = ProximalNewton(losses.Squared(shards(X, target), l2=l2), network, penalty)
    with pytest.raises(InputError, match="another loss or penalty"):
        second.load_state_dict(first.state_dict())


class Tilted(losses.Squared):
    def value(self, x):
        self.rows_per_agent = None  # the constructor's argument is no attribute that a subclass must leave alone
        return super().value(x) + x.sum(1)


def test_a_term_that_a_subclass_adds_to_the_value_counts():
    found = at_rest(ProximalNewton(Tilted(shards(X, Y)), Network(nx.cycle_graph(4))), 10)
    a = np.c_[X, np.ones(len(X))]
    np.testing.assert_allclose(found, np.linalg.solve(a.T @ a, a.T @ Y - len(X)), atol=1e-10)


def test_a_generalized_lasso_too_wide_for_a_hessian_forms_no_dense_matrix():
    x = sparse.random_array((40, 3000), density=1e-2, rng=0, format="csr")
    loss = losses.Squared([(x, x.sum(1))], l2=0.1)
    penalty = penalties.GeneralizedLasso(1e-3, sparse.random_array((3000, 3000), density=1e-3, rng=1, format="csr"))
    tracemalloc.start()
    solver = ProximalNewton(loss, Network(nx.empty_graph(1)), penalty, inner_cap=2)
    for _ in range(3):
        solver.step()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 4
