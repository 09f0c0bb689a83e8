"""TensorBoard's event file."""

import json
import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.text.metadata import create_summary_metadata
from tensorboard.summary.writer.record_writer import RecordWriter
from tensorboard.util.tensor_util import make_tensor_proto

from dtrain.files import writing

EVENT_FILES = "events.out.tfevents.*"
_CONVERGENCE = ("objective", "relative_error", "residual", "consensus_error", "active_agents")


class Board:
    """It writes in the caller's thread, one event per row: far cheaper than a `SummaryWriter`'s queue."""

    def __init__(self, folder: Path, settings: Mapping[str, Any]) -> None:
        self._path = folder / f"events.out.tfevents.{time.time_ns()}.dtrain"
        # Indented lines are code in Markdown, where a user's text stays text.
        text = "\n".join(f"    {key} = {json.dumps(value, ensure_ascii=False)}" for key, value in settings.items())
        tensor = make_tensor_proto(text.encode(errors="backslashreplace"))
        self._write(file_version="brain.Event:2")
        page = Summary.Value(tag="settings", tensor=tensor, metadata=create_summary_metadata("", ""))
        self._write(summary=Summary(value=[page]))

    def add(self, row: Mapping[str, float]) -> None:
        values = [Summary.Value(tag=_tag(name), simple_value=value) for name, value in row.items() if name != "round"]
        self._write(step=int(row["round"]), summary=Summary(value=values))

    def _write(self, **fields: Any) -> None:
        with writing(self._path), self._path.open("ab") as file:
            RecordWriter(file).write(Event(wall_time=time.time(), **fields).SerializeToString())


def _tag(name: str) -> str:
    """TensorBoard shows a section per prefix, in alphabetical order, and opens the first two."""
    if site := re.fullmatch(r"site_(\d+)_(.*)", name):
        return f"sites/{site[2]}/{site[1]}"
    of_model = name == "sparsity" or name.startswith("test_")
    return f"{'convergence' if name in _CONVERGENCE else 'model' if of_model else 'work'}/{name}"
