"""Gradient tracking."""

from typing import Any

import torch
from torch import Tensor

from dtrain.network.network import Network
from dtrain.optim.dsgd import DSGD
from dtrain.optim.interface.layout import Part


class GradientTracking(DSGD):
    """Each agent steps along `d`, its estimate of the network's mean direction `m`:

        m+ = momentum m + grad f(x);      d = d + m+ - m
        x  = prox[tau g / (1 - momentum)](W (x - tau d));      d = W d

    Both vectors travel in one message. A small constant step reaches the optimum of a convex
    problem, provided that all agents have the same penalty.
    """

    honours = DSGD.honours - {"dampening", "nesterov"}
    saved = ("_tracker",)

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._tracker = self._layout.zeros()

    def _direction(self, part: Part, gradient: Tensor | None) -> list[Tensor | None]:
        velocity, d = self._own("_velocity", part), self._own("_tracker", part)
        momentum = self.param_groups[part.group]["momentum"]
        if gradient is None:
            gradient = velocity.new_zeros(()).expand_as(velocity)
        d.sub_(velocity).add_(torch.add(gradient, velocity, alpha=momentum, out=velocity))
        return [d, d]

    @classmethod
    def _step_bound(cls, smoothness: Tensor, network: Network, options: dict[str, Any]) -> Tensor:
        # With equal curvatures, the mode of a negative eigenvalue l of W is stable for tau L < (1 - l^2) / |l|.
        # 1 + l is at most half of that, which leaves room for unequal ones.
        return super()._step_bound(smoothness, network, options) * min(1 / 2, 1 + network.lowest_mixing_eigenvalue)
