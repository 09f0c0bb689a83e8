"""The progress bar."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from dtrain.cli.messages import is_speaker, say
from dtrain.errors import printable
from dtrain.runs.display import Display
from dtrain.runs.stopping import progress
from dtrain.settings.config import Config

_LOG_SECONDS = 10.0  # between lines of progress where there is no terminal for a bar


class Screen(Display):
    def note(self, message: str) -> None:
        if is_speaker():
            say(message)

    @contextmanager
    def watching(self, label: str, config: Config) -> Iterator[None]:
        self._label, self._config, self._logged = printable(label), config, time.monotonic()
        words = [TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[state]}")]
        columns = words[0], BarColumn(24), words[1], TimeElapsedColumn()
        hidden = not (is_speaker() and sys.stderr.isatty())
        self._bar = Progress(
            *columns, console=Console(stderr=True), transient=True, refresh_per_second=4, disable=hidden
        )
        self._task = self._bar.add_task(self._label, total=1, state="")
        with super().watching(label, config), nullcontext() if hidden else self._bar.live:
            yield

    def record(self, row: dict[str, float]) -> None:
        name = next(name for name in ("relative_error", "residual", "objective") if name in row)
        state = f"round {row['round']:,}  {name.replace('_', ' ')} {row[name]:.2e}"
        if row.get("active_agents", self._config.agents) != self._config.agents:
            state += f"  {row['active_agents']} of {self._config.agents} agents"
        self.advance(progress(row, self._config), state)

    def advance(self, share: float, state: str) -> None:
        self._bar.update(self._task, completed=share, state=state)
        if self._bar.disable and is_speaker() and time.monotonic() > self._logged + _LOG_SECONDS:
            self._logged = time.monotonic()
            say(f"{self._label}: {state}")
