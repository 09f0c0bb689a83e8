"""A linear loss itself: it holds the agents' rows, and sums its value and its gradient over them."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self, Unpack

import numpy as np
import torch
from torch import Tensor, nn

from dtrain.algebra.blocks import align, dots
from dtrain.devices import beside
from dtrain.docstrings import with_defaults
from dtrain.errors import InputError
from dtrain.losses.arguments import LossOptions
from dtrain.losses.base import Loss, WithIntercept, penalised_rows
from dtrain.losses.shards import Shards, check_offset_shape, features_and_labels, stacked_offsets, stacked_weights
from dtrain.losses.storage import block_matrix
from dtrain.torch_internals import accumulate_gradient
from dtrain.transport.joining import transport_of
from dtrain.transport.ledger import Kind
from dtrain.transport.transport import Transport


class RowSum(Loss):
    """The part of `LinearLoss` that holds the rows and evaluates the loss."""

    targets: Tensor
    weights: Tensor | None
    offsets: Tensor | None
    _starts: Tensor
    """The index of each agent's first row, followed by the number of rows."""
    _ridge: Tensor
    """The l2 strength of each feature, which is 0 for the intercept."""
    _share: float
    """The factor on each agent's sum over its rows, which is `1 / rows_per_agent`."""
    _transport = Transport()
    _penalised: int | None = None
    """The number of penalised columns, once `hold` has replaced the data."""
    _gradient_estimate: Callable[[Tensor], Tensor] | None = None
    """While this is set, `backward` takes its result in place of the exact gradient."""

    def __init__(self, shards: Shards, **options: Unpack[LossOptions]) -> None:
        super().__init__()
        options = with_defaults(options, LossOptions, self)
        intercept = options["intercept"]
        shifts = options["shifts"]
        rows_per_agent = options["rows_per_agent"]
        self.l2 = options["l2"]
        self._transport = transport_of(options["group"])
        self._known_labels = list(options["classes"])
        blocks, labels = features_and_labels(shards)
        if shifts is not None and shifts.any() and not intercept:
            raise InputError("shifting the columns would change a model without an intercept: drop the shifts")
        self.data = block_matrix(blocks, intercept, shifts, options["intercept_scale"])
        self.register_buffer("weights", stacked_weights(shards), persistent=False)
        self.register_buffer("offsets", stacked_offsets(shards), persistent=False)
        if rows_per_agent is None:
            count = sum(map(len, labels)) if self.weights is None else float(self.weights.sum())
            own_counts = torch.tensor([count, len(labels)], dtype=torch.float64)
            rows, agents = self._transport.sums.reduce(own_counts, kind=Kind.SET_UP_SUMS).tolist()
            rows_per_agent = rows / agents
        self._share = 1 / rows_per_agent
        self.register_buffer("_starts", torch.from_numpy(self.data.starts), persistent=False)
        self.register_buffer("targets", self.encode(np.concatenate(labels)), persistent=False)
        if self.offsets is not None:
            check_offset_shape(self.offsets, self.outputs())
        start = torch.zeros(len(blocks), self.data.width, *self.outputs(), dtype=torch.float64)
        self.weight = WithIntercept(start) if intercept else nn.Parameter(start)
        ridge = (torch.arange(self.data.width) < penalised_rows(self.weight)).double() * self.l2
        self.register_buffer("_ridge", ridge, persistent=False)

    def __getstate__(self) -> dict[str, Any]:
        # A copy has no transport, since the other ranks know nothing of it.
        return {name: value for name, value in vars(self).items() if name != "_transport"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_old = "weights" not in state["_buffers"]
        state["_buffers"] = {"weights": None, "offsets": None} | state["_buffers"]
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        if is_old and self._had_intercept():
            self.weight.__class__ = WithIntercept

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """This is what `to`, `cuda` and `float` call."""
        if self.weight.is_cpu and not fn(torch.empty(0)).is_cpu:
            self.data = self.data.for_device()
        return super()._apply(fn, recurse)  # type: ignore[no-any-return, no-untyped-call]

    def share_memory(self) -> Self:
        """Move all dense tensors to shared memory. Torch cannot move the sparse ones, which never change anyway."""
        parameters = [*self.parameters()]
        for tensor in [*parameters, *(each.grad for each in parameters), *self.buffers()]:
            if tensor is not None and tensor.layout == torch.strided:
                tensor.share_memory_()
        return self

    @property
    def penalised(self) -> int:
        return super().penalised if self._penalised is None else self._penalised

    def divides_sums_by(self, rows: float) -> bool:
        """Return whether `rows` is this loss's `rows_per_agent`."""
        return math.isclose(rows * self._share, 1)

    @property
    def density(self) -> float:
        """The fraction of the entries of the local feature matrices that are stored."""
        return self.data.stored / len(self.targets) / self.data.width

    def observations(self) -> Tensor:
        counted = self._weighted(self.weight.new_ones(len(self.targets), dtype=torch.float64)) > 0
        return self._by_agent(counted.double()) * math.prod(self.outputs())

    def pointwise(self, z: Tensor, y: Tensor) -> Tensor:
        """Evaluate the loss of each row. A subclass writes this.

        Args:
            z: the rows' scores.
            y: their labels. Those of a classifier are 0 and 1.

        Returns:
            One value for each row.
        """
        raise NotImplementedError

    def encode(self, labels: np.ndarray) -> Tensor:
        """Convert the labels to the form that `pointwise` takes."""
        return torch.tensor(labels, dtype=torch.float64)

    def outputs(self) -> tuple[int, ...]:
        """Return the shape of one row's scores, which is empty for a single score."""
        return ()

    def scores(self, x: Tensor) -> Tensor:
        """Return the scores of each row under its agent's coefficients, including any offsets."""
        return self.data.rows(x) if self.offsets is None else self.data.rows(x).add_(self.offsets)

    def value(self, x: Tensor) -> Tensor:
        return _Totals.apply(x, self)  # type: ignore[no-any-return, no-untyped-call]

    _plain_values: ClassVar[tuple[Callable[..., Tensor], ...]] = (value,)
    """The versions of `value` that are the sum of `pointwise` and the l2 term, and nothing else."""

    def total(self, x: Tensor) -> Tensor:
        """Sum the local agents' values row by row and in float64, which avoids cancellation."""
        if not self._is_sum_over_rows:
            return self.value(x).sum(dtype=torch.float64)
        by_row = self._weighted(self.pointwise(self.scores(x), self.targets))
        l2_term = (x.square() * align(self._ridge[None], x)).sum() / 2
        return self._share * by_row.sum(dtype=torch.float64) + l2_term

    def held_out_total(self, x: Tensor, held_out: Tensor) -> Tensor:
        """Sum the loss of the held-out rows, which have a weight of 0 here, under the weights `held_out`."""
        by_row = self.pointwise(self.scores(x), self.targets)
        held_out = beside(held_out, by_row)
        return held_out @ by_row.double().where(held_out > 0, 0)

    def slopes(self, x: Tensor) -> Tensor:
        """Return the derivative of the agents' values with respect to each row's scores."""
        return self._weighted(self._derivatives(self.scores(x))) * self._share

    def precise_value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if not self._is_sum_over_rows:
            return self.value_and_gradient(x)
        by_row, derivatives = (self._weighted(each.detach()) for each in self._values_and_derivatives(self.scores(x)))
        value = self._share * by_row.sum(dtype=torch.float64)
        gradient = self.data.columns(derivatives * self._share)
        if self.l2:
            penalised = x[0, : self.penalised]
            value += self.l2 / 2 * torch.linalg.vector_norm(penalised, dtype=torch.float64).square()
            gradient[0, : self.penalised].add_(penalised, alpha=self.l2)
        return value, gradient

    def backward(self) -> None:
        if not self._is_sum_over_rows or type(self).forward is not Loss.forward:
            return super().backward()
        gradient_at = self._gradient_estimate or self._gradient_at
        accumulate_gradient(self.weight, gradient_at(self.weight))

    @property
    def _is_sum_over_rows(self) -> bool:
        """Whether `value` is just the sum of `pointwise` and the l2 term. A subclass's own may add more."""
        return type(self).value in self._plain_values

    def _gradient_at(self, x: Tensor) -> Tensor:
        if not self._is_sum_over_rows:
            return super()._gradient_at(x)
        x = x.detach()
        return self._gradient_from(self._weighted(self._derivatives(self.scores(x))), x)

    def _gradient_from(self, derivatives: Tensor, x: Tensor) -> Tensor:
        """Return each agent's gradient at `x`, given the weighted derivatives in the rows' scores."""
        gradient = self.data.columns(derivatives).mul_(self._share)
        return gradient.addcmul_(x, align(self._ridge[None], x)) if self.l2 else gradient

    def _values_and_derivatives(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return `pointwise` and its derivative at the scores `z`, which may be overwritten."""
        with torch.enable_grad():
            values = self.pointwise(z.requires_grad_(), self.targets)
            return values, torch.autograd.grad(values.sum(), z)[0]

    def _derivatives(self, z: Tensor) -> Tensor:
        """Return only the derivative of `pointwise` at the scores `z`, which may be overwritten."""
        return self._values_and_derivatives(z)[1]

    def _weighted(self, by_row: Tensor, power: float = 1) -> Tensor:
        if self.weights is None:
            return by_row
        factors = self.weights if power == 1 else self.weights**power
        return by_row * align(factors, by_row)

    def _by_agent(self, by_row: Tensor) -> Tensor:
        return torch.segment_reduce(by_row, "sum", offsets=self._starts, unsafe=True)

    def _mean(self, by_row: Tensor) -> float:
        """Return the weighted mean over the rows of all ranks. All ranks must call this together."""
        local_sums = self._weighted(torch.stack([by_row, torch.ones_like(by_row)], 1).double()).sum(0)
        total, total_weight = self._transport.sums.reduce(local_sums, kind=Kind.SET_UP_SUMS)
        return float(total / total_weight)

    def _all_labels(self, labels: np.ndarray) -> np.ndarray:
        """Return the sorted distinct labels of all ranks, since one rank may lack a class."""
        known = set(self._known_labels)
        new = [label for label in np.unique(labels).tolist() if label not in known]
        ranks = self._transport.agreement.gather(self._known_labels + new, kind=Kind.FILE_SUMMARY)
        return np.unique([label for own in ranks for label in own])

    def _had_intercept(self) -> bool:
        """Infer whether a pickle of format 1, which does not record it, has an intercept.

        If it has, its last column is all ones and has an l2 strength of 0.
        """
        last = torch.zeros_like(self.weight.detach())
        last[:, -1] = 1
        return not self._ridge[-1] and bool((self.data.rows(last) == 1).all())


class _Totals(torch.autograd.Function):
    """Each agent's value, as one node of autograd, whose own backward pass would transpose the matrix every time."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, loss: RowSum) -> Tensor:
        ctx.loss = loss
        by_row, derivatives = map(loss._weighted, loss._values_and_derivatives(loss.scores(x)))
        totals = loss._by_agent(by_row).mul_(loss._share)
        ctx.save_for_backward(derivatives, x.clone() if loss.l2 else None)  # A solver may change `x` meanwhile.
        if loss.l2:
            totals.add_(dots(x * align(loss._ridge[None], x), x), alpha=0.5)
        return totals

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> Any:
        gradient = ctx.loss._gradient_from(*ctx.saved_tensors)
        return gradient.mul_(align(upstream, gradient)), None
