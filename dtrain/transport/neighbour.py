"""A thread that keeps calling one neighbour, and sends it heartbeats and news."""

import math
import socket
import threading
import time
from contextlib import suppress
from typing import Protocol

import torch.distributed as dist

from dtrain.transport import earlier_releases, store
from dtrain.transport.background import use_batch_scheduling
from dtrain.transport.directory import Directory, Listing
from dtrain.transport.greeting import Greeting, Objection, objection_to
from dtrain.transport.ledger import Kind, Ledger
from dtrain.transport.liveness import SILENCE_SECONDS, Liveness
from dtrain.transport.news import News, Notice, Versions

REFUSAL = "refusal"
"""The key of the notice that says why a rank was last turned away."""

_BEAT_SECONDS = 0.5
_REDIAL_SECONDS = 0.2
_RIVAL_SECONDS = 2 * SILENCE_SECONDS  # For less than this, the holder of a rank may be a process that has just died.


class Caller(Protocol):
    """The rank that calls."""

    news: News
    greeting: Greeting
    directory: Directory
    ledger: Ledger
    timeout: float

    @property
    def pause(self) -> float:
        """The least time between two messages to one neighbour."""


class Neighbour:
    """Both ends of a link call each other. A call carries messages one way, and is made anew after any silence."""

    def __init__(self, rank: int, caller: Caller) -> None:
        self.rank = rank
        self.token: str | None = None
        """The process from which the last message came."""
        self.liveness = Liveness(caller.news)
        self.trouble = ""
        """Where the last call went and why it failed, in words that follow the neighbour's name."""
        self.refusal: str | None = None
        """Why the caller may not join."""
        self._caller = caller
        self._rival_since = math.inf
        self._hung_up = threading.Event()
        self._wake = threading.Event()
        self.thread = threading.Thread(target=self._run, daemon=True)
        self.thread.start()

    def note_heard(self, token: str) -> None:
        self.token = token
        self.liveness.note_heard()

    def wake(self) -> None:
        self._wake.set()

    def hang_up(self) -> None:
        """End the thread, once it has sent what is new."""
        self._hung_up.set()
        self.wake()

    def _run(self) -> None:
        use_batch_scheduling()
        while not (self._hung_up.is_set() or self.refusal):
            with suppress(RuntimeError):  # A connection to a store has broken.
                if listing := self._caller.directory.find(self.rank, self._caller.news):
                    self._call(listing)
            self._sleep(_REDIAL_SECONDS)

    def _sleep(self, seconds: float) -> None:
        if not self._hung_up.wait(self._caller.pause):
            self._wake.wait(seconds)
            self._wake.clear()

    def _call(self, listing: Listing) -> None:
        began = time.monotonic()
        try:
            probe = store.probe(listing.address)
        except OSError as error:
            self.liveness.note_probe(began, error)
            self.trouble = f" at {listing.address} ({error.strerror or 'no answer'})"
            return
        self.liveness.note_probe(began)
        try:
            with probe, suppress(OSError):  # The next probe shows why the call has broken.
                self._greet(listing, probe)
        except store.MuteError:
            self._note_mute(listing)

    def _greet(self, listing: Listing, probe: socket.socket) -> None:
        theirs = store.connect(listing.address, self._caller.timeout)
        fields = store.greeting_of(theirs, self._caller.timeout)
        self.liveness.note_answer()
        if not fields:
            self.refusal = earlier_releases.refusal_of(theirs, self.rank)
            return
        greeting = Greeting(*fields)
        if listing.token not in (None, greeting.token):
            return
        if doubt := self._doubt(greeting, theirs):
            self.trouble = f" at {listing.address} ({doubt})"
            return
        self.trouble = f" at {listing.address} (it answers, but has not called back)"
        self._talk(theirs, greeting.token, probe)

    def _note_mute(self, listing: Listing) -> None:
        caller = self._caller
        self.trouble = f" at {listing.address} (another program holds the port, or the rank is frozen)"
        if caller.directory.has_guide and self.rank == 0 and caller.greeting.since:
            self.refusal = (
                f"something listens on {listing.address}, but has not answered as rank 0 does within "
                f"{caller.timeout:g} s: another program holds the port, or rank 0 is frozen; check the address, or "
                "give all hosts another port"
            )

    def _doubt(self, greeting: Greeting, theirs: dist.Store) -> str | None:
        """Return why the caller must send nothing to this process, if there is a reason."""
        ours = self._caller.greeting
        if greeting.token in self._caller.news.records and greeting.rank == self.rank:
            return None
        if not (greeting.is_open and ours.is_open):
            return "it is busy with another job"
        objection = objection_to(ours, greeting)
        if not objection and greeting.rank != self.rank:
            reason = f"it has found rank {greeting.rank} at the address of rank {self.rank}"
            objection = Objection(reason, "give all hosts the same file of hosts")
        if objection:
            if ours.since > greeting.since:
                self._turn_away(objection, theirs)
            return f"this rank cannot join it, since {objection.reason}"
        if host := greeting.holders.get(str(ours.rank)):
            reason = f"the job has a live rank {ours.rank} already, on {host}"
            self._rival_since = min(self._rival_since, time.monotonic())
            if ours.since and time.monotonic() > self._rival_since + _RIVAL_SECONDS:
                self._turn_away(Objection(reason, "give each host its own --rank"), theirs)
            return reason
        self._rival_since = math.inf
        return None

    def _turn_away(self, objection: Objection, theirs: dist.Store) -> None:
        """The ranks that are waiting are told too, since the mistake may be theirs."""
        refusal = f"{turned_away(self._caller.news)}: {objection.reason}"
        self._send(theirs, Kind.MEMBERSHIP, [None, [], {REFUSAL: Notice([time.time()], refusal)}])
        theirs.num_keys()  # The answer shows that the notice has arrived.
        self.refusal = f"{refusal}; {objection.fix}"

    def _talk(self, theirs: dist.Store, token: str, probe: socket.socket) -> None:
        """Send until the neighbour ends or falls silent, or another process takes its place."""
        told: Versions = {}
        began = time.monotonic()
        next_beat = began
        heard_before = self.token
        while self.token in (token, heard_before):
            if store.has_closed(probe):
                self.liveness.note_closed()
                self._hung_up.wait(_REDIAL_SECONDS)  # A process that is dying may still accept a call.
                return
            is_last = self._hung_up.is_set()
            now = time.monotonic()
            is_beat_due = now >= next_beat
            if is_beat_due:
                next_beat = now + _BEAT_SECONDS
            self._tell(theirs, token, told, is_beat_due)
            is_unheard = self.token != token or self.liveness.silence >= SILENCE_SECONDS
            if is_last or (is_unheard and now > began + SILENCE_SECONDS):
                return
            self._sleep(next_beat - now)

    def _tell(self, theirs: dist.Store, token: str, told: Versions, is_beat_due: bool) -> None:
        news = self._caller.news
        record = news.records.get(token)
        if record and record.has_ended and not news.own.has_ended:
            return  # It only waits to hear that this process has ended too.
        records, notices = news.new_to(token, told)
        if records or notices:
            self._send(theirs, Kind.MEMBERSHIP, [news.token, records, notices])
        elif is_beat_due and not news.own.has_ended:
            self._send(theirs, Kind.HEARTBEAT, [news.token, [], {}])

    def _send(self, theirs: dist.Store, kind: Kind, message: list[object]) -> None:
        self._caller.ledger.note(kind, f"rank {self.rank}", store.send(theirs, message))


def turned_away(news: News) -> str:
    return f"rank {news.own.rank} on {news.own.host} was turned away"
