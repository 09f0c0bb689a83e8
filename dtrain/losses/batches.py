"""Products with a few chosen rows of a sparse matrix: by SciPy on the CPU, and entry by entry on a device."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dtrain.algebra.blocks import align
from dtrain.devices import beside


class Batch(Protocol):
    """The chosen rows `A` of a matrix. Its products are in float64."""

    def rows(self, x: Tensor) -> Tensor:
        """Return `A x`."""

    def columns(self, u: Tensor) -> Tensor:
        """Return `A' u`."""


def batches_of(matrix: sparse.csr_array, like: Tensor) -> Callable[[np.ndarray], Batch]:
    """Return a function that takes rows by their indices, for products with tensors on the device of `like`."""
    if like.is_cpu:
        return lambda rows: _InScipy(matrix[rows])
    starts = matrix.indptr
    columns, values = (beside(torch.from_numpy(each), like) for each in (matrix.indices, matrix.data))

    def take(rows: np.ndarray) -> Batch:
        # The host knows how many entries the rows have, so it need not wait for the device to count them.
        lengths = (starts[rows + 1] - starts[rows]).astype(np.int64)
        total = int(lengths.sum())
        skipped = starts[rows + 1] - lengths.cumsum()
        owners = torch.repeat_interleave(beside(torch.from_numpy(lengths), like), output_size=total)
        entries = torch.arange(total, device=like.device) + beside(torch.from_numpy(skipped), like)[owners]
        return _ByEntry(owners, columns[entries], values[entries], (len(rows), matrix.shape[1]))

    return take


class _InScipy:
    def __init__(self, matrix: sparse.csr_array) -> None:
        self._matrix = matrix
        self._transpose = matrix.T

    def rows(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self._matrix @ x.numpy())

    def columns(self, u: Tensor) -> Tensor:
        return torch.from_numpy(self._transpose @ u.numpy())


class _ByEntry:
    def __init__(self, rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> None:
        self._rows = rows
        self._columns = columns
        self._values = values
        self._height, self._width = shape

    def rows(self, x: Tensor) -> Tensor:
        return self._sums(x[self._columns], self._rows, self._height)

    def columns(self, u: Tensor) -> Tensor:
        return self._sums(u[self._rows], self._columns, self._width)

    def _sums(self, factors: Tensor, places: Tensor, length: int) -> Tensor:
        terms = factors.double()
        terms *= align(self._values, terms)
        return terms.new_zeros(length, *terms.shape[1:]).index_add_(0, places, terms)
