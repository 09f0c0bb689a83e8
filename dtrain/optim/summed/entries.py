"""The entries of the weights that a Newton step may change: all of them, or a working set."""

import math
from functools import cached_property

import torch
from torch import Tensor

from dtrain.losses.base import Loss
from dtrain.optim.curvature.budget import NARROW
from dtrain.penalties.base import Penalty, Sum
from dtrain.penalties.splitting import Splitting
from dtrain.penalties.threshold import Threshold, threshold_of


def working_threshold(loss: Loss, penalty: Penalty | None) -> Threshold | None:
    """The penalty's, if the model is wide enough to be solved on working sets."""
    if not (penalty and loss.can_choose_entries and loss.weight[0].numel() > NARROW):
        return None
    return threshold_of(penalty, loss.penalised, loss.weight[0, 0].numel())


class Entries:
    """A vector on them is flat and in float64: the penalised entries in order, and then the intercepts.

    `loss` has one block of rows. `chosen` numbers the penalised entries of a working set, or is empty for all.
    """

    def __init__(self, loss: Loss, penalty: Penalty | None, chosen: Tensor) -> None:
        self._whole_loss = loss
        self._shape = loss.weight.shape
        self.chosen = chosen
        outputs = math.prod(self._shape[2:])
        self.indices: Tensor | slice = slice(None)
        """Where they are in the flat weights."""
        self.penalty = penalty
        self.like = torch.empty((), dtype=torch.float64).expand(1, loss.penalised, *self._shape[2:])
        """It has the shape in which `penalty` takes the penalised entries."""
        if len(chosen) and penalty:
            self.indices = torch.cat([chosen, torch.arange(loss.penalised * outputs, self._shape.numel())])
            self.penalty = Sum(
                *(term.function.on_features(chosen // outputs) for term in penalty.terms(loss.penalised))
            )
            self.like = torch.empty(1, len(chosen), dtype=torch.float64)

    @property
    def size(self) -> int:
        return self._shape.numel() if isinstance(self.indices, slice) else len(self.indices)

    @cached_property
    def loss(self) -> Loss:
        """As a function of these entries alone."""
        if isinstance(self.indices, slice):
            return self._whole_loss
        return self._whole_loss.on_entries(self.indices)

    def spread(self, x: Tensor) -> Tensor:
        """As the weights of one agent, with 0 in all other entries."""
        if isinstance(self.indices, slice):
            return x.view(self._shape)
        return x.new_zeros(self._shape.numel()).index_copy_(0, self.indices, x).view(self._shape)

    def by_feature(self, values: Tensor) -> Tensor:
        """For each entry, the value of its feature."""
        outputs = math.prod(self._shape[2:])
        if isinstance(self.indices, slice):
            return values.repeat_interleave(outputs)
        return values[self.indices // outputs]

    def penalised(self, x: Tensor) -> Tensor:
        """A view of what the penalty sees."""
        return x[: self.like.numel()].view(self.like.shape)

    @cached_property
    def l1_strengths(self) -> Tensor | None:
        """Each entry's, if the penalty is an l1 norm or nothing."""
        terms = self.penalty.terms(self.like.shape[1]) if self.penalty else []
        if not terms:
            return torch.zeros(self.size, dtype=torch.float64)
        if len(terms) != 1 or terms[0].matrices or (strength := terms[0].function.l1_strength()) is None:
            return None
        return (torch.arange(self.size) < self.like.numel()).double() * strength

    def penalty_value(self, x: Tensor) -> float:
        return float(self._splitting.value(self.penalised(x)))

    @cached_property
    def _splitting(self) -> Splitting:
        return Splitting(self.penalty or Sum(), self.like)
