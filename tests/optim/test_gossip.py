"""`Gossip` against its own optimizer, against a loop written out, and between real processes."""

import copy
import io
import pickle
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn

from dtrain import InputError, Network, Replicas, load, optim
from tests.ranks import command, on_ranks

OPTIMIZERS = {
    "SGD": partial(torch.optim.SGD, lr=0.05, momentum=0.9, nesterov=True),
    "AdamW": partial(torch.optim.AdamW, lr=0.05),
    "RMSprop": partial(torch.optim.RMSprop, lr=0.01, centered=True),
    "Adafactor": partial(torch.optim.Adafactor, lr=0.05),
}
GRAPHS = {"ring": lambda: Network(nx.cycle_graph(4)), "one-peer": lambda: Network.one_peer(4)}


def module(dtype=torch.float64):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1)).to(dtype)


def batch(agent, step):
    x = torch.randn(8, 3, generator=torch.Generator().manual_seed(100 * step + agent), dtype=torch.float64) + agent
    return x, x.sin().sum(1, keepdim=True)


def loss_of(model, agents, step):
    x, y = (torch.stack(each) for each in zip(*(batch(agent, step) for agent in agents), strict=True))
    x = x.to(next(model.parameters()).dtype)
    return (model(x) - y.to(x)).square().mean((1, 2)).sum()


def train(model, optimizer, agents, steps):
    for step in steps:
        optimizer.zero_grad()
        loss_of(model, agents, step).backward()
        optimizer.step()
    return flat(model, len(agents))


def flat(model, agents=1):
    return torch.cat([each.detach().reshape(agents, -1) for each in model.parameters()], 1)


def alone():
    return Network(nx.path_graph(1))


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("way", ["plain", "closure", "scaler"])
def test_one_agent_equals_its_optimizer_bit_for_bit(name, way):
    ends = []
    for wrap in (lambda own: own), (lambda own: optim.Gossip(own, alone())):
        model = module(torch.float32)
        optimizer = wrap(OPTIMIZERS[name](model.parameters()))
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 12)
        scaler = torch.amp.GradScaler("cpu", enabled=way == "scaler")
        for step in range(12):

            def closure(model=model, optimizer=optimizer, scaler=scaler, step=step):
                optimizer.zero_grad()
                loss = loss_of(model, [0], step) * (torch.inf if way == "scaler" and step == 3 else 1)
                scaler.scale(loss).backward()
                return loss

            if way == "closure":
                assert optimizer.step(closure) > 0
            else:
                closure()
                scaler.step(optimizer)
                scaler.update()
            scheduler.step()
        ends.append(flat(model))
    assert ends[0].isfinite().all() and torch.equal(*ends)


