"""TensorBoard's event file."""

import json
import math
import os
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.text.metadata import create_summary_metadata
from tensorboard.summary.writer.record_writer import RecordWriter
from tensorboard.util.tensor_util import make_tensor_proto

from dtrain.answers.metrics import PREFIXES
from dtrain.files import writing

_EVENT_FILES = "events.out.tfevents.*"
_READ_WITHIN = 600  # seconds after which any TensorBoard has moved on to a newer file
_ERRORS = ("relative_error", "objective_gap", "residual", "consensus_error")
_CONVERGENCE = ("objective", *_ERRORS, "active_agents")
_FIRST = "base-10 logarithm of the errors"  # it sorts before the other sections


class Board:
    """It writes in the caller's thread, one event per row: far cheaper than a `SummaryWriter`'s queue."""

    def __init__(self, folder: Path, settings: Mapping[str, Any]) -> None:
        self._path = folder / f"events.out.tfevents.{time.time_ns()}.dtrain"
        # Indented lines are code in Markdown, where a user's text stays text.
        text = "\n".join(f"    {key} = {json.dumps(value, ensure_ascii=False)}" for key, value in settings.items())
        tensor = make_tensor_proto(text.encode(errors="backslashreplace"))
        self._write(file_version="brain.Event:2")
        # An open TensorBoard then forgets what earlier files said. It passes over its first such mark.
        for _ in range(2):
            self._write(step=0, session_log=SessionLog(status=SessionLog.START))
        page = Summary.Value(tag="settings", tensor=tensor, metadata=create_summary_metadata("", ""))
        self._write(summary=Summary(value=[page]))

    def add(self, row: Mapping[str, float]) -> None:
        is_tested = row.get("tested_round", row["round"]) == row["round"]
        left_out = ("round", "tested_round") if is_tested else ("round", "tested_round", *PREFIXES)
        measured = {name: value for name, value in row.items() if not name.startswith(left_out)}
        values = [Summary.Value(tag=_tag(name), simple_value=value) for name, value in measured.items()]
        # TensorBoard opens on linear axes, where an error soon lies on 0.
        errors = {name: row[name] for name in _ERRORS if 0 < row.get(name, 0) < math.inf}
        values += [
            Summary.Value(tag=f"{_FIRST}/{name}", simple_value=math.log10(error)) for name, error in errors.items()
        ]
        self._write(step=int(row["round"]), summary=Summary(value=values))

    def _write(self, **fields: Any) -> None:
        with writing(self._path), self._path.open("ab") as file:
            RecordWriter(file).write(Event(wall_time=time.time(), **fields).SerializeToString())


def retire_events(folder: Path) -> None:
    """Empty the event files. An open TensorBoard stops for good if the one that it reads is deleted."""
    for path in folder.glob(_EVENT_FILES):
        with suppress(FileNotFoundError):  # another rank may share the folder
            if path.stat().st_size:
                os.truncate(path, 0)
            elif path.stat().st_mtime < time.time() - _READ_WITHIN:
                path.unlink()


def _tag(name: str) -> str:
    """TensorBoard shows a section per prefix, in alphabetical order, and opens the first two."""
    if site := re.fullmatch(r"site_(\d+)_(.*)", name):
        return f"sites/{site[2]}/{site[1]}"
    of_model = name == "sparsity" or name.startswith("test_")
    return f"{'convergence' if name in _CONVERGENCE else 'model' if of_model else 'work'}/{name}"
