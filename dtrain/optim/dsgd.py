"""Decentralized proximal SGD."""

from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from dtrain.errors import InputError
from dtrain.network.network import Network
from dtrain.optim.first_order import FirstOrder
from dtrain.penalties.base import Penalty
from dtrain.state import Names


class DSGD(FirstOrder):
    """Step, then average with the neighbours by Metropolis weights `W`:

        m = momentum m + grad f(x);      x = prox[tau g / (1 - momentum)](W (x - tau m))

    With a constant step it stops short of the optimum, by more the more the agents' data differ.
    All agents must take the same step, or they weigh their data unequally.
    """

    saved: ClassVar[Names] = ("_velocity",)

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float | Tensor,
        penalty: Penalty | None = None,
        *,
        momentum: float = 0.0,
        **options: Any,
    ) -> None:
        if not 0 <= momentum < 1:
            raise InputError(f"momentum must be in [0, 1), not {momentum}")
        super().__init__(params, network, lr, penalty, **options)
        self._momentum = momentum
        self._laplacian = network.laplacian(network.weights.to(self._lr))
        self._velocity = torch.zeros_like(self._solution)

    def _round(self, x: Tensor) -> Tensor:
        self._velocity.mul_(self._momentum).add_(self._gradient())
        return self._penalise(self._mix(x - self._tau * self._velocity))

    def _mix(self, v: Tensor) -> Tensor:
        return v - self._laplacian(v)

    def _penalise(self, v: Tensor) -> Tensor:
        # Momentum lengthens the loss's step, and the penalty's must keep up or the optimum moves.
        return self._prox(v, self._tau / (1 - self._momentum))

    @classmethod
    def _step_bound(cls, smoothness: Tensor, network: Network, options: dict[str, Any]) -> Tensor:
        return ((1 - float(options.get("momentum", 0))) / network.max(smoothness)).expand_as(smoothness)
