"""The command line

The first rows time `dtrain train --data a9a` in a terminal against the same number of bare solver steps; the
difference also holds the checkpoints. The next is the loop's own `seconds` for 300 rounds of `--solver nids`
on covtype. Figures are medians of 5 turns.
"""

import json
import os
import pty
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from benchmarks.measuring import STANDARD, Row, configure, interleaved, prepared, seconds, speed_up

DTRAIN = [sys.executable, "-m", "dtrain"]


def measure() -> Iterator[Row]:
    for solver in ("auto", "nids"):
        yield _overhead(solver)

    def covtype(processes: int) -> float:
        return run(data="covtype", solver="nids", max_rounds=300, processes=processes, threads=1)["seconds"]

    times = interleaved({1: lambda: covtype(1), 2: lambda: covtype(2)}, 5)
    yield speed_up("covtype, 2 gloo processes against 1, one thread each", times[2], times[1], 1.6)

    def show_help() -> None:
        subprocess.run([*DTRAIN, "--help"], check=True, capture_output=True)

    taken = interleaved({"help": lambda: seconds(show_help)}, 5)["help"]
    yield Row("`dtrain --help`", f"{taken:.2f} s", "under 0.5 s", taken < 0.5)


def _overhead(solver: str) -> Row:
    settings = {"data": "a9a", "solver": solver, "max_rounds": 3000}
    config, rounds = configure(**settings), run(**settings)["rounds"]
    task = prepared(config)

    def bare() -> float:
        task.start(config)
        return seconds(lambda: [task.step() for _ in range(rounds)])

    times = interleaved({"bare": bare, "whole": lambda: run(**settings)["seconds"]}, 5)
    share = 1 - times["bare"] / times["whole"]
    name = f"progress bar, TensorBoard and stopping checks, `--solver {solver}`"
    return Row(name, f"{share:.0%} of the loop ({rounds:,} rounds)", "under 15%", share < 0.15)


def run(threads: int | None = None, **settings: Any) -> dict[str, Any]:
    """The result of `dtrain train` in a terminal of its own."""
    environment = os.environ | {"TERM": "xterm"} | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    screen, terminal = pty.openpty()

    def drain() -> None:
        with suppress(OSError), os.fdopen(screen, "rb") as file:
            file.read()

    threading.Thread(target=drain, daemon=True).start()
    with tempfile.TemporaryDirectory() as folder, os.fdopen(terminal, "wb") as output:
        recipe = Path(folder, "recipe.toml")
        recipe.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in (STANDARD | settings).items()))
        command = [*DTRAIN, "train", recipe, "--out", folder]
        subprocess.run(command, check=True, env=environment, stdout=output, stderr=output)
        return json.loads(Path(folder, "result.json").read_text())
