"""Problems with a constraint `sum_i E_i x_i = q`."""

import networkx as nx
import numpy as np
import pytest
import torch

from dtrain import Coupling, InputError, Network, optim
from dtrain.losses import Quadratic
from dtrain.penalties import L1
from tests.ranks import on_ranks
from tests.samples import advance, settle

SIZES = (2, 3, 1, 3)
RNG = np.random.default_rng(0)
HESSIANS = [np.eye(size) + 0.3 for size in SIZES]
LINEAR = [RNG.standard_normal(size) for size in SIZES]
E = [RNG.standard_normal((2, size)) for size in SIZES]
TOTAL = np.array([1.0, -2.0])

SOLVERS = {  # the class, its settings and the faults of the network
    "dc-admm": (optim.DCADMM, {}, {}),
    "randomized": (optim.DCADMM, {}, {"awake": 0.8, "link_failure": 0.3}),
    "jacobi-proximal": (optim.JacobiProximalADMM, {}, {}),
    "linearized": (optim.JacobiProximalADMM, {"linearized": True}, {}),
    "jacobi": (optim.JacobiADMM, {"rho": 0.05}, {}),
    "gauss-seidel": (optim.GaussSeidelADMM, {}, {}),
    "dual decomposition": (optim.DualDecomposition, {"lr": 0.1}, {}),
}


def build(name):
    kind, settings, faults = SOLVERS[name]
    network = Network(nx.cycle_graph(4), **faults)
    own = slice(network.agents.start, network.agents.stop)
    loss = Quadratic(HESSIANS[own], LINEAR[own])
    return kind(loss, network, Coupling(E[own], TOTAL), L1(0.2), **settings), loss


@pytest.mark.parametrize("name", SOLVERS)
def test_blocks_of_unequal_size_reach_cvxpys_optimum(name):
    import cvxpy as cp  # here, so that the ranks of the next test need not load it
    from scipy.linalg import block_diag

    from tests.oracle import minimise

    x = cp.Variable(sum(SIZES))
    objective = cp.quad_form(x, block_diag(*HESSIANS)) / 2 - np.concatenate(LINEAR) @ x + 0.2 * cp.norm1(x)
    solution = Coupling(E, TOTAL).unpad(torch.from_numpy(settle(*build(name))))
    np.testing.assert_allclose(torch.cat(solution), minimise(objective, x, [np.hstack(E) @ x == TOTAL]), atol=1e-6)


def iterates_of_all():
    return {name: advance(*build(name), 8).numpy() for name in SOLVERS}


def test_two_processes_equal_one():
    ranks = on_ranks(2, iterates_of_all)
    for name, iterates in iterates_of_all().items():
        np.testing.assert_allclose(np.concatenate([rank[name] for rank in ranks]), iterates, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", SOLVERS)
def test_resumed_equals_unbroken(name):
    (solver, loss), (resumed, its_loss) = build(name), build(name)
    advance(solver, loss, 4)
    resumed.load_state_dict(solver.state_dict())
    its_loss.load_state_dict(loss.state_dict())
    assert torch.equal(advance(resumed, its_loss, 4), advance(solver, loss, 4))


def test_plain_jacobi_diverges_where_the_proximal_form_converges():
    def error(kind, rounds):
        loss, coupling = Quadratic(np.ones((4, 1, 1)), np.zeros((4, 1))), Coupling(np.ones((4, 1, 1)), [1.0])
        return (advance(kind(loss, Network(nx.complete_graph(4)), coupling, rho=2.0), loss, rounds) - 0.25).abs().max()

    assert error(optim.JacobiADMM, 30) > 1e3
    assert error(optim.JacobiProximalADMM, 300) < 1e-8


def test_a_matrix_of_the_wrong_height_is_refused():
    with pytest.raises(InputError, match="one row for each of the total's 3 entries"):
        Coupling(E, [0, 0, 0])
