"""Distributed Jacobi-proximal ADMM, and the Jacobi-proximal ADMM that it improves on."""

from typing import Unpack

import torch
from torch import Tensor

from dtrain.algebra.blocks import align
from dtrain.losses.base import Loss
from dtrain.network.network import Network
from dtrain.optim.arguments import InnerOptions, with_solver_arguments
from dtrain.optim.base import default_rho, nonzero_smoothness, positive, positive_up_to
from dtrain.optim.families.subproblem import SubproblemSolver
from dtrain.penalties.base import Penalty

_WIDEST_CLOSED_FORM = 1000  # with more coefficients, a dense inverse for each agent costs more than iterating


@with_solver_arguments
class DJPADMM(SubproblemSolver):
    """Distributed Jacobi-proximal ADMM: all agents minimise their own objective at once.

        c_i   = rho deg_i + p_i
        x_i+  = prox[(f_i + g_i) / c_i]((p_i x_i + rho sum_{j~i} x_j + mu_i) / c_i)
        mu_i -= gamma rho sum_{j~i} (x_i+ - x_j+)

    Agent i has the iterate `x_i`, the loss `f_i`, the penalty `g_i`, the dual variable `mu_i`, and the `deg_i`
    neighbours `j~i`. `prox` is the proximal operator, and `+` marks the next value. It converges for any `rho > 0` and
    `0 < gamma <= 2`. The proximal weight `p_i` defaults to `rho deg_i`.

    Xiao, Deng and Xu, "Distributed Jacobi-Proximal ADMM for Consensus Convex Optimization".

    Args:
        rho: the strength of ADMM's penalty on disagreement. The default is
            `mean(L_i) / (20 sqrt(lambda_2 lambda_max))`, with the eigenvalues of the graph's Laplacian.
        gamma: the relaxation of the dual step.
        proximal_weight: `p_i`, as one number or one for each local agent.
    """

    can_lose_agents = True
    saved = ("_mu", "_disagreement")

    def __init__(
        self,
        loss: Loss,
        network: Network,
        penalty: Penalty | None = None,
        *,
        rho: float | None = None,
        gamma: float = 1.0,
        proximal_weight: float | Tensor | None = None,
        **options: Unpack[InnerOptions],
    ) -> None:
        super().__init__(loss, network, penalty, **options)
        self._gamma = positive_up_to("gamma", gamma, 2)
        smoothness = nonzero_smoothness(self._smoothness[:, 0], network)
        self._rho = default_rho(smoothness, network) if rho is None else positive("rho", rho)
        # An agent without neighbours counts as having one, so that it takes proximal-point steps.
        rho_degrees = self._rho * network.degrees.clamp(min=1).to(smoothness)
        if proximal_weight is None:
            proximal_weight = self._default_proximal_weight(rho_degrees)
        self._c = (rho_degrees + align(proximal_weight, rho_degrees)).unsqueeze(1)
        self._laplacian = network.laplacian(smoothness.new_ones(len(network.tails)))
        self._mu = torch.zeros_like(self._solution)
        self._disagreement = torch.zeros_like(self._solution)  # sum_{j~i} (x_i - x_j)

        # For a quadratic loss without a penalty, the proximal step is a linear system whose matrix never changes.
        self._inverse: Tensor | None = None
        if loss.is_quadratic and penalty is None and self._layout.width <= _WIDEST_CLOSED_FORM:
            _, gradient_at_zero = loss.value_and_gradient(torch.zeros_like(loss.weight))
            self._linear = -gradient_at_zero
            self._inverse = torch.linalg.inv(loss.curvature() + self._c.expand_as(self._mu).diag_embed())

    def _round(self, x: Tensor) -> Tensor:
        # The argument of the prox is that of the equation, written with the disagreement of the last round.
        x = self._prox_of_objective(x, x + (self._mu - self._rho * self._disagreement) / self._c)
        self._disagreement = self._laplacian(x)
        self._mu -= self._gamma * self._rho * self._disagreement
        return x

    def _prox_of_objective(self, x: Tensor, v: Tensor) -> Tensor:
        """Compute `prox[(f + g) / c](v)`. An iterative solve starts from `x`."""
        if self._inverse is None:
            return self._minimise(x, lambda z: self._c * (z - v), self._c)
        self._solution = (self._inverse @ (self._linear + self._c * v).unsqueeze(2)).squeeze(2)
        return self._solution

    def _default_proximal_weight(self, rho_degrees: Tensor) -> Tensor:
        return rho_degrees


@with_solver_arguments
class JPADMM(DJPADMM):
    """The recursion of `DJPADMM`, with the proximal weight that the general theory of Jacobi-proximal ADMM asks for.

    For `N` agents, of which agent i has `deg_i` neighbours, that is `p_i = (N / (2 - gamma) - 1) rho deg_i + 1` with
    `gamma < 2`. It grows with the network, and slows the method down.

    Deng, Lai, Peng and Yin, "Parallel Multi-Block ADMM with o(1/k) Convergence" (2017).

    Args:
        rho: the strength of ADMM's penalty on disagreement. The default is that of `DJPADMM`.
        gamma: the relaxation of the dual step.
        proximal_weight: `p_i`, as one number or one for each local agent.
    """

    def _default_proximal_weight(self, rho_degrees: Tensor) -> Tensor:
        gamma = positive("gamma", self._gamma, below=2)
        return (self.network.size / (2 - gamma) - 1) * rho_degrees + 1
