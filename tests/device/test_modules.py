"""`Replicas`, `Gossip`, `mean_model` and `--model cnn` give the CPU's results with parameters on a device."""

import io

import networkx as nx
import numpy as np
import pytest
import torch
from torch import nn

import dtrain
from dtrain import Network, Replicas, mean_model
from dtrain.layers import layer_of
from dtrain.optim import Gossip
from dtrain.problems.kinds import cold_fit
from dtrain.problems.measurement import Request
from dtrain.runs.preparing import prepare
from dtrain.settings.config import Config
from dtrain.transport.transport import Transport
from tests import modules, stand_in
from tests.ranks import on_ranks
from tests.stand_in import waits

CPU = torch.device("cpu")
# The stand-in cannot run even the plain module: it has no recurrent kernels, sparse gradients, nested tensors or
# autocast, cannot compile a backward pass, and cannot move a parameter that a graph or TorchScript refers to.
REAL_ONLY = {"lstm", "packed-gru", "sparse-embedding", "embedding-bag", "fast-path", "autocast", "old-weight-norm"}
REAL_ONLY |= {"global-lstm", "compiled-function", "traced-with-a-hook"}
REAL_ONLY |= {name for name in modules.CASES if "scripted" in name}
real_only = pytest.mark.skipif(not stand_in.IS_REAL, reason="the stand-in lacks this")


@pytest.mark.parametrize("name", [pytest.param(n, marks=real_only) if n in REAL_ONLY else n for n in modules.CASES])
def test_each_agent_trains_as_the_plain_module(name, device):
    assert modules.check_training(name, device) == (name in modules.BATCHED)


@real_only
def test_two_calls_of_a_recurrent_layer_share_one_backward(device):
    module = nn.LSTM(4, 3).to(device, torch.float64)
    model = Replicas(module, modules.AGENTS)
    x = modules.sequences().to(device)
    (model(x)[0] * model(2 * x)[0]).sum().backward()
    (module(x[0])[0] * module(2 * x[0])[0]).sum().backward()
    for stack, parameter in zip(model.parameters(), module.parameters(), strict=True):
        torch.testing.assert_close(stack.grad[0].cpu(), parameter.grad.cpu())


def module():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.BatchNorm1d(5), nn.Linear(5, 1)).double()


def made(network, device, is_moved_later=False, **options):
    if len(network.agents) == 1:
        model = module().to(device)
    elif is_moved_later:
        model = Replicas(module(), len(network.agents)).to(device)
    else:
        model = Replicas(module().to(device), len(network.agents))
    return model, Gossip(torch.optim.AdamW(model.parameters(), 0.01, **options), network)


def rows(agents, step, device):
    generators = [torch.Generator().manual_seed(100 * step + agent) for agent in agents]
    x = torch.stack([torch.randn(6, 4, generator=each, dtype=torch.float64) for each in generators])
    return x.squeeze(0).to(device)


def take_step(model, optimizer, x):
    optimizer.zero_grad()
    (model(x) - x[..., :1]).square().sum().backward()
    if isinstance(model, Replicas):
        model.clip_grad_norm_(5.0)
    optimizer.step()


def train(model, optimizer, steps):
    device = next(model.parameters()).device
    for step in steps:
        take_step(model, optimizer, rows(optimizer.network.agents, step, device))
    return shipped(model, optimizer.network, device)


def shipped(model, network, device):
    state = mean_model(model, network).state_dict()
    assert {each.device for each in state.values()} == {device}
    return {name: each.cpu() for name, each in state.items()}


def ring():
    return Network(nx.cycle_graph(4))


@pytest.mark.parametrize("is_moved_later", [False, True])
def test_gossip_on_replicas(device, is_moved_later):
    model, optimizer = made(ring(), device, is_moved_later)
    on_cpu = made(ring(), CPU)
    torch.testing.assert_close(train(model, optimizer, range(5)), train(*on_cpu, range(5)))
    assert {each.device for each in model.state_of(1).values()} == {device}
    torch.testing.assert_close({name: each.cpu() for name, each in model.state_of(1).items()}, on_cpu[0].state_of(1))
    assert modules.is_batched(model)
    assert list(map(layer_of, model.parameters())) == list(map(layer_of, on_cpu[0].parameters()))


