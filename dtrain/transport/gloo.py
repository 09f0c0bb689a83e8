"""The links between processes: torch.distributed over gloo. They carry only numbers and JSON."""

import atexit
import threading
import time
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from datetime import timedelta
from typing import Any, ClassVar, NoReturn

import torch
import torch.distributed as dist
from torch import Tensor

from dtrain.errors import PeerLostError
from dtrain.transport.background import T
from dtrain.transport.channel import Channel, WrongSizeError
from dtrain.transport.ledger import ALL_RANKS, Kind, Ledger
from dtrain.transport.line import Line
from dtrain.transport.links import Lane, Links, binary_tree

_FIRST_TAG = 2**30  # In a user's own group, the user's messages have low tags.
_UNUSED_TAG = _FIRST_TAG - 1
_WAKING_SECONDS = 1.0  # A thread that waits on a link ends within this time once that is closed.
SAME_STEPS = "In a loop of your own, all ranks must take the same number of steps, or use the optimizer's join()"


class Link:
    """The channels to the rank `peer` of a gloo `group`."""

    def __init__(self, group: Any, peer: int) -> None:
        self._group = group
        self._peer = peer
        self.channels: dict[Lane, Channel] = {}
        self.line: Line | None = None

    def channel(self, lane: Lane) -> Channel:
        """Return a lane's channel. It is made at its first use, since most links carry only rounds."""
        if lane not in self.channels:
            self.channels[lane] = Channel(self._group, self._peer, _FIRST_TAG + 2 * lane)
        return self.channels[lane]

    def close(self) -> None:
        """Wake whoever waits at the other end. gloo has no call for that, but a timeout closes a group's sockets."""
        with suppress(RuntimeError):
            self._group.recv([torch.empty(1, device="cpu")], self._peer, _UNUSED_TAG).wait(timedelta(milliseconds=1))
        if self.line:
            self.line.join(_WAKING_SECONDS)


