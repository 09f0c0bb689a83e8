"""Tells a neighbour that is down from one that is only out of reach, and may be at work with others."""

import math
import time

from dtrain.transport.news import Contact, News

SILENCE_SECONDS = 2.0
"""A process without a heartbeat for this long is dead, frozen or cut off."""

_ANSWER_SECONDS = 1.0  # This is longer than a round trip. TCP repeats a lost request to connect only after this time.


class Liveness:
    """What the messages from one neighbour, and the calls to it, have shown."""

    def __init__(self, news: News) -> None:
        self.silence = 0.0
        self.is_dead = False
        """Whether its host has shown that the process is gone."""
        self._news = news
        self._mute_since = math.inf  # Since then, its host has accepted calls that the process has not answered.
        self._was_out_of_reach = False

    @property
    def contact(self) -> Contact:
        if self.silence < SILENCE_SECONDS and not self.is_dead:
            return Contact.HEARD
        is_frozen = time.monotonic() > self._mute_since + _ANSWER_SECONDS
        return Contact.DOWN if self.is_dead or is_frozen else Contact.SILENT

    def note_heard(self) -> None:
        self.silence = 0.0
        self.is_dead = False
        self.note_answer()

    def note_answer(self) -> None:
        self._mute_since = math.inf

    def note_closed(self) -> None:
        """Record that its host has closed a connection, as it does when the process ends."""
        self.is_dead = not (self._was_out_of_reach or self._news.own.has_paused)

    def note_in_group(self) -> None:
        """Record that this rank's group works. A message alone does not show that, since it may be an old one."""
        if self.contact == Contact.HEARD:
            self._was_out_of_reach = False

    def note_probe(self, began: float, error: OSError | None = None) -> None:
        """The neighbour can count as down only if its host has been within reach ever since their group last worked.

        While a link was cut or this process stood still, it may have gone on with others. A refusal proves the
        death only of a process that was frozen, since a firewall may send one too.
        """
        now = time.monotonic()
        has_died = isinstance(error, ConnectionRefusedError) and self._mute_since < now
        is_answered = (has_died or not error) and now < began + _ANSWER_SECONDS
        self._was_out_of_reach |= not is_answered or self._news.own.has_paused
        self.is_dead |= has_died and not self._was_out_of_reach
        self._mute_since = math.inf if self._was_out_of_reach else min(self._mute_since, now)
