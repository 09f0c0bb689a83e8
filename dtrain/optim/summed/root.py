"""What the root knows of the pooled problem at the last accepted point, and which entries its next step may change."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dtrain.inner.loop import InnerLoop
from dtrain.inner.multipliers import Solution
from dtrain.losses.base import Loss
from dtrain.network.tree import Message
from dtrain.optim.summed.descent import Descent
from dtrain.optim.summed.entries import Entries
from dtrain.optim.summed.line_search import LineSearch
from dtrain.optim.summed.subproblem import Subproblem
from dtrain.penalties.base import Penalty
from dtrain.penalties.threshold import Growth, Threshold, carried
from dtrain.state import Stateful

# So many entries may join a set at a time. A LASSO keeps fewer than there are rows, and many more are hard to solve on.
_FEW = 10
_SHARE_OF_ROWS = 0.25
_NEGLIGIBLE = 1e-10  # a relative disagreement that even a well-solved subproblem may leave


class Certificate(NamedTuple):
    """A point is optimal if all but the first are 0. The tensors have the shape of one agent's weights."""

    objective: float
    stationarity: Tensor
    """The gradient plus a subgradient of the penalty."""
    apart: Tensor | None
    """How far the point is from where that subgradient holds."""
    disagreement: float
    """What the solver that found it has left undone, in columns that have a curvature of 1."""
    decrease: float = 0.0
    """The decrease of the objective that the next step predicts, over the objective's root; 0 if not known yet.

    Along a nearly flat direction, a tiny gradient can lead far down.
    """


class Root(Stateful):
    """`threshold` is the penalty's, if there is a working set."""

    saved = (
        "search",
        "descent",
        "subproblem",
        "_chosen",
        "_curvatures",
        "_observations",
        "_subgradient",
        "_disagreement",
    )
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
        self._curvatures = torch.ones(loss.weight.shape[1], dtype=torch.float64)  # each feature's typical curvature
        self._observations = 0.0
        self._subgradient = x.new_zeros(0)
        self._disagreement = 0.0
        self.search = LineSearch(x, loss.least_damping, loss.weight.dtype)
        self.descent = Descent(is_near_optimum, torch.finfo(loss.weight.dtype).eps)
        self.certificate: Certificate | None = None
        """That of the point which this round has accepted, if it has."""
        self.rebuild()

    def rebuild(self) -> None:
        """With a new subproblem, on the chosen entries."""
        self.entries = entries = Entries(self._loss, self._penalty, self._chosen)
        self.subproblem = Subproblem(entries, entries.by_feature(self._curvatures), self._loop, self._loss.weight.dtype)

    def objective(self, x: Tensor, means: Message) -> float:
        return float(means["value"]) + self.entries.penalty_value(x)

    def move_to(self, x: Tensor, objective: float, means: Message) -> None:
        """Accept a point, at which `means` were taken. It may bring a new working set."""
        is_first = "curvatures" in means
        if is_first:
            self._curvatures = means["curvatures"].where(means["curvatures"] > 0, 1)
            self._observations = float(means["observations"])
            self.rebuild()
        gradient = means["gradient"]
        own = gradient[self.entries.indices]
        nearby = Solution(self.search.z, self._subgradient, self._disagreement)
        if is_first:
            nearby = self.subproblem.gradient_step(x, own)
        beyond = self._threshold.beyond(gradient[: self._penalised]) if self._threshold else self._chosen
        certificate = self._certificate(x, objective, gradient, nearby, beyond)

        error, size = self._error_and_size(x, nearby.z, certificate)
        self.descent.note(error, size, objective < self.search.objective - self.search.noise)
        self.search.accept(objective)

        if self._threshold and not self.descent.is_at_rest:
            x = self._renew_set(x, gradient, beyond, self._threshold)
        self.subproblem.move_to(x, gradient[self.entries.indices], error, size or error)
        self.certificate = certificate

    def step_to(self, solution: Solution) -> Tensor:
        """Begin a line search towards the subproblem's minimiser, and return the first trial point."""
        x = self.subproblem.x
        is_trusted = solution.disagreement <= max(self._disagreement, _NEGLIGIBLE * self.subproblem.size)
        z, self._subgradient, self._disagreement = solution
        prediction = float(self.subproblem.gradient @ (z - x))
        prediction += self.entries.penalty_value(z) - self.entries.penalty_value(x)
        if not is_trusted:  # only a point that is more exact than `x` may raise the objective
            prediction = min(prediction, 0.0)
        if self.certificate and prediction < 0:
            scale = math.sqrt(abs(self.search.objective) - prediction)
            self.certificate = self.certificate._replace(decrease=-prediction / scale)
        return self.search.begin(x, z, prediction)

    def shortened(self, objective: float, means: Message) -> Tensor:
        """The next trial point, after one that has failed with this objective and these `means`."""
        gradient = means["gradient"][self.entries.indices]
        return self.search.shortened(objective, gradient - self.subproblem.gradient)

    def _error_and_size(self, x: Tensor, z: Tensor, certificate: Certificate) -> tuple[float, float]:
        """`|stationarity| + |x - z|`, and `|x| + sqrt(|objective|)`, in columns that have a curvature of 1.

        They set the subproblem's tolerance, and show when only rounding is left. Whether a run has converged is
        judged by a fit's residual, which also centres the columns.
        """
        curvatures = self.entries.by_feature(self._curvatures)
        squares = certificate.stationarity.view(len(self._curvatures), -1).norm(dim=1).square() / self._curvatures
        error = (squares.sum() + curvatures @ (x - z).square() + certificate.disagreement**2).sqrt()
        size = (curvatures @ x.square() + abs(certificate.objective)).sqrt()
        return float(error), float(size)

    def _certificate(
        self, x: Tensor, objective: float, gradient: Tensor, nearby: Solution, beyond: Tensor
    ) -> Certificate:
        """`beyond` has all entries in which the gradient exceeds the threshold."""
        entries = self.entries
        stationarity = torch.zeros_like(gradient)
        if self._threshold:
            stationarity[beyond] = self._threshold.excess(gradient[beyond], beyond).copysign(gradient[beyond])
        stationarity[entries.indices] = gradient[entries.indices] + nearby.subgradient
        apart = None if torch.equal(x, nearby.z) else entries.spread(x - nearby.z)[0]
        shaped = stationarity.view(self._loss.weight.shape[1:])
        return Certificate(objective, shaped, apart, nearby.disagreement)

    def _renew_set(self, x: Tensor, gradient: Tensor, beyond: Tensor, threshold: Threshold) -> Tensor:
        """Return `x` on the new set."""
        old = self._chosen
        watched = torch.cat([old, beyond]).unique()
        is_used = x[: len(old)] != 0
        growth = Growth(enters=1, stays=1, most=_FEW + round(_SHARE_OF_ROWS * self._observations))
        new = threshold.next_set(old, is_used, watched, gradient[watched], self._curvatures, growth)
        if not len(new) or torch.equal(new, old):
            return x
        self._chosen = new
        self.rebuild()
        return carried(x[None], old, self._chosen)[0]

    @property
    def _penalised(self) -> int:
        """The number of such entries in the whole model."""
        return self._loss.weight[0, : self._loss.penalised].numel()
