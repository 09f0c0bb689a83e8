"""Rows that are mostly not zeros, stored as they are."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from dtrain.blocks import BlockMatrix, to_scipy
from dtrain.data.design import DENSE
from dtrain.data.table import Features, row_chunks

_CALL = 10_000  # so many entries cost as much as starting a product


def block_matrix(blocks: Sequence[Features], intercept: bool, shifts: np.ndarray | None = None) -> BlockMatrix:
    """Each agent's rows less `shifts`, and ones for the intercept, in the form that is faster to multiply with."""
    heights = [block.shape[0] for block in blocks]
    stored = sum(np.count_nonzero(b) if isinstance(b, np.ndarray) else b.nnz for b in blocks) + intercept * sum(heights)
    entries, runs = sum(heights) * (blocks[0].shape[1] + intercept), len([*groupby(heights)])
    if entries and stored >= DENSE * (entries + _CALL * runs):
        return DenseBlocks(blocks, intercept, shifts)
    ones = [sparse.csr_array(np.ones((height, int(intercept)))) for height in heights]
    return BlockMatrix(
        [sparse.hstack([shifted(to_scipy(b), shifts), o], "csr") for b, o in zip(blocks, ones, strict=True)]
    )


def shifted(features: Features, shifts: np.ndarray | None) -> Features:
    """With a number taken from each column. A sparse matrix keeps its zeros in the columns where that is 0."""
    if shifts is None or not shifts.any():
        return features
    if isinstance(features, np.ndarray):
        return features - shifts
    return features - sparse.csr_array(np.ones((features.shape[0], 1))) @ sparse.csr_array(shifts[None])


class DenseBlocks(BlockMatrix):
    """Each agent's matrix is stored transposed. A run of agents with equally many rows takes one batched product."""

    def __init__(self, blocks: Sequence[Features], intercept: bool, shifts: np.ndarray | None) -> None:
        nn.Module.__init__(self)
        heights = [block.shape[0] for block in blocks]
        self.agents, self.width, self.starts = len(blocks), blocks[0].shape[1] + intercept, np.cumsum([0, *heights])
        self._runs = [(len([*run]), height) for height, run in groupby(heights)]
        self.register_buffer("matrix", torch.empty(sum(heights) * self.width, dtype=torch.float64), persistent=False)
        for own, block in zip(self._blocks(), blocks, strict=True):
            own[:, block.shape[1] :], start = 1, 0
            for chunk in row_chunks(block if isinstance(block, np.ndarray) else block.toarray()):
                own[start : (start := start + len(chunk)), : block.shape[1]] = shifted(chunk, shifts)

    @property
    def stored(self) -> int:
        return len(self.matrix)

    def rows(self, x: Tensor) -> Tensor:
        scores = x.new_empty(int(self.starts[-1]), *x.shape[2:])
        for matrices, own, out in self._batches(x, scores):
            if x.ndim == 2:  # a row times a matrix is the faster product
                torch.bmm(own.mT, matrices, out=out.mT)
            else:
                torch.bmm(matrices.mT, own, out=out)
        return scores

    def columns(self, u: Tensor) -> Tensor:
        sums = u.new_empty(self.agents, self.width, *u.shape[1:])
        for matrices, out, own in self._batches(sums, u):
            if u.ndim == 1:
                torch.bmm(own.mT, matrices.mT, out=out.mT)
            else:
                torch.bmm(matrices, own, out=out)
        return sums

    def squared_columns(self, weights: Tensor | None = None) -> Tensor:
        weights = self.matrix.new_ones(int(self.starts[-1])) if weights is None else weights
        sums = weights.new_empty(self.agents, self.width, *weights.shape[1:])
        for matrices, out, own in self._batches(sums, weights):
            for some, result in zip(matrices.split(8, 1), out.split(8, 1), strict=True):  # to square few at a time
                result.copy_(some.square() @ own)
        return sums

    def _batches(self, by_agent: Tensor, by_row: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each run, its matrices and its parts of two tensors, all with three dimensions."""
        agent = row = 0
        for agents, height in self._runs:
            rows, outputs = agents * height, by_row.shape[1:].numel()
            yield (
                self.matrix[row * self.width : (row + rows) * self.width].view(agents, self.width, height),
                by_agent[agent : agent + agents].reshape(agents, self.width, outputs),
                by_row[row : row + rows].reshape(agents, height, outputs),
            )
            agent, row = agent + agents, row + rows

    def _blocks(self) -> Iterator[np.ndarray]:
        for own in self.matrix.cpu().tensor_split((self.starts[1:-1] * self.width).tolist()):
            yield own.view(self.width, -1).T.numpy()
