"""How ranks that are started at different times find each other.

A rank calls its neighbours until they answer. Once the news shows all ranks and all their links, it says that it is
ready for that roster. The meeting ends when all are ready for the same one, which a process that has died never is.
"""

import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import torch.distributed as dist

from dtrain import __version__
from dtrain.errors import InputError, PeerLostError, listing
from dtrain.transport import earlier_releases
from dtrain.transport.directory import Directory, open_directory
from dtrain.transport.hashes import fingerprint
from dtrain.transport.heartbeats import Heartbeats, link_name
from dtrain.transport.launcher import (
    has_launchers_store,
    host_addresses,
    job_rank,
    job_size,
    local_store,
    store_address,
)
from dtrain.transport.ledger import Ledger
from dtrain.transport.links import Pair, binary_tree, connected_to, neighbours_in
from dtrain.transport.neighbour import REFUSAL, turned_away
from dtrain.transport.news import Record, split_links
from dtrain.transport.pairing import Roster, Tokens
from dtrain.transport.store import MuteError

OPEN_RUN = "open run"
"""The key of the notice that describes an open run, which is one that lets lost ranks return."""

FindNeighbours: TypeAlias = Callable[[], Collection[int]]
"""Returns the ranks that hold this rank's neighbours. There are none if it has no graph yet, or no agent."""

_CHECK_SECONDS = 0.1  # Whatever is not news is looked at in these steps.
_QUIET_SECONDS = 2.0  # A shorter wait is not reported, so ranks that start together print nothing.


@dataclass(frozen=True)
class Meeting:
    """The settings of a meeting. A rank waits `wait` seconds for all ranks to come, and `timeout` for one answer."""

    job: str | None = None
    command: str | None = None
    wait: float = 300.0
    timeout: float = 60.0
    tell: Callable[[str], None] = lambda _: None
    neighbours: FindNeighbours = tuple
    is_local: bool = False
    """Whether the ranks are those of `--processes`, and end together."""


class Attendance(NamedTuple):
    """What this process has once it has met the other ranks of its job."""

    heartbeats: Heartbeats
    roster: Roster | None
    """The job's first group, or None if this process was started to rejoin an open run."""


def meet(meeting: Meeting, ledger: Ledger) -> Attendance:
    """Wait until all ranks are there at the same time. Until then, any rank may be restarted."""
    neighbours = meeting.neighbours()
    if not neighbours and host_addresses():
        raise InputError(
            "with a file of hosts, a rank needs its graph to know whom to call: "
            "make the Network first, with at least one agent for each rank"
        )
    neighbours = neighbours or neighbours_in(binary_tree(job_size()), job_rank())
    terms = {"job": meeting.job, "version": __version__, "ranks": job_size(), "command": meeting.command}
    wait = _Wait(meeting)
    heartbeats = Heartbeats(_reach_directory(meeting, wait), neighbours, terms, meeting.timeout, ledger)
    try:
        roster = _Arrival(heartbeats, wait).roster()
    except BaseException:
        heartbeats.close()
        raise
    heartbeats.greet(since=0, is_open=roster is None)
    if roster:
        heartbeats.change(needs_guide=False)
    return Attendance(heartbeats, roster)


class _Wait:
    """Tells the user whom a rank is waiting for, and ends the wait when the time is up."""

    def __init__(self, meeting: Meeting) -> None:
        self._meeting = meeting
        self._began = time.monotonic()
        self._awaited = ""
        self._refusals: list[str] = []

    def note(self, awaited: str) -> None:
        waited = time.monotonic() - self._began
        limit = self._meeting.wait
        if waited > limit:
            refusals = "".join(f"; {refusal}" for refusal in self._refusals)
            raise PeerLostError(
                f"no word from {awaited} within {limit:g} s{refusals}. Check that every host has started and "
                "can reach its neighbours, or raise --wait"
            )
        if waited > _QUIET_SECONDS and awaited != self._awaited and not local_store():
            self._awaited = awaited
            self._meeting.tell(f"rank {job_rank()} is waiting for {awaited}, for up to {limit - waited:.0f} s")

    def tell_once(self, refusal: str) -> None:
        if refusal not in self._refusals:
            self._refusals.append(refusal)
            self._meeting.tell(refusal)


