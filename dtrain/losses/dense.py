"""Rows that are mostly not zeros, stored as they are."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from dtrain.blocks import BlockMatrix, to_scipy
from dtrain.data.rows import DENSE, Features, row_chunks
from dtrain.grams import gram
from dtrain.losses.centred import CentredMatrix

_SQUARED = 8  # columns at a time, so that the squares need no second matrix
_FULL = 0.99  # with more zeros, a mean is within 10 deviations, and taking it out in a product costs few digits
_CALL = 10_000  # so many entries cost as much as starting a product


def block_matrix(
    blocks: Sequence[Features], intercept: bool, shifts: np.ndarray | None = None, intercept_scale: float = 1.0
) -> BlockMatrix:
    """Each agent's rows less `shifts`, and the intercept's column, in the form that is faster to multiply with."""
    heights = [block.shape[0] for block in blocks]
    stored = sum(np.count_nonzero(b) if isinstance(b, np.ndarray) else b.nnz for b in blocks) + intercept * sum(heights)
    entries, runs = sum(heights) * (blocks[0].shape[1] + intercept), len([*groupby(heights)])
    if entries and stored >= DENSE * (entries + _CALL * runs):
        return DenseBlocks(blocks, intercept, shifts, intercept_scale)
    return _sparse_matrix([*map(to_scipy, blocks)], intercept, shifts, intercept_scale)


def _sparse_matrix(
    blocks: list[sparse.csr_array], intercept: bool, shifts: np.ndarray | None, intercept_scale: float
) -> BlockMatrix:
    """Columns are shifted as they are stored if all that need it are mostly filled. Else only the full ones are."""
    width = blocks[0].shape[1]
    if shifts is None:
        shifts = np.zeros(width)
    filled = np.bincount(np.concatenate([block.indices for block in blocks]), minlength=width)
    shares = filled / max(sum(block.shape[0] for block in blocks), 1)
    at_once = shifts if (shares[shifts != 0] > 0.5).all() else np.where(shares > _FULL, shifts, 0)
    later = shifts - at_once
    stored = [_with_constants(block, at_once, [intercept_scale] * intercept) for block in blocks]
    return CentredMatrix(stored, later, intercept_scale) if later.any() else BlockMatrix(stored)


def _with_constants(block: sparse.csr_array, shifts: np.ndarray, last: list[float]) -> sparse.csr_array:
    """Less the `shifts`, and with any `last` column. Both are one row that is added to all."""
    row = np.append(-shifts, last)
    if not row.any():
        return block
    wider = sparse.csr_array((block.data, block.indices, block.indptr), (block.shape[0], len(row)))
    return wider + _in_every_row(row, block.shape[0])


def _in_every_row(row: np.ndarray, height: int) -> sparse.csr_array:
    columns = np.flatnonzero(row)
    index = np.int32 if max(height * len(columns), len(row)) < 2**31 else np.int64
    starts = np.arange(height + 1, dtype=index) * len(columns)
    indices = np.tile(columns.astype(index), height)
    return sparse.csr_array((np.tile(row[columns], height), indices, starts), (height, len(row)))


def shifted(features: Features, shifts: np.ndarray | None) -> Features:
    """With a number taken from each column. A sparse matrix keeps its zeros in the columns where that is 0."""
    if shifts is None or not shifts.any():
        return features
    if isinstance(features, np.ndarray):
        return features - shifts
    return features - _in_every_row(shifts, features.shape[0])


class DenseBlocks(BlockMatrix):
    """Each agent's matrix is stored transposed. A run of agents with equally many rows takes one batched product."""

    def __init__(
        self, blocks: Sequence[Features], intercept: bool, shifts: np.ndarray | None, intercept_scale: float = 1.0
    ) -> None:
        nn.Module.__init__(self)
        heights = [block.shape[0] for block in blocks]
        self.agents, self.width, self.starts = len(blocks), blocks[0].shape[1] + intercept, np.cumsum([0, *heights])
        self._runs = [(len([*run]), height) for height, run in groupby(heights)]
        self._views: tuple[Tensor | None, list[Tensor]] = None, []
        self.register_buffer("matrix", torch.empty(sum(heights) * self.width, dtype=torch.float64), persistent=False)
        for own, block in zip(self._blocks(), blocks, strict=True):
            own[:, block.shape[1] :] = intercept_scale
            start = 0
            for chunk in row_chunks(block if isinstance(block, np.ndarray) else block.toarray()):
                own[start : (start := start + len(chunk)), : block.shape[1]] = shifted(chunk, shifts)

    @property
    def stored(self) -> int:
        return len(self.matrix)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_views": (None, [])}

    def rows(self, x: Tensor) -> Tensor:
        # For one score, a row times a matrix is the faster product, and needs no reordering.
        parts = [_product(own.unsqueeze(1) if x.ndim == 2 else own.mT, matrices) for matrices, own in self._by_agent(x)]
        return _joined([part.mT.reshape(-1, *x.shape[2:]) for part in parts])

    def columns(self, u: Tensor) -> Tensor:
        parts = [_product(own, matrices.mT) for matrices, own in self._by_row(u)]
        return _joined(parts).mT.reshape(self.agents, self.width, *u.shape[1:])

    def squared_columns(self, weights: Tensor | None = None) -> Tensor:
        weights = self.matrix.new_ones(int(self.starts[-1])) if weights is None else weights
        parts = [
            torch.cat([own @ some.square().mT for some in matrices.split(_SQUARED, 1)], 2)
            for matrices, own in self._by_row(weights)
        ]
        return _joined(parts).mT.reshape(self.agents, self.width, *weights.shape[1:])

    def grams(self, weights: Tensor | None = None, dtype: torch.dtype | None = None) -> Tensor:
        return self._tensor([gram(block, own) for block, own in self._weighted_blocks(weights)], dtype)

    def merged(self) -> BlockMatrix:
        return DenseBlocks([np.concatenate([*self._blocks()])], intercept=False, shifts=None)

    def chosen_columns(self, columns: np.ndarray) -> list[Any]:
        return [block[:, columns] for block in self._blocks()]

    def _matrices(self) -> list[Tensor]:
        """For each run, by agent, column and row."""
        if self._views[0] is not self.matrix:  # it is replaced for another dtype
            pieces = self.matrix.split([agents * height * self.width for agents, height in self._runs])
            self._views = self.matrix, [p.view(a, self.width, h) for p, (a, h) in zip(pieces, self._runs, strict=True)]
        return self._views[1]

    def _by_agent(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        parts = x.split([agents for agents, _ in self._runs]) if self._runs[1:] else [x]
        return zip(self._matrices(), parts, strict=True)

    def _by_row(self, u: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each run's part of `u`, by agent, score and row."""
        parts = u.split([agents * height for agents, height in self._runs]) if self._runs[1:] else [u]
        for matrices, own, (agents, height) in zip(self._matrices(), parts, self._runs, strict=True):
            yield (
                matrices,
                own.reshape(agents, 1, height) if u.ndim == 1 else own.reshape(agents, height, u.shape[1]).mT,
            )

    def _blocks(self) -> Iterator[np.ndarray]:
        for own in self.matrix.cpu().tensor_split((self.starts[1:-1] * self.width).tolist()):
            yield own.view(self.width, -1).T.numpy()


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat(parts) if parts[1:] else parts[0]


def _product(rows: Tensor, matrices: Tensor) -> Tensor:
    """On one thread, NumPy's product of a row and a matrix took two thirds of torch's time on AMD processors."""
    is_tracked = rows.requires_grad and torch.is_grad_enabled()
    if rows.shape[1] > 1 or is_tracked or not rows.is_cpu or torch.get_num_threads() > 1:
        return torch.bmm(rows, matrices)
    with np.errstate(all="ignore"):  # a diverging run overflows
        return torch.from_numpy(rows.detach().numpy() @ matrices.numpy())
