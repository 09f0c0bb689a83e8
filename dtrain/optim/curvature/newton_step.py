"""Curvature ADMM's subproblem, `min f(x) + g(x) + x'Px / 2 - c'x`, by one safeguarded proximal Newton step."""

from typing import NamedTuple

import torch
from torch import Tensor

from dtrain.blocks import dots, select
from dtrain.losses.base import Loss
from dtrain.optim.curvature.hessians import Hessian

_SLACK = 1.8  # a step still descends where the true curvature is below twice the model's
_ATTEMPTS = 40  # each makes the model stiffer


class _Point(NamedTuple):
    x: Tensor
    value: Tensor
    gradient: Tensor


class NewtonStep:
    """An agent whose loss curves more along its step than `hessian` allows stiffens that and solves again."""

    def __init__(self, loss: Loss, hessian: Hessian) -> None:
        self._loss, self._hessian = loss, hessian
        self._last = _Point(*[torch.empty(0)] * 3)
        self.evaluations = 0
        """Of the gradient in the last step, over the local agents."""

    def take(self, P: Tensor, changed: Tensor | None = None) -> None:
        self._P = P
        self._hessian.take(P, changed)

    def gradient(self, x: Tensor) -> Tensor:
        if not torch.equal(x, self._last.x):
            self._last = self._evaluate(x.clone())
        return self._last.gradient

    def step(self, x: Tensor, pull: Tensor, subgradient: Tensor, awake: Tensor | None) -> tuple[Tensor, Tensor]:
        """The next `x` and subgradient of the penalty. `pull` is `Px - c`."""
        slope, new, active, self.evaluations = self.gradient(x) + pull, x, awake, 0
        for _ in range(_ATTEMPTS):
            found = self._hessian.quadratic.solve(x, slope, active)
            new, subgradient = select(active, found[0], new), select(active, found[1], subgradient)
            there = self._evaluate(new)
            self.evaluations += len(x) if active is None else int(active.sum())
            if self._loss.is_quadratic or not (steep := self._is_steep(self._last, there)).any():
                break
            self._hessian.stiffen(new - x, there.gradient - self._last.gradient, steep)
            self.take(self._P, active := steep)
        self._last = there
        return new, subgradient

    def _is_steep(self, here: _Point, there: _Point) -> Tensor:
        """Whether the loss curves more than the model allows, by its gradients or by its values."""
        step, noise = there.x - here.x, 64 * torch.finfo(self._loss.weight.dtype).eps
        own, whole = self._hessian.curvatures(step)
        secant = dots(step, there.gradient - here.gradient) - noise * dots(step.abs(), there.gradient.abs())
        rise = there.value - here.value - dots(step, here.gradient) - noise * here.value.abs()
        # By convexity, a rise beyond the secant is noise.
        return torch.maximum(secant, 2 * rise.minimum(secant)) > _SLACK * own + (1 - _SLACK / 2) * whole

    def _evaluate(self, x: Tensor) -> _Point:
        value, gradient = self._loss.value_and_gradient(self._loss.shaped(x))
        return _Point(x, value.double(), gradient.flatten(1).double())
