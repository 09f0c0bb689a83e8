"""The upkeep of curvature ADMM's matrices, over links that may lose or delay them."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from dtrain.blocks import align, times
from dtrain.network.mail import Mail
from dtrain.network.network import Network
from dtrain.state import Names, Stateful


class Matrices(Stateful, ABC):
    """The `M_ij`, in editions. A vector that was made with another edition than its receiver's counts as lost."""

    saved: ClassVar[Names] = ("_edition", "_editions", "_vectors")

    def __init__(self, network: Network, like: Tensor, rho: float) -> None:
        self._network, self._rho, self._edition = network, rho, 0
        self._editions, self._vectors = torch.zeros_like(network.tails), Mail(network, like.new_empty(0, len(like) + 1))

    @abstractmethod
    def times(self, x: Tensor) -> Tensor:
        """`M_ij x_i` by edge."""

    @abstractmethod
    def totals(self) -> Tensor:
        """`sum_j M_ij` by agent."""

    @abstractmethod
    def renew(self, hessians: Tensor, ridge: Tensor) -> None: ...

    def deliver(self, round: int) -> Tensor | None:
        """Swap the matrices that are due over the live links. Return the agents that got one, if any were due."""
        return None

    def exchange(self, round: int, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Send a vector along each live edge. Return the edges on which a usable one arrives, and one by edge."""
        letters = torch.cat([vectors, self._editions.unsqueeze(1)], 1)
        arrived, letters = self._vectors.exchange(round, letters, *self._network.live(round))
        return arrived & (letters[:, -1] == self._edition) & (self._editions == self._edition), letters[:, :-1]


class CommonMatrix(Matrices):
    """`M_ij = 2 rho S` on every link, where `S` is the mean of all agents' matrices or diagonals.

    It needs no memory per link, but each edition takes a sum over the whole network.
    """

    saved = ("_S",)

    def __init__(self, network: Network, mean: Tensor, rho: float) -> None:
        super().__init__(network, mean, rho)
        self._S = mean

    def times(self, x: Tensor) -> Tensor:
        return times(self._S.expand(len(x), *self._S.shape), x).mul_(2 * self._rho)[self._network.tails]

    def totals(self) -> Tensor:
        return align(2 * self._rho * self._network.degrees, self._S[None]) * self._S

    def renew(self, hessians: Tensor, ridge: Tensor) -> None:
        self._S = mean_matrix(hessians + ridge, self._network, counted=True)
        self._edition, self._editions = self._edition + 1, self._editions + 1


class LinkMatrices(Matrices):
    """`M_ij = rho (S_i + S_j)`, where `S_i` is the matrix that agent i has published.

    All agents publish a new edition in the same rounds, and send it once over each link, as soon as that
    is live. Until both have arrived, the link's ends disagree on `M_ij`.

    An agent with few rows has a singular Hessian, over which nothing could be agreed. So `S_i` takes the
    share `pooling` from others: at first from `mean`, and later from the neighbours' last matrices.
    """

    saved = ("_own", "_heard", "_owed", "_awaited", "_matrices")
    _owed: Tensor
    _awaited: Tensor

    def __init__(
        self, network: Network, first: Tensor, mean: Tensor, ridge: Tensor, rho: float, pooling: float
    ) -> None:
        super().__init__(network, mean, rho)
        self._pooling, self._scale = pooling, mean.diagonal().where(mean.diagonal() > 0, 1)
        self._matrices = Mail(network, _packed(first[:0], 1), room=1)
        self._publish(first, mean.expand_as(first), ridge)
        self._heard = self._own[network.tails]

    def times(self, x: Tensor) -> Tensor:
        tails = self._network.tails  # the two ends add the same two terms, so that they round alike
        return (times(self._own, x)[tails] + times(self._heard, x[tails])).mul_(self._rho)

    def totals(self) -> Tensor:
        degrees = self._network.degrees.view(-1, 1, 1)
        return self._network.edge_sums(self._heard).addcmul_(self._own, degrees).mul_(self._rho)

    def renew(self, hessians: Tensor, ridge: Tensor) -> None:
        self._publish(hessians, self._network.edge_sums(self._heard), ridge)

    def deliver(self, round: int) -> Tensor | None:
        if not (self._owed.any() or self._awaited.any()) and self._matrices.is_empty:
            return None
        (sending, receiving), letters = (
            self._network.live(round),
            _packed(self._own, self._edition)[self._network.tails],
        )
        arrived, letters = self._matrices.exchange(round, letters, sending & self._owed, receiving & self._awaited)
        self._owed, self._awaited = self._owed & ~sending, self._awaited & ~receiving
        self._heard[arrived] = _unpacked(letters[arrived], self._own.shape[1])
        self._editions[arrived] = letters[arrived, -1].long()
        return self._network.edge_sums(arrived.long()) > 0

    def _publish(self, hessians: Tensor, others: Tensor, ridge: Tensor) -> None:
        own, theirs = ((each.diagonal(dim1=1, dim2=2) / self._scale).sum(1) for each in (hessians, others))
        resized = others * (own / theirs).where((own > 0) & (theirs > 0), 1).view(-1, 1, 1)
        pooled = hessians.lerp(resized, self._pooling).add_(ridge)
        self._own = _unpacked(_packed(pooled, 0), len(self._scale))  # to the last bit what a neighbour unpacks
        self._edition += 1
        self._owed, self._awaited = (torch.ones_like(self._network.tails, dtype=torch.bool) for _ in range(2))


def mean_matrix(matrices: Tensor, network: Network, *, counted: bool) -> Tensor:
    """The mean over all agents of symmetric matrices or of diagonals: a collective."""
    total = matrices.sum(0, keepdim=True)
    mean = network.mean(total if total.ndim == 2 else _packed(total, 0))
    network.count_sum(mean.nbytes * counted)
    return mean if total.ndim == 2 else _unpacked(mean[None], total.shape[1])[0]


def _packed(symmetric: Tensor, edition: int) -> Tensor:
    """The lower triangles, each followed by the edition."""
    rows, columns = torch.tril_indices(*symmetric.shape[1:])
    return pad(symmetric[:, rows, columns], (0, 1), value=edition)


def _unpacked(letters: Tensor, order: int) -> Tensor:
    rows, columns = torch.tril_indices(order, order)
    places = torch.empty(order, order, dtype=torch.long)
    places[rows, columns] = places[columns, rows] = torch.arange(len(rows))
    return letters.index_select(1, places.flatten()).view(-1, order, order)
