"""Curvature ADMM's subproblem, `min f(x) + g(x) + x'Px / 2 - c'x`, by one safeguarded proximal Newton step."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dtrain.algebra.blocks import dots, select
from dtrain.losses.base import Loss
from dtrain.optim.curvature.hessians import Hessian

# The true curvature may be this multiple of the model's. A step still descends as long as the multiple is below 2.
_CURVATURE_ALLOWANCE = 1.8
# The most solves for one step. Each failed one raises the model's curvature.
_MAX_ATTEMPTS = 40
# The relative error of a value or a gradient, in machine epsilons.
_ROUNDING_FLOOR = 64


class _Point(NamedTuple):
    x: Tensor
    value: Tensor
    gradient: Tensor


class NewtonStep:
    """A safeguarded proximal Newton step at each local agent.

    If an agent's loss curves more along its step than `hessian` allows, the agent adds curvature to `hessian` and
    solves again.
    """

    _has_passed_at_once = False
    """Whether the last step needed no safeguard."""

    def __init__(self, loss: Loss, hessian: Hessian) -> None:
        self._loss = loss
        self._hessian = hessian
        empty = loss.weight.new_empty(0)
        self._last = _Point(empty, empty, empty)  # The last point at which the loss was evaluated.
        self.evaluations = 0
        """The number of gradient evaluations in the last step, summed over the local agents."""

    def take(self, P: Tensor, changed: Tensor | None = None) -> None:
        """Use a new `P`. `changed` marks the agents at which it or the Hessian has changed, and None means all."""
        self._P = P
        self._hessian.take(P, changed)

    def gradient(self, x: Tensor) -> Tensor:
        if not torch.equal(x, self._last.x):
            self._last = self._evaluate(x.clone())
        return self._last.gradient

    def step(
        self, x: Tensor, pull: Tensor, subgradient: Tensor, awake: Tensor | None, announce: Callable[[Tensor], None]
    ) -> tuple[Tensor, Tensor]:
        """Return the next `x` and the penalty's subgradient there. `pull` is `Px - c`, the links' gradient.

        If the last step has passed the safeguard at once, `announce` gets this one's `x` before it is checked.
        """
        smooth_gradient = self.gradient(x) + pull
        new_x = x
        active = awake
        self.evaluations = 0
        for attempt in range(_MAX_ATTEMPTS):
            found = self._hessian.quadratic.solve(x, smooth_gradient, active)
            new_x = select(active, found[0], new_x)
            subgradient = select(active, found[1], subgradient)
            if self._has_passed_at_once and not attempt:
                announce(new_x)
            self._has_passed_at_once = not attempt
            trial = self._evaluate(new_x)
            self.evaluations += len(x) if active is None else int(active.sum())
            if self._loss.is_quadratic:
                break
            steep = self._is_steep(self._last, trial)
            if not steep.any():
                break
            self._hessian.stiffen(new_x - x, trial.gradient - self._last.gradient, steep)
            active = steep
            self.take(self._P, steep)
        self._last = trial
        return new_x, subgradient

    def _is_steep(self, start: _Point, trial: _Point) -> Tensor:
        """For each agent, whether the loss curves more than the model allows, judged by its gradients or its values."""
        step = trial.x - start.x
        noise = _ROUNDING_FLOOR * torch.finfo(self._loss.weight.dtype).eps
        loss_curvature, total_curvature = self._hessian.curvatures(step)
        secant = dots(step, trial.gradient - start.gradient) - noise * dots(step.abs(), trial.gradient.abs())
        above_tangent = trial.value - start.value - dots(step, start.gradient) - noise * start.value.abs()
        # A convex loss cannot rise above its tangent by more than the secant, so any excess is rounding noise.
        observed = torch.maximum(secant, 2 * above_tangent.minimum(secant))
        allowed = _CURVATURE_ALLOWANCE * loss_curvature + (1 - _CURVATURE_ALLOWANCE / 2) * total_curvature
        return (observed > allowed).cpu()

    def _evaluate(self, x: Tensor) -> _Point:
        value, gradient = self._loss.value_and_gradient(self._loss.shaped(x))
        return _Point(x, value.double(), gradient.flatten(1).double())
