"""The minimiser of a quadratic plus a penalty, `g'(z - x) + (z - x)'Q(z - x) / 2 + r(z) + h(Dz)`.

The method of multipliers on the copies `w = Kz = (z, Dz)`, with a diagonal weight `S`. With the copies
minimised out, what is left is smooth in `z`, and takes semismooth Newton steps:

    w  = prox[(r, h) / S](Kz + m / S);      u = m + S (Kz - w);      J = the Jacobian of that prox
    z -= t (Q + K'S(I - J)K)^-1 (g + Q (z - x) + K'u);      after a whole step, t = 1:  m = u

`J` marks the support. Once that is known, the factorisation stays, a step is exact for its `m`, and each
new `m` gains about a digit, however ill-conditioned `Q` is.
"""

import torch
from torch import Tensor

from dtrain.blocks import dots, norms, select, times
from dtrain.inner.copies import Copies
from dtrain.inner.loop import InnerLoop, State
from dtrain.penalties.base import Penalty, Sum
from dtrain.state import Stateful

_FIRMNESS = 10.0  # S over Q's diagonal. At 1,000, finding the support took three times the steps on a9a
_LEVEL = 0.1  # a line search ends where the slope is within this share of the first
_BISECTIONS = 60  # a bound that only rounding reaches
_NEGLIGIBLE = 1e-6  # an error of this relative size that no longer falls is rounding noise


