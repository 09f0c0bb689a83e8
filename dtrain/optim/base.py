"""What all solvers share: the optimizer protocol, the penalties' proxes, and named state."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Self, TypedDict

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from dtrain.blocks import align, norms, select
from dtrain.errors import InputError, listing
from dtrain.inner.loop import InnerLoop
from dtrain.inner.proximal import Proximal
from dtrain.inner.schedules import Schedule, parse_schedule
from dtrain.losses.base import Loss
from dtrain.network.network import Network
from dtrain.optim.layout import Layout
from dtrain.penalties.base import Penalty
from dtrain.state import Names, Stateful


class InnerOptions(TypedDict, total=False):
    inner: str
    inner_tol: float | str | Schedule | None
    inner_cap: int


class Solver(Optimizer, Stateful):
    """A subclass writes `_round`, on a matrix `x` with a row per local agent.

    `penalty` applies to every parameter, unless its group has a "penalty" of its own. Where its prox
    has no closed form, the `inner` solver ("fista" or "cv") runs until its step is below `inner_tol`
    (a number, a named schedule or a callable), or for `inner_cap` iterations.
    """

    tolerates: ClassVar[frozenset[str]] = frozenset()
    """The faults of the network under which the method is known to converge."""
    default_inner_tol: ClassVar[str] = "exact"
    reads_gradient: ClassVar[bool] = True
    saved: ClassVar[Names] = ("rounds", "gradient_evaluations", "_solution", "_subgradient", "_inner", "_proximals")

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        penalty: Penalty | None,
        defaults: dict[str, Any] | None = None,
        *,
        inner: str = "fista",
        inner_tol: float | str | Schedule | None = None,
        inner_cap: int = 1000,
    ) -> None:
        if faults := network.faults.kinds - self.tolerates:
            able = sorted({kind.__name__ for kind in _descendants(Solver) if kind.tolerates >= network.faults.kinds})
            raise InputError(f"{type(self).__name__} has no guarantee with {listing(faults)}: use {listing(able)}")
        super().__init__(params, {"penalty": penalty, **(defaults or {})})
        self.network = network
        self._layout = Layout(self.param_groups, len(network.agents))
        x = self._layout.values()
        if len(kinds := set(network.transport.gather(f"{x.shape[1]} entries of {x.dtype}"))) > 1:
            raise InputError(f"the ranks' parameters differ: {listing(sorted(kinds))}; give all the same model")

        self.rounds = 0
        self.gradient_evaluations = 0
        self._solution, self._subgradient = x.clone(), torch.zeros_like(x)
        self._inner = InnerLoop(
            parse_schedule(self.default_inner_tol if inner_tol is None else inner_tol), inner_cap, x
        )
        self._penalised = [part for part in self._layout.parts if self.param_groups[part.group]["penalty"]]
        self._proximals = [
            Proximal(self.param_groups[part.group]["penalty"], part.penalised_view(x), inner, self._inner)
            for part in self._penalised
        ]
        self._iterates = not all(proximal.closed_form for proximal in self._proximals)
        self._awake: Tensor | None = None

    @classmethod
    def tuned(cls, loss: Loss, network: Network, penalty: Penalty | None = None, **options: Any) -> Self:
        """The solver for `loss`, with every setting that is not given derived from it and the graph."""
        build: Callable[..., Self] = cls
        return build(loss, network, penalty, **options)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One round. A closure clears the gradients, calls `backward` and returns the loss."""
        value = None
        if closure is not None:
            with torch.enable_grad():
                value = closure()
        with torch.no_grad():
            x = self._layout.values()
            self._inner.round = self.rounds = self.rounds + 1
            if self.network.faults.kinds:
                self._awake = self.network.awake(self.rounds)[0]
            new = select(self._awake, self._round(x), x)
            if self._iterates:
                self._inner.note_step(self._length(new - x), self._awake)
            self._layout.write(new)
        return value

    def solution(self) -> list[Tensor]:
        """The parameters as the last prox left them: exactly sparse and feasible, as the iterate need not be."""
        return self._layout.split(self._solution)

    def certificate(self) -> tuple[Tensor, Tensor, Tensor]:
        """The solution as a matrix, a subgradient of the penalty there, and each agent's last inner step."""
        return self._solution, self._subgradient, self._inner.error

    @property
    def inner_iterations(self) -> int:
        """Summed over the local agents and all rounds."""
        return self._inner.iterations

    @property
    def inner_capped(self) -> int:
        """How many of the local agents' inner solves ended at the cap."""
        return self._inner.capped

    def state_dict(self) -> dict[str, Any]:
        """Tensors and numbers only, so that `torch.load` opens it with `weights_only`."""
        state = {name: tensor.clone() for name, tensor in self.snapshot().items()}
        groups = [{k: v for k, v in g.items() if k not in ("params", "penalty")} for g in self.param_groups]
        return {"state": state, "param_groups": groups}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.restore(state_dict["state"])
        for group, stored in zip(self.param_groups, state_dict["param_groups"], strict=True):
            group.update(stored)

    # torch wraps the next two in a guard that imports its compiler, which takes seconds.

    def zero_grad(self, set_to_none: bool = True) -> None:
        for part in self._layout.parts:
            gradient = part.parameter.grad
            part.parameter.grad = None if set_to_none or gradient is None else gradient.zero_()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if hasattr(self, "_layout"):
            raise InputError("a solver's messages have a fixed size: pass all parameter groups when you make it")
        inspect.unwrap(Optimizer.add_param_group)(self, param_group)

    def _round(self, x: Tensor) -> Tensor:
        """The next iterate. `x` may be the parameter itself: clone it to keep it."""
        raise NotImplementedError

    def _gradient(self) -> Tensor:
        self._count_gradients(self._awake)
        return self._layout.gradients()

    def _count_gradients(self, active: Tensor | None) -> None:
        self.gradient_evaluations += len(self.network.agents) if active is None else int(active.sum())

    def _length(self, step: Tensor) -> Tensor:
        return norms(step)

    def _prox(self, v: Tensor, tau: Tensor, active: Tensor | None = None) -> Tensor:
        """`prox[tau g](v)` for a `v` that is not needed afterwards. Agents outside `active` keep their last."""
        y = v.clone()
        for part, proximal in zip(self._penalised, self._proximals, strict=True):
            view, step = part.penalised_view(y), tau
            if tau.shape[1] > 1:
                step = part.penalised_view(tau) if proximal.separable else tau[:, part.columns.start]
            view.copy_(proximal(view, align(step, view), active))
        self._subgradient = select(active, v.sub_(y).div_(tau), self._subgradient)
        self._solution = select(active, y, self._solution)
        return self._solution


def _descendants(kind: type[Solver]) -> list[type[Solver]]:
    children = kind.__subclasses__()
    return [each for child in children for each in _descendants(child)] if children else [kind]


def positive(name: str, value: float, below: float = torch.inf) -> float:
    if not 0 < value < below:
        raise InputError(f"{name} must be positive{f' and below {below:g}' if below < torch.inf else ''}, not {value}")
    return value


def usable(smoothness: Tensor, network: Network) -> Tensor:
    """Smoothness constants to divide by: an agent whose loss is flat takes the others' mean."""
    return smoothness.where(smoothness > 0, float(network.mean(smoothness)) or 1.0)


def default_rho(smoothness: Tensor, network: Network) -> float:
    """ADMM's best `rho` is near `sqrt(mu L / (lambda_2 lambda_max))`; this takes `L / mu` to be 400."""
    return float(network.mean(smoothness)) / 20 / network.connectivity
