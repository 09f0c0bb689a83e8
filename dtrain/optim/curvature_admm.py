"""Curvature ADMM: linearized consensus ADMM in the metric of the data."""

from collections.abc import Mapping
from typing import Unpack

import torch
from torch import Tensor

from dtrain.blocks import dots, norms, select
from dtrain.inner.quadratic import PenalisedQuadratic
from dtrain.losses.base import Loss, penalised_rows
from dtrain.network.network import Network
from dtrain.optim.base import InnerOptions, Solver, positive
from dtrain.penalties.base import Penalty
from dtrain.penalties.splitting import is_separable

_REFRESH_ROUNDS = frozenset(8 * 2**k for k in range(8))


class CurvatureADMM(Solver):
    """With `H_i` a bound on the Hessian of `f_i`, which neighbours swap, and `0 < gamma < 2`:

        M_ij = rho (H_i + H_j) / 2;   Q_i = H_i + 2 sum_{j~i} M_ij;   C(x)_i = sum_{j~i} M_ij (x_i - x_j)
        x_i+ = argmin_z  (grad f_i(x_i) + C(x)_i - mu_i)'z + (z - x_i)'Q_i (z - x_i) / 2 + g_i(z)
        mu  -= gamma C(x+)

    An agent with few rows has a singular `H_i`, over which nothing could be agreed. So the matrices
    that are swapped take the share `pooling` from others: at first from the network's mean bound,
    summed once at set-up, and later from the neighbours' last matrices.

    With `refresh`, the current Hessians take the place of the bounds in rounds 8, 16, ..., 1024, at
    the cost of another swap, which also carries a ridge for the penalty. An agent whose gradient then
    changes faster than its `H_i` allows moves `H_i` back towards the bound.
    """

    default_inner_tol = "0.3*step/ln"
    saved = ("_mu", "_pull", "_M", "_H", "_last_x", "_last_gradient", "_subproblem")

    def __init__(
        self,
        loss: Loss,
        network: Network,
        penalty: Penalty | None = None,
        *,
        rho: float | None = None,
        gamma: float = 1.8,
        refresh: bool = True,
        pooling: float = 0.4,
        **options: Unpack[InnerOptions],
    ) -> None:
        super().__init__([loss.weight], network, None, **options)
        self._loss, self._iterates, self._pooling = loss, True, pooling
        features = penalised_rows(loss.weight)
        self._refresh = refresh and not (loss.is_quadratic and is_separable(penalty, features))
        if rho is None:  # a bound overstates the curvature, and a smaller rho makes up for that
            rho = (0.6 if refresh or loss.is_quadratic else 0.15) / network.connectivity
        self._rho, self._gamma = positive("rho", rho), positive("gamma", gamma, below=2)
        like = self._by_feature(self._solution)
        self._mu, self._pull, self._last_x, self._last_gradient = (torch.zeros_like(like) for _ in range(4))
        self._subproblem = PenalisedQuadratic(penalty, like, features, self._inner)

        self._bound = loss.curvature()
        mean = network.mean(self._bound)
        self._scale = mean.diagonal().where(mean.diagonal() > 0, 1)
        # Dependent columns need a ridge. It fades where there are none, so as to leave the recursion alone.
        floor = torch.finfo(like.dtype).eps ** 0.45
        weakest = torch.linalg.eigvalsh(mean / self._scale.outer(self._scale).sqrt())[0].clamp(min=0)
        self._ridge = (floor**2 / (floor + weakest) * self._scale).diag()
        self._swap(self._bound, mean.expand_as(self._bound), self._ridge)

    def _round(self, x: Tensor) -> Tensor:
        x, gradient = self._by_feature(x), self._by_feature(self._gradient())
        slope = gradient + self._pull - self._mu
        if self.rounds in _REFRESH_ROUNDS:
            self._subproblem.adapt(x, slope)
            if not self._refresh:
                self._factor()
        if self._refresh:
            self._follow_curvature(x, gradient)
        x, subgradient = self._subproblem.solve(x, slope)
        gaps = x[self.network.tails] - self.network.neighbours(x)
        self._pull = self.network.edge_sums(_times(self._M, gaps))
        self._mu -= self._gamma * self._pull
        self._solution, self._subgradient = x.flatten(1), subgradient.flatten(1)
        return self._solution

    def restore(self, state: Mapping[str, Tensor]) -> None:
        super().restore(state)
        self._factor()

    def _swap(self, hessians: Tensor, others: Tensor, ridge: Tensor) -> None:
        own, theirs = ((each.diagonal(dim1=1, dim2=2) / self._scale).sum(1) for each in (hessians, others))
        resized = others * (own / theirs).where((own > 0) & (theirs > 0), 1).view(-1, 1, 1)
        shared = hessians.lerp(resized, self._pooling).add_(ridge)
        self._M = shared[self.network.tails].add_(self.network.neighbours(shared)).mul_(self._rho / 2)
        self._H = hessians
        self._factor()

    def _factor(self) -> None:
        self._Q = self._H + 2 * self.network.edge_sums(self._M) + self._ridge
        self._subproblem.factor(self._Q)

    def _follow_curvature(self, x: Tensor, gradient: Tensor) -> None:
        if self.rounds in _REFRESH_ROUNDS:
            current = self._loss.curvature(self._loss.weight).lerp(self._bound, 0.1 / self.rounds)
            self._swap(current, self.network.edge_sums(self._M), self._ridge + self._penalty_curvature(x))
        elif self.rounds > min(_REFRESH_ROUNDS):
            step, slack = x - self._last_x, 1 - self._gamma / 2
            own, whole = (dots(step, _times(matrix, step)) for matrix in (self._H, self._Q))
            steep = dots(step, gradient - self._last_gradient) > (1.9 - slack) * own + slack * whole
            if steep.any():
                self._H = select(steep, self._H.lerp(self._bound, 0.05), self._H)
                self._factor()
        self._last_x, self._last_gradient = x.clone(), gradient.clone()

    def _penalty_curvature(self, x: Tensor) -> Tensor:
        """A ridge for the penalty's secant from 0 to `x`. Without it, `mu` crawls where the loss is flat."""
        secant = dots(self._subgradient.view_as(x), x).abs() / dots(self._scale.unsqueeze(1) * x, x)
        return 0.4 * secant.nan_to_num(0).clamp(max=1).view(-1, 1, 1) * self._scale.diag()

    def _length(self, step: Tensor) -> Tensor:
        return norms(self._subproblem.metric * self._by_feature(step))

    def _by_feature(self, x: Tensor) -> Tensor:
        return x.view(*self._loss.weight.shape[:2], -1)


def _times(symmetric: Tensor, x: Tensor) -> Tensor:
    return torch.bmm(x.mT, symmetric).mT  # a row times a matrix is the faster product
