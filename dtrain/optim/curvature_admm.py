"""Curvature ADMM: relaxed ADMM in the metric of the data, with all state on the links."""

from collections.abc import Mapping
from typing import Unpack

import torch
from torch import Tensor

from dtrain.blocks import norms, select
from dtrain.losses.base import Loss
from dtrain.network.faults import DELAY, LINK_FAILURE, SLEEP
from dtrain.network.network import Network
from dtrain.optim.base import InnerOptions, Solver, positive
from dtrain.optim.link_matrices import LinkMatrices
from dtrain.optim.newton import NewtonStep
from dtrain.penalties.base import Penalty

# Tuned on a9a, ijcnn1, heart_scale, housing and breast cancer, on rings and random graphs, with and without faults.
_RHO = 0.8  # times the graph's connectivity
_BOUND_RHO = 0.15  # the same without `refresh`, where the matrices overstate the curvature
_FIRST_RENEWAL = 8  # earlier, the agents are too far apart for their Hessians to say much
_CAUTION = 0.3  # over the round, the share of the bound in a renewed Hessian: no row ever counts as flat


class CurvatureADMM(Solver):
    """Agent i keeps a vector `z_ij` for each neighbour, and each link has a matrix `M_ij = M_ji`:

        x_i   = argmin_x  f_i(x) + g_i(x) + sum_{j~i} (x'M_ij x / 2 - z_ij'x)
        q_ij  = 2 M_ij x_i - z_ij                 is sent to j
        z_ji += gamma / 2 (q_ij - z_ji)           at j, if it arrives

    No sum has to stay at 0, so a message may be lost or late and an agent may sleep. `0 < gamma < 2`.

    `M_ij` is `rho` times the sum of its ends' curvatures, each with the share `pooling` from others. These
    are bounds at first; with `refresh`, the current ones follow in rounds 8, 16, 32, ... The first line takes
    one safeguarded Newton step. It differentiates the loss itself, so `step` needs no `backward`.
    """

    tolerates = frozenset({SLEEP, LINK_FAILURE, DELAY})
    reads_gradient = False
    default_inner_tol = "0.3*step/ln"
    saved = ("_age", "_x", "_Mx", "_z", "_M", "_newton")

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
        self._iterates, self._alpha, self._weight = True, positive("gamma", gamma, below=2) / 2, loss.weight
        self._refresh = refresh and not (loss.is_quadratic and penalty is None)
        if rho is None:
            rho = (_RHO if refresh or loss.is_quadratic else _BOUND_RHO) / network.connectivity
        self._newton = newton = NewtonStep(loss, network, penalty, self._inner)
        self._M = LinkMatrices(network, newton.H, newton.mean, newton.ridge, positive("rho", rho), pooling)
        self._age, self._x = 0, torch.zeros_like(self._solution, dtype=torch.float64)
        self._Mx, self._z = (self._x[network.tails] for _ in range(2))
        newton.take(self._M.totals())

    def _round(self, x: Tensor) -> Tensor:
        self._keep_up(x)
        self._minimise(self.network.edge_sums(self._Mx - self._z))
        q = 2 * self._Mx - self._z
        arrived, theirs = self._M.exchange(self.rounds, q)
        self._z = select(arrived, self._z.lerp(theirs, self._alpha), self._z)
        return self._solution

    def restore(self, state: Mapping[str, Tensor]) -> None:
        if "mu" in state:  # format 1 has nothing on the links, which may start anywhere
            shared = ("rounds", "gradient_evaluations", "solution", "inner.iterations", "inner.capped")
            state = self.snapshot() | {key: state[key] for key in shared}
        super().restore(state)
        self._newton.take(self._M.totals())

    def _minimise(self, pull: Tensor) -> None:
        if self._weight.grad is not None:  # whatever the caller has added to the loss counts too
            pull = pull + (self._weight.grad.flatten(1) - self._newton.gradient(self._x))
        self._x, subgradient = self._newton.step(self._x, pull, self._awake)
        self._Mx = self._M.times(self._x)
        self._solution, self._subgradient = self._x.to(self._solution), subgradient.to(self._solution)
        self.gradient_evaluations += self._newton.evaluations

    def _keep_up(self, x: Tensor) -> None:
        """Follow the parameters if they were set from outside, and the matrices as they are renewed and arrive."""
        self._age += 1
        is_due = self._age >= _FIRST_RENEWAL and self._age.bit_count() == 1
        self._x = self._x.where(x == self._x.to(x), x)
        if is_due:
            self._newton.renew(self._x, _CAUTION / self._age)
            if self._refresh:
                self._M.renew(self._newton.H, self._newton.ridge_at(self._x))
        changed = None if self._M.is_settled else self._M.deliver(self.rounds)
        if is_due or changed is not None:
            self._newton.take(self._M.totals(), None if is_due else changed)
        if changed is not None or not torch.equal(x, self._solution):
            multipliers, self._Mx = self._z - self._Mx, self._M.times(self._x)
            self._z = self._Mx + multipliers

    def _length(self, step: Tensor) -> Tensor:
        return norms(self._newton.metric * step).to(step)
