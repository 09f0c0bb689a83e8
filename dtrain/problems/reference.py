"""The centralized solution, against which relative errors are measured.

It needs only sums of the agents' gradients and Hessians, so the rows stay where they are.
"""

import warnings

import torch
from torch import Tensor

from dtrain.blocks import norms
from dtrain.errors import InputError
from dtrain.inner.fista import fista
from dtrain.inner.loop import InnerLoop
from dtrain.inner.proximal import Proximal
from dtrain.inner.quadratic import PenalisedQuadratic
from dtrain.losses.base import penalised_rows
from dtrain.losses.linear import LinearLoss
from dtrain.network.transport import Transport
from dtrain.penalties.base import Penalty
from dtrain.penalties.splitting import Pooled, is_separable

_NEWTON_ENTRIES = 2000  # the most unknowns for which a dense Hessian is formed
_ACCURACY = 1e-11
_NO_SOLUTION = (
    "the centralized solver found no optimum to measure errors against; separable classes and "
    "dependent columns leave none, or many: add an l2 penalty, such as --l2 1e-4"
)


class _PooledLoss:
    """The mean loss over all agents, as a function of one model of shape (1, rows, outputs)."""

    def __init__(self, loss: LinearLoss, agents: int, transport: Transport) -> None:
        self.loss, self._agents, self._transport = loss, agents, transport
        self.start = loss.weight.detach()[:1].reshape(1, loss.weight.shape[1], -1) * 0
        self.features = penalised_rows(loss.weight)

    def mean(self, local_sum: Tensor) -> Tensor:
        return self._transport.reduce(local_sum) / self._agents

    def spread(self, x: Tensor) -> Tensor:
        return x.reshape(self.loss.weight.shape[1:]).expand_as(self.loss.weight)

    def __call__(self, x: Tensor) -> tuple[float, Tensor]:
        values, gradients = self.loss.value_and_gradient(self.spread(x))
        both = self.mean(torch.cat([values.sum(0, keepdim=True), gradients.sum(0).flatten()]))
        return float(both[0]), both[1:].view_as(x)


def solve_pooled(loss: LinearLoss, penalty: Penalty | None, agents: int, transport: Transport) -> Tensor:
    """The minimiser of the mean objective, shaped as one agent's weight. `penalty` covers all agents."""
    pooled = _PooledLoss(loss, agents, transport)
    solve = _newton if pooled.start.numel() <= _NEWTON_ENTRIES else _accelerated_gradient
    with torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "an inner solver reached its cap")  # judged by the solvers here
        return solve(pooled, penalty and Pooled(penalty, agents)).reshape(loss.weight.shape[1:])


def _newton(pooled: _PooledLoss, penalty: Penalty | None) -> Tensor:
    """Proximal Newton, with as much caution in the Hessian as makes the model an upper one."""
    x, loss = pooled.start, pooled.loss

    def hessian(x: Tensor, caution: float) -> Tensor:
        return pooled.mean(loss.hessians(pooled.spread(x), caution).sum(0))

    bound = hessian(x, 1.0)
    ridge = (1e-12 * bound.diagonal()).where(bound.diagonal() > 0, 1).diag()
    loop = InnerLoop(lambda k, step: 1e-4 * step.clamp(max=1), 20_000, x)
    subproblem = PenalisedQuadratic(penalty, x[:, : pooled.features], loop)
    (value, gradient), damping = pooled(x), 1e-3
    # The length of a first step along the gradient, in case the optimum is 0 and gives no scale.
    reach = norms(gradient.flatten(1) / (bound + ridge).diagonal().sqrt()) / bound.diagonal().mean().sqrt()
    for _ in range(100):
        while True:
            model = hessian(x, min(damping, 1)) * max(damping, 1) + ridge
            subproblem.take(model[None])
            capped = loop.capped
            new = loss.canonical(subproblem.solve(x.flatten(1), gradient.flatten(1))[0].view_as(x))
            step = (new - x).flatten()
            new_value, new_gradient = pooled(new)
            promised = value + gradient.flatten() @ step + 0.9 * step @ model @ step
            if new_value <= promised + 1e-13 * abs(value) or damping > 1e12:
                break
            damping *= 10
        x, value, gradient, damping = new, new_value, new_gradient, max(damping / 10, 1e-8)
        loop.movement = norms(subproblem.metric * step)
        size = norms(subproblem.metric * x.flatten(1))
        if loop.movement <= _ACCURACY * size.maximum(1e-2 * reach) and loop.capped == capped:
            return x if size > 10 * _ACCURACY * reach else pooled.start
        if loop.capped > 5:
            break
    raise InputError(_NO_SOLUTION)


def _accelerated_gradient(pooled: _PooledLoss, penalty: Penalty | None) -> Tensor:
    x, loss, features = pooled.start, pooled.loss, pooled.features
    scaling = column_scaling(pooled.mean(loss.diagonal().sum(0))) if is_separable(penalty, features) else None
    tau = 1 / pooled.mean(loss.smoothness(scaling).sum()).view(1, 1, 1)
    tau = tau if scaling is None else tau * scaling.view(1, -1, 1)
    proximal = penalty and Proximal(penalty, x[:, :features], "fista", InnerLoop(lambda k, step: 0, 1000, x))

    def descend(z: Tensor, _: Tensor | None) -> tuple[Tensor, Tensor]:
        new = z - tau * pooled(z)[1]
        if proximal:
            new[:, :features] = proximal(new[:, :features], tau[:, :features])
        return new, norms(new - z)

    # A tolerance of 0 runs until the step is rounding noise.
    loop = InnerLoop(lambda k, step: 0, 100_000, x)
    x = fista(descend, x, loop, metric=1 / tau)
    if loop.capped:
        raise InputError(_NO_SOLUTION)
    return loss.canonical(x)


def column_scaling(diagonal: Tensor) -> Tensor:
    """Factors for the step of each column that make up for its scale."""
    return 1 / diagonal.where(diagonal > 0, diagonal.max())
