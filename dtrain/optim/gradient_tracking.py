"""Gradient tracking."""

from typing import Any

import torch
from torch import Tensor

from dtrain.network.network import Network
from dtrain.optim.dsgd import DSGD


class GradientTracking(DSGD):
    """Each agent steps along `d`, its estimate of the network's mean direction `m`:

        m+ = momentum m + grad f(x);      d = d + m+ - m
        x  = prox[tau g / (1 - momentum)](W (x - tau d));      d = W d

    Both vectors travel in one message. A small constant step reaches the optimum of a convex
    problem, provided that all agents have the same penalty.
    """

    saved = ("_tracker",)

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._tracker = torch.zeros_like(self._velocity)

    def _round(self, x: Tensor) -> Tensor:
        velocity = self._momentum * self._velocity + self._gradient()
        d = self._tracker + velocity - self._velocity
        v, self._tracker = self._mix(torch.cat([x - self._tau * d, d], 1)).chunk(2, 1)
        self._velocity = velocity
        return self._penalise(v)

    @classmethod
    def _step_bound(cls, smoothness: Tensor, network: Network, options: dict[str, Any]) -> Tensor:
        # With equal curvatures, the mode of a negative eigenvalue l of W is stable for tau L < (1 - l^2) / |l|.
        # 1 + l is at most half of that, which leaves room for unequal ones.
        return super()._step_bound(smoothness, network, options) * min(1 / 2, 1 + network.lowest_mixing_eigenvalue)
