"""Solvers that take one gradient and a step size."""

import warnings
from collections.abc import Callable
from typing import Any, Self, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from dtrain.errors import InputError
from dtrain.losses.base import Loss
from dtrain.network.network import Network
from dtrain.optim.base import InnerOptions, Solver, usable
from dtrain.penalties.base import Penalty


class FirstOrder(Solver):
    """`lr` is one step for all agents or a tensor with one per local agent.

    Parameter groups and schedulers may multiply it, by the same factor at every agent. So may
    `scaling`, entry by entry, where the penalty is separable. The step is thus `tau = lr * factor`.
    """

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float | Tensor,
        penalty: Penalty | None = None,
        *,
        scaling: Tensor | None = None,
        **options: Unpack[InnerOptions],
    ) -> None:
        super().__init__(params, network, penalty, {"lr": lr}, **options)
        self._lr = self._per_agent(lr).clone()
        if not (self._lr.isfinite() & (self._lr > 0)).all():
            raise InputError(f"lr must be positive and finite, not {lr}")
        if scaling is not None and not all(proximal.separable for proximal in self._proximals):
            raise InputError("scaling needs a penalty that works entry by entry, such as l1, l2 or a box")
        for group in self.param_groups:
            # A scheduler changes a tensor in place, so groups must not share one.
            if not isinstance(group["lr"], float):
                group["lr"] = torch.as_tensor(group["lr"], dtype=torch.float64).clone()
        self._scaling = scaling
        self._rates: list[Any] = []

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        rates = [lr.tolist() if isinstance(lr := group["lr"], Tensor) else lr for group in self.param_groups]
        if rates != self._rates:
            self._rates = rates
            self._set_steps()
        return super().step(closure)

    @classmethod
    def tuned(
        cls,
        loss: Loss,
        network: Network,
        penalty: Penalty | None = None,
        *,
        step: float | None = None,
        common_step: bool = False,
        smoothness: Tensor | None = None,
        **options: Any,
    ) -> Self:
        """`step` is a multiple of each agent's `1 / L`, or with `common_step` of the smallest of these."""
        constants = usable(loss.smoothness() if smoothness is None else smoothness, network)
        if common_step:
            constants = network.max(constants).expand_as(constants)
        options = cls._derive(constants, network, options)
        bound = cls._step_bound(constants, network, options)
        limit = -float(network.max(-bound * constants))
        if step is not None and step >= limit:
            warnings.warn(
                f"a step of {step:g}/L is beyond {cls.__name__}'s bound of {limit:.3g}/L here: it may diverge",
                stacklevel=2,
            )
        lr = 0.95 * bound if step is None else step / constants
        return cls(loss.parameters(), network, lr, penalty, **options)

    @classmethod
    def _derive(cls, smoothness: Tensor, network: Network, options: dict[str, Any]) -> dict[str, Any]:
        """`options` with the defaults that depend on the loss."""
        return options

    @classmethod
    def _step_bound(cls, smoothness: Tensor, network: Network, options: dict[str, Any]) -> Tensor:
        """For each agent, the step below which the method converges."""
        return 2 / smoothness

    def _set_steps(self) -> None:
        factors = [self._per_agent(rate) / self._lr for rate in self._rates]
        if not all(torch.allclose(factor, factor[0]) for factor in factors):
            raise InputError("a group's lr must be the solver's lr times one factor for all agents")
        factor = factors[0][:1]
        if len(factors) > 1:
            widths = [(part.group, part.columns.stop - part.columns.start) for part in self._layout.parts]
            factor = torch.cat([factors[group][:1].expand(width) for group, width in widths])
        if self._scaling is not None:
            factor = factor * self._scaling.flatten()
        self._tau = torch.outer(self._lr, factor)
        self._unscale = None if (factor == 1).all() else (1 / factor).where(factor > 0, 0)

    def _dual(self, values: Tensor) -> Tensor:
        """A dual step, shrunk in place by the factor with which the primal step has grown."""
        return values if self._unscale is None else values.mul_(self._unscale)

    def _per_agent(self, lr: Any) -> Tensor:
        steps = torch.as_tensor(lr, dtype=torch.float64).to(self._solution).flatten()
        if len(steps) not in (1, len(self._solution)):
            raise InputError(f"lr has {len(steps)} values, but this process holds {len(self._solution)} agents")
        return steps.expand(len(self._solution))
