"""D-iPGM, the decentralized inexact proximal gradient method."""

from torch import Tensor

from dtrain.optim.families.primal_dual import PrimalDual


class DIPGM(PrimalDual):
    """Converges for `tau_i < 2 / L_i` on any graph, also where the prox is solved only roughly.

        y = prox[tau g](x - tau (grad f(x) + lam));   s = B(y);   lam += s;   x = y - tau s

    `x` is not exactly sparse; `solution()` gives `y`, which is.

    Guo, Shi, Cao and Wang, "Decentralized Inexact Proximal Gradient Method With Network-Independent
    Stepsizes for Convex Composite Optimization". The recursion is rebuilt from the paper's prose.
    """

    default_inner_tol = "adaptive"

    def _round(self, x: Tensor) -> Tensor:
        y = self._primal_step(x, self._gradient())
        s = self._B(y)
        self._lam += s
        return y.addcmul(self._tau, s, value=-1)
