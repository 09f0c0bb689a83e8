"""One end of a link between ranks that do not wait for each other. Of each mailbox, only the newest message counts.

gloo's waits cannot be polled, so a thread receives. A rank confirms what it has received with its next message, and the
other end sends only a few messages beyond that. So the slower end bounds the traffic, and nothing piles up anywhere.
"""

import struct
import threading
import time
from collections import deque
from contextlib import suppress
from datetime import timedelta
from typing import Any

import torch
from torch import Tensor

from dtrain.transport.channel import Channel

ARRIVAL = threading.Condition()
"""It guards all lines of this process, and is notified when anything happens on one."""

# The most messages that are unconfirmed. A rank that is more times slower than this gets older ones. With 4, one that
# is 10 times slower needed up to a third more rounds.
_WINDOW = 16
_HEADER = struct.Struct("<qqq")  # The mailbox, and how many messages the sender has received and collectives begun.
_NO_BOX = -1
_ENDED = 2**62  # A process that ends reports this many collectives, so nobody waits for it again.
_FOR_EVER = timedelta(days=365)  # A timeout would close the link. The rank that needs a message keeps the time.


class Line:
    """Both ends must make it, and then each of its mailboxes, at the same point between their collectives."""

    def __init__(self, channel: Channel) -> None:
        self.arrived: dict[int, Tensor] = {}
        """By mailbox, the bytes of the newest message that has not been taken."""
        self.failure: RuntimeError | None = None
        self.silence = 0.0
        """For how many seconds this rank has looked in vain for a message."""
        self.last_look = time.monotonic()
        self._channel = channel
        self._boxes = 0
        self._unsent: dict[int, Tensor] = {}
        self._leaving: deque[tuple[int, list[Any]]] = deque()  # Sends, after the number whose confirmation ends them.
        self._sent = 0
        self._confirmed_there = 0
        self._received = 0
        self._confirmed_here = 0
        self._collectives = 0
        self._collectives_there = 0
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()

    @property
    def is_resting(self) -> bool:
        """Whether the other rank has ended, or waits for this one in a collective. It then sends nothing."""
        return self._collectives_there > self._collectives or self._collectives_there == _ENDED

    def new_box(self) -> int:
        self._boxes += 1
        return self._boxes

    def discard(self, box: int) -> None:
        self.arrived.pop(box, None)

    def put(self, box: int, message: Tensor) -> None:
        """Hand in a message, which must not change afterwards. It replaces an unsent one of the same mailbox."""
        self._unsent[box] = message

    def flush(self) -> list[int]:
        """Send what the window allows, without waiting. Return the sizes of these messages. Hold `ARRIVAL` for it."""
        sizes: list[int] = []
        if self._collectives_there == _ENDED:
            return sizes
        while self._leaving and self._leaving[0][0] <= self._confirmed_there:
            self._finish_oldest(_FOR_EVER)
        while self._unsent and self._sent - self._confirmed_there < _WINDOW:
            box = next(iter(self._unsent))
            message = self._unsent.pop(box)
            self._send(box, message)
            self._sent += 1
            sizes.append(message.nbytes)
        if self._unsent and self._confirmed_here < self._received:  # Or else two full windows would block each other.
            self._send()
        return sizes

    def begin_collective(self, timeout: timedelta) -> None:
        """Tell the other rank that it need not wait for messages from this one."""
        with ARRIVAL:
            if self._collectives == _ENDED:
                return
            self._collectives += 1
            self._send()
        self._finish(timeout)

    def end(self, timeout: timedelta) -> bool:
        """End the threads of both ends. The other rank may go on. Return whether it has answered in time."""
        with suppress(RuntimeError):
            self._say_ended(timeout)
        return self.join(timeout.total_seconds())

    def join(self, seconds: float) -> bool:
        """Wait for the thread. If it were woken in gloo while Python ends, it would abort the process."""
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def _say_ended(self, timeout: timedelta) -> None:
        with ARRIVAL:
            if self._collectives == _ENDED:
                return
            self._collectives = _ENDED
            self._send()
        self._finish(timeout)

    def _send(self, box: int = _NO_BOX, message: Tensor | None = None) -> None:
        header = _HEADER.pack(box, self._received, self._collectives)
        self._confirmed_here = self._received
        self._leaving.append((self._sent + 1, self._channel.send_copy(header, message)))

    def _finish(self, timeout: timedelta) -> None:
        with suppress(IndexError):  # Both threads may do this at once.
            while True:
                self._finish_oldest(timeout)

    def _finish_oldest(self, timeout: timedelta) -> None:
        _, handles = self._leaving.popleft()
        for handle in handles:
            handle.wait(timeout)

    def _listen(self) -> None:
        try:
            while self._collectives_there != _ENDED:
                message = self._channel.receive(_FOR_EVER)
                self._channel.finish_receiving(_FOR_EVER)
                self._note(message)
            self._say_ended(_FOR_EVER)
        except RuntimeError as error:
            with ARRIVAL:
                if self._collectives_there != _ENDED:
                    self.failure = error.with_traceback(None)
                ARRIVAL.notify_all()

    def _note(self, message: Tensor) -> None:
        content = message.numpy()
        with ARRIVAL:
            box, self._confirmed_there, self._collectives_there = _HEADER.unpack_from(content.data)
            self.silence = 0.0
            if box != _NO_BOX:
                self._received += 1
                self.arrived[box] = torch.from_numpy(content[_HEADER.size :])
            ARRIVAL.notify_all()
