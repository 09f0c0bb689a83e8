"""Which entries of a wide model the penalty cannot keep at 0, found without any agent holding a whole gradient."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dtrain.blocks import multiply, to_scipy, to_torch
from dtrain.data.table import Features
from dtrain.errors import InputError
from dtrain.network.network import Network
from dtrain.penalties.base import ClosedForm, Penalty

_JUST_WITHIN = 1 - 1e-6  # this share of a subgradient at 0 is one too, in spite of rounding


@dataclass(frozen=True)
class Threshold:
    """The slopes that a penalty balances at 0. An entry is numbered `feature * outputs + class`."""

    low: float
    high: float
    """With `low`, the range of the entrywise terms' subgradients."""
    group_strength: float
    groups: Tensor | None
    """Each feature's group; a feature without one has a negative number of its own."""
    outputs: int

    def beyond_entrywise(self, gradient: Tensor, share: float) -> Tensor:
        """In place, by how much the slopes exceed a share of what the entrywise terms can balance."""
        if self.low == -self.high:  # the usual case needs no second tensor, which for many classes is large
            return gradient.abs_().sub_(share * self.high).clamp_(min=0)
        return gradient.sub_(gradient.clamp(-share * self.high, -share * self.low)).abs_()

    def beyond_groups(self, excess: Tensor, entries: Tensor, share: float, agents: Tensor | int = 0) -> Tensor:
        """What is left of that after a share of the group LASSO, for each of the `agents` apart."""
        if self.groups is None:
            return excess
        groups = self.groups[entries // self.outputs]
        keys, places = (groups + 2 * len(self.groups) * agents).unique(return_inverse=True)
        lengths = excess.new_zeros(len(keys)).index_add_(0, places, excess.square()).sqrt()[places]
        return excess * (1 - share * self.group_strength * (groups >= 0) / lengths).nan_to_num(0).clamp(min=0)

    def excess(self, gradient: Tensor, entries: Tensor, share: float = 1.0) -> Tensor:
        """The size of the least subgradient at 0, for the entries of whole groups."""
        return self.beyond_groups(self.beyond_entrywise(gradient.clone(), share), entries, share)

    def whole_groups(self, entries: Tensor) -> Tensor:
        """Some distinct entries, with all that share a group with them, in order."""
        if self.groups is None:
            return entries.sort().values
        features = torch.isin(self.groups, self.groups[entries // self.outputs]).nonzero()
        return (features * self.outputs + torch.arange(self.outputs)).flatten()


def threshold_of(penalty: Penalty, features: int, outputs: int, network: Network) -> Threshold | None:
    """That of the agents' mean penalty: a collective. None unless it keeps entries at 0 one by one, or by groups."""

    def mean(values: Tensor) -> float:
        return float(network.mean(values.expand(len(network.agents))) if values.ndim else values)

    low = high = group_strength = 0.0
    groups = None
    for function, matrices in penalty.terms(features):
        if matrices:
            return None
        if ends := network.transport.together(partial(_subgradients_at_zero, function, len(network.agents))):
            low += mean(ends[0])
            high += mean(ends[1])
        elif groups is None and (group_norms := function.group_norms()):
            group_strength, groups = mean(group_norms.strength), group_norms.groups
        else:
            return None
    return Threshold(low, high, group_strength, groups, outputs) if low < 0 < high or group_strength else None


def _subgradients_at_zero(function: ClosedForm, agents: int) -> list[Tensor] | None:
    """Those that it declares, if its prox agrees. Too wide a range would keep coefficients at 0 unnoticed."""
    name = type(function).__name__
    try:
        if not function.separable or (declared := function.subgradients_at_zero()) is None:
            return None
        least, greatest = (torch.as_tensor(end, dtype=torch.float64) for end in declared)
        ends = torch.stack([least.expand(agents), greatest.expand(agents)], 1)
        within = function.prox(_JUST_WITHIN * ends.nan_to_num(), torch.ones_like(ends))
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{name}'s subgradients_at_zero fail ({error}): they are a method that returns two numbers, or two with "
            "one per agent, for a penalty that treats all coefficients alike; else leave them out"
        ) from error
    if within.any():
        raise InputError(f"{name}'s prox is not 0 within its subgradients_at_zero: correct them, or leave them out")
    return [least, greatest]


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