def written_out(name, graph, every, share_state, steps=9):
    models = [module() for _ in range(4)]
    optimizers = [OPTIMIZERS[name](model.parameters()) for model in models]
    for step in range(steps):
        for agent in range(4):
            train(models[agent], optimizers[agent], [agent], [step])
        if (step + 1) % every:
            continue
        shifts = [0, 1, -1] if graph == "ring" else [0, 2 ** (step // every % 2)]
        for copies in zip(*(model.parameters() for model in models), strict=True):
            states = [optimizer.state[own] for optimizer, own in zip(optimizers, copies, strict=True)]
            moments = [[state[key] for state in states] for key in states[0] if key != "step" and share_state]
            for tensors in [[own.data for own in copies], *moments]:
                means = [sum(tensors[(agent + shift) % 4] for shift in shifts) / len(shifts) for agent in range(4)]
                for tensor, mean in zip(tensors, means, strict=True):
                    tensor.copy_(mean)
    return torch.cat([*map(flat, models)])


def gossiped(name, graph, every, share_state, steps=9):
    network = GRAPHS[graph]()
    model = module() if len(network.agents) == 1 else Replicas(module(), len(network.agents))
    optimizer = optim.Gossip(OPTIMIZERS[name](model.parameters()), network, every, share_state)
    return train(model, optimizer, network.agents, range(steps))


CASES = [
    ("AdamW", "ring", 1, True),
    ("AdamW", "one-peer", 2, True),
    ("SGD", "ring", 4, False),
    ("RMSprop", "ring", 1, True),
]


def all_gossiped(cases):
    return [gossiped(*case) for case in cases]


@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_ranks_and_replicas_agree_with_the_method_written_out(ranks):
    cases = [*CASES, ("Adafactor", "ring", 1, True)] if ranks == 4 else CASES
    found = on_ranks(ranks, all_gossiped, cases) if ranks > 1 else [all_gossiped(cases)]
    for case, *blocks in zip(cases, *found, strict=True):
        torch.testing.assert_close(torch.cat(blocks), written_out(*case), rtol=0, atol=1e-12)


class Lion(torch.optim.Optimizer):
    """With `is_normalised`, the step of a whole tensor has one length."""

    def __init__(self, params, is_normalised=False):
        super().__init__(params, {"lr": 0.0, "is_normalised": is_normalised})

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            for each in group["params"]:
                each -= group["lr"] * (each.grad / each.grad.norm() if group["is_normalised"] else each.grad.sign())


def with_a_second_group(parameters):
    first, *others = parameters
    return Lion([{"params": [first]}, {"params": others, "is_normalised": True}])


class ClippingSGD(torch.optim.SGD):
    def step(self):
        nn.utils.clip_grad_norm_(self.param_groups[0]["params"], 100)
        super().step()


class Lookahead(torch.optim.Optimizer):
    def __init__(self, params):
        self.inner = torch.optim.SGD(params)
        super().__init__(self.inner.param_groups, {})

    def step(self):
        pytest.fail("the user's own model must not be stepped")


ELEMENTWISE = ["SGD", "Adam", "AdamW", "NAdam", "RAdam", "Adamax", "Adagrad", "Adadelta", "RMSprop", "Rprop", "ASGD"]


@pytest.mark.parametrize(
    "kind", [*(getattr(torch.optim, name) for name in ELEMENTWISE), Lion, partial(torch.optim.AdamW, fused=True)]
)
def test_replicas_take_an_elementwise_optimizer_and_leave_it_untouched(kind):
    model = Replicas(module(), 4)
    inner = kind(model.parameters())
    before = copy.deepcopy(inner.state_dict())
    optimizer = optim.Gossip(inner, GRAPHS["ring"]())
    torch.testing.assert_close(inner.state_dict()["state"], before["state"])
    assert train(model, optimizer, range(4), range(3)).isfinite().all()
    assert optim.Gossip(inner, GRAPHS["ring"]()).state is inner.state  # also once it has a state


@pytest.mark.parametrize(
    "kind",
    [
        torch.optim.Adafactor,
        torch.optim.LBFGS,
        partial(Lion, is_normalised=True),
        with_a_second_group,
        ClippingSGD,
        Lookahead,
    ],
)
def test_replicas_refuse_any_other(kind):
    with pytest.raises(InputError, match="entry by entry"):
        optim.Gossip(kind(Replicas(module(), 4).parameters()), GRAPHS["ring"]())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda own: optim.Gossip(module().parameters(), alone()), "wraps one of torch's"),
        (lambda own: optim.Gossip(optim.Gossip(own, alone()), alone()), "wraps one of torch's"),
        (lambda own: optim.Gossip(own, alone(), every=0), "whole number"),
        (lambda own: optim.Gossip(own, Network(nx.path_graph(2), awake=0.5)), "no guarantee"),
        (lambda own: optim.Gossip(own, Network(nx.path_graph(2))), "wrap a module in dtrain.Replicas"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(InputError, match=message):
        build(torch.optim.AdamW(module().parameters()))


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def broken_and_unbroken():
    network = Network.one_peer(4)

    def fresh():
        model = module() if len(network.agents) == 1 else Replicas(module(), len(network.agents))
        return model, optim.Gossip(OPTIMIZERS["AdamW"](model.parameters()), network, every=3)

    model, optimizer = fresh()
    train(model, optimizer, network.agents, range(5))
    states = through_a_file([model.state_dict(), optimizer.state_dict()])
    copied = pickle.loads(pickle.dumps((model, optimizer)))
    resumed = fresh()
    for each, state in zip(resumed, states, strict=True):
        each.load_state_dict(state)
    return [train(*pair, network.agents, range(5, 14)) for pair in ((model, optimizer), resumed, copied)]


@pytest.mark.parametrize("ranks", [1, 4])
def test_a_resumed_run_equals_an_unbroken_one(ranks):
    for unbroken, *others in on_ranks(ranks, broken_and_unbroken):
        assert all(torch.equal(unbroken, other) for other in others)


def test_its_state_and_that_of_its_optimizer_load_into_each_other():
    model = module()
    optimizer = optim.Gossip(OPTIMIZERS["AdamW"](model.parameters()), alone())
    train(model, optimizer, [0], range(2))
    bare = OPTIMIZERS["AdamW"](model.parameters())
    bare.load_state_dict(optimizer.state_dict())
    train(model, bare, [0], range(2))
    optimizer.load_state_dict(bare.state_dict())
    assert optimizer.state[model[0].weight]["step"] == 4


def with_late_moments():
    """Rank 1 overflows in its first steps, and a layer is frozen at first."""
    network = Network(nx.path_graph(2))
    (agent,) = network.agents
    model = module(torch.float32)
    model[0].requires_grad_(False)
    optimizer = optim.Gossip(OPTIMIZERS["AdamW"](model.parameters()), network)
    scaler = torch.amp.GradScaler("cpu")
    for step in range(9):
        model[0].requires_grad_(step > 5)
        optimizer.zero_grad()
        scaler.scale(loss_of(model, [agent], step) * (torch.inf if agent and step < 3 else 1)).backward()
        scaler.step(optimizer)
        scaler.update()
    return [flat(model), *(optimizer.state[each]["exp_avg_sq"] for each in model.parameters())]


def test_moments_that_come_late_are_shared_once_all_have_them():
    first, second = on_ranks(2, with_late_moments)
    torch.testing.assert_close(first, second)
    assert first[0].isfinite().all()


def disagreeing():
    network = Network(nx.path_graph(2))
    (agent,) = network.agents
    with pytest.raises(InputError, match="disagree on every"):
        optim.Gossip(torch.optim.AdamW(module().parameters()), network, every=1 + agent)
    with pytest.raises(InputError, match="disagree on the model"):
        optim.Gossip(torch.optim.AdamW(nn.Linear(*[(2, 3), (3, 2)][agent], bias=False).parameters()), network)
    twins = nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))
    twins[agent].requires_grad_(False)
    with pytest.raises(InputError, match="disagree on the model"):
        optim.Gossip(torch.optim.AdamW(twins.parameters()), network)
    model = module()
    optimizer = optim.Gossip(torch.optim.AdamW(model.parameters()), network)
    states = []
    for step in range(6):
        train(model, optimizer, [agent], [step])
        states.append(copy.deepcopy(optimizer.state_dict()))
    optimizer.load_state_dict(states[-1 - agent])
    with pytest.raises(InputError, match="steps so far: rank 0 has 7 and rank 1 has 6"):
        train(model, optimizer, [agent], [0])


