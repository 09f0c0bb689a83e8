"""The centralized solution, against which errors and objective gaps are measured.

It needs only sums of the agents' gradients and Hessians, so the rows stay where they are.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dtrain.blocks import norms
from dtrain.errors import InputError
from dtrain.inner.loop import InnerLoop
from dtrain.inner.products import ProductQuadratic
from dtrain.inner.quadratic import PenalisedQuadratic
from dtrain.losses.linear import LinearLoss
from dtrain.network.transport import Transport
from dtrain.optim.curvature.budget import is_worth_factoring
from dtrain.penalties.base import Penalty, Sum
from dtrain.penalties.splitting import Pooled, Splitting

_NEWTON_ENTRIES = 2000  # the most unknowns for which a dense Hessian is formed
_ACCURACY = 1e-11
_NUDGE = 1e-2  # the relative distance from an optimum at which the search for another starts
_SAME = 1e-6  # optima within this relative distance are one
_FLAT = 1e-14  # a curvature of this share of a column's is rounding
_GRAM_ROUNDING = 2e-15  # a few roundings, in a product with a Gram matrix
_SLOW = 0.5  # a Newton step that is over this share of the last one is no longer converging fast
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


class _PooledLoss:
    """The mean loss over all agents, as a function of one flat model of shape (1, entries)."""

    def __init__(self, loss: LinearLoss, agents: int, transport: Transport) -> None:
        self.loss, self._agents, self._transport = loss, agents, transport

    def mean(self, by_agent: Tensor) -> Tensor:
        return self._transport.reduce(by_agent.sum(0, keepdim=True)) / self._agents

    def spread(self, x: Tensor) -> Tensor:
        return self.loss.shaped(x.expand(len(self.loss.weight), -1))

    def __call__(self, x: Tensor) -> tuple[float, Tensor]:
        values, gradients = self.loss.value_and_gradient(self.spread(x))
        both = self.mean(torch.cat([values.unsqueeze(1), gradients.flatten(1)], 1))
        return float(both[0, 0]), both[:, 1:]

    def products(self, x: Tensor, caution: float) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        diagonal, product = self.loss.hessian_products(self.spread(x), caution)
        return self.mean(diagonal.flatten(1)), lambda v: self.mean(product(self.spread(v)).flatten(1))

    def setbacks(self, *moves: Tensor) -> Tensor:
        return self._transport.reduce(torch.stack([self.loss.setbacks(self.spread(move)) for move in moves]))

    def norm_of_scores(self, x: Tensor) -> float:
        """Without offsets, and without what all classes' scores have in common."""
        _, squares = self.setbacks(x)[0]
        return float(squares.sqrt())


class PooledProblem:
    """The mean objective of all agents, in weights shaped as one agent's. Every method is a collective.

    `penalty` covers all agents. A problem that `is_repeated`, as a working set's is, factors only where that pays.
    """

    def __init__(
        self, loss: LinearLoss, penalty: Penalty | None, agents: int, transport: Transport, is_repeated: bool = False
    ) -> None:
        self._pooled = _PooledLoss(loss, agents, transport)
        self._penalty = penalty and Pooled(penalty, agents)
        self._like = loss.weight.detach()[:1]
        self._splitting = Splitting(self._penalty or Sum(), self._like[:, : loss.penalised])
        density = float(self._pooled.mean(torch.tensor([len(loss.weight) * loss.density], dtype=torch.float64)))
        size = self._like.numel()
        self._is_whole = size <= _NEWTON_ENTRIES and (not is_repeated or is_worth_factoring(size, density))

    def solve(self, start: Tensor | None = None, accuracy: float = 0.0) -> Tensor:
        """A minimiser. An `accuracy` allows a rough answer."""
        like = self._like
        inner_accuracy = 1e-4 if self._is_whole else 3e-4
        loop = InnerLoop(lambda k, step: inner_accuracy * step.clamp(max=1), 20_000, like)
        kind = PenalisedQuadratic if self._is_whole else ProductQuadratic
        subproblem = kind(self._penalty, like[:, : self._pooled.loss.penalised], loop)
        x = torch.zeros_like(like) if start is None else start
        with torch.no_grad(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "an inner solver reached its cap")  # judged here
            return _newton(self._pooled, subproblem, loop, x.reshape(1, -1), max(accuracy, _ACCURACY)).view_as(like[0])

    def optimum(self, x: Tensor, in_file_units: Tensor, shifts: np.ndarray) -> Optimum:
        """What is known of the problem from one minimiser. The loss has subtracted `shifts` from its columns."""
        pooled, loss = self._pooled, self._pooled.loss
        with torch.no_grad():
            mean_loss = pooled.mean(loss.total(pooled.spread(x.reshape(1, -1)))[None])
            objective = mean_loss + self._splitting.value(x[None, : loss.penalised])
            is_unique = loss.l2 > 0 or self._is_only_minimiser(x, shifts)
        return Optimum(float(objective), in_file_units if is_unique else None)

    def _is_only_minimiser(self, x: Tensor, shifts: np.ndarray) -> bool:
        """If there are others, a start on one of two opposite sides of `x` is nearer to them, and ends there."""
        flat = x.reshape(1, -1)
        bound = self._pooled.products(flat, 1.0)[0]
        hessian_times = self._pooled.products(flat, 0.0)[1]
        scales = column_scaling(bound).rsqrt().nan_to_num(nan=1.0)
        size = (scales * flat).norm()

        def leads_elsewhere(start: Tensor) -> bool:
            try:
                apart = self.solve(start).reshape(1, -1) - flat
            except InputError:
                return False
            distance = (scales * apart).norm()
            # Where the loss curves at all, however little, the distance is only the solver's error.
            return bool(distance > _SAME * size and (apart * hessian_times(apart)).sum() <= _FLAT * distance**2)

        direction = torch.randn(flat.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(0))
        if self._splitting.separable and self._splitting.matrix is None:
            is_shifted = torch.zeros_like(x, dtype=torch.bool)
            is_shifted[: len(shifts)] = torch.from_numpy(shifts != 0).view(-1, *[1] * (x.ndim - 1))
            # Every solver leaves an empty column at 0. A constant one is empty only in these coordinates.
            direction *= (bound > 0) | is_shifted.flatten()
        nudge = _NUDGE * size * direction / scales / x.numel() ** 0.5
        return not size or not (leads_elsewhere(flat + nudge) or leads_elsewhere(flat - nudge))


