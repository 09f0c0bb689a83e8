"""Decentralized proximal SGD."""

from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from dtrain.blocks import norms
from dtrain.errors import InputError
from dtrain.network.faults import CHANGE
from dtrain.network.network import Network
from dtrain.optim.families.first_order import FirstOrder
from dtrain.optim.interface.layout import Part
from dtrain.state import Names


class DSGD(FirstOrder):
    """Step, then average with the neighbours by Metropolis weights `W`:

        m = momentum m + grad f(x);      x = prox[tau g / (1 - momentum)](W (x - tau m))

    With a constant step it stops short of the optimum, by more the more the agents' data differ.
    All agents must take the same step, or they weigh their data unequally. `momentum`, `dampening` and
    `nesterov` are those of `torch.optim.SGD`. It works in the parameters themselves, and holds no copy of them.
    """

    tolerates = frozenset({CHANGE})
    honours = FirstOrder.honours | {"momentum", "dampening", "nesterov"}
    has_common_step = True
    saved: ClassVar[Names] = ("_velocity",)

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._velocity = self._layout.zeros()

    def solution(self) -> list[Tensor]:
        return [part.parameter.detach().clone() for part in self._layout.parts]

    def certificate(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._layout.values().clone(), self._subgradient, self._inner.error

    def _first_solution(self) -> tuple[Tensor, Tensor]:
        return self._layout.zeros(), self._layout.zeros()

    def _check_options(self) -> None:
        super()._check_options()
        for group in self.param_groups:
            if not 0 <= group["momentum"] < 1:
                raise InputError(f"momentum must be in [0, 1), not {group['momentum']}")

    def _advance(self) -> None:
        self._compare_steps()
        before, shared = self._layout.values().clone() if self._iterates else None, []
        for part, gradient in zip(self._layout.parts, self._gradients(), strict=True):
            if part.parameter.requires_grad:
                direction, *others = self._direction(part, gradient)
                if direction is not None and isinstance(step := self._step_of(part), float):
                    part.parameter.add_(direction, alpha=-step)
                elif direction is not None:
                    part.parameter.sub_((step * self._layout.rows(direction)).view_as(direction))
                shared += [part.parameter, *others]
        self._layout.in_slabs(shared, partial(self.network.average, round=self.rounds))  # type: ignore[arg-type]
        self._penalise()
        if before is not None:
            self._inner.note_step(norms(self._layout.values() - before), None)

    def _direction(self, part: Part, gradient: Tensor | None) -> list[Tensor | None]:
        """Where to step, and after it any state that is averaged too."""
        group = self.param_groups[part.group]
        if gradient is None or not group["momentum"]:
            return [gradient]
        velocity, dampening = self._own("_velocity", part), group.get("dampening", 0)
        share = 1 - dampening if dampening and velocity.any() else 1  # as in torch, the first gradient counts in full
        velocity.mul_(group["momentum"]).add_(gradient, alpha=share)
        return [gradient.add(velocity, alpha=group["momentum"]) if group.get("nesterov") else velocity]

    def _step_of(self, part: Part) -> Any:
        """A number where that will do, and else a row for each agent."""
        if self._scaling is not None:
            return self._tau[:, part.columns]
        factor, rate = self._factors[part.group], self.param_groups[part.group]["lr"]
        return rate if isinstance(rate, float) and self._is_even else factor * self._lr.unsqueeze(1)

    def _penalise(self) -> None:
        for part, proximal in zip(self._penalised, self._proximals, strict=True):
            group, v = self.param_groups[part.group], self._layout.join([part.parameter])
            # Momentum lengthens the loss's step, and the penalty's must keep up or the optimum moves.
            gain = (1 - group.get("dampening", 0)) / (1 - group["momentum"]) if group["momentum"] else 1
            step, y = gain * self._step_of(part) * torch.ones_like(self._lr).unsqueeze(1), v.clone()
            self._prox_of(part, proximal, y, step)
            self._own("_subgradient", part).copy_(((v - y) / step).view_as(part.parameter))
            part.parameter.copy_(y.view_as(part.parameter))

    def _own(self, name: str, part: Part) -> Tensor:
        """A parameter's part of some state, in its shape. The state gets its memory when it is first needed."""
        setattr(self, name, state := getattr(self, name).contiguous())
        return state[:, part.columns].view(part.parameter.shape)  # type: ignore[no-any-return]

    @classmethod
    def _step_bound(cls, smoothness: Tensor, network: Network, options: dict[str, Any]) -> Tensor:
        return ((1 - float(options.get("momentum", 0))) / network.max(smoothness)).expand_as(smoothness)
