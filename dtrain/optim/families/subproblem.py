"""Solvers whose round minimises the loss itself, with the penalty and a quadratic term."""

from collections.abc import Callable
from typing import Unpack

from torch import Tensor

from dtrain.inner.fista import fista
from dtrain.losses.base import Loss
from dtrain.network.network import Network
from dtrain.optim.base import InnerOptions, Solver
from dtrain.penalties.base import Penalty


class SubproblemSolver(Solver):
    """It takes the loss and differentiates it as often as it needs: `step` needs no `backward`."""

    reads_gradient = False
    default_inner_tol = "0.1*step"

    def __init__(self, loss: Loss, network: Network, penalty: Penalty | None, **options: Unpack[InnerOptions]) -> None:
        super().__init__([loss.weight], network, penalty, **options)
        self._loss, self._iterates = loss, True
        self._smoothness = loss.smoothness().reshape(len(network.agents), -1)

    def _minimise(
        self, x: Tensor, pull: Callable[[Tensor], Tensor], stiffness: Tensor, active: Tensor | None = None
    ) -> Tensor:
        """From `x`, minimise `f + g + q`, where `q` has the gradient `pull` and the smoothness `stiffness`."""
        metric = self._smoothness + stiffness
        metric = metric.where(metric > 0, 1)
        tau = 1 / metric

        def descend(z: Tensor, active: Tensor | None) -> tuple[Tensor, Tensor]:
            self._count_gradients(active)
            gradient = self._loss.value_and_gradient(z.view_as(self._loss.weight))[1].view_as(z)
            new = self._prox(z.addcmul(tau, gradient + pull(z), value=-1), tau, active)
            return new, self._length(new - z)

        return fista(descend, x, self._inner, active, metric)
