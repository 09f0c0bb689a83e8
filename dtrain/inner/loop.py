"""The loop that all inner solvers share: each agent iterates until its own step is small."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from dtrain.algebra.blocks import align, norms, select
from dtrain.devices import beside
from dtrain.errors import warn_locally
from dtrain.inner.schedules import Schedule
from dtrain.storage.state import Stateful

State: TypeAlias = tuple[Tensor, ...]
Iteration: TypeAlias = Callable[[State, Tensor | None], tuple[State, Tensor]]
"""It takes a state and the active agents (None for all), and returns the next state and the step's length."""

_ROUNDING_EPSILONS = 16  # A step of this many machine epsilons, relative to the state, is rounding noise.
_ROUNDING_CHECK_PERIOD = 8  # The tolerance is compared with that noise once in this many iterations.
_LEAST_STEP_RATIO = 0.9  # Under faults, an outer step counts as at least this fraction of the previous one.


class InnerLoop(Stateful):
    """The tolerance of the current round, and the count of the work done to meet it."""

    saved = ("iterations", "capped", "movement", "error")
    warns = True
    """Whether to warn the first time that a solve ends at the cap."""

    def __init__(self, schedule: Schedule, cap: int, like: Tensor, method: str = "fista") -> None:
        self._schedule = schedule
        self._cap = cap
        self.method = method
        """The solver for a prox that has no closed form."""
        self.round = 1
        self.iterations = 0
        self.capped = 0
        self.movement = like.new_full((len(like),), torch.inf)
        """The length of each agent's last outer step. It starts infinite, so that any inner step is short enough."""
        self.error = like.new_zeros(len(like))
        """The length of each agent's last inner step."""

    def record_step(self, length: Tensor, awake: Tensor | None) -> None:
        """Record the length of each agent's outer step. `awake` is None on a network without faults."""
        # An agent that has received nothing new hardly moves. That must not shrink its tolerance to the rounding floor.
        if awake is not None:
            length = length.maximum(_LEAST_STEP_RATIO * self.movement.nan_to_num(posinf=0)) * beside(awake, length)
        self.movement = length.where(length > 0, self.movement)

    @property
    def tolerance(self) -> Tensor:
        """Each agent's tolerance in the current round."""
        return align(self._schedule(self.round, self.movement), self.movement)

    @property
    def cap(self) -> int:
        return self._cap

    def run(self, iteration: Iteration, state: State, active: Tensor | None = None) -> State:
        """Iterate from `state` until each agent meets its tolerance. Agents outside `active` keep their state."""
        tolerance = self.tolerance
        working = len(state[0]) if active is None else int(active.sum())
        for count in range(1, self._cap + 1):
            if not working:
                break
            new, length = iteration(state, active)
            self.iterations += working
            state = tuple(select(active, *pair) for pair in zip(new, state, strict=True))
            self.error = select(active, length, self.error)
            if count % _ROUNDING_CHECK_PERIOD == 0:  # A long solve may have a tolerance below the rounding floor.
                size = norms(state[0]).hypot(norms(state[1]))
                tolerance = tolerance.maximum(_ROUNDING_EPSILONS * torch.finfo(size.dtype).eps * size)
            is_long = (length > tolerance).cpu()
            unfinished = is_long if active is None else active & is_long
            working = int(unfinished.sum())
            active = None if working == len(unfinished) else unfinished
        if working and self.warns and not self.capped:
            warn_locally(
                f"an inner solver reached its cap of {self._cap} iterations before its tolerance in round "
                f"{self.round}: raise the inner cap or loosen the inner tolerance. If a generalized LASSO has an "
                "ill-conditioned matrix, such as third differences, use the solver newton instead"
            )
        self.capped += working
        return state
