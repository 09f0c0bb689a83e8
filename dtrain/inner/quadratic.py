"""The minimiser of a quadratic plus a penalty, `g'(z - x) + (z - x)'Q(z - x) / 2 + r(z) + h(Dz)`.

ADMM on the copies `w = (z, Dz)`, with one factorisation for as long as `Q` stays the same:

    z  = x + (Q + K'SK)^-1 (K'(S (w - Kx) - m) - g)          K = (I; D), S diagonal
    w+ = prox[(r, h) / S](Kz + m / S);      m += S (Kz - w+)

`S` follows the diagonal of `Q`, so that the scale of a column does not matter. Solving for the step from
`x` keeps rounding errors in proportion to that step, however ill-conditioned `Q` is.
"""

import torch
from torch import Tensor

from dtrain.blocks import norms
from dtrain.inner.loop import InnerLoop, Iteration, State
from dtrain.penalties.base import Penalty, Sum
from dtrain.penalties.splitting import Splitting
from dtrain.state import Stateful

_RELAXATION = 1.3
_FIRMNESS = 6.0  # with the support known, the best S would be infinite outside it and 0 inside
_TRIAL_ITERATIONS = 20  # enough for the slowest part of the error to show


class PenalisedQuadratic(Stateful):
    """For `z` shaped as `like`, (agents, rows, outputs), whose first `features` rows are penalised.

    `Q` acts on the rows of each output alike, or on all entries at once.
    """

    saved = ("_copies", "_multipliers", "_firmness")

    def __init__(self, penalty: Penalty | None, like: Tensor, features: int, loop: InnerLoop) -> None:
        self._smooth, self._features, self._rows, self._loop = penalty is None, features, like.shape[1], loop
        self._splitting = Splitting(penalty or Sum(), like[:, :features])
        self._copies = self._multipliers = self._lift(torch.zeros_like(like))
        self._firmness = torch.ones_like(self._copies[..., :1])

    def adapt(self, x: Tensor, gradient: Tensor) -> None:
        """From the next `factor` on, fit `S` to problems like this one."""
        if self._smooth:
            return
        state = self._copies, self._multipliers / self._weights
        if self._splitting.separable and self._splitting.matrix is None:
            self._follow_support(state[0] + state[1])
        else:
            self._balance(self._iteration(x, gradient), state)

    def factor(self, quadratic: Tensor) -> None:
        """Take a new positive definite `Q`."""
        agents, order, _ = quadratic.shape
        repeats = order // self._rows
        diagonal = quadratic.diagonal(dim1=1, dim2=2)
        unit = (diagonal.unsqueeze(1) * diagonal.unsqueeze(2)).rsqrt()
        by_row = diagonal.reshape(agents, self._rows, repeats).mean(2, keepdim=True)
        self.metric = (by_row / by_row.mean(1, keepdim=True)).sqrt()
        """The weights by row with which steps are measured."""
        if not self._smooth:
            spectrum = torch.linalg.eigvalsh(quadratic * unit)
            balance = (spectrum[:, 0].clamp(min=1e-4) * spectrum[:, -1]).sqrt().clamp(max=1).view(-1, 1, 1)
            added = self._choose_weights(balance * by_row)
            # A row with a small weight is held loosely, but an error in it counts in full.
            self._lengths = (self._weights / (balance * by_row).mean(1, keepdim=True)).sqrt()
            self._lengths[:, : self._rows].clamp_(min=self.metric)
            quadratic = quadratic + torch.kron(added.contiguous(), torch.eye(repeats).to(added)[None])
        self._inverse = torch.cholesky_inverse(torch.linalg.cholesky(quadratic * unit)).contiguous() * unit

    def solve(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The minimiser, and a subgradient of the penalty there."""
        if self._smooth:
            return x - self._divide(gradient), torch.zeros_like(x)
        state = self._copies, self._multipliers * (1 / self._weights)
        self._copies, scaled = self._loop.run(self._iteration(x, gradient), state)
        self._multipliers = scaled * self._weights
        return self._copies[:, : self._rows], self._lower(self._multipliers)

    def _iteration(self, x: Tensor, gradient: Tensor) -> Iteration:
        weights, steps, start = self._weights, 1 / self._weights, self._lift(x)

        def iteration(state: State, _: Tensor | None) -> tuple[State, Tensor]:
            copies, scaled = state
            moved = copies - start
            gap = self._lift(self._divide(self._lower(weights * (moved - scaled)) - gradient)) - moved
            point = (copies + scaled).add_(gap, alpha=_RELAXATION)
            copies = self._prox(point, steps)
            return (copies, point - copies), norms(self._lengths * gap)

        return iteration

    def _follow_support(self, point: Tensor) -> None:
        """Hold a row more firmly where the prox is flat, as at a 0 or a bound, and less elsewhere."""
        below, above = (self._prox(point * factor, 1 / self._weights) for factor in (0.999, 1.001))
        self._firmness = _FIRMNESS ** (2 * (below == above).to(point).mean(2, keepdim=True) - 1)

    def _balance(self, iteration: Iteration, state: State) -> None:
        """Raise `S` where the multipliers are slower to settle than the copies, for `z` and `Dz` apart."""
        for _ in range(_TRIAL_ITERATIONS):
            last, state = state, iteration(state, None)[0]
        self._loop.iterations += _TRIAL_ITERATIONS * len(self._copies)
        changes = [self._weights.sqrt() * (new - old) for new, old in zip(state, last, strict=True)]
        for rows in slice(self._features), slice(self._rows, None):
            copies, multipliers = (norms(change[:, rows]) for change in changes)
            self._firmness[:, rows] *= (multipliers / copies).nan_to_num(1).sqrt().clamp(1 / 4, 4).view(-1, 1, 1)
        self._firmness.clamp_(1 / 256, 256)

    def _choose_weights(self, weights: Tensor) -> Tensor:
        """Set `S` from a wish for each row of `z`, and return `K'SK`."""
        features, matrix = self._features, self._splitting.matrix
        if not self._splitting.separable:
            weights[:, :features] = weights[:, :features].log().mean(1, keepdim=True).exp()
        weights[:, features:] *= 1e-3  # no penalty holds these rows back, so neither should S
        self._weights = weights * self._firmness[:, : self._rows]
        added = torch.diag_embed(self._weights[..., 0])
        if matrix is not None:
            height = sum(self._splitting.heights)
            spread = (matrix.squared_columns() / weights[:, :features, 0]).sum(1) / min(height, features)
            outer = (1 / spread.where(spread > 0, 1)).view(-1, 1, 1) * self._firmness[:, -1:]
            added[:, :features, :features] += outer * matrix.grams()
            self._weights = torch.cat([self._weights, outer.expand(-1, height, 1)], 1)
        return added

    def _divide(self, b: Tensor) -> Tensor:
        # The inverse is symmetric, and a row times a matrix is the faster product.
        columns = b.reshape(len(b), self._inverse.shape[1], -1)
        return torch.bmm(columns.mT, self._inverse).mT.reshape(b.shape)

    def _lift(self, z: Tensor) -> Tensor:
        matrix = self._splitting.matrix
        return z if matrix is None else torch.cat([z, matrix.times(z[:, : self._features])], 1)

    def _lower(self, w: Tensor) -> Tensor:
        if self._splitting.matrix is None:
            return w
        z = w[:, : self._rows].clone()
        z[:, : self._features] += self._splitting.matrix.adjoint(w[:, self._rows :])
        return z

    def _prox(self, w: Tensor, steps: Tensor) -> Tensor:
        features, rows, splitting = self._features, self._rows, self._splitting
        step = steps[:, : features if splitting.separable else 1]
        parts = [splitting.prox_r(w[:, :features], step), w[:, features:rows]]
        if splitting.matrix is not None:
            parts.append(splitting.prox_h(w[:, rows:], steps[:, -1:]))
        return torch.cat(parts, 1)
