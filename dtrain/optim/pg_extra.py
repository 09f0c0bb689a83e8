"""PG-EXTRA, the proximal gradient form of EXTRA."""

from typing import Any

from torch import Tensor

from dtrain.network.network import Network
from dtrain.optim.families.primal_dual import PrimalDual


class PGExtra(PrimalDual):
    """Converges for `tau < (1 + lambda_min(W)) / max L_i` (Shi, Ling, Wu and Yin, 2015).

    y = prox[tau g](x - tau (grad f(x) + lam));   lam += B(2y - x);   x = y
    """

    def _round(self, x: Tensor) -> Tensor:
        y = self._primal_step(x, self._gradient())
        self._lam += self._B(2 * y - x)
        return y

    @classmethod
    def _step_bound(cls, smoothness: Tensor, network: Network, options: dict[str, Any]) -> Tensor:
        return ((1 + network.lowest_mixing_eigenvalue) / network.max(smoothness)).expand_as(smoothness)