def resuming_apart_between_two_averagings():
    network = Network(nx.path_graph(2))
    (agent,) = network.agents
    model = module()
    optimizer = optim.Gossip(torch.optim.AdamW(model.parameters()), network, every=3)
    train(model, optimizer, [agent], range(4 + agent))
    copied = pickle.loads(pickle.dumps((model, optimizer)))
    optimizer.load_state_dict(optimizer.state_dict())
    for resumed in (model, optimizer), copied:
        with pytest.raises(InputError, match="resumed from: rank 0 has 4 and rank 1 has 5"):
            train(*resumed, [agent], range(4 + agent, 6))


def test_ranks_that_resume_from_different_steps_are_refused_between_averagings_too():
    on_ranks(2, resuming_apart_between_two_averagings)


def with_sparse_and_cleared_moments():
    network = Network(nx.path_graph(2))
    torch.manual_seed(0)
    model = nn.ModuleList([nn.Embedding(5, 2, sparse=True), nn.Linear(2, 1)])
    optimizer = optim.Gossip(torch.optim.SGD(model.parameters(), 0.1, momentum=0.9), network)
    for step in range(3):
        optimizer.zero_grad()
        vectors = model[0](torch.tensor([*network.agents]))
        if step == 2:
            moments = [optimizer.state[layer.weight]["momentum_buffer"].to_dense() for layer in model]
            optimizer.state.clear()
        (vectors if step == 2 else model[1](vectors)).sum().backward()
        optimizer.step()
    return flat(model), *moments


