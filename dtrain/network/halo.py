"""The edges of a process's agents, and the routes on which their messages reach other ranks."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from dtrain.devices import beside
from dtrain.network import sparse_rows
from dtrain.network.traffic import Traffic
from dtrain.transport.ledger import Kind
from dtrain.transport.transport import Transport

_MIN_SPARSE_LENGTH = 16  # A shorter vector is smaller than a packet's header, so it is always sent in full.


class Halo:
    """The part of `Network` that exchanges rows. The halo is the local agents and those that they hear, in order."""

    transport: Transport
    _agreed_transport: Transport

    def __init__(self, links: np.ndarray, shares: list[range], is_directed: bool) -> None:
        self.links = links
        self.agents = shares[self.transport.rank]
        self.size = sum(map(len, shares))
        """The number of agents, without those of a rank that is lost."""
        # A two-way link is an arrow in each direction. An arrow is an edge of the agent that it leads to.
        arrows = links if is_directed else np.concatenate([links, links[:, ::-1]])
        heads, tails, edge_links = self._own_arrows(arrows, end=1)
        self.tails = torch.from_numpy(tails - self.agents.start)
        self.degrees = torch.bincount(self.tails, minlength=len(self.agents)).double()
        self._heads = torch.from_numpy(heads)
        self._edge_links = torch.from_numpy(edge_links)
        # Traffic is counted on the arrows that leave the local agents. On two-way links, these are the edges again.
        senders, receivers, sent_links = self._own_arrows(arrows, end=0)
        self._senders = torch.from_numpy(senders - self.agents.start)
        self._sent_links = torch.from_numpy(sent_links)
        self.traffic = Traffic(len(senders))

        halo = np.union1d(heads, self.agents)
        self._halo_size = len(halo)
        self._halo_heads = torch.from_numpy(np.searchsorted(halo, heads))
        # For this rank and each one that it hears, `_spans` has the rows of the halo that belong to it.
        self._spans: dict[int, slice] = {}
        # For the same ranks, `_routes` has the edges that lead to it: in this rank's order, and in that rank's order.
        self._routes: dict[int, tuple[Tensor, Tensor]] = {}
        # For each other rank that hears this one, `_borders` has the local agents that send to one of its agents.
        self._borders: dict[int, Tensor] = {}
        for rank, theirs in enumerate(shares):
            is_own_rank = rank == self.transport.rank
            leaving = np.flatnonzero((heads >= theirs.start) & (heads < theirs.stop))
            if is_own_rank or len(leaving):
                arriving = leaving[np.argsort(heads[leaving], kind="stable")]
                self._spans[rank] = slice(*np.searchsorted(halo, [theirs.start, theirs.stop]))
                self._routes[rank] = (torch.from_numpy(leaving), torch.from_numpy(arriving))
            is_sent_there = (receivers >= theirs.start) & (receivers < theirs.stop)
            if not is_own_rank and is_sent_there.any():
                self._borders[rank] = self._senders[torch.from_numpy(is_sent_there)].unique()

    @property
    def bytes_sent(self) -> int:
        """The bytes that this process's agents have sent to their neighbours, whether in this process or another."""
        return self.traffic.bytes

    @bytes_sent.setter
    def bytes_sent(self, count: int) -> None:
        self.traffic.bytes = count

    @property
    def own_rows(self) -> slice:
        """The rows of the local agents within the halo, which is these agents and their neighbours in sorted order."""
        return self._spans[self.transport.rank]

    def neighbours(self, x: Tensor) -> Tensor:
        """Return, for each edge, the row of `x` at its head. This is one exchange."""
        return self._halo(x)[beside(self._halo_heads, x)]

    def _at_tails(self, x: Tensor) -> Tensor:
        """Return, for each edge, the row of `x` at its tail."""
        return x[beside(self.tails, x)]

    def larger_end(self, values: Tensor) -> Tensor:
        """Return, for each edge, the larger value of its two agents. This is for set-up, and is not counted."""
        return torch.maximum(self._at_tails(values), self._halo(values, counted=False)[self._halo_heads])

    def swap(self, messages: Tensor, inbox: Tensor, sending: Tensor, receiving: Tensor) -> Tensor:
        """Send a message along each `sending` edge. Return a copy of `inbox` with the `receiving` edges replaced."""
        message_bytes = messages.shape[1:].numel() * messages.element_size()
        self.traffic.count(sending * message_bytes)
        inbox = inbox.clone()
        for edges, arrived in self._deliver(lambda sent: messages[beside(sent, inbox)], inbox, sending, receiving):
            inbox[beside(edges, inbox)] = arrived
        return inbox

    def edge_sums(self, values: Tensor) -> Tensor:
        """For each local agent, the sum of `values` over its edges."""
        total = values.new_zeros(len(self.agents), *values.shape[1:])
        return total.index_add_(0, beside(self.tails, values), values)

    def _own_arrows(self, arrows: np.ndarray, end: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the senders, receivers and links of the arrows with a local agent at one `end`, sorted by that end."""
        own = arrows[:, end]
        order = np.lexsort((arrows[:, 1 - end], own))
        order = order[(own[order] >= self.agents.start) & (own[order] < self.agents.stop)]
        return arrows[order, 0], arrows[order, 1], order % max(len(self.links), 1)

    def _count_rows(self, x: Tensor, sending: Tensor | None, compact: bool = False) -> None:
        """Count one exchange of `x` on the `sending` arrows, or on all."""

        def as_counts(values: Tensor) -> sparse_rows.Counts:
            return values.numpy() if x.is_cpu else beside(values, x)

        sizes = sparse_rows.row_bytes(x) if compact and x.shape[1] >= _MIN_SPARSE_LENGTH else x.nbytes // len(x)
        if not isinstance(sizes, int):
            sizes = sizes[as_counts(self._senders)]
        self.traffic.count(sizes if sending is None else sizes * as_counts(sending))

    # A pickled `Laplacian` refers to `_halo` or `_sparse_halo` by name, so these two names must stay.
    def _halo(self, x: Tensor, counted: bool = True, sending: Tensor | None = None) -> Tensor:
        """Return the rows of `x` for the local agents and their neighbours. This is one exchange."""
        if counted:
            self._count_rows(x, sending)
        if not self._borders:
            return x
        halo = self._fetch_remote(x)
        halo[self.own_rows] = x
        return halo

    def _sparse_halo(self, x: Tensor, sending: Tensor | None = None) -> Tensor:
        """Do the same as `_halo`, but send rows that are mostly zeros as indices and values."""
        if x.ndim != 2:
            return self._sparse_halo(x.reshape(len(x), -1), sending).reshape(-1, *x.shape[1:])
        self._count_rows(x, sending, compact=True)
        if x.shape[1] < _MIN_SPARSE_LENGTH or not self._borders:
            return self._halo(x, counted=False)
        halo = x.new_empty(self._halo_size, x.shape[1])
        outgoing = {rank: sparse_rows.pack(x[border]) for rank, border in self._borders.items()}
        incoming = {rank: sparse_rows.buffer_for(rows) for rank, rows in self._remote_rows(halo).items()}
        self._agreed_transport.exchange(outgoing, incoming, kind=Kind.ITERATE)
        for rank, message in incoming.items():
            sparse_rows.unpack(message, halo[self._spans[rank]])
        halo[self.own_rows] = x
        return halo

    def _remote_rows(self, halo: Tensor) -> dict[int, Tensor]:
        """For each other rank that this one hears, a view of its rows of the halo."""
        return {rank: halo[span] for rank, span in self._spans.items() if rank != self.transport.rank}

    def _fetch_remote(self, x: Tensor) -> Tensor:
        """Return a halo with the other ranks' rows filled in. The local agents' rows are left uninitialised."""
        halo = x.new_empty(self._halo_size, *x.shape[1:])
        outgoing = {}
        for rank, border in self._borders.items():
            rows = x if len(border) == len(x) else x[border]  # Indexing would copy the rows even if all are sent.
            outgoing[rank] = rows.contiguous()
        self._agreed_transport.exchange(outgoing, self._remote_rows(halo), kind=Kind.ITERATE)
        return halo

    def _deliver(
        self, message: Callable[[Tensor], Tensor], like: Tensor, sending: Tensor, receiving: Tensor
    ) -> list[tuple[Tensor, Tensor]]:
        """Send `message(edges)` along the `sending` edges.

        Return a pair for each rank that has sent something: the indices of the `receiving` edges, and their messages.
        """
        outgoing = {}
        incoming = {}
        incoming_edges = {}
        is_complete = bool(sending.all() and receiving.all())  # Choosing edges costs as much as a short message.
        for rank, (sent, expected) in self._routes.items():
            if not is_complete:
                sent = sent[sending[sent]]
                expected = expected[receiving[expected]]
            if sent.numel():
                outgoing[rank] = message(sent)
            if expected.numel():
                incoming_edges[rank] = expected
                incoming[rank] = like.new_empty(expected.shape + like.shape[1:])
        # Messages between local agents do not go through the transport.
        own = self.transport.rank
        to_others = {rank: rows for rank, rows in outgoing.items() if rank != own}
        from_others = {rank: rows for rank, rows in incoming.items() if rank != own}
        self._agreed_transport.exchange(to_others, from_others, kind=Kind.ITERATE)
        if own in incoming:
            incoming[own] = outgoing[own]
        return [(edges, incoming[rank]) for rank, edges in incoming_edges.items()]
