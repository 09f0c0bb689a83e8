"""The command line

The first rows are the share of the loop's `seconds` that `dtrain train --data a9a`, in a terminal, spends outside
the solver's steps; that also holds the checkpoints. The next is the loop's own `seconds` for 300 rounds of
`--solver nids` on covtype. Figures are medians of 5 turns.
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
from statistics import median
from typing import Any

from benchmarks.measuring import STANDARD, Row, interleaved, seconds, speed_up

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
    results = [run(data="a9a", solver=solver, max_rounds=3000) for _ in range(5)]
    share, rounds = median(1 - each["in_steps"] / each["seconds"] for each in results), results[0]["rounds"]
    name = f"progress bar, TensorBoard and stopping checks, `--solver {solver}`"
    return Row(name, f"{share:.0%} of the loop ({rounds:,} rounds)", "under 15%", share < 0.15)


def run(threads: int | None = None, **settings: Any) -> dict[str, Any]:
    """The result of `dtrain train` in a terminal of its own, and its seconds in steps unless it starts ranks."""
    environment = os.environ | {"TERM": "xterm"} | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
    screen, terminal = pty.openpty()

    def drain() -> None:
        with suppress(OSError), os.fdopen(screen, "rb") as file:
            file.read()

    threading.Thread(target=drain, daemon=True).start()
    with tempfile.TemporaryDirectory() as folder, os.fdopen(terminal, "wb") as output:
        recipe = Path(folder, "recipe.toml")
        recipe.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in (STANDARD | settings).items()))
        clock = Path(folder, "clock")
        program = [sys.executable, "-m", "benchmarks.clocked", clock] if "processes" not in settings else DTRAIN
        command = [*program, "train", recipe, "--out", folder]
        subprocess.run(command, check=True, env=environment, stdout=output, stderr=output)
        in_steps = float(clock.read_text()) if clock.exists() else None
        return json.loads(Path(folder, "result.json").read_text()) | {"in_steps": in_steps}
