"""Unbiased estimates of a linear loss's gradient, from a few rows of each agent."""

import math

import numpy as np
import torch
from torch import Tensor

from dtrain.algebra.blocks import align
from dtrain.devices import beside
from dtrain.losses.batches import batches_of
from dtrain.losses.linear import LinearLoss
from dtrain.network.network import Network
from dtrain.storage.state import Stateful
from dtrain.torch_internals import shallow_copy

_BATCH_STREAM = 10  # This part of the seed keeps the batches independent of the run's other random draws.
# A row gets a further ticket for each such multiple of the mean constant. Rows that are nearly alike then have one
# each, and since the number is irrational, no rounding error decides a tie.
_CONSTANT_PER_TICKET = math.sqrt(2)
# The weight of the sampling noise in the smoothness. Where noise dominates, SAGA on least squares diverges from a step
# of about 1 over the noise's constant, and the solvers take up to 1.9 over the smoothness.
_NOISE_WEIGHT = 3
# SAGA needs some 25 passes to renew its table often enough, however small the batch. So a default batch is at least
# this share of the largest site, since a smaller one would only add rounds.
_SMALLEST_SHARE = 1 / 64
_LARGEST_SHARE = 1 / 4  # A larger batch costs about as much time as all rows.


class Minibatch(Stateful):
    """The gradient of the rows in a batch `S`, where `d_j` is the derivative of an agent's loss in row j's scores.

        estimate = sum_{j in S} a_j d_j / p_j + l2 x

    `p_j` is how often row j is expected in a batch. It follows the row's smoothness constant, so that a few long or
    heavy rows do not force a short step on all. For that, each row holds one or more tickets. An agent's tickets are
    cut into as many equal parts as the batch has rows, and one ticket is drawn from each part. An agent that has no
    more rows than the batch takes each once, and so has its exact gradient.

    All gradients of one round use the same batch. The constructor is a collective.

    Args:
        loss: the local agents' losses, whose `weight` holds the first iterate.
        network: the agents, and the seed.
        batch_size: the number of rows that each agent draws, or None for one that suits the data.
        smoothness: the Lipschitz constants of the local agents' exact gradients.
        scaling: each column's factor on the step, if those constants are for such a step.
    """

    def __init__(
        self, loss: LinearLoss, network: Network, batch_size: int | None, smoothness: Tensor, scaling: Tensor | None
    ) -> None:
        self._loss = loss
        self._loss_of_batch = shallow_copy(loss)
        self._network = network
        self._matrix = loss.data.stored_rows()
        self._take = batches_of(self._matrix, loss.weight)
        ones = loss.weight.new_ones(len(loss.targets), dtype=torch.float64)
        self._weights = loss._share * loss._weighted(ones).numpy(force=True)
        self._owners = np.repeat(np.arange(loss.data.agents), np.diff(loss.data.starts))
        constants = loss.bound * self._weights * self._squared_row_norms(scaling)
        counts = self._by_agent(self._weights > 0).astype(int)
        totals = self._by_agent(constants)

        largest_site = int(network.max(torch.from_numpy(counts)))
        if batch_size is None:
            ranks = (torch.from_numpy(totals) / smoothness.cpu()).nan_to_num(0)
            batch_size = _default_batch_size(float(network.max(ranks)), largest_site)
        self.batch_size = min(batch_size, largest_site)
        self._is_exact = self.batch_size == largest_site
        self.sizes = np.minimum(counts, self.batch_size)
        """The number of rows that each local agent draws."""

        is_sampled = (counts > self.batch_size)[self._owners]
        means = totals / counts.clip(min=1)
        relative_constants = constants / np.where(means > 0, means, 1)[self._owners]
        tickets = np.where(is_sampled, np.ceil(relative_constants / _CONSTANT_PER_TICKET).clip(min=1), 1)
        tickets[self._weights == 0] = 0
        self._deal(tickets.astype(int))

        noise = np.zeros(len(counts))
        np.maximum.at(noise, self._owners, constants * self._factors * is_sampled)
        self.smoothness = smoothness + _NOISE_WEIGHT * torch.from_numpy(noise).to(smoothness)
        """The constants from which a solver must derive its steps: those of the exact gradients, plus the noise's."""
        self.evaluations = 0
        """The number of gradients since the last `draw`."""

    @property
    def reaches_optimum(self) -> bool:
        """Whether the noise vanishes at the optimum, so that a constant step gets there."""
        return self._is_exact

    @property
    def set_up_rows(self) -> int:
        """The number of rows that the constructor has evaluated."""
        return 0

    def draw(self, round: int) -> None:
        """Begin a round with a new batch, which depends on the seed, the agent and the round alone."""
        network = self._network
        # The round has one stream, in which each agent has `batch_size` numbers.
        stream = np.random.PCG64([network.seed, round, _BATCH_STREAM])
        stream.advance(network.agents.start * self.batch_size)
        uniform = np.random.Generator(stream).random(len(network.agents) * self.batch_size)[self._slots]
        within_parts = (uniform * self._ticket_counts).astype(int)
        rows = self._tickets[(self._part_starts + within_parts) // self._part_counts + self._first_tickets]
        self._rows = rows  # They are in ascending order. A row with several tickets may repeat.
        self._batch = self._take(rows)
        self._loss_of_batch.targets = _at(self._loss.targets, rows)
        self.evaluations = 0

    def gradient(self, x: Tensor) -> Tensor:
        """Return each agent's estimate at `x`."""
        loss = self._loss
        rows = self._rows
        x = x.detach()
        stored_x = loss.data.for_stored_columns(x).flatten(0, 1)
        scores = self._batch.rows(stored_x).to(x)
        if loss.offsets is not None:
            scores += _at(loss.offsets, rows)
        derivatives = self._loss_of_batch._derivatives(scores)
        sums = self._estimated_sums(_times(self._weights[rows], derivatives))
        gradient = loss.data.from_stored_columns(sums.view(x.shape)).to(x)
        self.evaluations += 1
        return gradient.addcmul_(x, align(loss._ridge[None], x)) if loss.l2 else gradient

    def end_round(self, awake: Tensor | None) -> None:
        """Keep what the agents that are `awake` have learnt in this round. None stands for all."""

    def _estimated_sums(self, derivatives: Tensor) -> Tensor:
        """Estimate `sum_j a_j d_j` over all rows, in the stored columns, from the batch's `d_j`."""
        return self._batch.columns(_times(self._factors[self._rows], derivatives))

    def _deal(self, tickets: np.ndarray) -> None:
        """Lay out the tickets, of which each row has so many, and the parts from which `draw` takes one each."""
        totals = self._by_agent(tickets).astype(int)
        self._tickets = np.repeat(np.arange(len(tickets)), tickets)  # the row that holds each ticket
        self._factors = totals[self._owners] / (tickets * self.sizes[self._owners]).clip(min=1)  # 1 / p_j
        self._slots = np.flatnonzero(np.arange(self.batch_size) < self.sizes[:, None])
        agents, parts = np.divmod(self._slots, self.batch_size)
        # These have an entry for each part. Its start counts in units of 1 / `_part_counts` tickets, and so is whole.
        self._first_tickets = (totals.cumsum() - totals)[agents]
        self._ticket_counts = totals[agents]
        self._part_counts = self.sizes[agents]
        self._part_starts = parts * self._ticket_counts

    def _squared_row_norms(self, scaling: Tensor | None) -> np.ndarray:
        data = self._loss.data
        factors = np.ones(data.width) if scaling is None else scaling.double().numpy(force=True)
        shifts = data.deferred_shifts()
        squares = self._matrix.power(2) @ np.tile(factors, data.agents)
        overlaps = self._matrix @ np.tile(factors * shifts, data.agents)
        return (squares - 2 * overlaps + factors @ shifts**2).clip(min=0)  # type: ignore[no-any-return]

    def _by_agent(self, by_row: np.ndarray) -> np.ndarray:
        return np.bincount(self._owners, by_row, self._loss.data.agents)


class Saga(Minibatch):
    """SAGA's estimate, whose variance vanishes at the optimum. A table holds the last derivative `s_j` of each row.

        estimate = sum_{j in S} a_j (d_j - s_j) / p_j + sum_j a_j s_j + l2 x;      s_j = d_j for j in S

    The table starts with a pass over all rows. It changes only at the end of a round, to the derivatives of that
    round's last gradient, so that a second gradient on the same batch is unbiased too.

    Defazio, Bach and Lacoste-Julien (2014), with the uneven draws of Qian, Qu and Richtarik (2019).
    """

    saved = ("_table", "_sums")

    def __init__(
        self, loss: LinearLoss, network: Network, batch_size: int | None, smoothness: Tensor, scaling: Tensor | None
    ) -> None:
        super().__init__(loss, network, batch_size, smoothness, scaling)
        # Both are in float64, so that the running sums do not drift away from the table.
        self._table = loss.slopes(loss.weight.detach()).double()
        self._sums = beside(torch.from_numpy(self._matrix.T @ self._table.numpy(force=True)), self._table)

    @property
    def reaches_optimum(self) -> bool:
        return True

    @property
    def set_up_rows(self) -> int:
        return len(self._table)

    def end_round(self, awake: Tensor | None) -> None:
        if not self.evaluations:
            return
        rows = self._rows
        is_kept = np.diff(rows, prepend=-1) > 0  # A row that was drawn twice changes once.
        if awake is not None:
            is_kept &= awake.numpy()[self._owners[rows]]
        kept = np.flatnonzero(is_kept)
        self._table.index_copy_(0, beside(torch.from_numpy(rows[kept]), self._table), _at(self._derivatives, kept))
        self._sums += self._batch.columns(_times(is_kept, self._changes))

    def _estimated_sums(self, derivatives: Tensor) -> Tensor:
        self._derivatives = derivatives
        self._changes = derivatives - _at(self._table, self._rows)
        return super()._estimated_sums(self._changes) + self._sums


def _default_batch_size(rank: float, rows: int) -> int:
    """Return the power of 2 nearest to the batch at which the noise doubles the smoothness, within the two shares.

    Up to that size, a larger batch allows a longer step in proportion. `rank` is the sum of the rows' constants over
    the smoothness, which is the columns' effective rank, and `rows` is the size of the largest site.
    """
    size = np.clip(_NOISE_WEIGHT * rank, _SMALLEST_SHARE * rows, _LARGEST_SHARE * rows)
    return 1 << round(math.log2(max(size, 1)))


def _at(by_row: Tensor, rows: np.ndarray) -> Tensor:
    return by_row.index_select(0, beside(torch.from_numpy(rows), by_row))


def _times(factors: np.ndarray, by_row: Tensor) -> Tensor:
    """Multiply each row's one or several values by its factor, in float64."""
    by_row = by_row.double()
    return by_row * align(torch.from_numpy(factors), by_row)
