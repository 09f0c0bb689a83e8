import torch
from torch import Tensor

from dtrain.blocks import times
from dtrain.network.mail import Mail
from dtrain.network.network import Network
from dtrain.state import Stateful
from dtrain.inner.quadratic import E


class Links(Stateful):
    saved = ("_own", "_heard")

    def __init__(self, network, hessians, rho, pooling):
        self._network, self._rho, self._pooling = network, rho, pooling
        self._mean = network.mean(hessians)
        self._scale = self._mean.diagonal().where(self._mean.diagonal() > 0, 1)
        n = hessians.shape[1]
        self._triangle = tuple(torch.tril_indices(n, n))
        self._edition = 0
        self._editions = torch.zeros_like(network.tails)
        self._matrices = Mail(network, hessians.new_zeros(0, n * (n + 1) // 2 + 1), 1)
        self._vectors = Mail(network, hessians.new_zeros(0, n + 1))

    @property
    def is_settled(self):
        return not (self._owed.any() or self._awaited.any()) and self._matrices.is_empty

    def renew(self, hessians, ridge, first):
        others = self._mean.expand_as(hessians) if first or E("MEAN",0) else self._network.edge_sums(self._heard) + E("SELF",0) * self._network.degrees.view(-1,1,1) * self._own
        own, theirs = ((each.diagonal(dim1=1, dim2=2) / self._scale).sum(1) for each in (hessians, others))
        resized = others * (own / theirs).where((own > 0) & (theirs > 0), 1).view(-1, 1, 1)
        if not first and not E("RESIZE",1): resized = others / self._network.degrees.view(-1,1,1) / (1+E("SELF",0))
        self._own = hessians.lerp(resized, 0.4 if first else self._pooling).add_(ridge)
        if first:
            self._heard = self._own[self._network.tails]
        self._edition += 1
        self._owed, self._awaited = (torch.ones_like(self._network.tails, dtype=torch.bool) for _ in range(2))
        self._last = None

    def deliver(self, round):
        sending, receiving = self._network.live(round)
        rows, columns = self._triangle
        letters = torch.nn.functional.pad(self._own[:, rows, columns], (0, 1), value=self._edition)
        arrived, letters = self._matrices.exchange(round, letters[self._network.tails], sending & self._owed, receiving & self._awaited)
        self._owed, self._awaited = self._owed & ~sending, self._awaited & ~receiving
        edges = arrived.nonzero()
        self._heard[edges, rows, columns] = self._heard[edges, columns, rows] = letters[arrived, :-1]
        self._editions[arrived] = letters[arrived, -1].long()
        self._last = None
        return self._network.edge_sums(arrived.long()) > 0

    def exchange(self, round, q):
        letters = torch.cat([q, self._editions.unsqueeze(1)], 1)
        arrived, letters = self._vectors.exchange(round, letters, *self._network.live(round))
        if E("NOGATE",0): return arrived, letters[:, :-1]
        return arrived & (letters[:, -1] == self._edition) & (self._editions == self._edition), letters[:, :-1]

    def times(self, x):
        if self._last is None or not torch.equal(x, self._last[0]):
            tails = self._network.tails
            self._last = x.clone(), self._rho * (times(self._own, x)[tails] + times(self._heard, x[tails]))
        return self._last[1]

    def totals(self):
        return self._network.edge_sums(self._heard).addcmul_(self._own, self._network.degrees.view(-1, 1, 1)).mul_(self._rho)
