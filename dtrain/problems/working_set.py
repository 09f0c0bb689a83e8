"""The entries of a wide model that all agents iterate on, while the others stay at 0."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dtrain.blocks import BlockMatrix, to_scipy
from dtrain.data.table import Rows
from dtrain.losses.entries import EntryMatrix
from dtrain.losses.linear import LinearLoss
from dtrain.network.network import Network
from dtrain.penalties import L1, Box, GroupLasso
from dtrain.penalties.base import Penalty, Sum
from dtrain.problems.penalty import bounds, groups_of, own_weights
from dtrain.problems.screening import Threshold, WideRows
from dtrain.settings.config import Config

_FIRST_SIZE = 100  # a renewal adds this many entries, or as many as are not 0
_ENTERS, _STAYS = 0.9, 0.8  # the shares of the threshold at which an entry that is 0 is taken in, and kept
_TIED = 1 - 1e-6  # at this share of the threshold, an entry that is 0 may not be in another optimum
_IDLE = 0.1  # a set is changed for the sake of dropping entries only if this share would go


def threshold_of(config: Config, features: int, outputs: int) -> Threshold | None:
    """None where the penalty does not let entries stay at 0 one by one, or group by group."""
    (low, high), groups = bounds(config), groups_of(config.groups) if config.group_lasso else []
    members = [feature for group in groups for feature in set(group)]
    is_sparse = np.any(config.l1) or np.any(config.group_lasso)
    is_plain = config.penalties.keys() <= {"l1", "group_lasso", "box", "nonnegative"} and low <= 0 <= high
    if not (is_sparse and is_plain and len(set(members)) == len(members)):
        return None
    owners = -1 - torch.arange(features) if groups else None
    if owners is not None:
        owners[members] = torch.tensor([number for number, group in enumerate(groups) for _ in set(group)])
    return Threshold(np.mean(config.l1), (low < 0, high > 0), np.mean(config.group_lasso), owners, outputs)


class WorkingSet:
    """It gives `loss` the data of its `entries`. The weights are those entries in order, and then the intercepts.

    `watched` holds the entries whose gradient is summed: those at which some agent's own is near the threshold.
    """

    def __init__(
        self, loss: LinearLoss, shards: Sequence[Rows], threshold: Threshold, network: Network, config: Config
    ) -> None:
        self.loss, self._threshold, self._network, self._config = loss, threshold, network, config
        self._rows, self._features = (
            WideRows([to_scipy(shard.features) for shard in shards], config.intercept),
            shards[0].features.shape[1],
        )
        self._outputs, self._shape = threshold.outputs, loss.outputs()
        self._intercepts = self._outputs * config.intercept
        self._observations = float(network.transport.reduce(loss.observations().sum()))
        self.watched = torch.zeros(0, dtype=torch.long)

    def hold(self, entries: Tensor) -> None:
        """Make these the set, with all weights at 0."""
        if not len(entries):  # a solver needs something to iterate on
            entries = self._threshold.whole_groups(torch.zeros(1, dtype=torch.long))
        self.entries, features = entries, entries // self._outputs
        whole = torch.cat([entries, self._features * self._outputs + torch.arange(self._intercepts)])
        self.columns, rows = (whole // self._outputs).unique(return_inverse=True)
        self._places = rows * self._outputs + whole % self._outputs
        blocks = self._rows.blocks(features.numpy(), self._intercepts)
        classes = (whole % self._outputs).numpy()
        self.loss.hold(
            EntryMatrix(blocks, classes, self._outputs) if self._shape else BlockMatrix(blocks), len(entries)
        )

    def penalty(self, held: range) -> Penalty:
        """That of the `held` agents, on the set."""
        config, groups, agents = self._config, self._threshold.groups, self._network.size
        parts: list[Penalty] = [L1(own_weights(config, "l1", agents, held))] if config.l1 else []
        if groups is not None:
            owners = groups[self.entries // self._outputs]
            order, (numbers, sizes) = owners.argsort(stable=True), owners.unique(return_counts=True)
            members = [each.tolist() for n, each in zip(numbers, order.split(sizes.tolist()), strict=True) if n >= 0]
            parts += [GroupLasso(own_weights(config, "group_lasso", agents, held), members)] if members else []
        return Sum(*parts, *([Box(*bounds(config))] if config.box or config.nonnegative else []))

    def spread(self, x: Tensor) -> Tensor:
        """Each agent's weights with a row for each of `columns`."""
        rows = x.new_zeros(len(x), len(self.columns) * self._outputs).index_copy_(1, self._places, x)
        return rows.view(len(x), -1, *self._shape)

    def proposal(self, x: Tensor, is_used: Tensor, units: Tensor, *, counted: bool) -> Tensor:
        """The next set, by the gradient at the common weights `x`. `units` holds each feature's curvature."""
        network, threshold, slopes = self._network, self._threshold, self._slopes(x)
        nominated = self._rows.local_excess(slopes, threshold, _ENTERS)[0]
        is_watched = torch.zeros(self._features * self._outputs, dtype=torch.bool)
        is_watched[nominated] = True
        is_watched[network.transport.concatenate(is_watched.nonzero().flatten().int())] = True
        is_watched[self.entries] = True
        self.watched = watched = threshold.whole_groups(is_watched.nonzero().flatten())
        gradient = network.transport.reduce(self._rows.gradient(slopes)[watched]) / network.size
        if counted:  # each agent's list goes up, and the joint one comes down
            network.bytes_sent += 4 * len(nominated)
            network.count_sum(2 * len(watched) + gradient.nbytes)

        inside = torch.searchsorted(watched, self.entries)
        scores = threshold.excess(gradient, watched, _ENTERS) / units[watched // self._outputs].sqrt()
        scores[inside] = 0
        # A LASSO keeps fewer entries than there are rows, and a set of many more is hard to solve on.
        room = min(max(_FIRST_SIZE, int(is_used.sum())), 10 + round(self._observations / 10))
        best = scores.float().argsort(descending=True, stable=True)[:room]
        new = watched[best[scores[best] > 0]]
        kept = self.entries[is_used | (threshold.excess(gradient, watched, _STAYS)[inside] > 0)]
        entries = threshold.whole_groups(torch.cat([kept, new]))
        is_needed = (threshold.excess(gradient, watched)[best] * (scores[best] > 0)).any()
        return entries if is_needed or len(entries) < (1 - _IDLE) * len(self.entries) else self.entries

    def with_ties(self, x: Tensor) -> Tensor:
        """The set with all entries that are on the threshold at the optimum `x`, as of its `proposal`."""
        gradient = self._network.transport.reduce(self._rows.gradient(self._slopes(x))[self.watched])
        is_tied = self._threshold.excess(gradient / self._network.size, self.watched, _TIED) > 0
        return self._threshold.whole_groups(torch.cat([self.entries, self.watched[is_tied]]).unique())

    def outside(self, x: Tensor, units: Tensor) -> tuple[Tensor, float]:
        """The local sum of the gradients on `watched`, and a bound on the squared excess at all other entries."""
        slopes = self._slopes(x)
        entries, excess = self._rows.local_excess(slopes, self._threshold, 1.0)
        is_unseen = torch.ones(self._features * self._outputs, dtype=torch.bool).index_fill_(0, self.watched, False)
        squares = excess.square() / units[entries // self._outputs]
        return self._rows.gradient(slopes)[self.watched], float(squares[is_unseen[entries]].sum())

    def least_subgradient(self, gradient: Tensor) -> Tensor:
        """From the mean gradient on `watched`, what the penalty cannot balance outside the set, feature by feature."""
        whole = gradient.new_zeros((self._features + self._config.intercept) * self._outputs)
        whole[self.watched] = self._threshold.excess(gradient, self.watched).copysign(gradient)
        return whole.index_fill_(0, self.entries, 0).view(-1, *self._shape)

    def _slopes(self, x: Tensor) -> Tensor:
        return self.loss.slopes(self.loss.shaped(x.expand(len(self.loss.weight), -1))).double()


def carried(values: Tensor, old: Tensor, new: Tensor) -> Tensor:
    """Rows of values by entry, and then by intercept, moved from one set to another. New entries get 0."""
    moved = values.new_zeros(len(values), values.shape[1] + len(new) - len(old))
    moved[:, len(new) :] = values[:, len(old) :]
    moved[:, torch.isin(new, old).nonzero().flatten()] = values[:, torch.isin(old, new).nonzero().flatten()]
    return moved
