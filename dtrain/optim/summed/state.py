"""What proximal Newton keeps between its rounds, and the requests that the root makes from that."""

from typing import Literal, TypeAlias

import torch
from torch import Tensor

from dtrain.inner.loop import InnerLoop
from dtrain.inner.proximal import prox
from dtrain.losses.base import Loss
from dtrain.network.network import Network
from dtrain.network.tree import Message, Party
from dtrain.optim.curvature.budget import LARGEST
from dtrain.optim.summed.entries import Entries, working_threshold
from dtrain.optim.summed.local_sums import LocalSums
from dtrain.optim.summed.root import Root
from dtrain.penalties.base import Penalty
from dtrain.state import Stateful

Matrices: TypeAlias = Literal["auto", "whole", "diagonal"]

WHOLE = 1200  # entries. Beyond, a Hessian costs more to form and to factor than the products of a typical step


class NewtonState(Stateful):
    """`loss` is that of the local agents, and `penalty` that of one. Every process has a `root`, and one uses it."""

    saved = ("local", "root")
    local: LocalSums
    root: Root

    def __init__(self, loss: Loss, penalty: Penalty | None, matrices: Matrices, loop: InnerLoop) -> None:
        self._loss = loss.merged()
        self._blocks = len(loss.weight)
        self._penalty = penalty
        self._matrices = matrices
        self._loop = loop
        self.reuses_hessian = True
        """Whether the last one serves again while the error falls fast."""
        self.monitors: list[Party] = []
        """Their sums travel with the method's."""

    def begin(self, weight: Tensor, is_near_optimum: bool) -> None:
        """At one agent's weights, or the nearest that the penalty allows."""
        loss = self._loss
        penalty = self._penalty
        weight = weight.detach().to(torch.float64, copy=True).view(loss.weight.shape)
        coefficients = weight[:, : loss.penalised]
        chosen = torch.zeros(0, dtype=torch.long)
        threshold = working_threshold(loss, penalty)
        if penalty:
            coefficients.copy_(prox(penalty, coefficients, torch.finfo(torch.float64).tiny ** 0.5))
        if threshold:
            chosen = threshold.support(coefficients.flatten())
        entries = Entries(loss, penalty, chosen)
        x = weight.flatten()[entries.indices]
        self.root = Root(loss, penalty, threshold, entries, x, self._loop, is_near_optimum)
        self.local = LocalSums(loss, self._blocks, penalty, chosen, x)
        self.local.follow(self._evaluation(x))

    def rebuild(self) -> None:
        """Derive what is not saved from what is."""
        self.local.rebuild()
        self.root.rebuild()

    @property
    def x(self) -> Tensor:
        """The last point that was accepted, as one agent's weights."""
        return self.local.entries.spread(self.local.x)[0]

    @property
    def evaluates(self) -> bool:
        """Whether the next round sums the loss and its gradient at a new point."""
        return self.local.trial is not None

    @property
    def trial(self) -> Tensor:
        """That point, or else `x`."""
        trial = self.local.trial
        return self.x if trial is None else self.local.entries.spread(trial)[0]

    @property
    def is_at_rest(self) -> bool:
        return self.local.error_at_rest < torch.inf

    def last_hessian(self, network: Network) -> Tensor | None:
        """That of the pooled loss at `x`, if the last round has brought it: a collective."""
        if not self.local.has_exact_matrix:
            return None
        return network.from_root({"matrix": self.root.subproblem.matrix})["matrix"]

    def _acceptance(self) -> Message:
        """The news that the root has moved to the trial point."""
        news = {"accepted": torch.ones((), dtype=torch.long)}
        if not torch.equal(self.root.entries.chosen, self.local.entries.chosen):
            news["entries"] = self.root.entries.chosen
        return news

    def _rest(self) -> Message:
        error = torch.tensor(self.root.descent.relative_error, dtype=torch.float64)
        return {"at_rest": error.nan_to_num(torch.finfo(torch.float64).max)}

    def _evaluation(self, trial: Tensor) -> Message:
        """The request to evaluate a point, with its Hessian unless the set may change or the last one will do."""
        is_due = not len(self.root.entries.chosen) and not self._keeps_matrix()
        return {"trial": trial} | (self._hessian_request() if is_due else {})

    def _hessian_request(self) -> Message:
        """For the Hessian, or its diagonal. Once products have taken a round for each entry, it is the Hessian."""
        most = min(max(WHOLE, self._loop.round), LARGEST)
        is_whole = self._matrices == "whole" or (self._matrices == "auto" and self.root.entries.size <= most)
        return {"matrix" if is_whole else "diagonal": torch.tensor(self.root.search.damping, dtype=torch.float64)}

    def _knows_hessian(self, means: Message) -> bool:
        return bool(means.keys() & {"matrix", "diagonal", "product"}) or self._keeps_matrix()

    def _keeps_matrix(self) -> bool:
        is_good_enough = self._loss.is_quadratic or (self.reuses_hessian and self.root.descent.is_fast)
        return bool(is_good_enough and len(self.root.subproblem.matrix))