def test_sparse_moments_stay_local_and_cleared_ones_do_no_harm():
    parameters, sparse_moments, dense_moments = zip(*on_ranks(2, with_sparse_and_cleared_moments), strict=True)
    torch.testing.assert_close(*parameters)
    torch.testing.assert_close(*dense_moments)
    assert not torch.allclose(*sparse_moments)


def with_a_backbone_that_the_agents_share():
    network = Network(nx.path_graph(3))
    head = Replicas(module(), len(network.agents))
    backbone = nn.Linear(4, 5).requires_grad_(False)
    optim.Gossip(torch.optim.AdamW([*backbone.parameters(), *head.parameters()]), network)
    backbone.bias += network.agents[0]
    with pytest.raises(InputError, match=r"different frozen weights \(the optimizer's parameter 1\)"):
        optim.Gossip(torch.optim.AdamW([*backbone.parameters(), *head.parameters()]), network)


def test_frozen_weights_outside_replicas_are_compared_too():
    on_ranks(2, with_a_backbone_that_the_agents_share)


def test_ranks_that_disagree_are_told():
    on_ranks(2, disagreeing)


@pytest.mark.parametrize("kind", ["Gossip", "DSGD", "NIDS"])
def test_a_compiled_step_falls_back_to_eager(kind):
    ends = []
    for wrap in (lambda step: step), partial(torch.compile, backend="eager"):
        model = Replicas(module(), 4)
        network = GRAPHS["ring"]()
        if kind == "Gossip":
            optimizer = optim.Gossip(OPTIMIZERS["AdamW"](model.parameters()), network)
        else:
            optimizer = getattr(optim, kind)(model.parameters(), network, 0.01)
        step = wrap(optimizer.step)
        for number in range(4):
            optimizer.zero_grad()
            loss_of(model, range(4), number).backward()
            step()
        ends.append(flat(model))
    assert torch.equal(*ends)


@pytest.mark.slow
def test_the_command_line_learns_with_it_and_resumes(train, dtrain):
    x, y = load_digits(return_X_y=True)
    np.savez("digits.npz", X=x.reshape(-1, 8, 8) / 16, y=y)
    flags = "--data digits.npz --test digits.npz --model cnn --solver gossip-adamw --agents 4 --topology one-peer"
    flags += " --max-rounds 150 --checkpoint-every 75 --l1 1e-3"
    unbroken = train(flags)
    assert unbroken.result["test"]["accuracy"] > 0.9 and unbroken.result["config"]["lr"] == 0.005
    next(Path("run/checkpoints").glob("round-00000150.*")).unlink()
    resumed = train(f"{flags} --resume")
    assert all(np.array_equal(array, resumed.model[name]) for name, array in unbroken.model.items())
    assert any(np.any(array == 0) for array in unbroken.model.values())  # the l1 penalty has acted
    on_ranks(2, command, f"train {flags} --out ranks")
    assert load("ranks").result["test"]["accuracy"] == pytest.approx(unbroken.result["test"]["accuracy"], abs=0.02)
    assert "no solver of --model cnn" in dtrain(f"train {flags} --topology ring --awake 0.5").err
    assert "is an experiment" in dtrain(f"train {flags} --topology ring --link-failure 0.3 --max-rounds 2").err
    assert "add --model cnn" in dtrain("train --solver gossip-adamw").err
