"""The features of a softmax model that is restricted to some coefficients, each of one feature and one class."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dtrain.algebra.blocks import BlockMatrix, Matrix
from dtrain.algebra.grams import SplitColumns, gram


class EntryMatrix(BlockMatrix):
    """A matrix whose column j holds the feature of coefficient j, and adds to the score of class `classes[j]`.

    The stored matrix has one row for each pair of a data row and a class. `_plain` holds the original blocks.
    """

    def __init__(self, blocks: Sequence[Matrix], classes: np.ndarray, outputs: int) -> None:
        self._plain = [sparse.csc_array(block) for block in blocks]
        for block in self._plain:
            # This must happen now, since the transpose shares these values and would reorder them.
            block.sum_duplicates()
        self._classes = torch.from_numpy(classes)
        self._outputs = outputs
        super().__init__([self._row_per_class(block) for block in self._plain])

    def rows(self, x: Tensor) -> Tensor:
        return super().rows(x).view(-1, self._outputs, *x.shape[2:])

    def columns(self, u: Tensor) -> Tensor:
        return super().columns(u.flatten(0, 1))

    def squared_columns(self, weights: Tensor | None = None) -> Tensor:
        return super().squared_columns(None if weights is None else weights.flatten())

    def hessians(self, weights: Tensor, coupling: Tensor | None) -> Tensor:
        """Return each agent's Hessian, where a row's Hessian in its scores is `diag(weights) - coupling coupling'`."""
        if not self.matrix.is_cpu:
            products = self._by_products(partial(_times_row_hessians, weights, coupling))
            return (products + products.mT) / 2
        hessians = np.zeros((self.agents, self.width, self.width))
        classes = self._classes.numpy()
        stops = np.cumsum([block.shape[0] for block in self._plain])
        for hessian, block, stop in zip(hessians, self._plain, stops, strict=True):
            rows = slice(stop - block.shape[0], stop)
            for output in np.unique(classes):
                own = np.flatnonzero(classes == output)
                hessian[np.ix_(own, own)] = gram(block[:, own].tocsr(), weights[rows, output].double().numpy())
            if coupling is not None:
                hessian -= SplitColumns(self._scaled(block, coupling[rows].numpy())).gram(np.ones(block.shape[0]))
        return torch.from_numpy(hessians)

    def _scaled(self, block: sparse.csc_array, factors: np.ndarray) -> sparse.csr_array:
        """Multiply each stored entry by the factor of its row and class."""
        values = block.data * factors[block.indices, self._stored_classes(block)]
        return sparse.csc_array((values, block.indices, block.indptr), block.shape).tocsr()

    def _stored_classes(self, block: sparse.csc_array) -> np.ndarray:
        return np.repeat(self._classes.numpy().astype(np.int32), np.diff(block.indptr))

    def _row_per_class(self, block: sparse.csc_array) -> sparse.csc_array:
        """Expand each row into one row per class, which holds the entries of that class's columns."""
        shape = block.shape[0] * self._outputs, block.shape[1]
        index_type = np.int32 if max(shape[0], block.nnz) < 2**31 else np.int64
        rows = block.indices.astype(index_type) * self._outputs + self._stored_classes(block)
        return sparse.csc_array((block.data, rows, block.indptr.astype(index_type)), shape)


def _times_row_hessians(weights: Tensor, coupling: Tensor | None, scores: Tensor) -> Tensor:
    """Multiply several vectors of scores, which are indexed by row, class and vector, by their row's Hessian."""
    products = scores * weights.unsqueeze(2)
    if coupling is None:
        return products
    column = coupling.unsqueeze(2)
    return products.addcmul_(column, (scores * column).sum(1, keepdim=True), value=-1)
