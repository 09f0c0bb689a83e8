"""Dense storage for the agents' features."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dtrain.algebra.blocks import DEVICE_CHUNK, BlockMatrix, on_host
from dtrain.algebra.grams import gram
from dtrain.data.rows import Features

# So many columns are squared at a time, which avoids a second copy of the matrix.
_COLUMNS_PER_CHUNK = 8
_ENTRIES_PER_CHUNK = 2**17  # So many entries are copied at a time, which keeps their transposition in the cache.


@dataclass
class _Run:
    """Consecutive agents with equally many rows, which take one batched product."""

    agents: slice
    rows: slice
    matrices: Tensor
    """A view of their blocks, indexed by agent, column and row."""

    def own_rows(self, u: Tensor) -> Tensor:
        """Return the run's part of `u`, indexed by agent, score and row."""
        agents, _, height = self.matrices.shape
        if u.ndim == 1:
            return u[self.rows].reshape(agents, 1, height)
        return u[self.rows].reshape(agents, height, u.shape[1]).mT


class DenseBlocks(BlockMatrix):
    """Dense blocks, each stored transposed. `_runs` holds the number of agents and the height of each `_Run`."""

    def __init__(
        self,
        blocks: Sequence[Features],
        intercept: bool,
        shifts: np.ndarray,
        intercept_scale: float = 1.0,
        columns: np.ndarray | slice = slice(None),
    ) -> None:
        """Store some `columns` of the blocks minus `shifts`, followed by any intercept column."""
        nn.Module.__init__(self)
        heights = [block.shape[0] for block in blocks]
        shifts = shifts[columns]
        self.agents = len(blocks)
        self.width = len(shifts) + int(intercept)
        self.starts = np.cumsum([0, *heights])
        self._runs = [(len(list(run)), height) for height, run in groupby(heights)]
        self._views: tuple[Tensor | None, list[_Run]] = None, []
        entries = np.empty(sum(heights) * self.width)  # Unlike torch, NumPy asks for huge pages, which are read faster.
        self.register_buffer("matrix", torch.from_numpy(entries), persistent=False)
        step = _ENTRIES_PER_CHUNK // max(self.width, 1) + 1
        for own, block in zip(self._blocks(), blocks, strict=True):
            own[:, len(shifts) :] = intercept_scale
            for start in range(0, len(own), step):
                chunk = block[start : start + step][:, columns]
                values = chunk if isinstance(chunk, np.ndarray) else chunk.toarray()
                own[start : start + step, : len(shifts)] = values - shifts

    @property
    def stored(self) -> int:
        return len(self.matrix)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_views": (None, [])}

    def rows(self, x: Tensor) -> Tensor:
        if x.ndim == 2 and suits_numpy(x):
            return torch.from_numpy(self.rows_in_numpy(x.numpy(force=True)))
        # For one score, a row times a matrix is the faster product, and needs no reordering.
        by_agent = x.unsqueeze(1) if x.ndim == 2 else x.mT
        parts = [torch.bmm(by_agent[run.agents], run.matrices) for run in self._all_runs()]
        return _joined([part.mT.reshape(-1, *x.shape[2:]) for part in parts])

    def columns(self, u: Tensor) -> Tensor:
        if u.ndim == 1 and suits_numpy(u):
            return torch.from_numpy(self.columns_in_numpy(u.numpy(force=True)))
        parts = [torch.bmm(run.own_rows(u), run.matrices.mT) for run in self._all_runs()]
        return _joined(parts).mT.reshape(self.agents, self.width, *u.shape[1:])

    @np.errstate(all="ignore")  # A diverging run overflows.
    def rows_in_numpy(self, x: np.ndarray) -> np.ndarray:
        products = np.empty(self.starts[-1], x.dtype)
        for run in self._all_runs():
            matrices = run.matrices.numpy()
            own = products[run.rows].reshape(len(matrices), 1, -1)
            np.matmul(x[run.agents, None], matrices, out=own)
        return products

    @np.errstate(all="ignore")
    def columns_in_numpy(self, u: np.ndarray) -> np.ndarray:
        products = np.empty((self.agents, self.width), u.dtype)
        for run in self._all_runs():
            matrices = run.matrices.numpy()
            own = u[run.rows].reshape(len(matrices), -1, 1)
            np.matmul(matrices, own, out=products[run.agents, :, None])
        return products

    def squared_columns(self, weights: Tensor | None = None) -> Tensor:
        weights = self.matrix.new_ones(int(self.starts[-1])) if weights is None else weights
        parts = [
            torch.cat(
                [run.own_rows(weights) @ some.square().mT for some in run.matrices.split(_COLUMNS_PER_CHUNK, 1)], 2
            )
            for run in self._all_runs()
        ]
        return _joined(parts).mT.reshape(self.agents, self.width, *weights.shape[1:])

    def merged(self) -> "DenseBlocks":
        return DenseBlocks([np.concatenate([*self._blocks()])], intercept=False, shifts=np.zeros(self.width))

    def chosen_columns(self, columns: np.ndarray) -> list[Any]:
        return [block[:, columns] for block in self._blocks()]

    def _grams_on_host(self, weights: Tensor | None, dtype: torch.dtype | None) -> Tensor:
        return self._tensor([gram(block, own) for block, own in self._weighted_blocks(weights)], dtype)

    def _grams_on_device(self, weights: Tensor) -> Tensor:
        grams = weights.new_zeros(self.agents, self.width, self.width)
        for run in self._all_runs():
            height = DEVICE_CHUNK // max(run.matrices.shape[:2].numel(), 1) + 1
            for piece, own in zip(run.matrices.split(height, 2), run.own_rows(weights).split(height, 2), strict=True):
                precise = piece.double()
                grams[run.agents].baddbmm_(precise * own, precise.mT)
        return grams

    def _all_runs(self) -> list[_Run]:
        viewed, runs = self._views
        if viewed is not self.matrix:  # A change of dtype or device replaces the buffer.
            runs = []
            first = 0
            for count, height in self._runs:
                agents = slice(first, first + count)
                rows = slice(int(self.starts[first]), int(self.starts[first + count]))
                entries = self.matrix[rows.start * self.width : rows.stop * self.width]
                runs.append(_Run(agents, rows, entries.view(count, self.width, height)))
                first += count
            self._views = self.matrix, runs
        return runs

    def _blocks(self) -> Iterator[np.ndarray]:
        for own in on_host(self.matrix).tensor_split((self.starts[1:-1] * self.width).tolist()):
            yield own.view(self.width, -1).T.numpy()


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat(parts) if len(parts) > 1 else parts[0]


def suits_numpy(x: Tensor) -> bool:
    """Whether to multiply by this vector in NumPy. On one thread that is faster than torch, and so is each call."""
    is_tracked = x.requires_grad and torch.is_grad_enabled()
    return x.is_cpu and not is_tracked and torch.get_num_threads() == 1
