"""The rows of `gpu.py` that time `Replicas` against a loop. That file states the method."""

import copy
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from benchmarks.measuring import Row, interleaved, seconds, speed_up
from dtrain import Replicas

_AGENTS = 16
_ROWS = 32
_CLASSES = 10
_STEPS = 10
_TURNS = 7


def against_a_loop(device: torch.device) -> Iterator[Row]:
    torch.manual_seed(0)
    for name, module, shape in ("MLP", _mlp(), (64,)), ("CNN", _cnn(), (1, 16, 16)):
        timers = _timers(module.to(device), torch.randn(_AGENTS, _ROWS, *shape, device=device))
        interleaved(timers, 1)  # The first steps choose kernels and allocate memory.
        times = interleaved(timers, _TURNS)
        yield speed_up(f"`Replicas` of {_AGENTS} small {name}s against a loop over them", times["batch"], times["loop"])


def _timers(module: nn.Module, x: Tensor) -> dict[str, Callable[[], float]]:
    y = torch.randint(_CLASSES, (_AGENTS, _ROWS), device=x.device)
    replicas = Replicas(module, _AGENTS)
    modules = nn.ModuleList(copy.deepcopy(module) for _ in range(_AGENTS))

    def loop(x: Tensor) -> Tensor:
        return torch.stack([each(own) for each, own in zip(modules, x, strict=True)])

    def steps(forward: Callable[[Tensor], Tensor], optimizer: torch.optim.Optimizer) -> None:
        for _ in range(_STEPS):
            optimizer.zero_grad()
            cross_entropy(forward(x).flatten(0, 1), y.flatten()).backward()
            optimizer.step()
        torch.get_device_module(x.device).synchronize(x.device)

    def timer(forward: Callable[[Tensor], Tensor], model: nn.Module) -> Callable[[], float]:
        work = partial(steps, forward, torch.optim.AdamW(model.parameters()))
        return lambda: seconds(work) / _STEPS

    return {"batch": timer(replicas, replicas), "loop": timer(loop, modules)}


def _mlp() -> nn.Module:
    return nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, _CLASSES))


def _cnn() -> nn.Module:
    first = nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)
    second = nn.Conv2d(8, 16, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)
    return nn.Sequential(*first, *second, nn.Flatten(), nn.Linear(16 * 4 * 4, _CLASSES))
