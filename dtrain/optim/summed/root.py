"""What the root knows of the pooled problem at the last accepted point, and which entries its next step may change."""

from typing import NamedTuple

import torch
from torch import Tensor

from dtrain.inner.loop import InnerLoop
from dtrain.losses.base import Loss
from dtrain.network.tree import Message
from dtrain.optim.summed.descent import Descent
from dtrain.optim.summed.entries import Entries
from dtrain.optim.summed.line_search import LineSearch
from dtrain.optim.summed.subproblem import Solution, Subproblem
from dtrain.penalties.base import Penalty
from dtrain.penalties.threshold import Growth, Threshold, carried
from dtrain.state import Stateful


class Certificate(NamedTuple):
    """A point is optimal if all but the first are 0. The tensors have the shape of one agent's weights."""

    objective: float
    stationarity: Tensor
    """The gradient plus a subgradient of the penalty."""
    apart: Tensor | None
    """How far the point is from where that subgradient holds."""
    disagreement: float
    """What the solver that found it has left undone, in columns that have a curvature of 1."""
    outlook: float = 0.0
    """The fall of the objective that the next step promises, if that is known yet, over the objective's root.

    Along a nearly flat direction, a tiny gradient can lead far down.
    """


class Root(Stateful):
    """`threshold` is the penalty's, if there is a working set."""

    saved = ("search", "descent", "subproblem", "_chosen", "_units", "_observations", "_subgradient", "_disagreement")
    has_fixed_shapes = False

    def __init__(
        self,
        loss: Loss,
        penalty: Penalty | None,
        threshold: Threshold | None,
        entries: Entries,
        x: Tensor,
        loop: InnerLoop,
        is_near_optimum: bool,
    ) -> None:
        self._loss = loss
        self._penalty = penalty
        self._threshold = threshold
        self._loop = loop
        self._chosen = entries.chosen
        self._units = torch.ones(loss.weight.shape[1], dtype=torch.float64)  # each feature's typical curvature
        self._observations = 0.0
        self._subgradient = x.new_zeros(0)
        self._disagreement = 0.0
        self.search = LineSearch(x, loss.least_caution, loss.weight.dtype)
        self.descent = Descent(is_near_optimum, torch.finfo(loss.weight.dtype).eps)
        self.rebuild()

    def rebuild(self) -> None:
        """With a new subproblem, on the chosen entries."""
        self.entries = entries = Entries(self._loss, self._penalty, self._chosen)
        self.subproblem = Subproblem(entries, entries.by_feature(self._units), self._loop, self._loss.weight.dtype)

    def objective(self, x: Tensor, means: Message) -> float:
        return float(means["value"]) + self.entries.penalty_value(x)

    def move_to(self, x: Tensor, means: Message) -> Certificate:
        """Accept a point, at which `means` were taken. It may bring a new working set."""
        is_first = "units" in means
        if is_first:
            self._units = means["units"].where(means["units"] > 0, 1)
            self._observations = float(means["observations"])
            self.rebuild()
        gradient = means["gradient"]
        own = gradient[self.entries.places]
        nearby = Solution(self.search.z, self._subgradient, self._disagreement)
        if is_first:
            nearby = self.subproblem.gradient_step(x, own)
        beyond = self._threshold.beyond(gradient[: self._penalised]) if self._threshold else self._chosen
        certificate = self._certificate(x, means, nearby, beyond)

        units = self.entries.by_feature(self._units)
        squares = certificate.stationarity.view(len(self._units), -1).norm(dim=1).square() / self._units
        error = float((squares.sum() + units @ (x - nearby.z).square() + nearby.disagreement**2).sqrt())
        size = float((units @ x.square() + abs(certificate.objective)).sqrt())
        self.descent.note(error, size, certificate.objective < self.search.objective - self.search.noise)
        self.search.accept(certificate.objective)

        if self._threshold and not self.descent.is_at_rest:
            x = self._renew_set(x, gradient, beyond, self._threshold)
        self.subproblem.move_to(x, gradient[self.entries.places], error, size or error)
        return certificate

    def step_to(self, solution: Solution) -> Tensor:
        """Begin a line search towards the subproblem's minimiser, and return the first trial point."""
        x = self.subproblem.x
        z, self._subgradient, self._disagreement = solution
        promise = float(self.subproblem.gradient @ (z - x))
        promise += self.entries.penalty_value(z) - self.entries.penalty_value(x)
        return self.search.begin(x, z, promise)

    def shortened(self, objective: float, means: Message) -> Tensor:
        """The next trial point, after one that has failed with this objective and these `means`."""
        gradient = means["gradient"][self.entries.places]
        return self.search.shortened(objective, gradient - self.subproblem.gradient)

    @property
    def outlook(self) -> float:
        """Of the line search that has just begun."""
        return max(-self.search.promise, 0) / self.subproblem.size

    def _certificate(self, x: Tensor, means: Message, nearby: Solution, beyond: Tensor) -> Certificate:
        """`beyond` has all entries in which the gradient exceeds the threshold."""
        entries = self.entries
        gradient = means["gradient"]
        stationarity = torch.zeros_like(gradient)
        if self._threshold:
            stationarity[beyond] = self._threshold.excess(gradient[beyond], beyond).copysign(gradient[beyond])
        stationarity[entries.places] = gradient[entries.places] + nearby.subgradient
        apart = None if torch.equal(x, nearby.z) else entries.spread(x - nearby.z)[0]
        shaped = stationarity.view(self._loss.weight.shape[1:])
        return Certificate(self.objective(x, means), shaped, apart, nearby.disagreement)

    def _renew_set(self, x: Tensor, gradient: Tensor, beyond: Tensor, threshold: Threshold) -> Tensor:
        """Return `x` on the new set."""
        old = self._chosen
        watched = torch.cat([old, beyond]).unique()
        is_used = x[: len(old)] != 0
        # A LASSO keeps fewer entries than there are rows, and a set of many more is hard to solve on.
        growth = Growth(enters=1, stays=1, most=10 + round(self._observations / 4))
        new = threshold.next_set(old, is_used, watched, gradient[watched], self._units, growth)
        if not len(new) or torch.equal(new, old):
            return x
        self._chosen = new
        self.rebuild()
        return carried(x[None], old, self._chosen)[0]

    @property
    def _penalised(self) -> int:
        """The number of such entries in the whole model."""
        return self._loss.weight[0, : self._loss.penalised].numel()
