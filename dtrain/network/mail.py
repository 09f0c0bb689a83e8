"""Messages that may be lost or late."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from dtrain.algebra.blocks import select
from dtrain.devices import beside
from dtrain.limits import check_memory
from dtrain.network.asynchronous import AsynchronousDelivery
from dtrain.network.network import Network
from dtrain.storage.state import Stateful


class Mail(Stateful):
    """Carries messages, each shaped like a row of `like`, along the edges of a network with faults.

    A late message crosses the transport at once and waits in a ring buffer at its receiver, so the ranks stay in step.
    `slots` is the number of slots in each edge's buffer. The default is enough for all messages that can be in transit.
    With fewer slots, a new message may overwrite one that has not yet arrived.

    Asynchronous ranks really do not wait for each other. An exchange then `waits` only until any message is there.
    """

    # By slot and edge, these are the message, the round in which it was sent, and the round in which it is due.
    # A due round of 0 marks an empty slot.
    saved = ("_letters", "_posted", "_due")
    _asynchronous: AsynchronousDelivery | None = None

    def __init__(self, network: Network, like: Tensor, slots: int | None = None, *, waits: bool = True) -> None:
        self._network = network
        if network.is_asynchronous and network.transport.size > 1:
            self._asynchronous = AsynchronousDelivery(network, waits)
        delay = network.faults.delay
        edges = len(network.tails)
        if not delay:
            slots = 0
        elif slots is None:
            slots = delay + 1
        slot_bytes = math.prod(like.shape[1:]) * like.element_size() + 2 * torch.long.itemsize
        what = f"the messages that a delay of {delay:,} rounds keeps on their way"
        check_memory(slots * edges * slot_bytes, what, "lower the delay, or use fewer agents per host")
        self._letters = like.new_zeros(slots, edges, *like.shape[1:])
        self._posted = torch.zeros(slots, edges, dtype=torch.long)
        self._due = torch.zeros(slots, edges, dtype=torch.long)

    @property
    def may_be_late(self) -> bool:
        """Whether a message may arrive in another round than that in which it was sent."""
        return len(self._letters) > 0 or self._asynchronous is not None

    @property
    def is_empty(self) -> bool:
        return self._asynchronous.is_empty if self._asynchronous else not self._due.any()

    def send_ahead(self, messages: Tensor) -> None:
        """Let asynchronous ranks have the messages that the next `exchange` will most likely send."""
        if self._asynchronous:
            self._asynchronous.send_ahead(messages)

    def exchange(self, round: int, messages: Tensor, sending: Tensor, receiving: Tensor) -> tuple[Tensor, Tensor]:
        """Send `messages` along the `sending` edges.

        Return a mask of the edges on which a message arrives in this round, and a message for each edge. Only the
        messages within that mask are meaningful.
        """
        if self._asynchronous:  # Without simulated faults, all edges send or none.
            return self._asynchronous.exchange(messages, bool(sending[0]))
        messages = self._network.swap(messages, messages, sending, receiving)
        slots = len(self._letters)
        if not slots:
            return receiving, messages
        slot = round % slots
        self._letters[slot] = select(receiving, messages, self._letters[slot])
        self._posted[slot, receiving] = round
        self._due[slot, receiving] = round + self._network.lateness(round)[receiving]
        # Of the messages that are due on an edge, the newest is delivered. All that were sent before it are dropped.
        is_due = self._due == round
        newest_round, newest_slot = torch.where(is_due, self._posted, 0).max(0)
        self._due[self._posted <= newest_round] = 0
        edges = torch.arange(len(newest_slot), device=messages.device)
        return newest_round > 0, self._letters[beside(newest_slot, messages), edges]

    def _leaves(self, prefix: str = "", is_fixed: bool = True) -> Iterator[tuple[str, Stateful, str, bool]]:
        # Without a delay there is no state, so a solver's older checkpoints, which have none of its mail, still fit.
        if len(self._letters):
            yield from super()._leaves(prefix, is_fixed)
