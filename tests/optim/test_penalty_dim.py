"""The dimension along which a penalty that is not separable acts."""

import copy
import gc
import pickle

import networkx as nx
import numpy as np
import pytest
import torch
from torch import nn

from dtrain import InputError, Network, Replicas, mean_model, optim
from dtrain.penalties import L1, FusedLasso, GeneralizedLasso

pytestmark = pytest.mark.filterwarnings("error")
DOUBT = "not certain which dimension"


class Mine(nn.Linear):
    def forward(self, x):
        return super().forward(x)


class Own(nn.Module):
    def __init__(self, *shape):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(shape))


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def fusing(weight, agents=1, **options):
    return optim.DSGD([{"params": [weight]} | options], Network(nx.path_graph(agents)), 1.0, FusedLasso(100))


def fused_dims(weight, optimizer):
    """The dimensions along which one step leaves the first agent's entries equal."""
    weight.grad = torch.zeros_like(weight)
    optimizer.step()
    first = int(len(optimizer.network.agents) > 1)
    return [
        dim for dim in range(first, weight.ndim) if weight.shape[dim] > 1 and weight.diff(dim=dim).abs().max() < 1e-4
    ]


def fitted_weight(layer):
    start = layer.weight.detach().clone()
    optimizer = optim.NIDS([layer.weight], Network(nx.path_graph(1)), lr=1.0, penalty=FusedLasso(0.3))
    for _ in range(20):
        optimizer.zero_grad()
        ((layer.weight - start).square().sum() / 2).backward()
        optimizer.step()
    return optimizer.solution()[0]


def test_a_subclass_and_a_frozen_collector_give_what_a_plain_layer_gives():
    def seeded(kind):
        torch.manual_seed(0)
        return kind(3, 2).double()

    expected = fitted_weight(seeded(nn.Linear))
    np.testing.assert_allclose(expected.mean(1), seeded(nn.Linear).weight.detach().mean(1))
    with pytest.warns(UserWarning, match=DOUBT):
        assert torch.equal(fitted_weight(seeded(Mine)), expected)
    layer = seeded(nn.Linear)
    gc.freeze()
    try:
        assert torch.equal(fitted_weight(layer), expected)
    finally:
        gc.unfreeze()


MODULES = {  # and the dimension of their weight's inputs
    "linear": (lambda: nn.Linear(3, 2), 1),
    "convolution": (lambda: nn.Conv1d(3, 2, 2), 1),
    "convolution with one output": (lambda: nn.Conv1d(3, 1, 2), 1),
    "transposed convolution": (lambda: nn.ConvTranspose1d(3, 2, 2), 0),
    "embedding": (lambda: nn.Embedding(3, 2), 0),
    "own": (lambda: Own(3, 2), 0),
}


@pytest.mark.parametrize("name", MODULES)
def test_a_penalty_acts_along_a_modules_inputs(name):
    build, dim = MODULES[name]
    for module in build(), pickle.loads(pickle.dumps(build())):
        assert fused_dims(module.weight, fusing(module.weight)) == [dim]


@pytest.mark.parametrize("agents", [1, 2])
@pytest.mark.parametrize("name", MODULES)
def test_replicas_know_their_layers_also_in_a_deep_copy(name, agents):
    build, dim = MODULES[name]
    for model in Replicas(copy.deepcopy(build()), agents), copy.deepcopy(Replicas(build(), agents)):
        assert fused_dims(model.weight, fusing(model.weight, agents)) == [dim + 1]


@pytest.mark.parametrize("agents", [1, 2])
def test_a_block_has_its_features_after_the_agent(agents):
    weight = nn.Parameter(torch.randn(agents, 3, 2))
    assert fused_dims(weight, fusing(weight, agents)) == [1]


def test_a_layers_weight_stays_one_in_a_container():
    (weight,) = nn.ParameterList([nn.Linear(3, 2).weight])
    assert fused_dims(weight, fusing(weight)) == [1]


def test_a_clone_is_known_again_as_part_of_another_module():
    (table,) = nn.Sequential(copy.deepcopy(nn.Embedding(3, 2)))
    assert fused_dims(table.weight, fusing(table.weight)) == [0]


def test_what_a_weight_is_made_from_is_in_doubt():
    direction = nn.utils.parametrizations.weight_norm(nn.Linear(3, 2)).parametrizations.weight.original1
    with pytest.warns(UserWarning, match=DOUBT):
        fusing(direction)


def test_a_mean_model_knows_its_layers():
    weight = mean_model(Replicas(nn.Embedding(3, 2), 2), Network(nx.path_graph(2))).weight
    assert fused_dims(weight, fusing(weight)) == [0]


def shared_weight():
    head = nn.Linear(3, 2)
    head.weight = nn.Embedding(2, 3).weight
    return head.weight


IN_DOUBT = {
    "deep copy": lambda: copy.deepcopy(nn.Linear(3, 2)).weight,
    "bare": lambda: nn.Parameter(torch.randn(2, 3)),
    "subclass": lambda: Mine(3, 2).weight,
    "shared": shared_weight,
}


@pytest.mark.parametrize("name", IN_DOUBT)
def test_a_guess_warns_once_unless_the_group_names_the_dimension(name):
    weight = IN_DOUBT[name]()
    with pytest.warns(UserWarning, match=DOUBT):
        optimizer = fusing(weight)
    optimizer.param_groups[0]["lr"] = 0.5
    assert fused_dims(weight, optimizer) == [1]
    for dim in 0, 1, -2:
        weight = IN_DOUBT[name]()
        assert fused_dims(weight, fusing(weight, penalty_dim=dim)) == [dim % 2]


def test_a_separable_penalty_needs_no_dimension():
    optim.DSGD([IN_DOUBT["bare"]()], Network(nx.path_graph(1)), 1.0, L1(0.1))


def test_a_penalty_that_does_not_fit_the_guess_names_the_fix():
    with pytest.raises(InputError, match="penalty_dim"):
        optim.DSGD([IN_DOUBT["bare"]()], Network(nx.path_graph(1)), 1.0, GeneralizedLasso(0.1, np.eye(2)))


def test_the_dimension_may_change_between_steps():
    weight = nn.Parameter(torch.randn(2, 3, 4, 2))
    optimizer = fusing(weight, agents=2)
    optimizer.param_groups[0]["penalty_dim"] = 3
    assert fused_dims(weight, optimizer) == [3]


@pytest.mark.parametrize("dim", [0, 3, -3, -4, 1.0, "inputs"])
def test_the_dimension_must_be_one_of_an_agents_own(dim):
    with pytest.raises(InputError, match="from 1 to 2"):
        fusing(nn.Parameter(torch.randn(2, 3, 4)), agents=2, penalty_dim=dim)


def test_a_copied_optimizer_keeps_its_dimension_when_a_group_is_added():
    table = nn.Embedding(3, 2)
    table, optimizer = copy.deepcopy((table, fusing(table.weight)))
    optimizer.add_param_group({"params": [nn.Parameter(torch.zeros(2))]})
    assert fused_dims(table.weight, optimizer) == [0]
