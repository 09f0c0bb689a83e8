"""The data of a softmax model that has only some of its entries: a weight is one feature's for one class."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dtrain.blocks import BlockMatrix, dense_chunks


class EntryMatrix(BlockMatrix):
    """Column e of each agent's block is the feature of entry e, and adds to the score of `classes[e]`."""

    def __init__(self, blocks: Sequence[sparse.csr_array], classes: np.ndarray, outputs: int) -> None:
        self._plain, self._classes, self._outputs = blocks, torch.from_numpy(classes), outputs
        super().__init__([self._row_per_class(block, classes) for block in blocks])

    def rows(self, x: Tensor) -> Tensor:
        return super().rows(x).view(-1, self._outputs)

    def columns(self, u: Tensor) -> Tensor:
        return super().columns(u.flatten())

    def squared_columns(self, weights: Tensor | None = None) -> Tensor:
        return super().squared_columns(None if weights is None else weights.flatten())

    def hessians(self, weights: Tensor, coupling: Tensor) -> Tensor:
        """Each agent's, where a row's Hessian in its scores is `diag(weights) - coupling coupling'`."""
        hessians, start = torch.zeros(self.agents, self.width, self.width, dtype=torch.float64), 0
        of_one_class = self._classes == self._classes.unsqueeze(1)
        for hessian, block in zip(hessians, self._plain, strict=True):
            for chunk in dense_chunks(block):
                own, tied = (chunk * each[start : start + len(chunk), self._classes] for each in (weights, coupling))
                hessian.addcmul_(chunk.T @ own, of_one_class).addmm_(tied.T, tied, alpha=-1)
                start += len(chunk)
        return hessians

    def _row_per_class(self, block: sparse.csr_array, classes: np.ndarray) -> sparse.csr_array:
        rows, columns = block.tocoo().coords
        shape = block.shape[0] * self._outputs, block.shape[1]
        return sparse.csr_array(
            (block.data, (rows * self._outputs + classes[columns].astype(rows.dtype), columns)), shape
        )
