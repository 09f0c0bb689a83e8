"""Curvature ADMM's subproblem, `min f(x) + g(x) + x'Px / 2 - c'x`, by one safeguarded proximal Newton step."""

from typing import NamedTuple

import torch
from torch import Tensor

from dtrain.blocks import dots, select, times
from dtrain.inner.loop import InnerLoop
from dtrain.inner.quadratic import PenalisedQuadratic
from dtrain.losses.base import Loss, penalised_rows
from dtrain.network.network import Network
from dtrain.penalties.base import Penalty
from dtrain.state import Stateful

_DEPENDENT = 1e-13  # an eigenvalue of the scaled Gram matrix below this is rounding noise
_KINK = 2.0  # a kink's firmness over the data's. Without it, a group LASSO that outweighs the loss crawls
_SLACK = 1.8  # a step still descends where the true curvature is below twice the model's
_ATTEMPTS = 40  # each may make the model four times as stiff


class _Point(NamedTuple):
    x: Tensor
    value: Tensor
    gradient: Tensor


class NewtonStep(Stateful):
    """It works in float64 on flat vectors, whatever the loss's dtype and shape.

    `H` stands in for each agent's Hessian between renewals. An agent whose loss turns out to curve more
    along its step than `H` allows adds that curvature to `H` and solves again, so every step descends.
    """

    saved = ("H", "_quadratic")

    def __init__(self, loss: Loss, network: Network, penalty: Penalty | None, loop: InnerLoop) -> None:
        self._loss, start = loss, loss.weight.detach()
        self._quadratic = PenalisedQuadratic(penalty, start[:, : penalised_rows(loss.weight)].double(), loop)
        self._eps, self._last = torch.finfo(start.dtype).eps, _Point(*[start.new_empty(0)] * 3)
        self.H = loss.hessians(start, caution=1.0).double()
        self.mean = network.mean(self.H)
        """The first `H`, over all agents of the graph."""
        self.scale = self.mean.diagonal().where(self.mean.diagonal() > 0, 1)
        """Its diagonal."""
        # Along dependent columns the loss is flat, and rounding in the gradient would move x without bound.
        roots = self.scale.sqrt()
        values, vectors = torch.linalg.eigh(self.mean / roots / roots.unsqueeze(1))
        flat = vectors[:, values < _DEPENDENT * values[-1].clamp(min=1)] * roots.unsqueeze(1)
        self.ridge = self._eps**0.4 * flat @ flat.T
        self.evaluations = 0
        """Of the gradient in the last step, over the local agents."""

    @property
    def metric(self) -> Tensor:
        return self._quadratic.metric

    def renew(self, x: Tensor, caution: float) -> None:
        self.H = self._loss.hessians(self._as_weight(x), max(caution, self._loss.least_caution)).double()

    def ridge_at(self, x: Tensor) -> Tensor:
        """`ridge` with the penalty's curvature at the last solution `x`."""
        return self._quadratic.curvature(x, _KINK * self.scale.expand_as(x)).add_(self.ridge)

    def take(self, P: Tensor, changed: Tensor | None = None) -> None:
        """Take a new `P` or `H`, which differ from the last at the `changed` agents, or at all."""
        self._P, self._Q = P, (P + self.H).add_(self.ridge)
        self._quadratic.take(self._Q, changed)

    def gradient(self, x: Tensor) -> Tensor:
        if not torch.equal(x, self._last.x):
            self._last = self._evaluate(x.clone())
        return self._last.gradient

    def step(self, x: Tensor, pull: Tensor, awake: Tensor | None) -> tuple[Tensor, Tensor]:
        """The next `x` and a subgradient of the penalty there. `pull` is `Px - c`."""
        slope, new, active, self.evaluations = self.gradient(x) + pull, x, awake, 0
        for _ in range(_ATTEMPTS):
            found, subgradient = self._quadratic.solve(x, slope, active)
            there = self._evaluate(new := select(active, found, new))
            self.evaluations += len(x) if active is None else int(active.sum())
            if self._loss.is_quadratic or not (steep := self._is_steep(self._last, there)).any():
                break
            self._stiffen(new - x, there.gradient - self._last.gradient, active := steep)
        self._last = there
        return new, subgradient

    def _is_steep(self, here: _Point, there: _Point) -> Tensor:
        """Whether the loss curves more than the model allows, by its gradients or by its values."""
        step, noise = there.x - here.x, 64 * self._eps
        allowed = _SLACK * dots(step, times(self.H, step)) + (1 - _SLACK / 2) * dots(step, times(self._Q, step))
        secant = dots(step, there.gradient - here.gradient) - noise * dots(step.abs(), there.gradient.abs())
        rise = there.value - here.value - dots(step, here.gradient) - noise * here.value.abs()
        return torch.maximum(secant, 2 * rise.minimum(secant)) > allowed  # by convexity, more rise is noise

    def _stiffen(self, step: Tensor, change: Tensor, steep: Tensor) -> None:
        """Add the curvature that the gradient's `change` shows, but at most thrice the model's own."""
        secant = dots(step, change)
        share = (3 * dots(step, times(self._Q, step)) / secant).clamp(max=1)
        root = select(steep, change * (share / secant).sqrt().unsqueeze(1), torch.zeros_like(step))
        self.H = self.H + root.unsqueeze(1) * root.unsqueeze(2)
        self.take(self._P, steep)

    def _evaluate(self, x: Tensor) -> _Point:
        value, gradient = self._loss.value_and_gradient(self._as_weight(x))
        return _Point(x, value.double(), gradient.flatten(1).double())

    def _as_weight(self, x: Tensor) -> Tensor:
        return x.view_as(self._loss.weight).to(self._loss.weight)
