"""The progress bar and tables."""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from dtrain.cli.messages import is_speaker, printable, say
from dtrain.runs.loop import Observer
from dtrain.runs.stopping import progress
from dtrain.settings.config import Config

_LOG_SECONDS = 10.0  # between lines of progress where there is no terminal for a bar


class ProgressBar(Observer):
    def __init__(self, label: str, config: Config) -> None:
        self._label, self._config, self._logged = printable(label), config, time.monotonic()
        words = [TextColumn(text, markup=False) for text in ("{task.description}", "{task.fields[state]}")]
        columns = words[0], BarColumn(24), words[1], TimeElapsedColumn()
        hidden = not (is_speaker() and sys.stderr.isatty())
        self._bar = Progress(
            *columns, console=Console(stderr=True), transient=True, refresh_per_second=4, disable=hidden
        )
        self._task = self._bar.add_task(self._label, total=1, state="")

    @contextmanager
    def shown(self) -> Iterator[None]:
        with self._bar.live if not self._bar.disable else nullcontext():
            yield

    def record(self, row: dict[str, float]) -> None:
        name = next(name for name in ("relative_error", "residual", "objective") if name in row)
        state = f"round {row['round']:,}  {name.replace('_', ' ')} {row[name]:.2e}"
        self._bar.update(self._task, completed=progress(row, self._config), state=state)
        if self._bar.disable and is_speaker() and time.monotonic() > self._logged + _LOG_SECONDS:
            self._logged = time.monotonic()
            say(f"{self._label}: {state}")


def show_table(rows: Sequence[Sequence[str]], title: str = "", text_columns: int = 2) -> None:
    table = Table(
        title=Text(printable(title)) if title else None, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True
    )
    for index, heading in enumerate(rows[0]):
        table.add_column(heading, justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows[1:]:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 250).print(table)
