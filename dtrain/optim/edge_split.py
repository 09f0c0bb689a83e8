"""Edge-based splitting."""

from torch import Tensor

from dtrain.optim.families.edge_based import EdgeBased


class EdgeSplit(EdgeBased):
    """Converges for `tau_i < 2 / L_i` and `tau_i sum_j kappa_ij < 1`. With `v_i = x_i - tau_i grad f_i(x_i)`:

        y_i   = prox[tau_i g_i](v_i - tau_i sum_j w_ij)
        w_ij+ = (w_ij - w_ji) / 2 + kappa_ij (y_i - y_j) / 2
        x_i+  = prox[tau_i g_i](v_i - tau_i sum_j w_ij+)

    Shi, Ran, Tang and Wu, "Distributed Optimization Algorithm for Composite Optimization Problems with
    Non-Smooth Function". Its condition, `kappa_ij tau_i < 1`, leaves out the degree and can diverge.
    """

    def _round(self, x: Tensor) -> Tensor:
        tau, sums = self._tau, self.network.edge_sums
        v = x - tau * self._gradient()
        y = self._prox(v - tau * sums(self._w), tau)
        self._keep(self._average(y))
        return self._prox(v - tau * sums(self._w), tau, self._awake)

    def _default_kappa(self) -> Tensor:
        return 0.99 / self.network.larger_end(self._lr * self.network.degrees.to(self._lr))
