"""Decentralized proximal SGD."""

from typing import Any

from torch import Tensor

from dtrain.network.faults import CHANGE, ONE_WAY
from dtrain.network.network import Network
from dtrain.optim.arguments import with_solver_arguments
from dtrain.optim.families.in_place import InPlace
from dtrain.optim.interface.layout import Part


@with_solver_arguments
class DSGD(InPlace):
    """Decentralized proximal SGD: each agent takes a step, and then averages with its neighbours.

        m = momentum m + grad f(x);      x = prox[tau g / (1 - momentum)](W (x - tau m))

    `x` is an agent's iterate, `f` its loss, `m` its momentum buffer and `tau` the step size. `W` is the mixing
    matrix, `g` the penalty and `prox` the proximal operator. On a directed graph it is stochastic gradient push: with
    a weight `phi` that starts at 1, `m` is divided by `phi`, `W v` means `W (phi v) / (W phi)`, and then `phi = W phi`.

    With a constant step size it ends near the optimum. The more the agents' data differ, the further away it ends. All
    agents must have the same step size, or their data get unequal weights. It works in the parameters themselves, and
    holds no copy of them. With one agent it is `torch.optim.SGD`.

    Lian, Zhang, Zhang, Hsieh, Zhang and Liu (2017) study this family of methods.

    Args:
        momentum: as in `torch.optim.SGD`, from 0 to below 1.
        dampening: as in `torch.optim.SGD`.
        nesterov: as in `torch.optim.SGD`.
    """

    tolerates = frozenset({CHANGE, ONE_WAY})
    honours = InPlace.honours | {"momentum", "dampening", "nesterov"}
    has_common_step = True
    reaches_optimum = False
    has_portable_state = True

    def _round_in_place(self) -> None:
        for part, gradient in self._trained_with_gradients():
            if gradient is not None:
                m = self._with_momentum(part, gradient)
                self._descend(part, self._averaging.per_weight(m))
        self._mix()
        self._prox_in_place()

    def _with_momentum(self, part: Part, gradient: Tensor) -> Tensor:
        """Update the parameter's momentum buffer as `torch.optim.SGD` does, and return the direction of its step."""
        group = self.param_groups[part.group]
        momentum = group["momentum"]
        if not momentum:
            return gradient
        m = self._velocity_of(part)
        dampening = group.get("dampening", 0)
        if dampening:  # As in torch, the first gradient, which finds the buffer at 0, is not dampened.
            dampened = m.mul(momentum).add_(gradient, alpha=1 - dampening)
            m.copy_(dampened.where(m.any(), gradient))
        else:
            m.mul_(momentum).add_(gradient)
        if group.get("nesterov"):
            return gradient.add(m, alpha=momentum)
        return m

    @classmethod
    def _step_bound(cls, smoothness: Tensor, network: Network, options: dict[str, Any]) -> Tensor:
        momentum = float(options.get("momentum", 0))
        bound = (1 - momentum) * cls._step_limit(network) / network.max(smoothness)
        return bound.expand_as(smoothness)

    @classmethod
    def _step_limit(cls, network: Network) -> float:
        """The bound on `tau L` without momentum. An agent divides its gradient by `phi`, which lengthens its step."""
        return network.mixing.lowest_push_sum_weight
