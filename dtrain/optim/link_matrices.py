"""The upkeep of curvature ADMM's matrices, over links that may lose or delay them."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from dtrain.blocks import times
from dtrain.network.mail import Mail
from dtrain.network.network import Network
from dtrain.state import Stateful


class LinkMatrices(Stateful):
    """`M_ij = rho (S_i + S_j)`, where `S_i` is the matrix that agent i has published.

    All agents publish a new edition in the same rounds, and send it once over each link, as soon as that
    is live. Until both have arrived, the link's ends disagree on `M_ij`, and its vectors count as lost.

    An agent with few rows has a singular Hessian, over which nothing could be agreed. So `S_i` takes the
    share `pooling` from others: at first from `mean`, and later from the neighbours' last matrices.
    """

    saved = ("_own", "_heard", "_edition", "_editions", "_owed", "_awaited", "_matrices", "_vectors")
    _owed: Tensor
    _awaited: Tensor

    def __init__(
        self, network: Network, first: Tensor, mean: Tensor, ridge: Tensor, rho: float, pooling: float
    ) -> None:
        self._network, self._rho, self._pooling, self._edition = network, rho, pooling, 0
        self._scale = mean.diagonal().where(mean.diagonal() > 0, 1)
        self._triangle = torch.tril_indices(*mean.shape)
        self._matrices = Mail(network, first.new_empty(0, self._triangle.shape[1] + 1), room=1)
        self._vectors = Mail(network, first.new_empty(0, len(mean) + 1))
        self._publish(first, mean.expand_as(first), ridge)
        self._heard, self._editions = self._own[network.tails], torch.zeros_like(network.tails)

    @property
    def is_settled(self) -> bool:
        """Whether no matrix is on its way to or from a local agent."""
        return not (self._owed.any() or self._awaited.any()) and self._matrices.is_empty

    def times(self, x: Tensor) -> Tensor:
        """`M_ij x_i` by edge. The two ends add the same two terms, so that they round alike."""
        tails = self._network.tails
        return (times(self._own, x)[tails] + times(self._heard, x[tails])).mul_(self._rho)

    def totals(self) -> Tensor:
        """`sum_j M_ij` by agent."""
        degrees = self._network.degrees.view(-1, 1, 1)
        return self._network.edge_sums(self._heard).addcmul_(self._own, degrees).mul_(self._rho)

    def renew(self, hessians: Tensor, ridge: Tensor) -> None:
        self._publish(hessians, self._network.edge_sums(self._heard), ridge)

    def deliver(self, round: int) -> Tensor:
        """Swap the matrices that are due over the live links. Return the agents that got one."""
        sending, receiving = self._network.live(round)
        rows, columns = self._triangle
        letters = pad(self._own[:, rows, columns], (0, 1), value=self._edition)[self._network.tails]
        arrived, letters = self._matrices.exchange(round, letters, sending & self._owed, receiving & self._awaited)
        self._owed, self._awaited = self._owed & ~sending, self._awaited & ~receiving
        places = torch.empty(self._own.shape[1:], dtype=torch.long)
        places[rows, columns] = places[columns, rows] = torch.arange(len(rows))
        self._heard[arrived] = letters[arrived][:, places]
        self._editions[arrived] = letters[arrived, -1].long()
        return self._network.edge_sums(arrived.long()) > 0

    def exchange(self, round: int, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Send a vector along each live edge. Return the edges on which a usable one arrives, and one by edge."""
        letters = torch.cat([vectors, self._editions.unsqueeze(1)], 1)
        arrived, letters = self._vectors.exchange(round, letters, *self._network.live(round))
        return arrived & (letters[:, -1] == self._edition) & (self._editions == self._edition), letters[:, :-1]

    def _publish(self, hessians: Tensor, others: Tensor, ridge: Tensor) -> None:
        own, theirs = ((each.diagonal(dim1=1, dim2=2) / self._scale).sum(1) for each in (hessians, others))
        resized = others * (own / theirs).where((own > 0) & (theirs > 0), 1).view(-1, 1, 1)
        pooled = hessians.lerp(resized, self._pooling).add_(ridge)
        self._own = pooled.tril() + pooled.tril(-1).mT  # to the last bit what a neighbour unpacks
        self._edition += 1
        self._owed, self._awaited = (torch.ones_like(self._network.tails, dtype=torch.bool) for _ in range(2))
