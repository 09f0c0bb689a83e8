"""Which ranks are in the job, agreed through its store, while ranks die, freeze and return.

gloo cannot take a rank out of a group, so each change makes a new one. Its plan is written once, by the first
rank to have heard from, or given up on, every member of the last. A process is known by a token, so that a
restarted rank is not taken for its former self.
"""

import json
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch.distributed as dist

from dtrain.errors import PeerLostError
from dtrain.network.gloo import Gloo, form_group, leave_group
from dtrain.network.transport import T, Transport, in_background

_BEAT_SECONDS = 0.2
_SILENCE_SECONDS = 2.0  # without a beat for this long, a process is dead or frozen


class FinalLossError(PeerLostError):
    """A loss that no new group can make up for."""


class Plan(NamedTuple):
    tokens: list[str | None]
    """By rank of the job; None for one that is away."""
    patience: list[float]
    """By rank, the seconds that are left for it to return; 0 once it is dropped."""

    @property
    def members(self) -> list[int]:
        return [rank for rank, token in enumerate(self.tokens) if token]

    @property
    def awaited(self) -> list[int]:
        return [rank for rank, token in enumerate(self.tokens) if not token and self.patience[rank]]

    @property
    def dropped(self) -> list[int]:
        return [rank for rank, token in enumerate(self.tokens) if not token and not self.patience[rank]]


class Members(Gloo):
    """The ranks that are present, each with the agents that it has in the whole job."""

    def __init__(self, members: list[int], job_size: int) -> None:
        super().__init__()
        self._members, self._job = members, Transport.seat(0, job_size)

    def share(self, agents: int, rank: int | None = None) -> range:
        return self._job.share(agents, self._members[self.rank if rank is None else rank])


class Membership:
    """`patience` is how long a lost rank may stay away, and `timeout` how long anything may take to answer."""

    def __init__(self, store: dist.Store, rank: int, size: int, patience: float, timeout: float) -> None:
        self._store, self._rank, self._size, self._patience, self._timeout = store, rank, size, patience, timeout
        self.token, self._generation = uuid.uuid4().hex, 0
        self.plan, self._since = Plan([None] * size, [patience] * size), time.monotonic()
        self.was_frozen = self._is_knocking = False
        self._closed = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    @property
    def wants_change(self) -> bool:
        """Whether a rank asks to return, or has stayed away too long."""
        return self._is_knocking or any(self._left(rank) == 0 for rank in self.plan.awaited)

    def found(self, transport: Transport) -> Transport:
        """Begin with all ranks of the job, in the group that they have."""
        self.plan = Plan(transport.gather(self.token), self.plan.patience)
        self.write("plan/0", self.plan)
        return Members(self.plan.members, self._size)

    def regroup(self) -> Transport:
        """Leave the group, and form the next with whoever is there. A `PeerLostError` from that is worth a retry."""
        leave_group()  # this also wakes the ranks that wait for this one
        self._catch_up()
        if self.plan.tokens[self._rank] == self.token:
            self.write(f"ready/{self._generation + 1}/{self.token}", True)
            proposal = json.dumps(self._proposal())
            self._ask(lambda: self._store.compare_set(f"plan/{self._generation + 1}", "", proposal))
            self._catch_up()
        if self.plan.tokens[self._rank] != self.token:
            self._knock()
        self.was_frozen, members = False, self.plan.members
        corner = dist.PrefixStore(f"group/{self._generation}", self._store)
        form_group(corner, members.index(self._rank), len(members), self._timeout)
        return Members(members, self._size)

    def write(self, key: str, value: Any) -> None:
        self._ask(lambda: self._store.set(key, json.dumps(value)))

    def read(self, key: str) -> Any:
        """None where there is nothing."""
        return self._ask(lambda: self._peek(key))

    def close(self) -> None:
        self._closed.set()
        self._heart.join(_SILENCE_SECONDS)

    def _proposal(self) -> Plan:
        """Wait until each member and each rank at the door has shown a sign of life, or has been silent too long."""
        tokens = [self.read(f"knock/{rank}") if self._left(rank) else None for rank in range(self._size)]
        tokens = [knocking or member for knocking, member in zip(tokens, self.plan.tokens, strict=True)]
        began = time.monotonic()
        open_ = {token: (self.read(f"beat/{token}"), began) for token in tokens if token}
        while open_ and self.read(f"plan/{self._generation + 1}") is None:
            for token, (last, heard) in list(open_.items()):
                beat, now = self.read(f"beat/{token}"), time.monotonic()
                if self.read(f"ready/{self._generation + 1}/{token}") if token in self.plan.tokens else beat != last:
                    del open_[token]
                elif (beat == last and now > heard + _SILENCE_SECONDS) or now > began + 2 * self._timeout:
                    del open_[token]
                    tokens[tokens.index(token)] = None
                elif beat != last:
                    open_[token] = beat, now
            time.sleep(_BEAT_SECONDS / 10)
        return Plan(tokens, [self._patience if token else self._left(rank) for rank, token in enumerate(tokens)])

    def _knock(self) -> None:
        self.write(f"knock/{self._rank}", self.token)
        deadline = time.monotonic() + self._patience + 3 * self._timeout
        while self.plan.tokens[self._rank] != self.token:
            if self._rank in self.plan.dropped or self.read("done") or time.monotonic() > deadline:
                self.was_frozen = True
                raise FinalLossError(f"rank {self._rank} was away too long, and the others have gone on without it")
            time.sleep(_BEAT_SECONDS / 10)
            self._catch_up()
        self.write(f"knock/{self._rank}", None)

    def _catch_up(self) -> None:
        while stored := self.read(f"plan/{self._generation + 1}"):
            self.plan, self._since, self._generation = Plan(*stored), time.monotonic(), self._generation + 1
            self._is_knocking = False

    def _left(self, rank: int) -> float:
        away = 0 if self.plan.tokens[rank] else time.monotonic() - self._since
        return max(self.plan.patience[rank] - away, 0)

    def _beat(self) -> None:
        beats, last = 0, time.monotonic()
        doors: dict[str, int] = {}
        with suppress(RuntimeError):
            while True:
                self._store.set(f"beat/{self.token}", str(beats := beats + 1))
                # A rank that died at the door has stopped beating, and must not call for one group after another.
                knocking = [token for rank in self.plan.awaited if (token := self._peek(f"knock/{rank}"))]
                before, doors = doors, {token: self._peek(f"beat/{token}") for token in knocking}
                self._is_knocking = any(before.get(token, beat) != beat for token, beat in doors.items())
                if self._closed.wait(_BEAT_SECONDS):
                    return
                self.was_frozen |= time.monotonic() - last > _SILENCE_SECONDS
                last = time.monotonic()

    def _peek(self, key: str) -> Any:
        return json.loads(self._store.get(key)) if self._store.check([key]) else None

    def _ask(self, call: Callable[[], T]) -> T:
        """In a thread, since a store whose host is frozen neither answers nor fails."""
        answer = in_background(call)
        for _ in range(int(self._timeout / _BEAT_SECONDS) + 1):  # in steps: this process may itself be frozen
            with suppress(TimeoutError):
                if answer.exception(_BEAT_SECONDS):
                    break
                return answer.result()
        raise FinalLossError(f"rank {self._rank} lost the host of rank 0, which serves the store that all need")
