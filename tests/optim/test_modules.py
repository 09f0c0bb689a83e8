"""The optimizers on ordinary torch modules."""

import networkx as nx
import numpy as np
import pytest
import torch
from torch import nn

from dtrain import InputError, Network, Replicas, optim
from dtrain.penalties import L1
from tests.ranks import on_ranks
from tests.samples import classification, regression

KINDS = [optim.DSGD, optim.GradientTracking, optim.DIPGM, optim.NIDS]


def perceptron():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 2)).double()


def minibatch_loop(kind):
    """Two agents: as two copies in one process, or as an ordinary module on each rank."""
    network = Network(nx.path_graph(2))
    x, y = (torch.from_numpy(array).unflatten(0, (2, 5, 8)) for array in classification())
    model, own = (
        (Replicas(perceptron(), 2), slice(2)) if len(network.agents) == 2 else (perceptron(), network.agents[0])
    )
    named = dict(model.named_parameters())
    groups = [
        {"params": [p for name, p in named.items() if "weight" in name], "penalty": L1(0.2)},
        {"params": [p for name, p in named.items() if "bias" in name], "lr": 0.05},
    ]
    optimizer = kind(groups, network, lr=0.1)
    for round in range(15):
        for group in optimizer.param_groups:
            group["lr"] *= 0.95
        optimizer.zero_grad()
        scores, labels = model(x[own, round % 5]), y[own, round % 5]
        (nn.functional.cross_entropy(scores.reshape(-1, 2), labels.flatten(), reduction="sum") / 8).backward()
        optimizer.step()
    return torch.cat([each.reshape(len(network.agents), -1) for each in optimizer.solution()], 1).numpy()


def all_loops():
    return [minibatch_loop(kind) for kind in KINDS]


def test_a_module_per_rank_equals_a_block_of_copies():
    for block, *ranks in zip(all_loops(), *on_ranks(2, all_loops), strict=True):
        np.testing.assert_allclose(np.concatenate(ranks), block, rtol=0, atol=1e-12)
        assert (block[:, :28] == 0).any() and (block[:, 28:] != 0).all()  # only weights are penalised


@pytest.mark.parametrize("kind", [optim.DSGD, optim.GradientTracking])
def test_a_lone_agent_is_torchs_sgd_with_momentum_and_a_scheduler(kind):
    x, y = map(torch.from_numpy, classification())
    ours, theirs = perceptron(), perceptron()
    pairs = (
        (ours, kind(ours.parameters(), Network(nx.path_graph(1)), 0.1, momentum=0.9)),
        (theirs, torch.optim.SGD(theirs.parameters(), 0.1, momentum=0.9)),
    )
    for model, optimizer in pairs:
        scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 3, 0.5)
        for _ in range(10):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x), y).backward()
            optimizer.step()
            scheduler.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", [optim.DIPGM, optim.NIDS, optim.EdgeSplit])
def test_a_scheduler_does_not_move_the_optimum(kind):
    x, y = regression()
    model = Replicas(nn.Linear(5, 1, bias=False).double(), 2)
    optimizer = kind(model.parameters(), Network(nx.path_graph(2)), 0.8)
    scheduler = torch.optim.lr_scheduler.MultiStepLR(optimizer, [5, 10], 0.7)
    for _ in range(200):
        optimizer.zero_grad()
        ((model(torch.from_numpy(x).view(2, 40, 5)).flatten() - torch.from_numpy(y)).square().sum() / 80).backward()
        optimizer.step()
        scheduler.step()
    np.testing.assert_allclose(model.state_of(1)["weight"][0], np.linalg.lstsq(x, y)[0], atol=1e-9)


def test_one_module_for_several_agents_is_refused():
    with pytest.raises(InputError, match="Replicas"):
        optim.DSGD(perceptron().parameters(), Network(nx.path_graph(3)), 0.1)
