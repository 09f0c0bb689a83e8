"""What a rank knows of the whole job, although it hears only its neighbours.

Each process keeps a record of itself, which says whom it hears. Any process may also post a notice. Neighbours pass
on to each other the records and notices that are new, and the higher version wins. So all connected ranks come to know
the same, and each can work out who is present, as routers do in a link-state protocol.
"""

import threading
from collections.abc import Callable, Iterable, Mapping
from enum import StrEnum
from typing import Any, NamedTuple

from dtrain.transport.links import Pair


class Contact(StrEnum):
    HEARD = "heard"
    SILENT = "silent"
    """Nothing comes from its host. It may be cut off, and at work with others."""
    DOWN = "down"
    """Its host answers, but the process is dead or frozen."""


class Record(NamedTuple):
    token: str
    """A random ID of the process, which tells a restarted rank from the process that held it before."""
    rank: int
    host: str
    address: str
    """Where it listens."""
    started: float
    wants: list[int]
    """The ranks that it has asked to be linked with in the job's first group."""
    calls: list[int]
    """Those, and the ranks that it has needed since."""
    needs_guide: bool
    """Whether it is also in touch with rank 0, to learn where its neighbours listen."""
    contacts: dict[str, Contact]
    """Its neighbours, by their tokens."""
    ready_for: str | None = None
    """The group that it waits to join."""
    has_paused: bool = False
    """Whether it has stood still for long enough to be taken for dead, and has not trained since."""
    has_ended: bool = False
    version: int = 0

    def hears(self, token: str) -> bool:
        return self.contacts.get(token) == Contact.HEARD

    def keeps_in_touch_with(self, rank: int) -> bool:
        return rank in self.calls or (self.needs_guide and rank == 0)


class Notice(NamedTuple):
    version: list[Any]
    value: Any
    to: str | None = None
    """The token of the one neighbour that it is for. By default it is for all ranks."""


Versions = dict[str, Any]
"""The versions of records and notices, by token and by key."""


class News:
    """Several threads use it. A change replaces a whole dictionary, so readers need no lock."""

    def __init__(self, own: Record, on_change: Callable[[], None]) -> None:
        self.token = own.token
        self.records = {own.token: own}
        self._notices: dict[str, Notice] = {}
        self._on_change = on_change
        self._changed = threading.Condition()
        self._present: dict[int, Record] | None = None

    @property
    def own(self) -> Record:
        return self.records[self.token]

    @property
    def present(self) -> dict[int, Record]:
        """By rank, the processes that this one reaches over links whose ends hear each other."""
        with self._changed:
            if self._present is None:
                self._present = self._reached()
            return self._present

    @property
    def latest(self) -> dict[int, Record]:
        """By rank, the last process that has held it."""
        oldest_first = sorted(self.records.values(), key=lambda record: record.started)
        return {record.rank: record for record in oldest_first} | self.present

    @property
    def down(self) -> set[str]:
        """The tokens of the processes that a present one knows to be dead or frozen."""
        contacts = [contact for record in self.present.values() for contact in record.contacts.items()]
        return {token for token, state in contacts if state == Contact.DOWN}

    def read(self, key: str) -> Any:
        """Return the value of a notice, or None if there is none."""
        notice = self._notices.get(key)
        return notice.value if notice else None

    def update(self, **fields: Any) -> None:
        """Change this process's record."""
        with self._changed:
            changed = self.own._replace(**fields)
            if changed != self.own:
                self.merge([changed._replace(version=changed.version + 1)], {})

    def post(self, key: str, value: Any, version: Iterable[Any] = (), to: str | None = None) -> None:
        self.merge([], {key: Notice(list(version), value, to)})

    def merge(self, records: Iterable[Record], notices: Mapping[str, Notice]) -> None:
        with self._changed:
            new_records = {each.token: each for each in records if _is_newer(each, self.records.get(each.token))}
            new_notices = {key: each for key, each in notices.items() if _is_newer(each, self._notices.get(key))}
            if not (new_records or new_notices):
                return
            self.records = self.records | new_records
            self._notices = self._notices | new_notices
            self._present = None
            self._changed.notify_all()
        self._on_change()

    def new_to(self, token: str, told: Versions) -> tuple[list[Record], dict[str, Notice]]:
        """Return what the neighbour `token` has not been `told` yet, and add it to that."""
        records = [
            record
            for record in self.records.values()
            if told.get(record.token) != record.version and record.token != token
            # A neighbour of a record's author gets it from there. That saves most messages on a dense graph.
            if record.token == self.token or not record.hears(token)
        ]
        notices = {
            key: notice
            for key, notice in self._notices.items()
            if told.get(key) != notice.version and notice.to in (None, token)
        }
        told |= {record.token: record.version for record in records}
        told |= {key: notice.version for key, notice in notices.items()}
        return records, notices

    def wait_for(self, condition: Callable[[], Any], seconds: float) -> Any:
        """Wait until some news makes the condition true or the time is up, and return the condition's last value."""
        with self._changed:
            return self._changed.wait_for(condition, seconds)

    def _reached(self) -> dict[int, Record]:
        found = [self.own]
        reached = {self.own.rank: self.own}
        for near in found:
            for token in near.contacts:
                far = self.records.get(token)
                if far and far.rank not in reached and not far.has_ended and hear_each_other(near, far):
                    reached[far.rank] = far
                    found.append(far)
        return reached


def hear_each_other(one: Record, other: Record) -> bool:
    return one.hears(other.token) and other.hears(one.token)


def split_links(records: Mapping[int, Record], pairs: Iterable[Pair]) -> tuple[list[Pair], list[Pair]]:
    """Of the links `pairs` between these ranks, return those that work and those that do not."""
    within = sorted({(low, high) for low, high in map(sorted, pairs) if low in records and high in records})
    working = [(low, high) for low, high in within if hear_each_other(records[low], records[high])]
    return working, sorted(set(within).difference(working))


def _is_newer(new: Any, old: Any) -> bool:
    return old is None or bool(new.version > old.version)
