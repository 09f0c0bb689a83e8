"""The edge-based methods, and networks whose agents sleep."""

import networkx as nx
import numpy as np
import pytest
import torch

from dtrain import InputError, Network
from dtrain.losses import Quadratic
from dtrain.network.mail import Mail
from dtrain.optim import DIPGM, CurvatureADMM, EdgeSplit, TriPD
from tests.samples import advance


def mean_problem(agents):
    numbers = np.random.default_rng(0).standard_normal((agents, 1))
    return Quadratic(np.ones((agents, 1, 1)), numbers), numbers.mean()


@pytest.mark.parametrize("graph", [nx.cycle_graph(8), nx.star_graph(7)], ids=["ring", "star"])
def test_the_printed_step_condition_diverges_where_the_corrected_one_converges(graph):
    def error(kappa):
        loss, mean = mean_problem(8)
        return (advance(EdgeSplit(loss.parameters(), Network(graph), 0.2, kappa=kappa), loss, 300) - mean).abs().max()

    assert error(None) < 1e-6
    assert not error(0.99 / 0.2) < 1e3  # kappa tau < 1, as printed


@pytest.mark.parametrize("kind", [EdgeSplit, TriPD])
def test_a_sleeper_neither_moves_nor_sends(kind):
    network = Network(nx.cycle_graph(6), awake=[1, 0.5, 0.5, 0.2, 0.2, 0.9], seed=3)
    loss, _ = mean_problem(6)
    solver = kind.tuned(loss, network)
    before = advance(solver, loss)
    for round in range(2, 30):
        sent, evaluations = network.bytes_sent, solver.gradient_evaluations
        after, awake = advance(solver, loss), network.faults.awake(round)
        assert torch.equal(after[~awake], before[~awake])
        assert solver.gradient_evaluations - evaluations == awake.sum()
        assert network.bytes_sent - sent == network.faults.awake(round - 1).sum() * 2 * 8
        before = after


def test_edge_state_grows_with_the_edges():
    loss, _ = mean_problem(500)
    state = EdgeSplit.tuned(loss, Network(nx.cycle_graph(500))).state_dict()["state"]
    assert max(tensor.numel() for tensor in state.values()) == 2 * 500


@pytest.mark.parametrize(
    ("kind", "faults", "able"),
    [
        (DIPGM, {"awake": 0.5}, "DCADMM, EdgeSplit, TriPD"),
        (EdgeSplit, {"link_failure": 0.1}, "use CurvatureADMM, DCADMM"),
    ],
)
def test_a_solver_without_a_guarantee_names_those_with_one(kind, faults, able):
    with pytest.raises(InputError, match=able):
        kind.tuned(mean_problem(3)[0], Network(nx.path_graph(3), **faults))


def test_a_letter_arrives_within_the_delay_unless_a_newer_one_has():
    network = Network(nx.path_graph(2), delay=3)
    mail, every, arrivals = Mail(network, torch.zeros(0, 1)), torch.ones(2, dtype=torch.bool), []
    for round in range(1, 200):
        arrived, letters = mail.exchange(round, torch.tensor([[round], [-round]]).float(), every, every)
        arrivals += [(round, int(letters[1]))] * int(arrived[1])
    due = {sent: sent + int(network.lateness(sent)[1]) for sent in range(1, 200)}
    in_time = [sent for sent in due if all(due[later] > due[sent] for later in due if later > sent)]
    assert arrivals == [(due[sent], sent) for sent in in_time if due[sent] < 200]
    assert {round - sent for round, sent in arrivals} == {0, 1, 2, 3}


def test_curvature_admm_sends_each_matrix_once_and_only_over_a_live_link():
    network, (loss, _) = Network(nx.cycle_graph(6), awake=0.5, link_failure=0.5), mean_problem(6)
    solver, used, before = CurvatureADMM(loss, network), torch.zeros(12, dtype=torch.bool), loss.weight.detach().clone()
    for round in range(1, 30):
        sent, after, live = network.bytes_sent, advance(solver, loss), network.live(round)[0]
        assert network.bytes_sent - sent == 16 * (live.sum() + (live & ~used).sum())  # a number and its edition
        assert torch.equal(after[~network.faults.awake(round)], before[~network.faults.awake(round)])
        used, before = used | live, after
