"""The quadratic model `H` of each agent's loss in curvature ADMM: a whole matrix, or its products and its diagonal."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from dtrain.algebra.blocks import dots, select, times
from dtrain.devices import beside
from dtrain.inner.loop import InnerLoop
from dtrain.inner.products import ProductQuadratic
from dtrain.inner.quadratic import PenalisedQuadratic
from dtrain.losses.base import Loss
from dtrain.network.network import Network
from dtrain.penalties.base import Penalty
from dtrain.storage.state import Stateful
from dtrain.transport.ledger import Kind

# An eigenvalue of the scaled Gram matrix below this is rounding noise.
_DEPENDENT = 1e-13
# The curvature that stands for a kink of the penalty, as a multiple of the loss's typical curvature.
# Without it, a group LASSO that outweighs the loss converges very slowly.
_KINK_CURVATURE = 2.0
# Hessian products are damped this many times as much as a whole matrix. Otherwise agents diverge on raw word counts.
_PRODUCT_DAMPING_FACTOR = 3.0
# With few rows, the links get this multiple of the damping as extra curvature.
# It was tuned on dense LASSOs of 50 x 300 to 80 x 2,400, which diverge without it.
_LINK_CURVATURE_FACTOR = 5.0
# One correction raises the curvature along a step by at most this factor, because a step that is far too long
# meets a curvature that a shorter one would not.
_MAX_STIFFENING = 4.0
# The ridge in flat directions is the machine epsilon to this power. Rounding then moves `x` by eps^0.6.
FLAT_RIDGE_POWER = 0.4


def flat_directions(matrix: Tensor, scale: Tensor) -> Tensor:
    """A basis `F`, in columns, for a ridge `FF'` in the directions where `matrix` is singular.

    In units where the typical diagonal `scale` is 1, `FF'` is the projection onto the null space of `matrix`.
    """
    roots = scale.sqrt().unsqueeze(1)
    scaled = matrix / roots.T / roots
    margin = _DEPENDENT * max(float(scaled.trace()), 1)  # The trace is at least the largest eigenvalue.
    is_definite = not torch.linalg.cholesky_ex(scaled - margin * torch.eye(len(scaled)).to(scaled)).info
    if is_definite:
        return matrix.new_zeros(len(matrix), 0)
    values, vectors = torch.linalg.eigh(scaled)
    is_flat = values < _DEPENDENT * values[-1].clamp(min=1)
    return vectors[:, is_flat] * roots  # type: ignore[no-any-return]


class Hessian(Stateful, ABC):
    """The Hessian `H` of each local agent. It works on flat float64 vectors, whatever the loss's dtype and shape.

    The subproblem's quadratic is `Q = H + P`, where `P` comes from the links. A `damping` between 0 and 1 moves `H`
    from the loss's Hessian towards its upper bound. The attribute `_caution` holds it, under its stored name.
    """

    quadratic: PenalisedQuadratic | ProductQuadratic
    H: Tensor
    """What other agents may see of the model: each agent's matrix, or its diagonal."""
    scale: Tensor
    """The typical curvature of each coefficient, which is the mean over all agents of the first `H`'s diagonal."""

    def __init__(self, loss: Loss, network: Network, damping: float) -> None:
        self._loss = loss
        self.renew(loss.weight.detach().flatten(1).double(), damping)
        mean = network.mean(self.H if self.H.ndim == 2 else self.H.diagonal(dim1=1, dim2=2))
        self.scale = mean.where(mean > 0, 1)

    @abstractmethod
    def renew(self, x: Tensor, damping: float) -> None:
        """Compute `H` anew at `x`."""

    @abstractmethod
    def penalty_curvature(self, x: Tensor, subgradient: Tensor) -> Tensor:
        """The penalty's curvature at the last solution, shaped as `H`."""

    @abstractmethod
    def ridge(self, mean: Tensor | None = None) -> Tensor:
        """The ridge that keeps `Q` definite where the loss is flat. Passing the agents' `mean` of `H` sets it."""

    @abstractmethod
    def take(self, P: Tensor, changed: Tensor | None = None) -> None:
        """Update `Q` after `P` or `H` has changed. `changed` marks the agents concerned, and None means all."""

    @abstractmethod
    def curvatures(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """Return `step'H step` and `step'Q step`."""

    @abstractmethod
    def stiffen(self, step: Tensor, change: Tensor, steep: Tensor) -> None:
        """Raise `H` at the `steep` agents by the curvature that the gradient's `change` over the step shows."""

    def extra_link_curvature(self) -> Tensor | float:
        """Extra curvature for the links if there are too few rows to curve every direction. It decays over time."""
        return 0.0

    def rebuild(self) -> None:
        """Recompute the attributes that are not saved from those that are."""

    def _penalised(self) -> Tensor:
        return self._loss.weight.detach()[:, : self._loss.penalised].double()


class WholeHessian(Hessian):
    """Each agent's Hessian as a matrix, which is factored."""

    saved = ("H", "scale", "_ridge", "quadratic")
    quadratic: PenalisedQuadratic

    def __init__(self, loss: Loss, network: Network, penalty: Penalty | None, loop: InnerLoop, damping: float) -> None:
        super().__init__(loss, network, damping)
        observations = float(network.transport.sums.reduce(loss.observations().sum(), kind=Kind.SOLVER_SET_UP))
        # Whether the problem is penalised and has fewer than two observations per coefficient.
        self._is_loose = penalty is not None and observations < 2 * self.H.shape[1]
        self.quadratic = PenalisedQuadratic(penalty, self._penalised(), loop)

    def renew(self, x: Tensor, damping: float) -> None:
        self._caution = damping
        self.H = self._loss.hessians(self._loss.shaped(x), max(damping, self._loss.least_caution)).double()

    def penalty_curvature(self, x: Tensor, subgradient: Tensor) -> Tensor:
        return self.quadratic.curvature(x, subgradient, _KINK_CURVATURE * self.scale.expand_as(x))

    def extra_link_curvature(self) -> Tensor | float:
        return _LINK_CURVATURE_FACTOR * self._caution * self.scale.diag() if self._is_loose else 0.0

    def ridge(self, mean: Tensor | None = None) -> Tensor:
        if mean is not None:  # Along dependent columns, rounding in the gradient would move x without bound.
            flat = flat_directions(mean, self.scale)
            self._ridge: Tensor = torch.finfo(self._loss.weight.dtype).eps ** FLAT_RIDGE_POWER * flat @ flat.T
            self._ridge += (_DEPENDENT * self.scale).diag()  # A lone agent has no links to keep Q definite.
        return self._ridge

    def take(self, P: Tensor, changed: Tensor | None = None) -> None:
        self._Q = (P + self.H).add_(self._ridge)
        self.quadratic.take(self._Q, changed)

    def curvatures(self, step: Tensor) -> tuple[Tensor, Tensor]:
        return dots(step, times(self.H, step)), dots(step, times(self._Q, step))

    def stiffen(self, step: Tensor, change: Tensor, steep: Tensor) -> None:
        # This is the rank-one update `H += u u'`, where `u` is a multiple of the gradient's change.
        secant = dots(step, change)
        _, model_curvature = self.curvatures(step)
        fraction = ((_MAX_STIFFENING - 1) * model_curvature / secant).clamp(max=1)
        u = select(steep, change * (fraction / secant).sqrt().unsqueeze(1), torch.zeros_like(step))
        self.H = self.H.addcmul(u.unsqueeze(1), u.unsqueeze(2))


class HessianProducts(Hessian):
    """Each agent's Hessian as its diagonal and its products with vectors."""

    saved = ("_anchor", "_caution", "_stiffness", "scale", "quadratic")
    quadratic: ProductQuadratic

    def __init__(self, loss: Loss, network: Network, penalty: Penalty | None, loop: InnerLoop, damping: float) -> None:
        super().__init__(loss, network, damping)
        self.quadratic = ProductQuadratic(penalty, self._penalised(), loop)

    def renew(self, x: Tensor, damping: float) -> None:
        self._anchor = x.clone()
        self._caution = x.new_tensor(min(max(_PRODUCT_DAMPING_FACTOR * damping, self._loss.least_caution), 1))
        self._stiffness = torch.zeros_like(x)
        self.rebuild()

    def penalty_curvature(self, x: Tensor, subgradient: Tensor) -> Tensor:
        return torch.zeros_like(x)  # On text data, extra curvature at the zero coefficients costs rounds.

    def ridge(self, mean: Tensor | None = None) -> Tensor:
        return 1e-12 * self.scale

    def take(self, P: Tensor, changed: Tensor | None = None) -> None:
        self._P = P + self.ridge()
        self.quadratic.take(self._whole_times, self.H + self._stiffness + self._P)

    def curvatures(self, step: Tensor) -> tuple[Tensor, Tensor]:
        loss_curvature = dots(step, self._times(step))
        return loss_curvature, loss_curvature + dots(step, self._P * step)

    def stiffen(self, step: Tensor, change: Tensor, steep: Tensor) -> None:
        # The added diagonal is largest where the gradient has changed most, often in the columns of a few long rows.
        profile = change.abs() * self.scale.sqrt()
        _, model_curvature = self.curvatures(step)
        added_curvature = dots(step, change).minimum((_MAX_STIFFENING - 1) * model_curvature)
        factor = added_curvature / dots(step, profile * step)
        self._stiffness = self._stiffness + factor.where(beside(steep, factor), 0).unsqueeze(1) * profile

    def rebuild(self) -> None:
        diagonal, self._product = self._loss.hessian_products(self._loss.shaped(self._anchor), float(self._caution))
        self.H = diagonal.flatten(1).double()

    def _whole_times(self, v: Tensor) -> Tensor:
        """The product `Q v`."""
        return self._times(v).addcmul_(self._P, v)

    def _times(self, v: Tensor) -> Tensor:
        """The product `H v`, including what `stiffen` has added."""
        return self._product(self._loss.shaped(v)).flatten(1).double().addcmul_(self._stiffness, v)
