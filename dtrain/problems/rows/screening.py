"""Which entries of a wide model the penalty cannot keep at 0, found without any agent holding a whole gradient."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dtrain.blocks import multiply, to_scipy, to_torch
from dtrain.data.rows import Features
from dtrain.penalties.threshold import Threshold


class WideRows:
    """The local agents' rows, stored by column. Its size follows the stored numbers, not agents times width."""

    def __init__(self, blocks: Sequence[Features], has_intercept: bool) -> None:
        self.features = int(blocks[0].shape[1])
        self.has_intercept = has_intercept
        self._starts = np.cumsum([0, *(block.shape[0] for block in blocks)])
        self._columns = by_column = sparse.vstack([*map(to_scipy, blocks)], format="csr").tocsc()
        self._ones = sparse.csc_array(np.ones((self._starts[-1], int(has_intercept))))
        self._transpose = to_torch(sparse.csr_array(by_column.T))
        # A run is the part of one column that one agent holds.
        holders = np.repeat(np.arange(len(blocks), dtype=np.int32), np.diff(self._starts))[by_column.indices]
        begins = np.r_[True, holders[1:] != holders[:-1], True][: by_column.nnz + 1]
        begins[by_column.indptr] = True
        runs = np.flatnonzero(begins).astype(by_column.indptr.dtype)
        self._runs = to_torch(
            sparse.csr_array((by_column.data, by_column.indices, runs), (len(runs) - 1, self._starts[-1]))
        )
        counts = np.diff(np.searchsorted(runs, by_column.indptr))
        self._run_columns = torch.from_numpy(np.repeat(np.arange(len(counts), dtype=np.int32), counts))
        self._run_agents = torch.from_numpy(holders[runs[:-1]])

    def blocks(self, features: np.ndarray, intercepts: int) -> list[sparse.csr_array]:
        """Each agent's rows of some features, which may repeat, and of some columns of ones."""
        chosen = sparse.hstack([self._columns[:, features], *[self._ones] * intercepts], format="csc").tocsr()
        return [chosen[start:stop] for start, stop in zip(self._starts[:-1], self._starts[1:], strict=True)]

    def gradient(self, slopes: Tensor) -> Tensor:
        """Over all penalised entries, summed over the local agents."""
        return multiply(self._transpose, slopes).flatten()

    def local_excess(self, slopes: Tensor, threshold: Threshold, share: float) -> tuple[Tensor, Tensor]:
        """The entries at which a local agent's own gradient exceeds a share of the threshold, and by how much.

        An entry shows once for each such agent. A mean of gradients exceeds it only where one of them does.
        """
        by_run = threshold.beyond_entrywise(multiply(self._runs, slopes).flatten(), share)
        places = by_run.nonzero().flatten()
        runs, outputs = places // threshold.outputs, threshold.outputs
        entries = self._run_columns[runs].long() * outputs + places % outputs
        if threshold.groups is None:
            return entries, by_run[places]
        excess = threshold.beyond_groups(by_run[places], entries, share, self._run_agents[runs].long())
        return entries[excess > 0], excess[excess > 0]
