"""The root's choice of how far to go towards the minimiser `z` of the subproblem, one trial point per round."""

import math

import torch
from torch import Tensor

from dtrain.state import Stateful

_SUFFICIENT = 1e-4  # Armijo's share of the fall that the gradient predicts
_RISE = 2.0  # times a predicted rise, which leaves room for the curvature
_KEPT_DIGITS = 2 / 3  # the share of its digits that an objective keeps where large scores cancel
_ROUNDINGS = 100  # of the first objective, which bound the error of one that has fallen to nearly 0
_SHORTEST = 0.1  # a failed step is cut to between this share of its length and a half
_HOPELESS = 1e-20  # a step this short cannot fail for any reason but rounding
_FIRST_DAMPING = 1e-2  # after a failed step. Less would take more failures to have an effect
_NO_DAMPING = 1e-9  # less than this no longer changes a step


class LineSearch(Stateful):
    """It also sets the `damping` of the next Hessian: ten times more after a failed step, a tenth after a whole one."""

    saved = ("objective", "damping", "_first_objective", "_x", "z", "_t", "prediction")
    has_fixed_shapes = False

    def __init__(self, x: Tensor, damping: float, dtype: torch.dtype) -> None:
        self._eps = torch.finfo(dtype).eps
        self.objective = math.inf
        """At the last point that was accepted."""
        self.damping = damping
        self._first_objective = math.inf
        self._x = x
        self.z = x
        self._t = 1.0
        self.prediction = 0.0

    @property
    def noise(self) -> float:
        """A change of the objective that rounding may explain."""
        return float(
            self._eps**_KEPT_DIGITS * abs(self.objective) + _ROUNDINGS * self._eps * abs(self._first_objective)
        )

    def begin(self, x: Tensor, z: Tensor, prediction: float) -> Tensor:
        """The first trial point. `prediction` is the change of the objective if the loss were linear."""
        if self._t == 1:
            self.damping = self.damping / 10 if self.damping > _NO_DAMPING else 0.0
        self._x = x
        self.z = z
        self._t = 1.0
        self.prediction = prediction
        return z

    def accepts(self, objective: float) -> bool:
        if self._first_objective == math.inf or self._t == 0:
            return True
        # A rise is predicted where an inexact subproblem has left `x` outside a constraint, or `z` beside a kink.
        share = _SUFFICIENT if self.prediction < 0 else _RISE
        return objective <= self.objective + share * self._t * self.prediction + self.noise

    def accept(self, objective: float) -> None:
        if self._first_objective == math.inf:
            self._first_objective = objective
        self.objective = objective

    def shortened(self, objective: float, gradient_change: Tensor) -> Tensor:
        """The next trial point, where the tangents at `x` and at the failed one cross.

        A step mostly fails because a few rows that had no curvature begin to be wrong. That is where they do, so the
        next Hessian knows of them.
        """
        above_tangent = objective - self.objective - self._t * self.prediction
        derivative_change = self._t * float(gradient_change @ (self.z - self._x))
        has_crossing = 0 < above_tangent < derivative_change < math.inf
        share = 1 - above_tangent / derivative_change if has_crossing else 0
        self._t *= min(max(share, _SHORTEST), 0.5)
        self.damping = min(max(10 * self.damping, _FIRST_DAMPING), 1.0)
        if self._t < _HOPELESS:
            self._t = 0.0
            return self._x
        return self._x.lerp(self.z, self._t)
