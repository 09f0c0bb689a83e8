"""Dual consensus ADMM."""

from typing import Any, Unpack

from torch import Tensor

from dtrain.algebra.blocks import select
from dtrain.losses.base import Loss
from dtrain.network.faults import ASYNCHRONY, DELAY, LINK_FAILURE, SLEEP
from dtrain.network.mail import Mail
from dtrain.network.network import Network
from dtrain.optim.arguments import InnerOptions, with_solver_arguments
from dtrain.optim.base import positive
from dtrain.optim.coupling import Coupling
from dtrain.optim.families.coupled import CoupledSolver
from dtrain.penalties.base import Penalty


@with_solver_arguments
class DCADMM(CoupledSolver):
    """Dual consensus ADMM, for variables under a coupling. It tolerates sleep, failing links and late messages.

        r_i = q / N + p_i - 2c sum_{j~i} t_ij
        x_i = argmin f_i(x) + g_i(x) + |E_i x - r_i|^2 / (4 c deg_i)
        y_i = (E_i x_i - r_i) / (2 c deg_i)
        on each live link:   t_ij = (y_i + y_j) / 2;   p_i += 2c (y_i - t_ij)

    Agent i of `N` has its own variable `x_i`, the loss `f_i` and the penalty `g_i`. The coupling is
    `sum_i E_i x_i = q`. `y_i` is the agent's copy of the coupling's multiplier, on which it agrees with its `deg_i`
    neighbours `j~i`, and `p_i` is the dual variable of that agreement. A link is live when it works and both of its
    ends are awake.

    The last line keeps `sum_i p_i = 0` only if both ends of a link take it with the same two values. So where messages
    may be late, `p_i` stays as it is, and each end of a link has a `t` of its own, which takes up the change of `p_i`:

        t_ij = (t_ij + 2 y_j - t_ji) / 2       at i, whenever `2 y_j - t_ji` arrives from j

    This gives the same `x` and `y` if all messages are on time. It is the update of `CurvatureADMM` with `gamma = 1`,
    and every fixed point of it is optimal. That it converges with late messages is tested and not proven.

    Chang, "A Randomized Dual Consensus ADMM Method for Multi-Agent Distributed Optimization".

    Args:
        c: the strength of the penalty on disagreement. The method converges for any positive value. By default it is
            derived from the problem.
    """

    tolerates = frozenset({SLEEP, LINK_FAILURE, DELAY, ASYNCHRONY})
    saved = ("_p", "_t", "_mail")

    def __init__(
        self,
        loss: Loss,
        network: Network,
        coupling: Coupling,
        penalty: Penalty | None = None,
        *,
        c: float | None = None,
        **options: Unpack[InnerOptions],
    ) -> None:
        super().__init__(loss, network, coupling, penalty, **options)
        self._c = self._dual_smoothness() / network.connectivity if c is None else positive("c", c)
        # This is the `2 c deg_i` of the equations.
        self._softness = 2 * self._c * network.degrees.clamp(min=1).to(self._q).unsqueeze(1)
        self._p = self._q.new_zeros(len(network.agents), len(self._q))
        self._t = self._q.new_zeros(len(network.tails), len(self._q))
        self._mail = Mail(network, self._t)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_mail" not in state:  # Up to format 3, no message was late.
            self._mail = Mail(self.network, self._t)

    def _round(self, x: Tensor) -> Tensor:
        network = self.network
        E = self._E
        divisor = self._softness
        r = self._q / network.size + self._p - 2 * self._c * network.edge_sums(self._t)
        x = self._minimise(x, lambda z: E.adjoint(E.times(z) - r) / divisor, self._gram_bound / divisor, self._awake)
        y = (E.times(x) - r) / divisor
        if network.size == 1:  # for an agent without neighbours, this is the method of multipliers
            self._p = -divisor * y
        elif self._mail.may_be_late:
            self._update_each_end(network._at_tails(y))
        else:
            self._update_live_links(network._at_tails(y))
        return x

    def _update_live_links(self, y_i: Tensor) -> None:
        sending, receiving = self.network.live(self.rounds)
        live = sending & receiving
        _, y_j = self._mail.exchange(self.rounds, y_i, live, live)
        t = select(live, (y_i + y_j) / 2, y_i)  # A link that is not live adds nothing to `p`.
        self._t = select(live, t, self._t)
        self._p += 2 * self._c * self.network.edge_sums(y_i - t)

    def _update_each_end(self, y_i: Tensor) -> None:
        arrived, theirs = self._mail.exchange(self.rounds, 2 * y_i - self._t, *self.network.live(self.rounds))
        self._t = select(arrived, (self._t + theirs) / 2, self._t)
