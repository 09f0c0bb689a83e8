"""The matrices on curvature ADMM's links, and their exchange over links that may lose or delay messages."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from dtrain.algebra.blocks import align, times
from dtrain.devices import beside
from dtrain.network.mail import Mail
from dtrain.network.network import Network
from dtrain.storage.state import Names, Stateful


class Matrices(Stateful, ABC):
    """The matrices `M_ij`. Each renewal gives them a new version number, which is called their edition.

    A vector that was computed with another edition than its receiver's counts as lost.
    """

    saved: ClassVar[Names] = ("_edition", "_editions", "_vectors")

    def __init__(self, network: Network, like: Tensor, rho: float) -> None:
        self._network = network
        self._rho = rho
        self._edition = 0  # The edition of the local agents' matrices.
        self._editions = torch.zeros_like(network.tails)  # For each edge, the last edition from its other end.
        self._vectors = Mail(network, like.new_empty(0, len(like) + 1))  # A message is a vector and its edition.

    @abstractmethod
    def times(self, x: Tensor) -> Tensor:
        """Return `M_ij x_i` for each edge."""

    @abstractmethod
    def totals(self) -> Tensor:
        """Return `sum_j M_ij` for each agent."""

    @abstractmethod
    def renew(self, hessians: Tensor, ridge: Tensor) -> None:
        """Start a new edition from the agents' current Hessians, with `ridge` added."""

    def deliver(self, round: int) -> Tensor | None:
        """Exchange pending matrices over the live links. Return which agents got one, or None if none was pending."""
        return None

    def send_ahead(self, x: Tensor, z: Tensor) -> None:
        """Learn of an iterate that the next `exchange` will most likely be called with."""

    def exchange(self, round: int, x: Tensor, Mx: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Send the vector `q = 2 Mx - z` along each live edge.

        Return a mask of the edges on which a usable vector has arrived, and a vector for each edge. Only the vectors
        within that mask are meaningful.
        """
        messages = torch.cat([2 * Mx - z, beside(self._editions, z).unsqueeze(1)], 1)
        arrived, messages = self._vectors.exchange(round, messages, *self._network.live(round))
        sender_is_current = messages[:, -1].cpu() == self._edition
        receiver_is_current = self._editions == self._edition
        return arrived & sender_is_current & receiver_is_current, messages[:, :-1]


class CommonMatrix(Matrices):
    """`M_ij = 2 rho S` on every link, where `S` is the mean of all agents' matrices or diagonals.

    It needs no memory per link, but each edition takes a sum over the whole network.
    """

    saved = ("_S",)

    def __init__(self, network: Network, mean: Tensor, rho: float) -> None:
        super().__init__(network, mean, rho)
        self._S = mean

    def times(self, x: Tensor) -> Tensor:
        return self._network._at_tails(times(self._S.expand(len(x), *self._S.shape), x).mul_(2 * self._rho))

    def totals(self) -> Tensor:
        return align(2 * self._rho * self._network.degrees, self._S[None]) * self._S

    def renew(self, hessians: Tensor, ridge: Tensor) -> None:
        self._S = mean_matrix(hessians + ridge, self._network, counted=True)
        self._edition += 1
        self._editions = self._editions + 1


class LinkMatrices(Matrices):
    """`M_ij = rho (S_i + S_j)`, where `S_i` is the matrix that agent i has published.

    All agents publish a new edition in the same rounds, and send it once over each link, as soon as that
    is live. Until both have arrived, the link's ends disagree on `M_ij`.

    An agent with few rows has a singular Hessian, and a link cannot enforce agreement in a direction without
    curvature. So `S_i` takes the fraction `pooling` from others: at first from `mean`, and later from the neighbours'
    last matrices.
    """

    saved = ("_own", "_heard", "_owed", "_awaited", "_matrices")
    _own: Tensor
    """Each local agent's `S_i`."""
    _heard: Tensor
    """For each edge, the last `S_j` that has arrived."""
    _owed: Tensor
    """The edges on which the current edition has yet to be sent."""
    _awaited: Tensor
    """The edges on which the neighbour has yet to send it."""

    def __init__(
        self, network: Network, first: Tensor, mean: Tensor, ridge: Tensor, rho: float, pooling: float
    ) -> None:
        super().__init__(network, mean, rho)
        self._pooling = pooling
        self._scale = mean.diagonal().where(mean.diagonal() > 0, 1)
        self._matrices = Mail(network, _packed(first[:0], 1), slots=1, waits=False)
        self._publish(first, mean.expand_as(first), ridge)
        self._heard = self._own[network.tails]

    def times(self, x: Tensor) -> Tensor:
        # Both ends of a link add the same two terms, so that their rounding errors are the same.
        at_tails = self._network._at_tails
        return (at_tails(times(self._own, x)) + times(self._heard, at_tails(x))).mul_(self._rho)

    def totals(self) -> Tensor:
        degrees = align(self._network.degrees, self._own)
        return self._network.edge_sums(self._heard).addcmul_(self._own, degrees).mul_(self._rho)

    def renew(self, hessians: Tensor, ridge: Tensor) -> None:
        self._publish(hessians, self._network.edge_sums(self._heard), ridge)

    def deliver(self, round: int) -> Tensor | None:
        if not (self._owed.any() or self._awaited.any()) and self._matrices.is_empty:
            return None
        return self._exchange_matrices(round)

    def _exchange_matrices(self, round: int) -> Tensor:
        sending, receiving = self._network.live(round)
        messages = _packed(self._own, self._edition)[self._network.tails]
        arrived, messages = self._matrices.exchange(round, messages, sending & self._owed, receiving & self._awaited)
        self._owed = self._owed & ~sending
        self._awaited = self._awaited & ~receiving
        self._heard[arrived] = _unpacked(messages[arrived], self._own.shape[1])
        self._editions[arrived] = messages[arrived, -1].long().cpu()
        return self._network.edge_sums(arrived.long()) > 0

    def _publish(self, hessians: Tensor, others: Tensor, ridge: Tensor) -> None:
        """Make the next edition of `S_i` from the Hessians and the `others`' matrices, rescaled to the same trace."""
        own_trace = self._scaled_traces(hessians)
        others_trace = self._scaled_traces(others)
        ratio = (own_trace / others_trace).where((own_trace > 0) & (others_trace > 0), 1)
        resized = others * ratio.view(-1, 1, 1)
        pooled = hessians.lerp(resized, self._pooling).add_(ridge)
        # Packing and unpacking gives, to the last bit, the matrix that a neighbour will have.
        self._own = _unpacked(_packed(pooled, 0), len(self._scale))
        self._edition += 1
        self._owed = torch.ones_like(self._network.tails, dtype=torch.bool)
        self._awaited = torch.ones_like(self._network.tails, dtype=torch.bool)

    def _scaled_traces(self, matrices: Tensor) -> Tensor:
        return (matrices.diagonal(dim1=1, dim2=2) / self._scale).sum(1)


class AsynchronousLinkMatrices(LinkMatrices):
    """Each rank publishes in its own rounds, so the ends of a link to a slow rank would often disagree on `M_ij`.

    So a message holds `x_i` and the multiplier `z_ij - M_ij x_i`, which are valid under any edition, and its receiver
    forms `q_ij` with its own matrix. That doubles a vector's bytes, and none is lost.
    """

    _sent_edition = 0
    """It is not saved, so that a resumed run sends the matrices again that were on their way."""

    def deliver(self, round: int) -> Tensor | None:
        if self._sent_edition == self._edition and self._matrices.is_empty:
            return None
        self._owed = torch.full_like(self._owed, self._sent_edition != self._edition)
        self._awaited = self._owed
        self._sent_edition = self._edition
        return self._exchange_matrices(round)

    def send_ahead(self, x: Tensor, z: Tensor) -> None:
        # The neighbours of a slow rank then answer while it computes its gradient, which halves the rounds it needs.
        self._vectors.send_ahead(self._messages(x, self.times(x), z))

    def exchange(self, round: int, x: Tensor, Mx: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        tails = self._network.tails
        arrived, messages = self._vectors.exchange(round, self._messages(x, Mx, z), *self._network.live(round))
        theirs, multipliers = messages.chunk(2, 1)
        products = times(self._own[tails] + self._heard, theirs)
        return arrived, products.mul_(self._rho).sub_(multipliers)

    def _messages(self, x: Tensor, Mx: Tensor, z: Tensor) -> Tensor:
        return torch.cat([x[self._network.tails], z - Mx], 1)


def mean_matrix(matrices: Tensor, network: Network, *, counted: bool) -> Tensor:
    """The mean over all agents of symmetric matrices or of diagonals. This is a collective.

    `counted` says whether its bytes count as traffic.
    """
    total = matrices.sum(0, keepdim=True)
    is_diagonal = total.ndim == 2
    mean = network.mean(total if is_diagonal else _packed(total, 0))
    network.count_sum(mean.nbytes if counted else 0)
    return mean if is_diagonal else _unpacked(mean[None], total.shape[1])[0]


def _packed(symmetric: Tensor, edition: int) -> Tensor:
    """The lower triangles, each followed by the edition."""
    rows, columns = torch.tril_indices(*symmetric.shape[1:], device=symmetric.device)
    return pad(symmetric[:, rows, columns], (0, 1), value=edition)


def _unpacked(messages: Tensor, order: int) -> Tensor:
    """The symmetric matrices whose lower triangles `_packed` has put into these messages."""
    rows, columns = torch.tril_indices(order, order, device=messages.device)
    positions = rows.new_empty(order, order)
    positions[rows, columns] = positions[columns, rows] = torch.arange(len(rows), device=messages.device)
    return messages.index_select(1, positions.flatten()).view(-1, order, order)
