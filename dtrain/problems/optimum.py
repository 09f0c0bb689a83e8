"""The pooled optimum, against which errors and objective gaps are measured, and whether it is the only one.

Proximal Newton finds it, so the rows stay where they are.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dtrain.errors import InputError
from dtrain.losses.linear import LinearLoss
from dtrain.network.network import Network
from dtrain.optim.base import advance
from dtrain.optim.curvature.hessians import flat_directions
from dtrain.optim.proximal_newton import ProximalNewton, method_of
from dtrain.optim.start import Start
from dtrain.optim.summed.entries import Entries, working_threshold
from dtrain.optim.summed.state import WHOLE
from dtrain.penalties.base import Penalty
from dtrain.penalties.splitting import is_separable

_MOST_STEPS = 300  # hard problems take 50
_ACCURACY = 1e-9  # a solver that comes to rest above this relative error has not converged
_ZERO = 1e-13  # weights that move the scores by this share of the objective's root are rounding
_TIED = 1 - 1e-6  # at this share of the threshold, an entry that is 0 may not be in another optimum
_NUDGE = 1e-2  # the relative distance from an optimum at which the search for another starts
_SAME = 1e-6  # optima within this relative distance are one
_FLAT = 1e-14  # a curvature of this share of a column's is rounding
_ONE_SIDED = 1e-4  # a move that worsens scores by less than this share of its size can go on for ever
_MOVING = 1e-3  # a smaller change in the scores shows no direction


@dataclass(frozen=True)
class Optimum:
    objective: float
    coefficients: Tensor | None
    """With the intercept last, in the units of the file. None where many have this objective."""


def is_endless(setbacks: Tensor) -> bool:
    """Whether the loss falls for ever along any of the moves with these `LinearLoss.setbacks`."""
    return any(size > _MOVING**2 and against <= _ONE_SIDED**2 * size for against, size in setbacks.tolist())


class PooledProblem:
    """In weights shaped as one agent's. Every method is a collective.

    `loss` holds all of a process's rows in one block, and `penalty` is that of a single agent. `advice` says how to
    get an l2 penalty.
    """

    def __init__(self, loss: LinearLoss, penalty: Penalty | None, network: Network, advice: str = "add --l2") -> None:
        self._advice = advice
        self._loss = loss
        self._penalty = penalty
        self._network = network.without_faults()
        self._all_entries = Entries(loss, penalty, torch.zeros(0, dtype=torch.long))

    def solve(self, start: Tensor | None = None) -> Tensor:
        """A minimiser, to rounding."""
        x = torch.zeros_like(self._loss.weight[0]) if start is None else start
        solver = ProximalNewton(self._loss, self._network, self._penalty, start=Start(x))
        may_be_endless = not (self._loss.l2 or self._penalty or self._loss.is_of_errors)
        method = method_of(solver)
        while not solver.is_at_rest and method.local.points < _MOST_STEPS:
            points = method.local.points
            advance(solver)
            if may_be_endless and method.local.points > points:
                self._refuse_endless(method.x - x)
                x = method.x
        if not method.local.error_at_rest <= _ACCURACY:
            raise InputError(
                "the centralized solver did not converge, so errors cannot be measured against it: "
                f"{self._advice}, such as 1e-4, or raise it, or stop on --tol"
            )
        x = self._loss.canonical(method.x[None])[0]
        is_zero = self._size(x, self._scales(self._curvatures(x))) <= _ZERO * math.sqrt(abs(self._objective(x)))
        return torch.zeros_like(x) if is_zero else x

    def optimum(self, x: Tensor, in_file_units: Tensor, shifts: np.ndarray) -> Optimum:
        """What is known of the problem from one minimiser. The loss has subtracted `shifts` from its columns."""
        is_unique = self._loss.l2 > 0 or self._is_only_minimiser(x, shifts)
        return Optimum(self._objective(x), in_file_units if is_unique else None)

    def _is_only_minimiser(self, x: Tensor, shifts: np.ndarray) -> bool:
        is_shifted = torch.zeros_like(x, dtype=torch.bool)
        is_shifted[: len(shifts)] = torch.from_numpy(shifts != 0).view(-1, *[1] * (x.ndim - 1))
        if not (threshold := working_threshold(self._loss, self._penalty)):
            return not self._has_other_minimiser(x, is_shifted)
        # Any other has its zeros wherever the gradient is within the threshold.
        penalised = self._loss.penalised
        gradient = self._mean(self._loss.precise_value_and_gradient(x[None])[1][0, :penalised]).flatten()
        near = threshold.beyond(gradient, _TIED)
        tied = near[threshold.excess(gradient[near], near, _TIED) > 0]
        chosen = threshold.whole_groups(torch.cat([threshold.support(x[:penalised].flatten()), tied]).unique())
        entries = Entries(self._loss, self._penalty, chosen)
        assert isinstance(entries.loss, LinearLoss)
        narrow = PooledProblem(entries.loss, entries.penalty, self._network)
        return not narrow._has_other_minimiser(x.flatten()[entries.indices], is_shifted.flatten()[entries.indices])

    def _has_other_minimiser(self, x: Tensor, is_shifted: Tensor) -> bool:
        """If there are others, a start on one of two opposite sides of `x` is nearer to them, and ends there."""
        curvatures = self._curvatures(x)
        scales = self._scales(curvatures)
        size = self._size(x, scales)
        hessian_times = self._loss.hessian_products(x[None])[1]

        def leads_elsewhere(start: Tensor) -> bool:
            try:
                apart = self.solve(start) - x
            except InputError:
                return False
            distance = self._size(apart, scales)
            # Where the loss curves at all, however little, the distance is only the solver's error.
            curvature = float(self._mean((apart * hessian_times(apart[None])[0]).sum()))
            return distance > _SAME * size and curvature <= _FLAT * distance**2

        direction = torch.randn(x.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(0))
        if is_separable(self._penalty, self._loss.penalised):
            # Every solver leaves an empty column at 0. A constant one is empty only in these coordinates.
            direction *= (curvatures > 0) | is_shifted
        if self._penalty and x.numel() <= WHOLE:
            direction = self._flat_part(direction, x, scales)
        nudge = _NUDGE * size * direction / scales / x.numel() ** 0.5
        return bool(nudge.any()) and (leads_elsewhere(x + nudge) or leads_elsewhere(x - nudge))

    def _flat_part(self, direction: Tensor, x: Tensor, scales: Tensor) -> Tensor:
        """That along which the loss does not curve, in columns divided by their `scales`.

        To undo the other part, a solver may have to cross a kink of the penalty. It would stop there, at `x`.
        """
        by_entry = scales.expand_as(x).flatten()
        hessian = self._mean(self._loss.hessians(x[None])[0])
        flat = flat_directions(hessian, by_entry.square()) / by_entry[:, None]
        part = (flat @ (direction.flatten() @ flat)).view_as(x)
        return self._network.from_root({"part": part})["part"]  # the ranks' libraries may round differently

    def _refuse_endless(self, move: Tensor) -> None:
        if is_endless(self._network.sum({"setbacks": self._loss.setbacks(move[None])})["setbacks"][None]):
            raise InputError(
                f"the centralized solver found no optimum to measure errors against, as {self._loss.unbounded}: "
                f"{self._advice}, such as 1e-4"
            )

    def _objective(self, x: Tensor) -> float:
        return float(self._mean(self._loss.total(x[None]))) + self._all_entries.penalty_value(x.flatten())

    def _curvatures(self, x: Tensor) -> Tensor:
        """The typical one of each feature, shaped to go with `x`."""
        return self._mean(self._loss.typical_curvatures(x[None])).view(-1, *[1] * (x.ndim - 1))

    @staticmethod
    def _scales(curvatures: Tensor) -> Tensor:
        return curvatures.where(curvatures > 0, float(curvatures.max()) or 1.0).sqrt()

    @staticmethod
    def _size(x: Tensor, scales: Tensor) -> float:
        return float((scales * x).norm())

    def _mean(self, local: Tensor) -> Tensor:
        """Over the ranks."""
        return self._network.sum({"sum": local})["sum"] / self._network.transport.size