class PenalisedQuadratic(Stateful):
    """For a flat `z` per agent, which begins with penalised entries of the shape of `like`."""

    saved = ("_multipliers",)

    def __init__(self, penalty: Penalty | None, like: Tensor, loop: InnerLoop) -> None:
        self._smooth, self._loop, self._copies = penalty is None, loop, Copies(penalty or Sum(), like)
        self._multipliers = like.new_zeros(len(like), self._copies.size)
        self._stale = torch.ones(len(like), dtype=torch.bool)
        self._factors = like.new_empty(0)
        self._jacobians: list[Tensor] = []

    def take(self, quadratic: Tensor, changed: Tensor | None = None) -> None:
        """Take a new positive definite `Q`, which differs from the last at the `changed` agents, or at all."""
        self._Q, diagonal = quadratic, quadratic.diagonal(dim1=1, dim2=2)
        self._stale |= True if changed is None else changed
        stiffness, typical = self._copies.stiffness(diagonal), diagonal.mean(1, keepdim=True)
        self._S, self._lengths = self._copies.weights(_FIRMNESS * stiffness), (stiffness / typical).sqrt()
        self.metric = (diagonal / typical).sqrt()
        """The weights by entry with which steps are measured."""

    def solve(self, x: Tensor, gradient: Tensor, active: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The minimiser, and a subgradient of the penalty there. Agents outside `active` keep both."""
        if self._smooth:
            self._factor(None, active)
            return select(active, x - self._divide(gradient), x), torch.zeros_like(x)
        copies, S, width = self._copies, self._S, x.shape[1]

        def iteration(state: State, active: Tensor | None) -> tuple[State, Tensor]:
            z, _, _, scaled, slope, error = state  # `scaled` is m / S, and `slope` the quadratic's gradient
            point = copies.lift(z) + scaled
            self._factor(point, active)
            u = S * (point - copies.prox(point, S))
            downhill = -copies.lower(u, width).add_(slope)
            step = self._divide(downhill)
            moved, bend = copies.lift(step), times(self._Q, step)
            t = self._step_size(point, moved, u, dots(step, downhill), dots(step, bend), active)
            z, point, slope = z.addcmul(t, step), point.addcmul(t, moved), slope.addcmul(t, bend)
            w = copies.prox(point, S)
            rest = point - w
            # The factors may hold an entry that has just come free, and the diagonal misses flat directions.
            left = copies.lower(S * rest, width).add_(slope)
            undone = self._divide(left).hypot(left / self._Q.diagonal(dim1=1, dim2=2))
            new_error = norms(self._lengths * (rest - scaled)).hypot(norms(self.metric * undone))
            is_noise = (new_error > 0.9 * error) & (new_error < _NEGLIGIBLE * norms(self.metric * z))
            return (z, rest, w, rest.where(t == 1, scaled), slope, new_error), new_error * ~is_noise

        scaled, unknown = self._multipliers / S, torch.full_like(x[:, 0], torch.inf)
        z, rest, w, *_ = self._loop.run(iteration, (x, scaled, copies.lift(x), scaled, gradient, unknown), active)
        self._multipliers = select(active, S * rest, self._multipliers)
        z = torch.cat([w[:, : copies.penalised], z[:, copies.penalised :]], 1)
        # The subgradient is exact at the copies, so all that a certificate misses is their distance from Kz.
        self._loop.error = select(active, norms(self._lengths * (copies.lift(z) - w)), self._loop.error)
        return z, copies.lower(self._multipliers, width)

    def curvature(self, z: Tensor, subgradient: Tensor, diagonal: Tensor) -> Tensor:
        """The penalty's Hessian at the last solution `z`, with each kink as firm as `diagonal` makes it."""
        if self._copies.size == self._copies.penalised:  # without a D, that is the multiplier, also of another solver
            self._multipliers = subgradient[:, : self._copies.size]
        S = self._copies.weights(self._copies.stiffness(diagonal), at_most=True)
        jacobians = self._copies.jacobians(self._copies.lift(z) + self._multipliers / S, S)
        return self._copies.add_curvature(z.new_zeros(*z.shape, z.shape[1]), jacobians, S, slice(None))

    def _step_size(
        self, point: Tensor, moved: Tensor, u: Tensor, descent: Tensor, bend: Tensor, active: Tensor | None
    ) -> Tensor:
        """1, or where that climbs past a kink, a `t` near the lowest point on the way."""

        def slope(t: Tensor) -> Tensor:
            there = point.addcmul(t.unsqueeze(1), moved)
            return dots(moved, self._S * (there - self._copies.prox(there, self._S)) - u) + t * bend - descent

        low, high = torch.zeros_like(bend), torch.ones_like(bend)
        level = _LEVEL * descent.abs() + 8 * torch.finfo(u.dtype).eps * dots(moved.abs(), self._S * point.abs())
        t, searching = high, (slope(high) > level) & (True if active is None else active)
        for _ in range(_BISECTIONS):
            if not searching.any():
                break
            t = ((low + high) / 2).where(searching, t)
            value = slope(t)
            low, high, searching = t.where(value < 0, low), t.where(value > 0, high), searching & (value.abs() > level)
        return t.unsqueeze(1)

    def _factor(self, point: Tensor | None, active: Tensor | None) -> None:
        """Factor anew for the active agents whose `Q` or `J` has changed."""
        if point is not None:
            jacobians = self._copies.jacobians(point, self._S)
            for new, old in zip(jacobians, self._jacobians, strict=False):
                self._stale |= (new != old).flatten(1).any(1)
            self._jacobians = jacobians
        if not len(self._factors):
            self._factors = torch.eye(self._Q.shape[1]).to(self._Q).repeat(len(self._Q), 1, 1)
        if (chosen := self._stale if active is None else self._stale & active).any():
            matrices = self._Q[chosen]
            if point is not None:
                self._copies.add_curvature(matrices, self._jacobians, self._S, chosen)
            self._factors[chosen] = cholesky(matrices)
            self._stale = self._stale & ~chosen

    def _divide(self, b: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._factors.mT, b.unsqueeze(2), upper=False)
        return torch.linalg.solve_triangular(self._factors, half, upper=True).squeeze(2)  # type: ignore[no-any-return]


RIDGES = (1e-13, 1e-10, 1e-7, 1e-4, 1e-1)
"""The shares by which a diagonal is raised, one after the other, until a matrix is definite."""


def cholesky(matrices: Tensor) -> Tensor:
    """The upper factors. Where rounding has left a matrix indefinite, its diagonal is raised until it is not."""
    for raised in RIDGES:
        factors, failures = torch.linalg.cholesky_ex(matrices)
        if not failures.any():
            break
        matrices.diagonal(dim1=1, dim2=2).mul_(1 + raised * (failures > 0).to(matrices).unsqueeze(1))
    return factors.mT  # type: ignore[no-any-return]
