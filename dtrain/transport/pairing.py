"""The links that dtrain makes itself. Each is a gloo group of two, so a rank connects to its neighbours alone."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, wait
from datetime import timedelta
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import torch.distributed as dist

from dtrain.errors import PeerLostError
from dtrain.torch_internals import gloo_group
from dtrain.transport.addresses import Address
from dtrain.transport.background import in_background, use_batch_scheduling
from dtrain.transport.gloo import SAME_STEPS, Gloo, Link
from dtrain.transport.heartbeats import Heartbeats, link_name
from dtrain.transport.links import Pair, neighbours_in
from dtrain.transport.news import News

Tokens: TypeAlias = list[str | None]
"""For each rank of the job, the token of its process, or None if it is away."""

_POLL_SECONDS = 0.05  # While links are being opened, the reasons to give up are checked at this interval.


class Roster(NamedTuple):
    """Who is in a group, and how they are linked. Ranks have their numbers in the whole job."""

    id: str
    tokens: Tokens
    pairs: Sequence[Pair]
    cut: Sequence[Pair] = ()

    @property
    def members(self) -> list[int]:
        return [rank for rank, token in enumerate(self.tokens) if token]


class PairedGroup(Gloo):
    """Making one opens this rank's links of the roster. `is_void` says whether the group has been given up.

    If the job `is_local`, no link can be cut. So one that is opened later needs no heartbeats of its own.
    """

    def __init__(
        self, heartbeats: Heartbeats, roster: Roster, is_void: Callable[[], bool] | None = None, is_local: bool = False
    ) -> None:
        super().__init__(heartbeats.ledger, heartbeats.timeout)
        self.is_replaceable = is_void is not None
        """Whether another group will follow a failure. If so, no time is spent on finding out who is lost."""
        self.job_ranks = roster.members
        self.job_size = len(roster.tokens)
        self.size = len(self.job_ranks)
        position = {rank: index for index, rank in enumerate(self.job_ranks)}
        self.rank = position[heartbeats.news.own.rank]
        self.pairs = [(position[low], position[high]) for low, high in roster.pairs]
        self.cut = frozenset((position[low], position[high]) for low, high in roster.cut)
        self._heartbeats = heartbeats
        self._roster = roster
        self._is_void = is_void or (lambda: False)
        self._is_local = is_local
        self._devices: dict[str, Any] = {}
        self._lock = threading.Lock()
        self._open(neighbours_in(self.pairs, self.rank))

    def _open(self, peers: list[int]) -> None:
        if not self._is_local:
            self._heartbeats.call(self.job_ranks[peer] for peer in peers)
        introductions = {peer: self._introduction_to(peer) for peer in peers}
        # They are opened side by side. Otherwise each rank of a ring would wait for the one before it.
        waiting = {peer: in_background(partial(self._link_to, peer, introductions[peer])) for peer in peers}
        deadline = time.monotonic() + self._timeout.total_seconds()
        while waiting:
            wait(waiting.values(), _POLL_SECONDS, FIRST_EXCEPTION)
            is_late = self._is_void() or time.monotonic() > deadline
            for peer, attempt in list(waiting.items()):
                is_done = attempt.done()
                if is_done and not attempt.exception():
                    self._links[peer] = waiting.pop(peer).result()
                elif is_done or is_late or self._is_gone(peer):
                    for introduction in introductions.values():
                        introduction.is_given_up = True
                    self.close()
                    reason = self._what_happened(peer, is_blocked=introductions[peer].is_answered)
                    raise PeerLostError(f"{self._name(self.rank)} {reason}")

    def _introduction_to(self, peer: int) -> "_Introduction":
        is_direct = self.job_ranks[peer] in self._heartbeats.neighbours
        return _Introduction(self._heartbeats.news, self._roster.id, self._token_of(peer), is_direct)

    def _link_to(self, peer: int, introduction: "_Introduction") -> Link:
        use_batch_scheduling()
        record = self._heartbeats.news.records[self._token_of(peer)]
        host = self._heartbeats.directory.host_towards(Address.of(record.address))
        with self._lock:
            if host not in self._devices:  # A device has a port and a thread, which its links share.
                self._devices[host] = dist.ProcessGroupGloo.create_device(hostname=host)
        own_end = int(self.rank > peer)
        return Link(gloo_group(introduction, own_end, 2, self._devices[host], self._timeout), 1 - own_end)

    def _token_of(self, peer: int) -> str:
        return self._roster.tokens[self.job_ranks[peer]] or ""

    def _is_gone(self, peer: int) -> bool:
        neighbour = self._heartbeats.neighbours.get(self.job_ranks[peer])
        if not neighbour:
            # Any rank may be on the way of the introduction. One that dies ends its neighbours, and they end theirs.
            return any(each.liveness.is_dead for each in list(self._heartbeats.neighbours.values()))
        return neighbour.liveness.is_dead or neighbour.token not in (None, self._token_of(peer))

    def _what_happened(self, peer: int, is_blocked: bool = False) -> str:
        name = self._name(peer)
        if self.is_replaceable:
            return f"lost touch with {name}"
        if losses := self._heartbeats.losses():
            return f"lost {losses}"
        if is_blocked:
            link = link_name(*sorted((self.job_ranks[self.rank], self.job_ranks[peer])))
            return (
                f"could not open {link} for data, on a port that the system has picked: "
                "let the firewalls pass all TCP ports between the two hosts, or use a tunnel"
            )
        if ended := self._heartbeats.ended():
            return f"lost {ended}, which has ended before it: if this rank is slow, raise the timeout. {SAME_STEPS}"
        return f"timed out waiting for {name}, which is alive: raise the timeout if it is slow. {SAME_STEPS}"


class _Introduction(dist.Store):
    """The store through which the two ends of a link tell gloo's ports to each other.

    Its keys travel as notices: to the peer alone if the two are in touch (`is_direct`), or else by way of all ranks.
    """

    def __init__(self, news: News, group: str, peer: str, is_direct: bool) -> None:
        super().__init__()
        self.is_answered = False
        self.is_given_up = False
        self._news = news
        self._receiver = peer if is_direct else None
        self._own_keys: list[str] = []
        self._prefix = f"link/{group}/{min(news.token, peer)}/{max(news.token, peer)}"

    def set(self, key: str, value: Any) -> None:
        self._own_keys.append(key)
        self._news.post(f"{self._prefix}/{key}", bytes(value).hex(), to=self._receiver)

    def get(self, key: str) -> bytes:
        while not (value := self._news.wait_for(lambda: self._news.read(f"{self._prefix}/{key}"), _POLL_SECONDS)):
            if self.is_given_up:
                raise TimeoutError
        self.is_answered |= key not in self._own_keys
        return bytes.fromhex(value)

    def wait(self, keys: list[str], timeout: timedelta | None = None) -> None:
        for key in keys:
            self.get(key)
