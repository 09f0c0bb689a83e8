"""The search for a wide model's coefficients that the penalty cannot keep at 0. No agent holds a whole gradient."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dtrain.algebra.blocks import multiply, to_scipy, to_torch
from dtrain.data.rows import Features
from dtrain.penalties.threshold import Threshold


class WideRows:
    """The local agents' rows, stored by column. The memory follows the stored numbers, not agents times width.

    The products are taken on `device`, and their results are on the host.
    """

    def __init__(self, blocks: Sequence[Features], has_intercept: bool, device: torch.device) -> None:
        self.features = int(blocks[0].shape[1])
        self.has_intercept = has_intercept
        self._starts = np.cumsum([0, *(block.shape[0] for block in blocks)])
        by_column = sparse.vstack([to_scipy(block) for block in blocks], format="csr").tocsc()
        self._columns = by_column
        self._ones = sparse.csc_array(np.ones((self._starts[-1], int(has_intercept))))
        self._transpose = to_torch(sparse.csr_array(by_column.T)).to(device)

        # A run is the part of one column that one agent holds. `_runs` has a row for each run, so its product with
        # the rows' derivatives gives each agent's own gradient, in just the columns in which the agent has values.
        agent_of_value = np.repeat(np.arange(len(blocks), dtype=np.int32), np.diff(self._starts))[by_column.indices]
        begins_run = np.r_[True, agent_of_value[1:] != agent_of_value[:-1], True][: by_column.nnz + 1]
        begins_run[by_column.indptr] = True
        run_starts = np.flatnonzero(begins_run).astype(by_column.indptr.dtype)
        shape = (len(run_starts) - 1, self._starts[-1])
        self._runs = to_torch(sparse.csr_array((by_column.data, by_column.indices, run_starts), shape)).to(device)
        runs_per_column = np.diff(np.searchsorted(run_starts, by_column.indptr))
        columns = np.arange(len(runs_per_column), dtype=np.int32)
        self._run_columns = torch.from_numpy(np.repeat(columns, runs_per_column))
        self._run_agents = torch.from_numpy(agent_of_value[run_starts[:-1]])

    def blocks(self, features: np.ndarray, intercepts: int) -> list[sparse.csr_array]:
        """Return each agent's rows of some features, which may repeat, followed by `intercepts` columns of ones."""
        chosen = sparse.hstack([self._columns[:, features], *[self._ones] * intercepts], format="csc").tocsr()
        return [chosen[start:stop] for start, stop in zip(self._starts[:-1], self._starts[1:], strict=True)]

    def gradient(self, derivatives: Tensor) -> Tensor:
        """Return the local agents' summed gradient in all penalised coefficients, given each row's derivatives."""
        return multiply(self._transpose, derivatives).flatten().cpu()

    def local_excess(self, derivatives: Tensor, threshold: Threshold, share: float) -> tuple[Tensor, Tensor]:
        """Return the indices at which a local agent's own gradient exceeds a share of the threshold, and the excess.

        An index appears once for each such agent. The mean of the agents' gradients can exceed the threshold only where
        one of them does.
        """
        by_run = threshold.excess_over_separable(multiply(self._runs, derivatives).flatten(), share)
        positions = by_run.nonzero().flatten()
        excess = by_run[positions].cpu()
        positions = positions.cpu()
        outputs = threshold.outputs
        runs = positions // outputs
        indices = self._run_columns[runs].long() * outputs + positions % outputs
        if threshold.groups is None:
            return indices, excess
        excess = threshold.excess_over_groups(excess, indices, share, self._run_agents[runs].long())
        return indices[excess > 0], excess[excess > 0]
