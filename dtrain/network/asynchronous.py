"""How `Mail` is delivered if each rank takes its rounds at its own pace."""

import numpy as np
import torch
from torch import Tensor

from dtrain.devices import beside
from dtrain.network.network import Network
from dtrain.transport.gloo import Gloo
from dtrain.transport.mailbox import Mailbox


class AsynchronousDelivery:
    """Local agents hear each other at once. From another rank, an edge gets the newest message that has come, once.

    A message may be replaced by a later one, but the last always arrives. Only those that really leave count as
    traffic. Making it is a collective, and needs several ranks.
    """

    def __init__(self, network: Network, waits: bool) -> None:
        links = network._agreed_transport.links
        assert isinstance(links, Gloo)
        self._traffic = network.traffic
        self._waits = waits
        self._ahead: Tensor | None = None
        self._routes = dict(network._routes)
        self._own_route = self._routes.pop(links.rank)
        self._mailbox = Mailbox(links, list(self._routes))

    @property
    def is_empty(self) -> bool:
        return not self._mailbox.senders

    def send_ahead(self, messages: Tensor) -> None:
        """Send to the other ranks. The next `exchange` sends to them again only if its messages differ."""
        self._ahead = messages
        self._mailbox.send({rank: messages[leaving] for rank, (leaving, _) in self._routes.items()})

    def exchange(self, messages: Tensor, is_sending: bool) -> tuple[Tensor, Tensor]:
        """Send along all edges or none. Return what `Mail.exchange` does."""
        if is_sending and not (self._ahead is not None and torch.equal(messages, self._ahead)):
            self.send_ahead(messages)
        self._ahead = None
        incoming, sent = self._mailbox.take(self._waits)

        inbox = messages.clone()
        has_arrived = np.zeros(len(messages), bool)
        sizes = np.zeros(len(messages), np.int64)
        leaving, arriving = self._own_route
        if is_sending and len(leaving):
            inbox[arriving] = messages[leaving]
            has_arrived[arriving.numpy()] = True
            sizes[leaving.numpy()] = messages[0].nbytes
        for rank, content in incoming.items():
            _, arriving = self._routes[rank]
            inbox[arriving] = beside(content, inbox).view(messages.dtype).view(-1, *messages.shape[1:])
            has_arrived[arriving.numpy()] = True
        for rank, size in sent.items():
            leaving, _ = self._routes[rank]
            sizes[leaving.numpy()] = size // len(leaving)
        self._traffic.count(sizes)
        return torch.from_numpy(has_arrived), inbox