def _reach_directory(meeting: Meeting, wait: _Wait) -> Directory:
    while True:
        try:
            return open_directory(meeting.timeout)
        except OSError as error:
            wait.note(f"rank 0 at {store_address()} ({error.strerror or 'no answer'})")
        except MuteError:
            wait.note(f"rank 0 at {store_address()} (another program holds the port)")
        time.sleep(_CHECK_SECONDS)


class _Arrival:
    """One rank's side of the meeting."""

    def __init__(self, heartbeats: Heartbeats, wait: _Wait) -> None:
        self._heartbeats = heartbeats
        self._news = heartbeats.news
        self._wait = wait
        self._proposed: Roster | None = None

    @property
    def _older_store(self) -> dist.Store | None:
        """Where a rank of an earlier release would look for the others, if this rank can see that."""
        heartbeats = self._heartbeats
        if has_launchers_store():
            return heartbeats.directory.common_store(heartbeats.timeout)
        return heartbeats.store.raw if heartbeats.directory.has_guide and job_rank() == 0 else None

    def roster(self) -> Roster | None:
        if self._older_store and job_rank() == 0:
            earlier_releases.turn_away(self._older_store)
        while not self._news.wait_for(self._is_over, _CHECK_SECONDS):
            self._check_refusals()
            self._wait.note(self._awaited())
        return None if self._news.read(OPEN_RUN) else self._proposed

    def _is_over(self) -> bool:
        """Propose a roster if all are there. The first rank to see that all are ready may leave at once."""
        if self._news.read(OPEN_RUN) or self._is_agreed():
            return True
        if self._absent():
            return False
        present = self._news.present
        working, broken = _wanted_links(present)
        if not broken and len(connected_to(0, working)) == job_size():
            tokens: Tokens = [present[rank].token for rank in range(job_size())]
            self._proposed = Roster(fingerprint(tokens), tokens, working)
            self._news.update(ready_for=self._proposed.id)
        return self._is_agreed()

    def _is_agreed(self) -> bool:
        roster = self._proposed
        records = self._news.records
        return roster is not None and all(records[token or ""].ready_for == roster.id for token in roster.tokens)

    def _check_refusals(self) -> None:
        for neighbour in self._heartbeats.neighbours.values():
            if neighbour.refusal:
                raise InputError(neighbour.refusal)
        refusal = self._news.read(REFUSAL)
        # The user has seen the refusal of an earlier start of this rank.
        if refusal and not refusal.startswith(turned_away(self._news)):
            self._wait.tell_once(refusal)
        if not self._older_store:
            return
        for rank in self._absent():
            if refusal := earlier_releases.refusal_of(self._older_store, rank):
                if rank == 0:  # The job is that of rank 0, so this rank is the stranger.
                    raise InputError(refusal)
                self._wait.tell_once(refusal)

    def _absent(self) -> list[int]:
        return [rank for rank in range(job_size()) if rank not in self._news.present]

    def _awaited(self) -> str:
        """Name what is nearest to this rank of all that is missing."""
        present = self._news.present
        neighbours = self._heartbeats.neighbours
        own = self._news.own
        if own.needs_guide and 0 not in present:  # No other rank can be found before rank 0 is.
            return f"rank 0{neighbours[0].trouble}"
        absent = self._absent()
        # Without a file of hosts, an absent rank has no address that the user would know.
        is_listed = not self._heartbeats.directory.has_leader
        unreached = [rank for rank in absent if is_listed and rank in own.calls]
        names = [f"rank {rank}{neighbours[rank].trouble}" for rank in unreached]
        if others := [rank for rank in absent if rank not in unreached]:
            names.append(f"rank {listing(others, most=30)}")
        for low, high in _wanted_links(present)[1]:
            other_end = neighbours.get(low + high - own.rank) if own.rank in (low, high) else None
            names.append(link_name(low, high) + (f", to rank {other_end.rank}{other_end.trouble}" if other_end else ""))
        return " and ".join(names) or "the other ranks"


def _wanted_links(records: dict[int, Record]) -> tuple[list[Pair], list[Pair]]:
    """Return the links that work, and those that do not. One end's wish is enough, since graphs may differ."""
    return split_links(records, [(rank, other) for rank, record in records.items() for other in record.wants])
