"""Keeps a rank in touch with its neighbours, from the meeting to its end. Data travels over gloo, and not here."""

import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterable
from typing import Any

from dtrain.errors import listing
from dtrain.transport.background import use_batch_scheduling
from dtrain.transport.directory import Directory, Listing
from dtrain.transport.greeting import Greeting
from dtrain.transport.launcher import job_rank
from dtrain.transport.ledger import Ledger
from dtrain.transport.liveness import SILENCE_SECONDS
from dtrain.transport.neighbour import Neighbour
from dtrain.transport.news import Contact, News, Notice, Record
from dtrain.transport.store import OwnStore

_TICK_SECONDS = 0.2  # Silences are counted in these steps, so a pause of this process does not add to them.
_HURRY_SECONDS = 0.05  # While a rank waits for news of a loss, it looks for a dead neighbour at this interval.
# Each neighbour that comes is news to all others. So news is collected before it is passed on, for this time multiplied
# by the squared number of neighbours.
_PAUSE_SECONDS = 0.0004
_MAX_PAUSE_SECONDS = 0.1
_CLOSING_SECONDS = 0.5  # A process that ends waits at most this long for its neighbours to get its last messages.


class Heartbeats:
    """One thread takes in messages, one counts the silences, and each `Neighbour` has one that sends."""

    def __init__(
        self, directory: Directory, wants: Iterable[int], terms: dict[str, Any], timeout: float, ledger: Ledger
    ) -> None:
        self.directory = directory
        self.timeout = timeout
        self.ledger = ledger
        self.neighbours: dict[int, Neighbour] = {}
        listener, address = directory.listen()
        self.store = OwnStore(listener)
        rank = job_rank()
        ranks = sorted(wants)
        needs_guide = directory.has_guide and rank != 0
        own = Record(
            uuid.uuid4().hex, rank, socket.gethostname(), str(address), time.time(), ranks, ranks, needs_guide, {}
        )
        self.news = News(own, on_change=self._wake_all)
        is_leader = directory.has_leader and rank == 0
        self.greeting = Greeting(own.token, rank, terms, since=0 if is_leader else own.started)
        self._lock = threading.RLock()
        self._last_tick = time.monotonic()
        self._is_closed = threading.Event()
        self.store.greet_with(self.greeting)
        directory.publish(Listing(address, own.token))
        self._threads = [threading.Thread(target=work, daemon=True) for work in (self._listen, self._tick)]
        self._keep_in_touch()
        for thread in self._threads:
            thread.start()

    @property
    def pause(self) -> float:
        return min(_PAUSE_SECONDS * len(self.neighbours) ** 2, _MAX_PAUSE_SECONDS)

    @property
    def has_paused(self) -> bool:
        """Whether the process has stood still, since the last `note_contact`, for long enough to seem dead."""
        is_waking = time.monotonic() - self._last_tick > SILENCE_SECONDS  # The thread has not run again yet.
        return is_waking or self.news.own.has_paused

    def note_contact(self) -> None:
        """Record that the whole group has just answered, so no earlier pause or cut has done any harm."""
        self._last_tick = time.monotonic()
        self.news.update(has_paused=False)
        for neighbour in self.neighbours.values():
            neighbour.liveness.note_in_group()

    def call(self, ranks: Iterable[int]) -> None:
        """Stay in touch with these ranks too."""
        self.change(calls=sorted({*self.news.own.calls, *ranks}))

    def change(self, **fields: Any) -> None:
        """Change this process's record, in fields that may decide whom it is in touch with."""
        self.news.update(**fields)
        self._keep_in_touch()

    def greet(self, **fields: Any) -> None:
        with self._lock:
            changed = self.greeting._replace(**fields)
            if changed != self.greeting:
                self.greeting = changed
                self.store.greet_with(changed)

    def hurry_until(self, condition: Callable[[], Any], seconds: float) -> Any:
        """Do what `News.wait_for` does, when a neighbour may just have died."""
        deadline = time.monotonic() + seconds
        while not (value := self.news.wait_for(condition, _HURRY_SECONDS)) and time.monotonic() < deadline:
            self._wake_all()
            self._keep_in_touch()
        return value

    def losses(self) -> str | None:
        """Name the ranks or links that are lost, after waiting long enough to tell.

        The peer whose message has failed need not be among them, since it may itself have waited for a lost rank.
        """

        def lost() -> str | None:
            return _describe(record for record, _ in self._unheard())

        if not (names := self.hurry_until(lost, SILENCE_SECONDS + 1)):
            return None
        if cut := self._cut():
            return f"{listing(cut)}, which is cut"
        return f"{names}, which died, is frozen or is cut off"

    def ended(self) -> str | None:
        """Name the ranks that have ended cleanly."""
        return _describe(record for record in self.news.latest.values() if record.has_ended)

    def close(self) -> None:
        """Give up the rank. Closing a socket too early could lose what a neighbour has not received yet."""
        self.greet(is_open=False)
        self.news.update(has_ended=True)
        deadline = time.monotonic() + _CLOSING_SECONDS
        self.news.wait_for(lambda: len(self.news.present) == 1, _CLOSING_SECONDS)
        self._is_closed.set()
        self.store.wake()
        for thread in self._threads:
            thread.join(_CLOSING_SECONDS)  # Nothing reaches the store if its address is gone, as with a tunnel.
        for neighbour in self.neighbours.values():
            neighbour.hang_up()
        for neighbour in self.neighbours.values():
            neighbour.thread.join(max(deadline - time.monotonic(), _HURRY_SECONDS))
        self.store.close()

    def _unheard(self) -> list[tuple[Record, Record]]:
        """Return each process that has fallen silent without saying that it ends, with a neighbour that says so."""
        latest = {record.token: record for record in self.news.latest.values()}
        return [
            (latest[token], witness)
            for witness in latest.values()
            for token, contact in witness.contacts.items()
            if contact != Contact.HEARD and token in latest and not latest[token].has_ended
        ]

    def _cut(self) -> list[str]:
        """Name the links whose two ends are alive, and both say that they do not hear the other."""
        unheard = {(record.rank, witness.rank) for record, witness in self._unheard()}
        return [link_name(low, high) for low, high in sorted(unheard) if low < high and (high, low) in unheard]

    def _wake_all(self) -> None:
        for neighbour in self.neighbours.values():
            neighbour.wake()

    def _keep_in_touch(self, caller: Record | None = None) -> None:
        """Call the ranks that this one needs or is needed by, hang up on others, and record whom it hears."""
        with self._lock:
            own = self.news.own
            known = [self.news.records.get(each.token or "") for each in self.neighbours.values()]
            needed = {each.rank for each in (*known, caller) if each and each.keeps_in_touch_with(own.rank)}
            needed |= {*own.calls, 0} if own.needs_guide else {*own.calls}
            for rank in self.neighbours.keys() - needed:
                self.neighbours[rank].hang_up()
            if needed != self.neighbours.keys():
                self.neighbours = {rank: self.neighbours.get(rank) or Neighbour(rank, self) for rank in needed}
            if caller and caller.rank in needed:
                self.neighbours[caller.rank].note_heard(caller.token)
            contacts = {each.token: each.liveness.contact for each in self.neighbours.values() if each.token}
            self.news.update(contacts=contacts)

    def _listen(self) -> None:
        use_batch_scheduling()
        while message := self.store.next_message():
            sender, records, notices = message
            self.news.merge([Record(*each) for each in records], {key: Notice(*each) for key, each in notices.items()})
            caller = self.news.records.get(sender)  # A rank that is turned away leaves only a notice.
            if caller and self.news.present.get(caller.rank, caller).token == sender:
                self._keep_in_touch(caller)

    def _tick(self) -> None:
        use_batch_scheduling()
        while not self._is_closed.wait(_TICK_SECONDS):
            if self.has_paused:
                self.news.update(has_paused=True)
            self._last_tick = time.monotonic()
            for neighbour in self.neighbours.values():
                neighbour.liveness.silence += _TICK_SECONDS
            self._keep_in_touch()
            self.greet(holders={str(rank): record.host for rank, record in self.news.present.items()})


def link_name(low: int, high: int) -> str:
    return f"the link between rank {low} and rank {high}"


def _describe(records: Iterable[Record]) -> str | None:
    """List these ranks with their hosts, leaving out this one. Return None if no rank is left."""
    hosts = {record.rank: record.host for record in records if record.rank != job_rank()}
    return listing(f"rank {rank} on {hosts[rank]}" for rank in sorted(hosts)) or None