class Gloo(Links, ABC):
    """The links of a group. If one fails, all are closed, so that the failure spreads to every rank at once."""

    def __init__(self, ledger: Ledger, timeout: float) -> None:
        self._ledger = ledger
        self._timeout = timedelta(seconds=timeout)
        self._links: dict[int, Link] = {}
        self._background: list[Future[Any]] = []
        self._starter: threading.Thread | None = None

    @property
    def patience(self) -> timedelta:
        """How long a rank waits for another. In a user's group, whose timeout is not known, it is torch's default."""
        return self._timeout or dist.constants.default_pg_timeout

    def exchange(self, outgoing: Mapping[int, Tensor], incoming: Mapping[int, Tensor], *, kind: Kind) -> None:
        self.check_may_leave(kind)
        channels = self._channels(outgoing.keys() | incoming.keys(), Lane.ROUNDS)
        try:
            # Everything is posted before anything is awaited, or two senders would block each other.
            for peer, tensor in outgoing.items():
                self.count(kind, tensor.nbytes, to=peer)
                channels[peer].send(tensor)
            began = time.perf_counter()
            for peer, tensor in incoming.items():
                channels[peer].receive(self._timeout, tensor)
            for peer in channels:
                channels[peer].finish_receiving(self._timeout)
                channels[peer].finish_sending(self._timeout)
        except (RuntimeError, WrongSizeError) as error:
            self.fail(peer, error)
        self.seconds_waited += time.perf_counter() - began

    def send(self, peers: Sequence[int], message: Tensor, lane: Lane) -> None:
        for peer, channel in self._channels(peers, lane).items():
            try:
                channel.send(message)
            except RuntimeError as error:
                self.fail(peer, error)

    def finish(self, lane: Lane) -> None:
        began = time.perf_counter()
        for peer, link in self._links.items():
            try:
                if lane in link.channels:
                    link.channels[lane].finish_sending(self._timeout)
            except RuntimeError as error:
                self.fail(peer, error)
        self.seconds_waited += time.perf_counter() - began

    def receive(self, peers: Sequence[int], lane: Lane, like: Tensor | None = None) -> list[Tensor]:
        channels = self._channels(peers, lane)
        messages = []
        began = time.perf_counter()
        try:
            for peer in peers:
                into = None if like is None else like.new_empty(like.shape)
                message = channels[peer].receive(self._timeout, into)
                if into is not None and message is not into:
                    raise WrongSizeError
                messages.append(message)
            for peer in peers:
                channels[peer].finish_receiving(self._timeout)
        except (RuntimeError, WrongSizeError) as error:
            self.fail(peer, error)
        self.seconds_waited += time.perf_counter() - began
        return messages

    def lines(self, peers: Sequence[int]) -> dict[int, Line]:
        """Return the lines for asynchronous messages to these ranks, which ask for theirs too."""
        lines = {}
        for peer, channel in self._channels(peers, Lane.ASYNCHRONOUS).items():
            link = self._links[peer]
            if not link.line:
                link.line = Line(channel)
                atexit.register(self._end_lines)
            lines[peer] = link.line
        return lines

    def begin_collective(self) -> None:
        for peer, link in self._links.items():
            try:
                if link.line:
                    link.line.begin_collective(self._timeout)
            except RuntimeError as error:
                self.fail(peer, error)

    def in_background(self, work: Callable[[], T]) -> Future[T]:
        outcome = super().in_background(work)
        self._background = [outcome]
        self._starter = threading.current_thread()
        return outcome

    def count(self, kind: Kind, size: int, *, to: int | None = None, is_sum: bool = False) -> None:
        receiver = ALL_RANKS if to is None else self._name(to)
        self._ledger.note(kind, receiver, size, is_masked=is_sum and self.is_masked)

    def set_timeout(self, seconds: float) -> None:
        self._timeout = timedelta(seconds=seconds)

    def close(self) -> None:
        for link in self._links.values():
            link.close()
        atexit.unregister(self._end_lines)
        if threading.current_thread() is self._starter:  # The work in the background cannot wait for itself.
            wait(self._background, _WAKING_SECONDS)

    def fail(self, peer: int, error: Exception) -> NoReturn:
        """Close all links, since the one to `peer` has failed, and say why."""
        self.close()
        if isinstance(error, torch.OutOfMemoryError | torch.AcceleratorError):  # This rank's own device has failed.
            raise error
        if isinstance(error, WrongSizeError):
            reason = f"expected a message of another size from {self._name(peer)}. {SAME_STEPS}"
        else:
            reason = self._what_happened(peer)
        raise PeerLostError(f"{self._name(self.rank)} {reason}") from error

    @abstractmethod
    def _open(self, peers: list[int]) -> None:
        """Add the links to these ranks, which open them too."""

    @abstractmethod
    def _what_happened(self, peer: int) -> str:
        """Say why the link to a rank has failed, in words that follow this rank's name."""

    def _end_lines(self) -> None:
        """When the process ends, let the neighbours go on without it, and leave no thread waiting in gloo."""
        for link in self._links.values():
            if link.line and not link.line.end(self.patience):
                link.close()

    def _channels(self, peers: Collection[int], lane: Lane) -> dict[int, Channel]:
        if unopened := [peer for peer in peers if peer not in self._links]:
            self._open(sorted(unopened))
        return {peer: self._links[peer].channel(lane) for peer in peers}

    def _name(self, rank: int) -> str:
        return f"rank {self.job_ranks[rank]}"


class UsersGroup(Gloo):
    """Links between the members of a process group that the user has made. They have no heartbeats.

    If the group carries CPU tensors, the links run within it, so its timeout applies and a dead rank shows at once.
    Otherwise, as with NCCL, each is a gloo group of two, whose ends find each other through the group's store.
    """

    # Receives stay posted in a group, so all who use it must share its links.
    _links_by_group: ClassVar[weakref.WeakKeyDictionary[Any, dict[int, Link]]] = weakref.WeakKeyDictionary()

    def __init__(self, ledger: Ledger, group: dist.ProcessGroup) -> None:
        self._has_cpu_backend = "cpu:" in dist.get_backend_config(group)
        super().__init__(ledger, 0 if self._has_cpu_backend else dist.constants.default_pg_timeout.total_seconds())
        self.rank = dist.get_rank(group)
        self.size = self.job_size = dist.get_world_size(group)
        self.job_ranks = range(self.size)
        self.pairs = binary_tree(self.size)
        self._group = group
        self._links = self._links_by_group.setdefault(group, {})

    def _open(self, peers: list[int]) -> None:
        for peer in peers:
            try:
                self._links[peer] = self._link_to(peer)
            except RuntimeError as error:
                self.fail(peer, error)

    def _link_to(self, peer: int) -> Link:
        if self._has_cpu_backend:
            return Link(weakref.proxy(self._group), peer)
        store = dist.PrefixStore(f"dtrain/{min(self.rank, peer)}/{max(self.rank, peer)}", self._group.get_group_store())
        own_end = int(self.rank > peer)
        return Link(dist.ProcessGroupGloo(store, own_end, 2, self._timeout), 1 - own_end)

    def _what_happened(self, peer: int) -> str:
        return f"lost touch with {self._name(peer)}, which has ended or has not come to the same step in time"
