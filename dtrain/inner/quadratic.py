"""The minimiser of a quadratic plus a penalty, `g'(z - x) + (z - x)'Q(z - x) / 2 + r(z) + h(Dz)`.

It uses the method of multipliers on the copies `w = Kz = (z, Dz)`, with a diagonal weight `S`. With the copies
minimised out, the rest is smooth in `z`, and is solved by semismooth Newton steps:

    w  = prox[(r, h) / S](Kz + m / S);      u = m + S (Kz - w);      J = the Jacobian of that prox
    z -= t (Q + K'S(I - J)K)^-1 (g + Q (z - x) + K'u);      after a full step, t = 1:  m = u

`J` marks the support. Once that is known, the factorisation no longer changes, a step is exact for its `m`, and each
new `m` gains about a digit, however ill-conditioned `Q` is.
"""

import torch
from torch import Tensor

from dtrain.algebra.blocks import dots, norms, select, times
from dtrain.devices import beside
from dtrain.inner.copies import Copies
from dtrain.inner.loop import InnerLoop, State
from dtrain.penalties.base import Penalty, Sum
from dtrain.storage.state import Stateful

# S is this multiple of Q's diagonal. It was tuned on a9a, where 1,000 needs three times the steps to find the support.
_RHO = 10.0
# A line search ends where the derivative is within this fraction of its initial magnitude.
_LINE_SEARCH_TOLERANCE = 0.1
# A line search reaches this number of bisections only if rounding keeps it from ending.
_MOST_BISECTIONS = 60
# An error below this relative size that no longer falls is rounding noise.
_NEGLIGIBLE = 1e-6


