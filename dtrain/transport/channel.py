"""Messages of any length between two ranks, in order, over gloo's `send` and `recv`.

gloo sends nothing until the receiver has said that it is ready, which would cost a round trip for each message. So a
channel keeps several receives posted ahead. Their buffers have a fixed size: a message starts with its length, and may
fill only the start of one. torch does not promise that for gloo, so a test checks it. Of a longer message only the
length goes into a buffer. Its body follows under a second tag, straight from one tensor into the other.

gloo reads and writes only the host's memory. So the body of a tensor on a device passes through a `_Staging` buffer.
"""

from collections import deque
from datetime import timedelta
from typing import Any

import numpy as np
import torch
from torch import Tensor

# In lockstep, two receives would hide the round trip. The others allow for a sender that is a little ahead.
POSTED_AHEAD = 4
# For a longer message, copying it twice takes longer than a local round trip. Unused pages take no memory.
BUFFER_BYTES = 2**18
_HEADER_BYTES = 8


class WrongSizeError(Exception):
    """A message does not fit the tensor that awaits it."""


class _Buffer:
    def __init__(self) -> None:
        self.whole = _host_bytes(_HEADER_BYTES + BUFFER_BYTES)
        self.length = self.whole[:_HEADER_BYTES].numpy().view("<i8")
        self.message = self.whole[:_HEADER_BYTES]
        self._body = self.message[:0]

    def body_like(self, tensor: Tensor) -> Tensor:
        """Return the body as such a tensor, and let `message` end with it. Most messages are like the one before."""
        if self._body.shape != tensor.shape or self._body.dtype != tensor.dtype:
            self.message = self.whole[: _HEADER_BYTES + tensor.nbytes]
            self._body = self.message[_HEADER_BYTES:].view(tensor.dtype).view(tensor.shape)
        return self._body


class _Staging:
    """Host memory for one long message at a time. It grows to the longest, and is pinned for faster copies by CUDA."""

    def __init__(self) -> None:
        self._memory: Tensor | None = None

    def like(self, tensor: Tensor) -> Tensor:
        if self._memory is None or len(self._memory) < tensor.nbytes:
            self._memory = _host_bytes(tensor.nbytes, is_pinned=tensor.is_cuda)
        return self._memory[: tensor.nbytes].view(tensor.dtype).view(tensor.shape)


class Channel:
    """It uses the tags `tag` and `tag + 1` of a gloo `group`, in which the other end is `peer`.

    Tensors may be on any device, and the two ends need not use the same.
    Each `send` and each `receive` must be finished before the next. All raise gloo's `RuntimeError` if the link fails.
    """

    def __init__(self, group: Any, peer: int, tag: int) -> None:
        self._group = group
        self._peer = peer
        self._tag = tag
        self._outbox = _Buffer()
        self._long_outbox = _Staging()
        self._long_inbox = _Staging()
        self._sending: list[Any] = []
        self._receiving: list[tuple[Any, Tensor, Tensor]] = []  # A handle, the body that it fills, and its target.
        self._posted: deque[tuple[Any, _Buffer]] = deque()
        self._failure: RuntimeError | None = None
        for _ in range(POSTED_AHEAD):
            self._post(_Buffer())

    def send(self, tensor: Tensor) -> None:
        """Begin to send a tensor, which must not change until `finish_sending`."""
        outbox = self._outbox
        outbox.length[0] = tensor.nbytes
        if tensor.nbytes > BUFFER_BYTES:
            body = tensor.contiguous() if tensor.is_cpu else self._long_outbox.like(tensor).copy_(tensor.detach())
            self._sending.append(self._group.send([as_bytes(body)], self._peer, self._tag + 1))
            message = outbox.whole[:_HEADER_BYTES]
        else:
            outbox.body_like(tensor).copy_(tensor.detach())
            message = outbox.message
        self._sending.append(self._group.send([message], self._peer, self._tag))

    def send_copy(self, prefix: bytes, tensor: Tensor | None = None) -> list[Any]:
        """Begin to send both as one message, beside any earlier ones. The caller waits for the handles."""
        length = len(prefix) + (0 if tensor is None else tensor.nbytes)
        start = length.to_bytes(_HEADER_BYTES, "little") + prefix
        whole = np.empty(_HEADER_BYTES + length, np.uint8)
        whole.data[: len(start)] = start
        if tensor is not None:
            torch.from_numpy(whole[len(start) :]).copy_(as_bytes(tensor))
        if length <= BUFFER_BYTES:
            return [self._group.send([torch.from_numpy(whole)], self._peer, self._tag)]
        header, body = map(torch.from_numpy, np.split(whole, [_HEADER_BYTES]))
        return [self._group.send([body], self._peer, self._tag + 1), self._group.send([header], self._peer, self._tag)]

    def receive(self, timeout: timedelta, into: Tensor | None = None) -> Tensor:
        """Wait for the next message, and return a tensor that holds it after `finish_receiving`.

        That is `into` if the message fills it. Otherwise it is bytes: the start of `into`, or else on the CPU.
        """
        if not self._posted:
            assert self._failure
            raise self._failure
        handle, buffer = self._posted.popleft()
        handle.wait(timeout)
        length = int(buffer.length[0])
        if into is None:
            into = torch.empty(length, dtype=torch.uint8, device="cpu")
        elif length > into.nbytes:
            raise WrongSizeError
        elif length < into.nbytes:
            into = as_bytes(into)[:length]
        if length > BUFFER_BYTES:
            body = into if into.is_cpu else self._long_inbox.like(into)
            self._receiving.append((self._group.recv([as_bytes(body)], self._peer, self._tag + 1), body, into))
        else:
            into.copy_(buffer.body_like(into))
        self._post(buffer)
        return into

    def finish_sending(self, timeout: timedelta) -> None:
        while self._sending:
            self._sending.pop().wait(timeout)

    def finish_receiving(self, timeout: timedelta) -> None:
        while self._receiving:
            handle, body, into = self._receiving.pop()
            handle.wait(timeout)
            if body is not into:
                into.copy_(body)

    def _post(self, buffer: _Buffer) -> None:
        try:
            self._posted.append((self._group.recv([buffer.whole], self._peer, self._tag), buffer))
        except RuntimeError as error:  # The peer may have sent all that is needed of it before it ended.
            self._failure = error.with_traceback(None)


def _host_bytes(size: int, is_pinned: bool = False) -> Tensor:
    with torch.inference_mode(False):  # A link may outlast a user's block in that mode.
        return torch.empty(size, dtype=torch.uint8, device="cpu", pin_memory=is_pinned)


def as_bytes(tensor: Tensor) -> Tensor:
    """Return a view of a contiguous tensor's memory."""
    return tensor.detach().as_strided((tensor.numel(),), (1,)).view(torch.uint8)
