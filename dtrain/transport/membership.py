"""Agrees on which ranks are in the job, while ranks die, freeze and return, and links fail.

Each change makes a new group. A rank whose group has ended says that it is ready for the next. When all members that
can be reached have said so, the lowest of them posts a plan. Two ranks whose news differs may both post one. The
higher version then wins, and since a group cannot work without all its members, the other plan trains nothing.

Ranks that are cut off from each other cannot agree. So that only one part goes on, a part needs more of the last
group's members than are unaccounted for, or as many and the lowest. A process that is known to be down is in no part.
Until a group has formed, some of its members may know only the group before it, so a part must win in both.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

from dtrain.errors import FinalLossError, InterruptedRunError, listing
from dtrain.transport.joining import Connection
from dtrain.transport.ledger import Kind
from dtrain.transport.links import Pair, connected_to
from dtrain.transport.liveness import SILENCE_SECONDS
from dtrain.transport.meeting import OPEN_RUN
from dtrain.transport.news import Record, hear_each_other, split_links
from dtrain.transport.pairing import Roster, Tokens
from dtrain.transport.transport import Transport

_PLAN = "plan"  # This notice holds the newest plan.
_DONE = "done"  # This one holds the ID of the group in which the run has finished.
_POLL_SECONDS = 0.1  # While a rank waits for a plan, it looks at the clock and for signals in these steps.
# A live member may take this many timeouts to be ready for the next group: it may wait one for a lost rank, and another
# for a rank that is itself waiting for the lost one.
_BUSY_TIMEOUTS = 2
_RETURN_TIMEOUTS = _BUSY_TIMEOUTS + 1  # A returning rank allows one more, for the forming of the previous group.
_DOUBT_SECONDS = 2 * SILENCE_SECONDS  # For this long, a rank that is down may seem to be cut off.


class Plan(NamedTuple):
    """Who is in a group, and who may still return."""

    number: int
    roster: Roster
    patience: list[float]
    """For each rank of the job, the seconds that it has left to return. They are 0 once it is dropped."""
    earlier: list[Tokens]
    """The members of the groups before it, back to the last that is known to have formed."""

    @property
    def away(self) -> list[int]:
        return [rank for rank, token in enumerate(self.roster.tokens) if not token]

    @property
    def awaited(self) -> list[int]:
        return [rank for rank in self.away if self.patience[rank]]

    @property
    def dropped(self) -> list[int]:
        return [rank for rank in self.away if not self.patience[rank]]


class Membership:
    """One rank's part in agreeing on the groups.

    `patience` is the number of seconds for which a lost rank may stay away. `signal` returns the number of the signal
    that has asked this process to stop, or 0 if there is none.
    """

    def __init__(self, connection: Connection, patience: float, signal: Callable[[], int]) -> None:
        assert connection.attendance
        self._connection = connection
        self._heartbeats, first = connection.attendance
        self._news = self._heartbeats.news
        self._rank = self._news.own.rank
        self._signal = signal
        self._patience = patience
        self.plan = Plan(0, first, [patience] * len(first.tokens), []) if first else self._newest_plan()
        self._since = time.monotonic()
        self._joined = first.id if first else None  # This is the last group that this rank has tried to join.
        self._formed = self._joined  # This is the last one in which it has heard from all members.
        self._is_left_behind = False

    @property
    def is_out_of_date(self) -> bool:
        """Whether the others may have gone on without this rank, which must then write nothing."""
        return self._is_left_behind or self._heartbeats.has_paused

    @property
    def wants_change(self) -> bool:
        """Whether a rank that has a link to the group asks to return, one is overdue, or another plan has won."""
        awaited = self.plan.awaited
        if self._newest_plan().roster.id != self.plan.roster.id:
            return True
        if not awaited:
            return False
        present = self._news.present
        members = {record.token for record in self._members()}
        asking = [present[rank] for rank in awaited if rank in present and self._is_ready(present[rank])]
        neighbours = [(record, present.get(rank)) for record in asking for rank in record.calls]
        has_link = any(near and near.token in members and hear_each_other(record, near) for record, near in neighbours)
        return has_link or not all(map(self._seconds_left, awaited))

    @property
    def is_done(self) -> bool:
        """Whether some rank has finished the run in the last group that this one has joined."""
        return bool(self._news.read(_DONE) == self._joined)

    def open_run(self, description: object) -> None:
        """From now on, let lost ranks return. They get the `description` of the run."""
        self._post(self.plan)  # A rank that hears of the open run must find a plan too.
        self._news.post(OPEN_RUN, description)
        self._connection.expect_losses()
        self.note_contact()
        self._heartbeats.greet(is_open=True)

    def declare_done(self) -> None:
        self._heartbeats.greet(is_open=False)
        self._news.post(_DONE, self._joined)

    def note_contact(self) -> None:
        """Record that the whole group has just answered."""
        self._formed = self._joined
        self._heartbeats.note_contact()

    def regroup(self) -> Transport:
        """Leave the group, and form the next with the ranks that are present. After a `PeerLostError`, call again."""
        self._connection.leave_group()
        self.wait_for_plan()
        roster = self.plan.roster
        self._joined = roster.id
        transport = self._connection.join_group(roster, is_void=lambda: self._has_failed(roster))
        transport.agreement.gather(None, kind=Kind.STATUS)
        self.note_contact()
        return transport

    def wait_for_plan(self) -> None:
        """Wait until a plan that this rank has not joined yet has this process in it."""
        began = time.monotonic()
        last_in_majority = began
        while not self._heartbeats.hurry_until(lambda: self._negotiate(began), _POLL_SECONDS):
            now = time.monotonic()
            unaccounted = self._outvoting(self._news.present)
            if not unaccounted:
                last_in_majority = now
            is_left_out = not self._is_member or now > last_in_majority + _DOUBT_SECONDS
            is_late = now > began + self._patience + _DOUBT_SECONDS + _RETURN_TIMEOUTS * self._heartbeats.timeout
            if is_left_out and self._signal():
                raise InterruptedRunError(f"rank {self._rank} was interrupted while it was away", self._signal())
            is_cut_off = now > last_in_majority + _DOUBT_SECONDS + self._patience
            if is_cut_off and not self._heartbeats.has_paused:
                raise FinalLossError(
                    f"rank {self._rank} is cut off from rank {listing(unaccounted)}, which may have gone on without it"
                )
            if is_cut_off or is_late or self._rank in self.plan.dropped or self._news.read(_DONE):
                self._is_left_behind = True
                raise FinalLossError(f"rank {self._rank} was away too long, and the others have gone on without it")
        self._heartbeats.change(needs_guide=False)

    @property
    def _is_member(self) -> bool:
        return self.plan.roster.tokens[self._rank] == self._news.token

    def _negotiate(self, began: float) -> bool:
        """Take one step towards the next group, and return whether there is one for this rank to join."""
        self._catch_up()
        if self._news.read(_DONE) or self._rank in self.plan.dropped:
            return False
        if not self._is_member or self.plan.roster.id == self._joined:
            self._news.update(ready_for=_after(self.plan.roster))
            if self._is_to_propose(max(began, self._since)):
                self._post(self._proposal())
                self._catch_up()
        return self._is_member and self.plan.roster.id != self._joined

    def _is_ready(self, record: Record) -> bool:
        return record.ready_for == _after(self.plan.roster)

    def _has_failed(self, roster: Roster) -> bool:
        """Whether a newer plan has replaced a group, or one of its members has left it."""
        has_left = any(record.ready_for == _after(roster) for record in self._members())
        return has_left or self._newest_plan().roster.id != roster.id

    def _members(self) -> list[Record]:
        """The members of the newest group that are present."""
        return [each for each in self._news.present.values() if each.token in self.plan.roster.tokens]

    def _is_to_propose(self, waiting_since: float) -> bool:
        members = self._members()
        ready = [record for record in members if self._is_ready(record)]
        if len(ready) < len(members):
            is_overdue = time.monotonic() > waiting_since + _BUSY_TIMEOUTS * self._heartbeats.timeout
            if not (is_overdue and self._is_member):
                return False
        following = self._followers()
        leaders = ready or following.values()
        return self._rank == min(record.rank for record in leaders) and not self._outvoting(following)

    def _outvoting(self, part: dict[int, Record]) -> list[int]:
        """Return the members that are unaccounted for, if they and not this `part` may be the ones that go on."""
        present = self._news.present
        voters = {record.token for record in part.values()}
        down = self._news.down
        is_awake = not all(record.has_paused for record in part.values())  # Or the others may have finished by now.
        if is_awake:
            down |= {token for token, record in self._news.records.items() if record.has_ended}
        for tokens in self._electorates():
            restarted = {tokens[rank] for rank, record in present.items() if record.token != tokens[rank]}
            here = [rank for rank, token in enumerate(tokens) if token in voters and is_awake]
            missing = [rank for rank, token in enumerate(tokens) if token and token not in voters | down | restarted]
            if (len(missing), -min(missing, default=math.inf)) > (len(here), -min(here, default=math.inf)):
                return missing
        return []

    def _electorates(self) -> list[Tokens]:
        """The members of each group that some part may take for the last."""
        roster = self.plan.roster
        return [roster.tokens] if self._formed == roster.id else [*self.plan.earlier, roster.tokens]

    def _followers(self) -> dict[int, Record]:
        """The ranks that this one would take into its plan: they are ready, not dropped, and connected to it."""
        candidates = {
            rank: record
            for rank, record in self._news.present.items()
            if rank == self._rank or (self._is_ready(record) and rank not in self.plan.dropped)
        }
        working, _ = _links_of(candidates)
        return {rank: candidates[rank] for rank in connected_to(self._rank, working)}

    def _proposal(self) -> Plan:
        members = self._followers()
        ranks = range(len(self.plan.patience))
        tokens = [members[rank].token if rank in members else None for rank in ranks]
        patience = [self._patience if rank in members else self._seconds_left(rank) for rank in ranks]
        number = self.plan.number + 1
        roster = Roster(f"{number}/{self._news.token}", tokens, *_links_of(members))
        return Plan(number, roster, patience, self._electorates())

    def _post(self, plan: Plan) -> None:
        self._news.post(_PLAN, plan, version=[plan.number, plan.roster.id])

    def _newest_plan(self) -> Plan:
        number, roster, patience, earlier = self._news.read(_PLAN)
        return Plan(number, Roster(*roster), patience, earlier)

    def _catch_up(self) -> None:
        newest = self._newest_plan()
        if newest.roster.id != self.plan.roster.id:
            self.plan = newest
            self._since = time.monotonic()

    def _seconds_left(self, rank: int) -> float:
        seconds_away = 0 if self.plan.roster.tokens[rank] else time.monotonic() - self._since
        return max(self.plan.patience[rank] - seconds_away, 0)


def _after(roster: Roster) -> str:
    """What a rank is ready for when it waits for the group that follows this one."""
    return f"after {roster.id}"


def _links_of(records: dict[int, Record]) -> tuple[list[Pair], list[Pair]]:
    """Return the links between these ranks that work, and those that are cut."""
    return split_links(records, [(rank, other) for rank, record in records.items() for other in record.calls])