@pytest.mark.parametrize("name", ["mlp", "cnn", "ordinary-operations", "padding-row", "transformer"])
def test_a_batched_forward_does_not_wait(name, device):
    case = modules.CASES[name]
    model = Replicas(case.build().to(device, torch.float64), modules.AGENTS)
    x = case.inputs().to(device)
    with waits() as places:
        model(x)
    assert not places


def test_a_step_in_one_process_does_not_wait(device):
    model, optimizer = made(ring(), device)
    x = rows(range(4), 0, device)
    take_step(model, optimizer, x)
    with waits() as places:
        for _ in range(3):
            take_step(model, optimizer, x)
    assert not places


@pytest.mark.parametrize("is_saved_on_device", [True, False])
def test_a_state_dict_of_one_device_goes_on_at_another(device, is_saved_on_device):
    first, second = (device, CPU) if is_saved_on_device else (CPU, device)
    saved = made(ring(), first)
    train(*saved, range(3))
    file = io.BytesIO()
    torch.save([part.state_dict() for part in saved], file)
    file.seek(0)
    resumed = made(ring(), second)
    for part, state in zip(resumed, torch.load(file), strict=True):
        part.load_state_dict(state)
    torch.testing.assert_close(train(*resumed, range(3, 6)), train(*made(ring(), CPU), range(6)))


def on_two_ranks():
    network = Network(nx.path_graph(2))
    (agent,) = network.agents
    ends = []
    for own in CPU, stand_in.DEVICE:
        model, optimizer = made(network, own)
        with optimizer.join():
            for step in range(2 + 3 * agent):
                take_step(model, optimizer, rows([agent], step, own))
        ends.append(shipped(model, network, own))
    return ends


def test_gossip_on_two_ranks_with_unequal_numbers_of_batches(device):
    for on_cpu, on_device in on_ranks(2, on_two_ranks):
        torch.testing.assert_close(on_device, on_cpu)


def scaled(device):
    network = ring()
    model = Replicas(module().float().to(device), 4)
    optimizer = Gossip(torch.optim.SGD(model.parameters(), 0.01, momentum=0.5), network)
    scaler = torch.amp.GradScaler(device.type, init_scale=4.0)
    for step in range(4):
        optimizer.zero_grad()
        x = rows(network.agents, step, device).float()
        loss = (model(x) - x[..., :1]).square().sum()
        scaler.scale(loss * torch.inf if step == 1 else loss).backward()
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() == 2
    return shipped(model, network, device)


def test_a_scaler_skips_an_overflow(device):
    torch.testing.assert_close(scaled(device), scaled(CPU), atol=1e-4, rtol=1e-4)


@pytest.fixture
def cnn():
    generator = np.random.default_rng(0)
    np.savez("pictures.npz", x=generator.random((50, 1, 8, 8)), y=generator.integers(3, size=50))
    return {"data": "pictures.npz", "model": "cnn", "agents": 3, "batch_size": 4, "max_rounds": 6, "dtype": "float64"}


@pytest.mark.parametrize("solver", ["gossip-adamw", "dsgd", "gradient-tracking"])
def test_a_cnn_trains_on_the_device_and_its_checkpoint_loads_on_the_cpu(cnn, solver, device):
    def fit_on(name):
        config = Config.of(cnn | {"solver": solver, "l1": 1e-3, "device": name}).resolved()
        return cold_fit(prepare(config, Transport())[0])

    def measured(fit, rounds):
        for _ in range(rounds):
            fit.step(Request())
        return fit.measure(Request()).row

    fit = fit_on(str(device))
    measured(fit, 2)
    with waits() as places:
        fit.step(Request())
    assert not places
    assert {each.grad.device for each in fit.module.parameters()} == {device}
    resumed = fit_on("cpu")
    resumed.restore({name: each.cpu().clone() for name, each in fit.snapshot().items()})
    back = fit_on(str(device))
    back.restore({name: each.clone() for name, each in resumed.snapshot().items()})
    expected = measured(fit_on("cpu"), 6)
    for each in fit, resumed, back:
        assert measured(each, 3) == pytest.approx(expected, rel=1e-6)


def test_a_run_of_a_cnn_gives_the_cpus_model(cnn, device):
    x = np.load("pictures.npz")["x"]
    on_cpu, on_device = (dtrain.train(**cnn, device=name).model for name in ("cpu", str(device)))
    np.testing.assert_allclose(on_device.predict_proba(x), on_cpu.predict_proba(x), rtol=1e-6)
