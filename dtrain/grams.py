"""Weighted Gram matrices, `A' diag(weights) A`, which take most of the time of a method that uses Hessians."""

from typing import Any

import numpy as np
from scipy import sparse

_CHUNK = 2**18  # how many entries are scaled, or made dense, at a time
_SPARSE_COST = 150  # a product of two stored numbers takes as long as this many in a dense Gram matrix
_FILLED = 0.1  # a column with more than this share of values is faster in a dense product


class SplitColumns:
    """A CSR matrix with its well-filled columns stored apart as an array, as those of common levels and numbers are."""

    def __init__(self, block: sparse.csr_array) -> None:
        is_filled = np.bincount(block.indices, minlength=block.shape[1]) > _FILLED * block.shape[0]
        self._dense = block[:, np.flatnonzero(is_filled)].toarray()
        self._sparse = block[:, np.flatnonzero(~is_filled)]
        self._places = np.argsort(np.argsort(~is_filled, kind="stable"))

    def gram(self, weights: np.ndarray) -> np.ndarray:
        mixed = _scaled_rows(self._sparse, weights).T @ self._dense
        whole = np.block([[gram(self._dense, weights), mixed.T], [mixed, gram(self._sparse, weights)]])
        return np.asarray(whole.take(self._places, 0).take(self._places, 1))


def gram(block: Any, weights: np.ndarray) -> np.ndarray:
    """The dense `block' diag(weights) block`, of an array or a CSR matrix."""
    height, width = block.shape
    is_sparse = sparse.issparse(block)
    if is_sparse and _SPARSE_COST * np.square(np.diff(block.indptr), dtype=float).sum() < height * width**2:
        return np.asarray((block.T.tocsr() @ _scaled_rows(block, weights)).toarray())
    if (weights < 0).any():
        below = gram(block, -weights.clip(max=0))
        return gram(block, weights.clip(min=0)) - below if (weights > 0).any() else -below
    total = np.zeros((width, width))
    roots = np.sqrt(weights, dtype=np.float64)
    rows = max(_CHUNK // max(width, 1), width)
    with np.errstate(all="ignore"):  # a diverging run overflows
        for start in range(0, height, rows):
            own = slice(start, start + rows)
            chunk = _scaled_rows(block, roots, own).toarray() if is_sparse else block[own] * roots[own, None]
            total += chunk.T @ chunk  # NumPy sees the symmetry, and does half the work
    return total


def _scaled_rows(block: sparse.csr_array, factors: np.ndarray, rows: slice = slice(None)) -> sparse.csr_array:
    """Some consecutive rows, each times its factor."""
    first, last, _ = rows.indices(block.shape[0])
    starts = block.indptr[first : last + 1]
    stored = slice(starts[0], starts[-1])
    values = block.data[stored] * np.repeat(factors[rows], np.diff(starts))
    return sparse.csr_array((values, block.indices[stored], starts - starts[0]), (last - first, block.shape[1]))
