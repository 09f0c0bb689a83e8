"""NIDS, the method with network-independent step sizes."""

import torch
from torch import Tensor

from dtrain.optim.families.primal_dual import PrimalDual


class NIDS(PrimalDual):
    """Converges for `tau_i < 2 / L_i` on any graph (Li, Shi and Yan, 2019).

        y = prox[tau g](x - tau (grad f(x) + lam));   lam += B(2y - x - tau (grad f(y) - grad f(x)));   x = y

    The dual step needs the gradient at `y`, so the next round finishes it when that gradient arrives.
    """

    saved = ("_last_x", "_last_gradient")
    _last_x: Tensor
    _last_gradient: Tensor

    def _round(self, x: Tensor) -> Tensor:
        gradient = self._gradient()
        if self.rounds > 1:
            self._lam += self._B(self._last_x.lerp_(x, 2).addcmul_(self._tau, self._last_gradient.sub_(gradient)))
        self._last_x.copy_(x)
        self._last_gradient.copy_(gradient)
        return self._primal_step(x, gradient)

    def _allocate_state(self) -> None:
        self._last_x = torch.zeros_like(self._solution)
        self._last_gradient = torch.zeros_like(self._solution)
