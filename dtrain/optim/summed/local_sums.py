"""The part of proximal Newton that runs in every process: the common iterate, and the local terms of the next sum.

The root's decision says what the next sum is to hold. Each of its keys is optional:

    accepted     The last trial point becomes the new `x`.
    entries      This is the new working set.
    trial        Sum the loss and its gradient at this point.
    matrix       Sum the Hessian with this damping, at the trial point or else at `x`.
    diagonal     Do the same, but sum only the Hessian's diagonal.
    direction    Sum the product of that Hessian with this vector.
    at_rest      Sum nothing more: `x` has this relative error, and will come no closer to the optimum.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from dtrain.losses.base import Loss
from dtrain.network.tree import Message
from dtrain.optim.summed.selection import Selection
from dtrain.penalties.base import Penalty
from dtrain.penalties.threshold import moved_to_set
from dtrain.storage.state import Stateful


class LocalSums(Stateful):
    """Follows the root's decisions, and computes this process's terms of the sums that they ask for.

    `loss` is the mean over the process's `blocks` of rows. `x` is a vector on the `chosen` coefficients.
    Only the loss may be on a device: all else of proximal Newton is on the host.
    """

    saved = ("x", "points", "error_at_rest", "_chosen", "has_exact_matrix", "_damping", "_task")
    has_fixed_shapes = False

    def __init__(self, loss: Loss, blocks: int, penalty: Penalty | None, chosen: Tensor, x: Tensor) -> None:
        self._loss = loss
        self._blocks = blocks
        self._penalty = penalty
        self._chosen = chosen
        self.selection = Selection(loss, penalty, chosen)
        self.x = x
        """The last point that was accepted."""
        self.points = 0
        """The number of points that have been accepted."""
        self.error_at_rest = math.inf
        """The relative error at which the root has stopped taking steps, or infinity until then."""
        self.has_exact_matrix = False
        """Whether the root has the whole Hessian at `x`."""
        self._task: Message = {}
        self._damping = 0.0
        self._product: Callable[[Tensor], Tensor] | None = None

    @property
    def trial(self) -> Tensor | None:
        """The point at which the next sum evaluates the loss, if it does, and otherwise None."""
        return self._task.get("trial")

    def contribution(self) -> Message:
        """This process's terms of the sums that the last decision has asked for."""
        task = self._task
        loss = self._loss
        sums = {"blocks": torch.ones(())}
        point = task.get("trial", self.x)
        if "trial" in task:
            weight = loss.shaped(self.selection.spread(point))
            sums["value"], sums["gradient"] = loss.precise_value_and_gradient(weight)
            if not self.points:
                sums["curvatures"] = loss.typical_curvatures(weight)
                sums["observations"] = loss.observations().sum()
        if "matrix" in task:
            restricted_loss = self.selection.loss
            sums["matrix"] = packed(restricted_loss.hessians(restricted_loss.shaped(point), self._damping)[0].cpu())
        if "diagonal" in task:
            sums["diagonal"] = self._prepare_products(point)
        if "direction" in task:
            sums["product"] = self._times(task["direction"])
        return {name: _weighted(value, self._blocks) for name, value in sums.items()}

    def follow(self, decision: Message) -> None:
        """Apply the root's decision, and remember what it asks for in the next round."""
        if "accepted" in decision:
            self.x = self._task["trial"]
            self.points += 1
            self.has_exact_matrix = self._is_matrix_exact()
        self.error_at_rest = float(decision.get("at_rest", math.inf))
        if "entries" in decision:
            self.x = moved_to_set(self.x[None], self._chosen, decision["entries"])[0]
            self._chosen = decision["entries"]
            self.rebuild()
        for name in decision.keys() & {"matrix", "diagonal"}:
            self._damping = float(decision[name])
        self._task = {name: decision[name] for name in decision.keys() & {"trial", "matrix", "diagonal", "direction"}}

    def rebuild(self) -> None:
        """Recompute the attributes that are not saved from those that are."""
        self.selection = Selection(self._loss, self._penalty, self._chosen)
        self._product = None

    def _is_matrix_exact(self) -> bool:
        """Whether the root has the exact Hessian at the trial point.

        It must cover all coefficients and be undamped. A quadratic loss has the same Hessian at every point.
        """
        if len(self._chosen):
            return False
        if self._loss.is_quadratic:
            return "matrix" in self._task or self.has_exact_matrix
        return "matrix" in self._task and not self._damping

    def _prepare_products(self, point: Tensor) -> Tensor:
        """Set up products with the Hessian at `point`, and return its diagonal."""
        restricted_loss = self.selection.loss
        diagonal, self._product = restricted_loss.hessian_products(restricted_loss.shaped(point), self._damping)
        return diagonal

    def _times(self, direction: Tensor) -> Tensor:
        if self._product is None:
            self._prepare_products(self.x)
        assert self._product
        return self._product(self.selection.loss.shaped(direction))


def means_of(sums: Mapping[str, Tensor]) -> Message:
    """Turn the sums of all contributions into the means of the pooled problem. `observations` stays a total."""
    blocks = float(sums["blocks"])
    means = {name: value if blocks == 1 else value / blocks for name, value in sums.items()}
    if "observations" in sums:
        means["observations"] = sums["observations"]
    return means


def packed(symmetric: Tensor) -> Tensor:
    """The lower triangle of a symmetric matrix, as a flat vector."""
    return torch.from_numpy(symmetric.numpy()[np.tri(len(symmetric), dtype=bool)])


def unpacked(triangle: Tensor, order: int) -> Tensor:
    """The symmetric matrix with this lower triangle."""
    is_lower = np.tri(order, dtype=bool)
    matrix = np.empty((order, order))
    matrix[is_lower] = matrix.T[is_lower] = triangle.numpy()
    return torch.from_numpy(matrix)


def _weighted(value: Tensor, blocks: int) -> Tensor:
    """Turn a mean over the process's blocks into their sum, flat, in float64 and on the host."""
    flat = value.detach().to("cpu", torch.float64).flatten()
    return flat if blocks == 1 else flat * blocks
