"""The centralized solution, against which relative errors are measured.

It needs only sums of the agents' gradients and Hessians, so the rows stay where they are.
"""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from dtrain.blocks import norms
from dtrain.errors import InputError
from dtrain.inner.loop import InnerLoop
from dtrain.inner.products import ProductQuadratic
from dtrain.inner.quadratic import PenalisedQuadratic
from dtrain.losses.linear import LinearLoss
from dtrain.network.transport import Transport
from dtrain.penalties.base import Penalty
from dtrain.penalties.splitting import Pooled
from dtrain.problems.matrices import is_worth_factoring

_NEWTON_ENTRIES = 2000  # the most unknowns for which a dense Hessian is formed
_ACCURACY = 1e-11
_NO_SOLUTION = (
    "the centralized solver found no optimum to measure errors against; separable classes and "
    "dependent columns leave none, or many: add an l2 penalty, such as --l2 1e-4"
)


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


def solve_pooled(
    loss: LinearLoss,
    penalty: Penalty | None,
    agents: int,
    transport: Transport,
    start: Tensor | None = None,
    accuracy: float = 0.0,
) -> Tensor:
    """The minimiser of the mean objective, shaped as one agent's weight. `penalty` covers all agents.

    A `start` is of a working set, which is solved many times over; `accuracy` then allows a rough answer.
    """
    pooled, like = _PooledLoss(loss, agents, transport), loss.weight.detach()[:1]
    density = float(pooled.mean(torch.tensor([len(loss.weight) * loss.density], dtype=torch.float64)))
    is_whole = like.numel() <= _NEWTON_ENTRIES and (start is None or is_worth_factoring(like.numel(), density))
    loop = InnerLoop(lambda k, step: (1e-4 if is_whole else 3e-4) * step.clamp(max=1), 20_000, like)
    kind = PenalisedQuadratic if is_whole else ProductQuadratic
    subproblem = kind(penalty and Pooled(penalty, agents), like[:, : loss.penalised], loop)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "an inner solver reached its cap")  # judged here
        x = torch.zeros_like(like).flatten(1) if start is None else start
        return _newton(pooled, subproblem, loop, x, max(accuracy, _ACCURACY)).view_as(like[0])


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

    (value, gradient), damping = pooled(x), 1e-3
    # The length of a first step along the gradient, in case the optimum is 0 and gives no scale.
    reach = norms(gradient / (bound + ridge).sqrt()) / (bound + ridge).mean().sqrt()
    for _ in range(100):
        while True:
            model, capped = take_model(damping), loop.capped
            new = loss.canonical(loss.shaped(subproblem.solve(x, gradient)[0])).flatten(1)
            step, (new_value, new_gradient) = new - x, pooled(new)
            promised = value + float((step * (gradient + 0.9 * model(step))).sum())
            if new_value <= promised + 1e-13 * abs(value) or damping > 1e12:
                break
            damping *= 10
        x, value, gradient, damping = new, new_value, new_gradient, max(damping / 10, 1e-8)
        loop.movement = norms(subproblem.metric * step)
        size = norms(subproblem.metric * x)
        if loop.movement <= accuracy * size.maximum(1e-2 * reach) and loop.capped == capped:
            return x if size > 10 * _ACCURACY * reach else torch.zeros_like(x)
        if loop.capped > 5:
            break
    raise InputError(_NO_SOLUTION)


def column_scaling(diagonal: Tensor) -> Tensor:
    """Factors for the step of each column that make up for its scale."""
    return 1 / diagonal.where(diagonal > 0, diagonal.max())
