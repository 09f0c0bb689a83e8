"""What proximal Newton keeps between its rounds, and the requests that the root makes from that."""

from typing import Literal, TypeAlias

import torch
from torch import Tensor

from dtrain.inner.loop import InnerLoop
from dtrain.inner.proximal import prox
from dtrain.losses.base import Loss
from dtrain.network.network import Network
from dtrain.network.tree import Message, Party
from dtrain.optim.curvature.budget import MAX_FACTORED_SIZE
from dtrain.optim.summed.local_sums import LocalSums
from dtrain.optim.summed.root import Root
from dtrain.optim.summed.selection import Selection, working_threshold
from dtrain.penalties.base import Penalty
from dtrain.storage.state import Stateful

Matrices: TypeAlias = Literal["auto", "whole", "diagonal"]

# Beyond this many coefficients, forming and factoring a Hessian costs more than the products of a typical step.
MAX_WHOLE_HESSIAN_SIZE = 1200


class NewtonState(Stateful):
    """The state of proximal Newton in one process.

    `loss` is that of the local agents, and `penalty` is that of one agent. Every process has a `root`, but only the
    process at the root of the tree uses it.
    """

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
        """Whether the last Hessian is used again while the error falls fast."""
        self.monitors: list[Party] = []
        """Further parties, whose sums travel in the same messages as the method's."""

    def begin(self, weight: Tensor, is_near_optimum: bool) -> None:
        """Start at one agent's coefficients, or at the nearest point that the penalty allows."""
        loss = self._loss
        penalty = self._penalty
        weight = weight.detach().to("cpu", torch.float64, copy=True).view(loss.weight.shape)
        coefficients = weight[:, : loss.penalised]
        chosen = torch.zeros(0, dtype=torch.long)
        threshold = working_threshold(loss, penalty)
        if penalty:
            tiny_step = torch.finfo(torch.float64).tiny ** 0.5  # With it, the prox only projects onto the constraints.
            coefficients.copy_(prox(penalty, coefficients, tiny_step))
        if threshold:
            chosen = threshold.support(coefficients.flatten())
        selection = Selection(loss, penalty, chosen)
        x = weight.flatten()[selection.indices]
        self.root = Root(loss, penalty, threshold, selection, x, self._loop, is_near_optimum)
        self.local = LocalSums(loss, self._blocks, penalty, chosen, x)
        self.local.follow(self._evaluation(x))

    def rebuild(self) -> None:
        """Recompute the attributes that are not saved from those that are."""
        self.local.rebuild()
        self.root.rebuild()

    @property
    def x(self) -> Tensor:
        """The last point that was accepted, in the shape of one agent's coefficients."""
        return self.local.selection.spread(self.local.x)[0]

    @property
    def evaluates(self) -> bool:
        """Whether the next round sums the loss and its gradient at a new point."""
        return self.local.trial is not None

    @property
    def trial(self) -> Tensor:
        """The point that the next round evaluates, or `x` if it evaluates none."""
        trial = self.local.trial
        return self.x if trial is None else self.local.selection.spread(trial)[0]

    @property
    def is_at_rest(self) -> bool:
        return self.local.error_at_rest < torch.inf

    def last_hessian(self, network: Network) -> Tensor | None:
        """The Hessian of the pooled loss at `x` if the root has it, and otherwise None. This is a collective."""
        if not self.local.has_exact_matrix:
            return None
        return network.from_root({"matrix": self.root.subproblem.matrix})["matrix"]

    def _acceptance(self) -> Message:
        """The decision that accepts the trial point. It includes the working set if that has changed."""
        decision = {"accepted": torch.ones((), dtype=torch.long)}
        if not torch.equal(self.root.selection.chosen, self.local.selection.chosen):
            decision["entries"] = self.root.selection.chosen
        return decision

    def _rest(self) -> Message:
        """The decision to take no more steps."""
        error = torch.tensor(self.root.descent.relative_error, dtype=torch.float64)
        return {"at_rest": error.nan_to_num(torch.finfo(torch.float64).max)}

    def _evaluation(self, trial: Tensor) -> Message:
        """The request to evaluate the loss and its gradient at a point.

        It also asks for the Hessian, unless the working set may still change or the last Hessian can be reused.
        """
        has_working_set = len(self.root.selection.chosen) > 0
        if has_working_set or self._keeps_matrix():
            return {"trial": trial}
        return {"trial": trial} | self._hessian_request()

    def _hessian_request(self) -> Message:
        """The request for the whole Hessian or for its diagonal.

        "auto" switches from products to the whole Hessian once there have been as many rounds as coefficients.
        """
        max_size = min(max(MAX_WHOLE_HESSIAN_SIZE, self._loop.round), MAX_FACTORED_SIZE)
        is_whole = self._matrices == "whole" or (self._matrices == "auto" and self.root.selection.size <= max_size)
        key = "matrix" if is_whole else "diagonal"
        return {key: torch.tensor(self.root.search.damping, dtype=torch.float64)}

    def _knows_hessian(self, means: Message) -> bool:
        """Whether the root can work on the subproblem, with what this round has brought or with the last Hessian."""
        return bool(means.keys() & {"matrix", "diagonal", "product"}) or self._keeps_matrix()

    def _keeps_matrix(self) -> bool:
        """Whether the root has a whole Hessian that is good enough for the next step too."""
        is_good_enough = self._loss.is_quadratic or (self.reuses_hessian and self.root.descent.is_fast)
        return bool(is_good_enough and len(self.root.subproblem.matrix))
