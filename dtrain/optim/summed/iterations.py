"""Solvers of the subproblem that know the Hessian `Q` by its products alone. Each product takes a round.

So each is turned inside out: it names a `direction`, and `take` gives it the product with that.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from dtrain.state import Names, Stateful

_LOOSENING = 0.9  # of FISTA's Lipschitz estimate in each step; it is doubled where a step shows that it is too low


class Iteration(Stateful, ABC):
    """For `min g'(z - x) + (z - x)'Q(z - x) / 2 + penalty(z)`. `diagonal` is near that of `Q`."""

    saved: ClassVar[Names] = ("_x", "_diagonal", "direction", "z", "subgradient", "imbalance")
    has_fixed_shapes = False

    def __init__(self) -> None:
        nothing = torch.zeros(0, dtype=torch.float64)
        self._x = self._diagonal = self.direction = nothing
        self.z = nothing
        """The best point so far,"""
        self.subgradient = nothing
        """a subgradient of the penalty there,"""
        self.imbalance = nothing
        """and its sum with the quadratic's gradient."""

    def begin(self, x: Tensor, gradient: Tensor, diagonal: Tensor) -> None:
        self._x = self.z = x
        self._diagonal = diagonal
        self.subgradient = torch.zeros_like(x)
        self.imbalance = gradient

    @abstractmethod
    def take(self, product: Tensor) -> None: ...


class ConjugateGradients(Iteration):
    """Without a penalty."""

    def begin(self, x: Tensor, gradient: Tensor, diagonal: Tensor) -> None:
        super().begin(x, gradient, diagonal)
        self.direction = -gradient / diagonal

    def take(self, product: Tensor) -> None:
        before = self.imbalance @ (self.imbalance / self._diagonal)
        curvature = self.direction @ product
        if not curvature > 0:
            return
        length = before / curvature
        self.z = self.z + length * self.direction
        self.imbalance = self.imbalance + length * product
        scaled = self.imbalance / self._diagonal
        self.direction = (self.imbalance @ scaled) / before * self.direction - scaled


class Fista(Iteration):
    """With a step per entry, found by backtracking, and a restart whenever the momentum points uphill.

    `prox` takes a point and steps, and `steps` lowers steps to those that it can take.
    """

    saved = ("_gradient", "_at_z", "_ahead", "_at_ahead", "_candidate", "_candidate_subgradient", "_L", "_age")

    def __init__(self, prox: Callable[[Tensor, Tensor], Tensor], steps: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._prox = prox
        self._steps = steps
        self._gradient = self._ahead = self._candidate = self._candidate_subgradient = self.z
        self._at_z = self._at_ahead = self.z  # the quadratic's gradients
        self._L = 1.0
        self._age = 0

    def begin(self, x: Tensor, gradient: Tensor, diagonal: Tensor) -> None:
        super().begin(x, gradient, 1 / self._steps(1 / diagonal))
        self._gradient = self._at_z = self._at_ahead = gradient
        self.imbalance = torch.full_like(x, torch.inf)  # no subgradient is known before the first step
        self._ahead = x
        self._age = 0
        self._propose()

    def take(self, product: Tensor) -> None:
        at_candidate = self._gradient + product
        move = self._candidate - self._ahead
        weighted_move = self._diagonal * move
        if move @ (at_candidate - self._at_ahead) > self._L * (move @ weighted_move):
            self._L *= 2
        else:
            change = self._candidate - self.z
            self._age = self._age + 1 if weighted_move @ change >= 0 else 0
            momentum = self._age / (self._age + 3)
            self._ahead = self._candidate + momentum * change
            self._at_ahead = self._at_z.lerp(at_candidate, 1 + momentum)
            self._at_z = at_candidate
            self.z = self._candidate
            self.subgradient = self._candidate_subgradient
            self.imbalance = at_candidate + self.subgradient
            self._L *= _LOOSENING
        self._propose()

    def _propose(self) -> None:
        steps = 1 / (self._L * self._diagonal)
        downhill = self._ahead - steps * self._at_ahead
        self._candidate = self._prox(downhill, steps)
        self._candidate_subgradient = (downhill - self._candidate) / steps
        self.direction = self._candidate - self._x
