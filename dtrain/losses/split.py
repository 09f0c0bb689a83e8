"""Storage for features of which some columns are dense and the others sparse, such as numbers and one-hot levels."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dtrain.algebra.blocks import DENSE_EIGENVALUES, BlockMatrix
from dtrain.algebra.grams import gram
from dtrain.losses.dense import DenseBlocks, suits_numpy

ByColumn = TypeVar("ByColumn", Tensor, np.ndarray)
_COPIES_OF_GRAMS = 4  # Stacking, centring and decomposing the Gram matrices holds about this many copies of them.


class SplitMatrix(BlockMatrix):
    """The sum of two matrices: `dense` holds the columns `positions`, and the sparse `blocks` are empty in these."""

    def __init__(self, blocks: Sequence[sparse.csr_array], dense: DenseBlocks, positions: np.ndarray) -> None:
        super().__init__(blocks)
        self._dense = dense
        self._positions = positions
        self._views: tuple[Tensor | None, Any, Any] = None, None, None

    def __getstate__(self) -> dict[str, Any]:
        # The original drops its views too, since sending it to another process moves the memory beneath them.
        self._views = None, None, None
        return super().__getstate__()

    @property
    def stored(self) -> int:
        return super().stored + self._dense.stored

    def rows(self, x: Tensor) -> Tensor:
        if x.ndim > 2 or not suits_numpy(x):
            return super().rows(x).add_(self._dense.rows(x[:, self._positions]))
        matrix, _ = self._in_scipy()
        coefficients = x.numpy(force=True)
        products = torch.from_numpy(self._dense.rows_in_numpy(coefficients.take(self._positions, 1)))
        return products.add_(torch.from_numpy(matrix @ coefficients.ravel()))

    def columns(self, u: Tensor) -> Tensor:
        if u.ndim > 1 or not suits_numpy(u):
            return self._joined(super().columns(u), self._dense.columns(u))
        _, transpose = self._in_scipy()
        by_row = u.numpy(force=True)
        products = (transpose @ by_row).reshape(self.agents, self.width)
        return torch.from_numpy(self._joined(products, self._dense.columns_in_numpy(by_row)))

    def squared_columns(self, weights: Tensor | None = None) -> Tensor:
        return self._joined(super().squared_columns(weights), self._dense.squared_columns(weights))

    def _grams_on_host(self, weights: Tensor | None, dtype: torch.dtype | None) -> Tensor:
        positions = self._positions
        grams = []
        for block, (dense, own) in zip(super()._blocks(), self._dense._weighted_blocks(weights), strict=True):
            whole = gram(block, own)
            mixed = block.T @ np.multiply(dense, own[:, None], order="C")
            mixed[positions] = gram(dense, own)
            whole[:, positions] = mixed
            whole[positions] = mixed.T
            grams.append(whole)
        return self._tensor(grams, dtype)

    def merged(self) -> BlockMatrix:
        return SplitMatrix(*self._merged_parts())

    def for_device(self) -> BlockMatrix:
        return BlockMatrix([*self._blocks()]).to(self.matrix.dtype)

    def chosen_columns(self, columns: np.ndarray) -> list[Any]:
        return [*self._with_dense_part(super().chosen_columns(columns), columns)]

    @property
    def _has_cheap_grams(self) -> bool:
        return self.width <= DENSE_EIGENVALUES and self.agents * self.width**2 <= self.stored / _COPIES_OF_GRAMS

    def _blocks(self) -> Iterator[Any]:
        return self._with_dense_part(super()._blocks(), np.arange(self.width))

    def _merged_parts(self) -> tuple[list[sparse.csr_array], DenseBlocks, np.ndarray]:
        return [sparse.vstack([*super()._blocks()], format="csr")], self._dense.merged(), self._positions

    def _joined(self, of_sparse: ByColumn, of_dense: ByColumn) -> ByColumn:
        """Write the results of the dense columns into those of the sparse part, by agent and column."""
        of_sparse[:, self._positions] = of_dense
        return of_sparse

    def _with_dense_part(self, blocks: Any, columns: np.ndarray) -> Iterator[sparse.csr_array]:
        """Fill in the dense columns of `blocks`, which are the sparse part's `columns`."""
        wanted = np.flatnonzero(np.isin(columns, self._positions))
        chosen = np.searchsorted(self._positions, columns[wanted])
        for block, dense in zip(blocks, self._dense._blocks(), strict=True):
            yield block + in_columns(dense[:, chosen], wanted, len(columns))

    def _in_scipy(self) -> tuple[sparse.csc_array, sparse.csr_array]:
        """Return the sparse part and its transpose as views that both go through it column by column.

        Its rows are short and uneven, so a product that went row by row would mispredict where most of them end.
        """
        if self._views[0] is not self.transpose:  # A change of dtype replaces the buffer.
            transpose = self._by_column()
            self._views = self.transpose, transpose.T, transpose
        return self._views[1:]


def in_columns(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """Return a sparse matrix that has the columns of `values` at the given positions, and nothing else."""
    height = len(values)
    index_type = np.int32 if max(values.size, width) < 2**31 else np.int64
    starts = np.arange(height + 1, dtype=index_type) * len(columns)
    return sparse.csr_array((values.ravel(), np.tile(columns.astype(index_type), height), starts), (height, width))
