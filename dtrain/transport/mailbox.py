"""A series of messages to and from neighbouring ranks, in which nobody waits for a particular one."""

import os
import time
import weakref
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NoReturn

from torch import Tensor

from dtrain.errors import InputError
from dtrain.transport.gloo import Gloo
from dtrain.transport.ledger import Kind
from dtrain.transport.line import ARRIVAL

# Silence is counted in steps of at most this length, so a pause of this process does not count against the others.
_STEP_SECONDS = 0.2
_IDLE_SECONDS = 0.001  # If all peers rest, no message can come. A rank must go on to join them, but need not spin.


class Mailbox:
    """Making one is a collective of this rank and its `peers`."""

    def __init__(self, links: Gloo, peers: Sequence[int]) -> None:
        self._links = links
        self._lines = links.lines(peers)
        self._boxes = {peer: line.new_box() for peer, line in self._lines.items()}
        self._sent: Counter[int] = Counter()
        for peer, line in self._lines.items():
            weakref.finalize(self, line.discard, self._boxes[peer])

    def __reduce__(self) -> NoReturn:
        raise InputError("an asynchronous solver on several ranks cannot be copied or pickled: save its state_dict")

    @property
    def senders(self) -> list[int]:
        """The peers from which a message is there."""
        return [peer for peer, line in self._lines.items() if self._boxes[peer] in line.arrived]

    def send(self, outgoing: Mapping[int, Tensor]) -> None:
        """Hand in a message for each of these peers. It leaves at once if its line allows that."""
        for peer, message in outgoing.items():
            self._lines[peer].put(self._boxes[peer], message)
        self._serve(waits=False)

    def take(self, waits: bool) -> tuple[dict[int, Tensor], Counter[int]]:
        """Take the newest message of each peer that has sent one. If it `waits`, there is one unless all peers rest.

        Return their bytes, on the CPU, and how many have left for each peer since the last call, from any mailbox.
        """
        self._serve(waits)
        if waits and not self.senders:
            time.sleep(_IDLE_SECONDS)
        elif waits and len(self.senders) < len(self._lines):
            os.sched_yield()  # Ranks that share a core take turns. Otherwise they spend a third more rounds.
        with ARRIVAL:
            arrived = {peer: self._lines[peer].arrived.pop(self._boxes[peer]) for peer in self.senders}
        sent = self._sent
        self._sent = Counter()
        return arrived, sent

    def _serve(self, waits: bool) -> None:
        with ARRIVAL:
            while not (lost := self._flush()) and waits and self._has_nothing_new():
                ARRIVAL.wait(_STEP_SECONDS)
        if lost:
            self._links.fail(*lost)

    def _has_nothing_new(self) -> bool:
        return not self.senders and not all(line.is_resting for line in self._lines.values())

    def _flush(self) -> tuple[int, Exception] | None:
        """Send what may leave. Return a peer that is lost, if there is one, and the cause."""
        now = time.monotonic()
        for peer, line in self._lines.items():
            elapsed = min(now - line.last_look, _STEP_SECONDS)
            line.last_look = now
            line.silence = 0.0 if line.is_resting else line.silence + elapsed
            if line.failure or line.silence > self._links.patience.total_seconds():
                return peer, line.failure or TimeoutError()
            try:
                sizes = line.flush()
            except RuntimeError as error:
                return peer, error
            for size in sizes:
                self._links.count(Kind.ITERATE, size, to=peer)
                self._sent[peer] += size
        return None
