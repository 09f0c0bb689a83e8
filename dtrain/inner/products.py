"""The minimiser of a quadratic plus a penalty, where the quadratic is known by its products alone."""

from collections.abc import Callable

import torch
from torch import Tensor

from dtrain.blocks import dots, norms, select
from dtrain.inner.loop import InnerLoop, State
from dtrain.inner.proximal import Proximal
from dtrain.penalties.base import Penalty, Sum
from dtrain.state import Stateful

_STRIDE = 5  # FISTA steps per inner iteration: stopping and restarting cost as much as a step
_POWER_STEPS = 8
_MARGIN = 1.15  # so few steps of the power method fall short of the largest eigenvalue


class ProductQuadratic(Stateful):
    """As `PenalisedQuadratic`, by FISTA with a step per entry that follows the diagonal of `Q`."""

    saved = ("_proximal",)

    def __init__(self, penalty: Penalty | None, like: Tensor, loop: InnerLoop) -> None:
        self._proximal = Proximal(penalty or Sum(), like, loop.method, loop)
        self._loop = loop
        self._shape = like.shape

    def take(self, product: Callable[[Tensor], Tensor], diagonal: Tensor) -> None:
        """Take a new positive semidefinite `Q`, with a positive `diagonal` that is near its own."""
        self._product, self.metric = product, (diagonal / diagonal.mean(1, keepdim=True)).sqrt()
        steps = 1 / diagonal
        self._own(steps).copy_(self._proximal.steps(self._own(steps)))
        generator, roots = torch.Generator().manual_seed(0), steps.sqrt()
        v = torch.rand(diagonal.shape[1], generator=generator, dtype=torch.float64).to(diagonal).expand_as(diagonal)
        for _ in range(_POWER_STEPS):
            v = roots * product(roots * v / norms(v).clamp(min=1e-300).unsqueeze(1))
        self._steps = steps / (_MARGIN * norms(v).clamp(min=1)).unsqueeze(1)
        self._prox_steps = self._proximal.steps(self._own(self._steps))

    def solve(self, x: Tensor, gradient: Tensor, active: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The minimiser, and a subgradient of the penalty there. Both are of no use outside `active`."""
        moved, error = torch.zeros_like(x), self._loop.error

        def descend(z: Tensor, active: Tensor | None) -> Tensor:
            nonlocal moved, error
            ahead = z.addcmul(self._steps, gradient if z is x else self._product(z - x).add_(gradient), value=-1)
            new, self._loop.error = ahead.clone(), error
            self._own(new).copy_(self._proximal(self._own(ahead), self._prox_steps, active))
            moved, error = select(active, ahead.sub_(new), moved), self._loop.error
            return new

        def iteration(state: State, active: Tensor | None) -> tuple[State, Tensor]:
            z, ahead, age = state
            momenta = (counts := age + torch.arange(1, _STRIDE + 1).to(age)) / (counts + 2)
            for momentum in momenta.split(1, 1):
                last, start, z = z, ahead, descend(ahead, active)
                ahead = last.lerp(z, 1 + momentum)
            is_downhill = dots((z - start) / self._steps, z - last).unsqueeze(1) >= 0
            return (z, ahead.where(is_downhill, z), (age + _STRIDE) * is_downhill), norms(self.metric * (z - start))

        z = self._loop.run(iteration, (x, x, torch.zeros_like(x[:, :1])), active)[0]
        # The subgradient is exact at the last prox, so a certificate misses only what that prox left undone.
        self._loop.error = error
        return z, moved / self._steps

    def _own(self, x: Tensor) -> Tensor:
        """The penalised entries, as the penalty sees them."""
        return torch.unflatten(x[:, : self._shape[1:].numel()], 1, self._shape[1:])
