"""The loop that all inner solvers share: each agent iterates until its own step is small."""

import warnings
from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from dtrain.blocks import align, norms, select
from dtrain.errors import LocalWarning
from dtrain.inner.schedules import Schedule
from dtrain.state import Stateful

State: TypeAlias = tuple[Tensor, ...]
Iteration: TypeAlias = Callable[[State, Tensor | None], tuple[State, Tensor]]
"""From a state and the agents still at work (None for all) to the next state and the step's length."""

_ROUNDING = 16  # a step of this many machine epsilons, relative to the state, is noise
_MEMORY = 0.9  # under faults, a step counts as at least this share of the one before


class InnerLoop(Stateful):
    """The tolerance of the current round, and the count of the work done to meet it."""

    saved = ("iterations", "capped", "movement", "error")
    warns = True
    """Whether it says so when a solve first ends at the cap."""

    def __init__(self, schedule: Schedule, cap: int, like: Tensor, method: str = "fista") -> None:
        self._schedule = schedule
        self._cap = cap
        self.method = method
        """The solver for a prox that has no closed form."""
        self.round = 1
        self.iterations = 0
        self.capped = 0
        self.movement = like.new_full((len(like),), torch.inf)
        """The length of each agent's last outer step; before the first, any inner step is short enough."""
        self.error = like.new_zeros(len(like))
        """The length of each agent's last inner step."""

    def note_step(self, length: Tensor, awake: Tensor | None) -> None:
        """Take the length of each agent's outer step. `awake` is None on a network without faults."""
        # An agent that heard nothing new stands still, and must not then solve its next subproblem to rounding.
        if awake is not None:
            length = length.maximum(_MEMORY * self.movement.nan_to_num(posinf=0)) * awake
        self.movement = length.where(length > 0, self.movement)

    @property
    def tolerance(self) -> Tensor:
        """Each agent's in this round."""
        return align(self._schedule(self.round, self.movement), self.movement)

    @property
    def cap(self) -> int:
        return self._cap

    def run(self, iteration: Iteration, state: State, active: Tensor | None = None) -> State:
        """Iterate from `state`. Agents outside `active` keep theirs."""
        tolerance = self.tolerance
        working = len(state[0]) if active is None else int(active.sum())
        for count in range(1, self._cap + 1):
            if not working:
                break
            new, length = iteration(state, active)
            self.iterations += working
            state = tuple(select(active, *pair) for pair in zip(new, state, strict=True))
            self.error = select(active, length, self.error)
            if count % 8 == 0:  # a long solve may be asking for more than rounding allows
                size = norms(state[0]).hypot(norms(state[1]))
                tolerance = tolerance.maximum(_ROUNDING * torch.finfo(size.dtype).eps * size)
            unfinished = length > tolerance if active is None else active & (length > tolerance)
            working = int(unfinished.sum())
            active = None if working == len(unfinished) else unfinished
        if working and self.warns and not self.capped:
            warnings.warn(
                f"an inner solver reached its cap of {self._cap} iterations before its tolerance in round "
                f"{self.round}: raise the inner cap or loosen the inner tolerance",
                LocalWarning,
                stacklevel=2,
            )
        self.capped += working
        return state
