"""The mixing step `x = W x`, and other weighted sums over an agent's neighbours."""

from functools import partial
from numbers import Integral
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dtrain.algebra.blocks import align, to_torch
from dtrain.devices import beside
from dtrain.errors import InputError
from dtrain.network.faults import CHANGE, LINK_FAILURE, ONE_WAY, Faults
from dtrain.network.halo import Halo
from dtrain.network.laplacian import Laplacian
from dtrain.network.mixing import Mixing

# A product with the Laplacian is faster in dense form if the edges exceed this share of the matrix's entries. The dense
# form is used only where that share is more than `_MIN_DENSE_EDGES` edges.
_DENSE_SHARE = 0.15
_MIN_DENSE_EDGES = 10


class Heard(NamedTuple):
    """The messages that the local agents have got in one round, sorted by receiver and then by sender."""

    receivers: Tensor
    """For each message, the position of its receiver among the local agents."""
    senders: Tensor
    """For each message, its sender's number in the graph."""
    weights: Tensor
    """For each message, its entry in the round's mixing matrix."""
    rows: Tensor
    kept: Tensor
    """For each local agent, its own entry in the round's mixing matrix."""


class Averaging(Halo):
    """The part of `Network` that mixes the agents' rows, over the links that work in a round."""

    mixing: Mixing
    faults: Faults
    weights: Tensor
    _mixing_laplacians: dict[tuple[torch.dtype, torch.device, bool], Laplacian]

    @property
    def is_doubly_stochastic(self) -> bool:
        """Whether the mixing matrix of every round is. Otherwise a method needs push-sum weights."""
        return self.mixing.is_doubly_stochastic and not self.faults.kinds >= {ONE_WAY, LINK_FAILURE}

    def laplacian(self, weights: Tensor, *, compact: bool = False) -> Laplacian:
        """Return the map `x -> sum_j weights_ij (x_i - x_j)`, given a weight per edge. Each call of it is one exchange.

        With `compact`, an `x_i` that is mostly zeros is sent as indices and values.
        """
        weights_on_host = weights.cpu()
        matrix = self._matrix_of(weights_on_host, weights)
        return Laplacian(matrix, self._sparse_halo if compact else self._halo, weights_on_host)

    def in_round(self, laplacian: Laplacian, round: int) -> Laplacian:
        """Return the Laplacian without the links that fail in a round. Nothing is counted on those."""
        if LINK_FAILURE not in self.faults.kinds:
            return laplacian
        assert laplacian.weights is not None
        working = self.faults.working(round)
        weights = laplacian.weights * working[self._edge_links]
        halo = partial(laplacian.halo, sending=working[self._sent_links])
        return Laplacian(self._matrix_of(weights, laplacian.matrix), halo, weights)

    def average(self, x: Tensor, round: int, *, compact: bool = False) -> None:
        """Set `x = W x` in place, with the mixing matrix of a round. This is one exchange.

        An agent keeps what it would have sent over a link that fails. On a directed graph, this keeps the sum of the
        rows, but need not bring them together. With `compact`, rows of mostly zeros are sent as indices and values.
        """
        if CHANGE in self.faults.kinds:
            x.lerp_(self.heard(x, round, compact=compact).rows, 0.5)
        elif len(x) > 1 or compact or self.mixing.is_directed or LINK_FAILURE in self.faults.kinds:
            disagreement = self._laplacian_of_round(x, round, compact)(x)
            if not self.is_doubly_stochastic:
                # The Laplacian takes the rows of the matrix to sum to 1, and here they do not.
                kept, weights = self._entries(round)
                x.mul_(align(kept + self.edge_sums(weights), x))
            x.sub_(disagreement)
        else:
            # A single agent may hold a large model. A running weighted mean mixes it without making a copy.
            self.traffic.count(x.nbytes)
            halo = self._fetch_remote(x)
            total_weight = 1 - float(self.weights.sum())
            for head, weight in zip(self._halo_heads.tolist(), self.weights.tolist(), strict=True):
                total_weight += weight
                if weight:
                    x.lerp_(halo[head], weight / total_weight)

    def chebyshev_average(self, x: Tensor, round: int = 1, *, steps: int | None = None) -> Tensor:
        """Bring the agents' rows near their mean by Chebyshev gossip, which keeps that mean. All ranks must call it.

        Each step is one exchange. It takes about the square root of the steps that plain gossip would.

        Args:
            x: a row for each local agent. A row that is mostly zeros is sent as indices and values.
            round: the round, which decides the links that fail. They are down in all steps.
            steps: the default is `ceil(sqrt(chi))`, where `chi` is the ratio of the largest eigenvalue of `I - W` to
                the smallest that is not 0. That leaves at most 0.27 of any disagreement.

        Returns:
            The new rows.
        """
        return x - self.chebyshev_disagreement(x, round, steps)

    def chebyshev_disagreement(self, x: Tensor, round: int, steps: int | None = None) -> Tensor:
        """Return `x` less its `chebyshev_average`, without the rounding errors of that subtraction."""
        if self.faults.kinds & {ONE_WAY, CHANGE}:
            raise InputError("Chebyshev gossip needs two-way links that do not take turns: use another graph")
        if steps is None:
            steps = self.mixing.chebyshev.steps
        if not (isinstance(steps, Integral) and steps > 0):
            raise InputError(f"Chebyshev gossip needs a whole number of steps from 1, not {steps!r}")
        # A dual variable adds up these results, so they must sum to 0 more exactly than a product in float32 does.
        precise = self._laplacian_of_round(x.new_empty(0, dtype=torch.float64), round, compact=True)
        product = precise.of_halo(precise.halo(x).double()).to(x)
        return self.mixing.chebyshev.disagreement(product, self._laplacian_of_round(x, round, compact=True), steps)

    def heard(self, x: Tensor, round: int, *, compact: bool = False) -> Heard:
        """Send the rows of `x` as `average` does, and return what has arrived. This is one exchange."""
        if CHANGE in self.faults.kinds:
            # On the one-peer graph, the distance to the partner cycles through 1, 2, 4 and so on.
            cycle_length = (self.size - 1).bit_length()
            shift = 2 ** ((round - 1) % cycle_length)
            receivers = torch.arange(len(x))
            senders = (receivers + self.agents.start + shift) % self.size
            halves = x.new_full((len(x),), 0.5)
            return Heard(receivers, senders, halves, self._from_partners(x, shift, compact), halves)
        working = self.faults.working(round)
        halo = (self._sparse_halo if compact else self._halo)(x, sending=working[self._sent_links])
        edges = working[self._edge_links]
        kept, weights = self._entries(round)
        rows = halo[beside(self._halo_heads[edges], x)]
        weights, kept = (beside(each.to(x.dtype), x) for each in (weights[edges], kept))
        return Heard(self.tails[edges], self._heads[edges], weights, rows, kept)

    def _matrix_of(self, weights: Tensor, like: Tensor) -> Tensor:
        """Return the matrix of the Laplacian with these weights, on the device of `like`."""
        tails = self.tails.numpy()
        values = weights.numpy()
        # In the row of its tail, each edge adds its weight in the tail's column and subtracts it in the head's column.
        rows = np.tile(tails, 2)
        columns = np.concatenate([tails + self.own_rows.start, self._halo_heads.numpy()])
        entries = np.concatenate([values, -values])
        shape = (len(self.agents), self._halo_size)
        matrix = to_torch(sparse.csr_array((entries, (rows, columns)), shape))
        dense_threshold = _DENSE_SHARE * len(self.agents) * self._halo_size
        if dense_threshold > _MIN_DENSE_EDGES and len(values) > dense_threshold:
            matrix = matrix.to_dense()
        return beside(matrix, like)

    def _laplacian_of_round(self, like: Tensor, round: int, compact: bool) -> Laplacian:
        """Return the Laplacian with the weights of a round's mixing matrix, for tensors such as `like`."""
        key = like.dtype, like.device, compact
        if key not in self._mixing_laplacians:
            self._mixing_laplacians[key] = self.laplacian(self.weights.to(like), compact=compact)
        return self.in_round(self._mixing_laplacians[key], round)

    def _entries(self, round: int) -> tuple[Tensor, Tensor]:
        """Return the entries of a round's mixing matrix: that of each local agent, and that of each edge."""
        weights = torch.from_numpy(self.mixing.weights)
        if LINK_FAILURE in self.faults.kinds:
            weights = weights * self.faults.working(round)
        kept = weights.new_ones(len(self.agents)).index_add_(0, self._senders, weights[self._sent_links], alpha=-1)
        return kept, weights[self._edge_links]

    def _from_partners(self, x: Tensor, shift: int, compact: bool) -> Tensor:
        """Return, for each local agent i, the row of agent i + shift. This is one exchange."""
        tails = self.tails + self.agents.start
        sending = (tails - shift) % self.size == self._heads
        receiving = (tails + shift) % self.size == self._heads
        self._count_rows(x.reshape(len(x), -1), sending, compact)
        theirs = torch.empty_like(x)
        for edges, rows in self._deliver(lambda sent: x[beside(self.tails[sent], x)], x, sending, receiving):
            theirs[beside(self.tails[edges], x)] = rows
        return theirs
