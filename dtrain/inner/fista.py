"""FISTA (Beck and Teboulle), restarted for each agent whose momentum points uphill."""

from collections.abc import Callable

from torch import Tensor

from dtrain.blocks import align, dots
from dtrain.inner.loop import InnerLoop, State


def fista(
    forward_backward: Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor]],
    start: Tensor,
    loop: InnerLoop,
    active: Tensor | None = None,
    metric: Tensor | None = None,
) -> Tensor:
    """Accelerate a proximal gradient map, which returns the next point and the length of its step.

    `metric` weighs the entries where their step sizes differ.
    """

    def iteration(state: State, active: Tensor | None) -> tuple[State, Tensor]:
        x, ahead, age = state
        new, length = forward_backward(ahead, active)
        step, change = new - ahead, new - x
        downhill = dots(step if metric is None else metric * step, change) >= 0
        age = (age + 1) * downhill.unsqueeze(1)
        return (new, new.addcmul(align(age / (age + 3), x), change), age), length

    return loop.run(iteration, (start, start, start.new_zeros(len(start), 1)), active)[0]