def _newton(
    pooled: _PooledLoss, subproblem: PenalisedQuadratic | ProductQuadratic, loop: InnerLoop, x: Tensor, accuracy: float
) -> Tensor:
    """Proximal Newton, with as much caution in the Hessian as makes the model an upper one."""
    loss, bound = pooled.loss, pooled.products(x, 1.0)[0]
    ridge = (1e-12 * bound).where(bound > 0, 1)

    def take_model(damping: float) -> Callable[[Tensor], Tensor]:
        caution, factor = min(damping, 1), max(damping, 1)
        if isinstance(subproblem, PenalisedQuadratic):
            subproblem.take(
                matrix := factor * pooled.mean(loss.hessians(pooled.spread(x), caution)) + ridge.diag_embed()
            )
            return lambda v: v @ matrix[0]
        diagonal, product = pooled.products(x, caution)
        subproblem.take(model := lambda v: factor * product(v) + ridge * v, factor * diagonal + ridge)
        return model

    def squared_terms(x: Tensor) -> float:
        """The size of a quadratic loss's terms, which cancel where columns nearly depend on each other."""
        return float((bound * x.square()).sum()) if loss.is_quadratic else 0.0

    (value, gradient), damping = pooled(x), 1e-3
    # The length of a first step along the gradient, in case the optimum is 0 and gives no scale.
    reach = norms(gradient / (bound + ridge).sqrt()) / (bound + ridge).mean().sqrt()
    for _ in range(100):
        while True:
            model, capped = take_model(damping), loop.capped
            new = loss.canonical(loss.shaped(subproblem.solve(x, gradient)[0])).flatten(1)
            step, (new_value, new_gradient) = new - x, pooled(new)
            promised = value + float((step * (gradient + 0.9 * model(step))).sum())
            if new_value <= promised + 1e-13 * abs(value) + _GRAM_ROUNDING * squared_terms(x) or damping > 1e12:
                break
            damping *= 10
        x, value, gradient, damping = new, new_value, new_gradient, max(damping / 10, 1e-8)
        last_movement = loop.movement
        loop.movement = norms(subproblem.metric * step)
        size = norms(subproblem.metric * x)
        is_at_rest = bool(loop.movement <= accuracy * size.maximum(1e-2 * reach))
        if not is_at_rest and loop.movement > _SLOW * last_movement:
            # Among many optima, rounding keeps the weights moving, but not the scores.
            is_at_rest = pooled.norm_of_scores(step) <= accuracy * pooled.norm_of_scores(x)
            imbalance = float((model(step).square() / (bound + ridge)).sum())
            is_at_rest |= imbalance < _GRAM_ROUNDING**2 * squared_terms(x)
        if is_at_rest and loop.capped == capped:
            return x if size > 10 * _ACCURACY * reach else torch.zeros_like(x)
        if loop.capped > 5:
            break
    if not loss.l2 and is_endless(pooled.setbacks(step, x)):
        raise InputError(
            f"the centralized solver found no optimum to measure errors against, as {loss.unbounded}: "
            "add an l2 penalty, such as --l2 1e-4"
        )
    raise InputError(
        "the centralized solver did not converge, so errors cannot be measured against it: "
        "add or raise an l2 penalty, such as --l2 1e-4, or stop on --tol"
    )


def column_scaling(diagonal: Tensor) -> Tensor:
    """Factors for the step of each column that make up for its scale."""
    return 1 / diagonal.where(diagonal > 0, diagonal.max())
