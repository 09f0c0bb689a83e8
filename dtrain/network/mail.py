"""Messages that may be lost or late."""

import math

import torch
from torch import Tensor

from dtrain.limits import check_memory
from dtrain.network.network import Network
from dtrain.state import Stateful


class Mail(Stateful):
    """Letters shaped as a row of `like`, along the edges of a network with faults.

    A late letter crosses the transport at once and waits at its receiver, so the ranks stay in step. An
    edge holds `room` letters, by default all that can be on their way; one more pushes the oldest out.
    """

    saved = ("_letters", "_posted", "_due")

    def __init__(self, network: Network, like: Tensor, room: int | None = None) -> None:
        self._network, delay = network, network.faults.delay
        room = (room or delay + 1) if delay else 0
        letter_bytes = math.prod(like.shape[1:]) * like.element_size() + 2 * torch.long.itemsize
        what = f"the messages that a delay of {delay:,} rounds keeps on their way"
        check_memory(room * len(network.tails) * letter_bytes, what, "lower the delay, or use fewer agents per host")
        self._letters = like.new_zeros(room, len(network.tails), *like.shape[1:])
        self._posted, self._due = (torch.zeros(room, len(network.tails), dtype=torch.long) for _ in range(2))

    @property
    def is_empty(self) -> bool:
        return not self._due.any()

    def exchange(self, round: int, letters: Tensor, sending: Tensor, receiving: Tensor) -> tuple[Tensor, Tensor]:
        """Post along the `sending` edges. Return the edges on which a letter arrives now, and a letter by edge."""
        letters = self._network.swap(letters, letters, sending, receiving)
        if not len(self._letters):
            return receiving, letters
        place = round % len(self._letters)
        self._letters[place, receiving], self._posted[place, receiving] = letters[receiving], round
        self._due[place, receiving] = round + self._network.lateness(round)[receiving]
        newest, places = (self._posted * (self._due == round)).max(0)
        self._due[self._posted <= newest] = 0  # a letter that was overtaken is of no use
        return newest > 0, self._letters[places, torch.arange(len(places))]
