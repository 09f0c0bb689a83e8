"""Copies of a linear loss that share its rows: for a working set, a fold, a path, or all local agents as one."""

import math
from typing import Self

import torch
from torch import Tensor

from dtrain.algebra.blocks import BlockMatrix
from dtrain.losses.base import Loss
from dtrain.losses.entries import EntryMatrix
from dtrain.losses.row_sum import RowSum
from dtrain.losses.storage import block_matrix
from dtrain.torch_internals import shallow_copy


class WithCopies(RowSum):
    """The part of `LinearLoss` that makes other losses from the same rows."""

    @property
    def can_choose_entries(self) -> bool:  # type: ignore[override]
        """Whether the loss can be restricted to some coefficients, which a working set needs."""
        return self._is_sum_over_rows and self._penalised is None

    def on_entries(self, entries: Tensor) -> Self:
        outputs = math.prod(self.outputs())
        blocks = self.data.chosen_columns((entries // outputs).numpy())
        if self.outputs():
            data: BlockMatrix = EntryMatrix(blocks, (entries % outputs).numpy(), outputs)
        else:
            data = block_matrix(blocks, intercept=False)
        copy = self._copy_sharing_rows()
        penalised = int((entries < self.penalised * outputs).sum())
        copy.hold(data, penalised)
        return copy

    def hold(self, data: BlockMatrix, penalised: int) -> None:
        """Replace the columns by `data`, and reset `weight` to 0. The first `penalised` columns are penalised."""
        like = self.weight.detach()
        self.data = data.to(like)
        self._penalised = penalised
        self.weight = type(self.weight)(like.new_zeros(data.agents, data.width))
        self._ridge = (torch.arange(data.width) < penalised).to(like) * self.l2

    def merged(self) -> Loss:
        if self.data.agents == 1 or not self._is_sum_over_rows:
            return super().merged()
        copy = self._copy_sharing_rows()
        copy.data = self.data.merged().to(self.weight)
        copy.weight = type(self.weight)(self.weight.detach()[:1].clone())
        copy._starts = self._starts[[0, -1]]
        copy._share = self._share / self.data.agents
        return copy

    def reweighted(self, weights: Tensor | None, share: float) -> Self:
        """Return a copy with other row weights, whose sum over all ranks is `share` times the present sum."""
        copy = self._copy_sharing_rows()
        copy.weights = None if weights is None else weights.to(self.weight)
        copy._share = self._share / share
        return copy

    def with_l2(self, l2: float) -> Self:
        """Return a copy with another l2 strength."""
        copy = self._copy_sharing_rows()
        copy.l2 = l2
        copy._ridge = (torch.arange(self.data.width) < self.penalised).to(self._ridge) * l2
        return copy

    def _copy_sharing_rows(self) -> Self:
        """Return a copy that shares the rows, and has its own `weight`, set to 0."""
        copy = shallow_copy(self)
        copy.weight = type(self.weight)(self.weight.detach().new_zeros(self.weight.shape))
        return copy