class PenalisedQuadratic(Stateful):
    """The solver for a flat `z` per agent, which begins with penalised coefficients of the shape of `like`."""

    saved = ("_multipliers",)

    def __init__(self, penalty: Penalty | None, like: Tensor, loop: InnerLoop) -> None:
        self._smooth = penalty is None
        self._loop = loop
        self._copies = Copies(penalty or Sum(), like)
        self._multipliers = like.new_zeros(len(like), self._copies.size)
        self._stale = torch.ones(len(like), dtype=torch.bool)
        self._factors = like.new_empty(0)
        self._jacobians: list[Tensor] = []

    def take(self, quadratic: Tensor, changed: Tensor | None = None) -> None:
        """Set a new positive definite `Q`. `changed` marks the agents whose `Q` is new, and None marks all."""
        self._Q = quadratic
        self._stale |= True if changed is None else changed
        diagonal = quadratic.diagonal(dim1=1, dim2=2)
        copy_curvatures = self._copies.stiffness(diagonal)
        typical = diagonal.mean(1, keepdim=True)
        self._S = self._copies.weights(_RHO * copy_curvatures)
        self._lengths = (copy_curvatures / typical).sqrt()
        """The scale of each copy in the norm of an error."""
        self.metric = (diagonal / typical).sqrt()
        """The scale of each coefficient in the norm of a step."""

    def solve(self, x: Tensor, gradient: Tensor, active: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the minimiser and a subgradient of the penalty there. Agents outside `active` keep both."""
        if self._smooth:
            self._factor(None, active)
            return select(active, x - self._solve_factored(gradient), x), torch.zeros_like(x)
        copies = self._copies
        S = self._S
        width = x.shape[1]

        # The state is z, u / S, w, m / S, the quadratic's gradient at z, and the error.
        def iteration(state: State, active: Tensor | None) -> tuple[State, Tensor]:
            z, _, _, scaled_m, gradient_at_z, error = state
            point = copies.lift(z) + scaled_m
            self._factor(point, active)
            u = S * (point - copies.prox(point, S))
            downhill = -copies.lower(u, width).add_(gradient_at_z)
            step = self._solve_factored(downhill)
            K_step = copies.lift(step)
            Q_step = times(self._Q, step)
            t = self._step_size(point, K_step, u, dots(step, downhill), dots(step, Q_step), active)
            z = z.addcmul(t, step)
            point = point.addcmul(t, K_step)
            gradient_at_z = gradient_at_z.addcmul(t, Q_step)
            w = copies.prox(point, S)
            scaled_u = point - w
            residual = copies.lower(S * scaled_u, width).add_(gradient_at_z)
            # Two estimates of the remaining step are combined. The factors may still treat a coefficient that has just
            # left a kink as fixed, and the diagonal misses flat directions.
            remaining_step = self._solve_factored(residual).hypot(residual / self._Q.diagonal(dim1=1, dim2=2))
            new_error = norms(self._lengths * (scaled_u - scaled_m)).hypot(norms(self.metric * remaining_step))
            is_noise = (new_error > 0.9 * error) & (new_error < _NEGLIGIBLE * norms(self.metric * z))
            scaled_m = scaled_u.where(t == 1, scaled_m)
            return (z, scaled_u, w, scaled_m, gradient_at_z, new_error), new_error * ~is_noise

        scaled_m = self._multipliers / S
        first_error = torch.full_like(x[:, 0], torch.inf)
        z, scaled_u, w, *_ = self._loop.run(
            iteration, (x, scaled_m, copies.lift(x), scaled_m, gradient, first_error), active
        )
        self._multipliers = select(active, S * scaled_u, self._multipliers)
        z = torch.cat([w[:, : copies.penalised], z[:, copies.penalised :]], 1)
        # The subgradient is exact at the copies, so the only error left for a certificate is their distance from Kz.
        self._loop.error = select(active, norms(self._lengths * (copies.lift(z) - w)), self._loop.error)
        return z, copies.lower(self._multipliers, width)

    def curvature(self, z: Tensor, subgradient: Tensor, diagonal: Tensor) -> Tensor:
        """Return the penalty's Hessian at the last solution `z`, where a kink gets its curvature from `diagonal`."""
        # Without a D, the multipliers equal the subgradient, even if another solver has found it.
        if self._copies.size == self._copies.penalised:
            self._multipliers = subgradient[:, : self._copies.size]
        S = self._copies.weights(self._copies.stiffness(diagonal), at_most=True)
        jacobians = self._copies.jacobians(self._copies.lift(z) + self._multipliers / S, S)
        return self._copies.add_curvature(z.new_zeros(*z.shape, z.shape[1]), jacobians, S, slice(None))

    def _step_size(
        self, point: Tensor, K_step: Tensor, u: Tensor, descent: Tensor, curvature: Tensor, active: Tensor | None
    ) -> Tensor:
        """Return each agent's step size: 1, or if that overshoots a kink, a `t` near the minimum along the step."""

        def derivative(t: Tensor) -> Tensor:
            trial = point.addcmul(t.unsqueeze(1), K_step)
            of_penalty = dots(K_step, self._S * (trial - self._copies.prox(trial, self._S)) - u)
            return of_penalty + t * curvature - descent

        low = torch.zeros_like(curvature)
        high = torch.ones_like(curvature)
        rounding = 8 * torch.finfo(u.dtype).eps * dots(K_step.abs(), self._S * point.abs())
        tolerance = _LINE_SEARCH_TOLERANCE * descent.abs() + rounding
        t = high
        searching = derivative(high) > tolerance
        if active is not None:
            searching = searching & beside(active, searching)
        for _ in range(_MOST_BISECTIONS):
            if not searching.any():
                break
            t = ((low + high) / 2).where(searching, t)
            value = derivative(t)
            low = t.where(value < 0, low)
            high = t.where(value > 0, high)
            searching = searching & (value.abs() > tolerance)
        return t.unsqueeze(1)

    def _factor(self, point: Tensor | None, active: Tensor | None) -> None:
        """Recompute the Cholesky factors of the active agents whose `Q` or `J` has changed."""
        if point is not None:
            jacobians = self._copies.jacobians(point, self._S)
            for new, old in zip(jacobians, self._jacobians, strict=False):
                self._stale |= (new != old).flatten(1).any(1).cpu()
            self._jacobians = jacobians
        if not len(self._factors):
            self._factors = torch.ones_like(self._Q[:, 0]).diag_embed()
        chosen = self._stale if active is None else self._stale & active
        if chosen.any():
            matrices = self._Q[chosen]
            if point is not None:
                self._copies.add_curvature(matrices, self._jacobians, self._S, chosen)
            self._factors[chosen] = cholesky(matrices)
            self._stale = self._stale & ~chosen

    def _solve_factored(self, b: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._factors.mT, b.unsqueeze(2), upper=False)
        return torch.linalg.solve_triangular(self._factors, half, upper=True).squeeze(2)  # type: ignore[no-any-return]


RIDGES = (1e-13, 1e-10, 1e-7, 1e-4, 1e-1)
"""The fractions by which a diagonal is raised, one after the other, until the matrix is positive definite."""


def cholesky(matrices: Tensor) -> Tensor:
    """Return the upper Cholesky factors.

    If rounding has left a matrix indefinite, its diagonal is raised in place until it is positive definite.
    """
    for ridge in RIDGES:
        factors, failures = torch.linalg.cholesky_ex(matrices)
        if not failures.any():
            break
        matrices.diagonal(dim1=1, dim2=2).mul_(1 + ridge * (failures > 0).to(matrices).unsqueeze(1))
    return factors.mT  # type: ignore[no-any-return]
