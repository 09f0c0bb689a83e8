"""The data of a softmax model that has only some of its entries: a weight is one feature's for one class."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dtrain.blocks import BlockMatrix
from dtrain.grams import SplitColumns, gram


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

    def hessians(self, weights: Tensor, coupling: Tensor | None) -> Tensor:
        """Each agent's, where a row's Hessian in its scores is `diag(weights) - coupling coupling'`."""
        hessians = np.zeros((self.agents, self.width, self.width))
        classes = self._classes.numpy()
        stops = np.cumsum([block.shape[0] for block in self._plain])
        for hessian, block, stop in zip(hessians, self._plain, stops, strict=True):
            rows = slice(stop - block.shape[0], stop)
            by_column = block.tocsc()
            for output in np.unique(classes):
                own = np.flatnonzero(classes == output)
                hessian[np.ix_(own, own)] = gram(by_column[:, own].tocsr(), weights[rows, output].double().numpy())
            if coupling is not None:
                tied = block.copy()
                tied.data *= coupling[rows].numpy()[block.tocoo().row, classes[block.indices]]
                hessian -= SplitColumns(tied).gram(np.ones(block.shape[0]))
        return torch.from_numpy(hessians)

    def _row_per_class(self, block: sparse.csr_array, classes: np.ndarray) -> sparse.csr_array:
        rows, columns = block.tocoo().coords
        shape = block.shape[0] * self._outputs, block.shape[1]
        return sparse.csr_array(
            (block.data, (rows * self._outputs + classes[columns].astype(rows.dtype), columns)), shape
        )
