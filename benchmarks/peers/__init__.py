"""Other libraries, each in an environment and a process of its own."""

import json
import os
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

Runner = Callable[[int], tuple[float, np.ndarray]]
"""From a number of NIDS rounds, started at 0, to their seconds and the agents' iterates."""

_ROOT = Path(__file__).parents[2]


@contextmanager
def peer(name: str, problem: Path, threads: int) -> Iterator[Runner]:
    """`make bench` makes the environments."""
    script = Path(__file__).with_name(f"run_{name.replace('-', '_')}.py")
    command = [_ROOT / f".venv-{name}/bin/python", script, problem]
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment) as worker:

        def run(rounds: int) -> tuple[float, np.ndarray]:
            print(rounds, file=worker.stdin, flush=True)
            seconds, iterates = json.loads(worker.stdout.readline())
            return seconds, np.array(iterates)

        yield run
