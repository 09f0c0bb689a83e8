"""Other libraries, each in an environment and a process of its own."""

import json
import os
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

Runner = Callable[[float], tuple[float, np.ndarray]]
"""From a number of rounds or a tolerance to the seconds and the result, as the peer's script says."""

_ROOT = Path(__file__).parents[2]


@contextmanager
def peer(name: str, problem: Path, threads: int) -> Iterator[Runner]:
    """`make bench` makes the environments."""
    script = Path(__file__).with_name(f"run_{name.replace('-', '_')}.py")
    command = [_ROOT / f".venv-{name}/bin/python", script, problem]
    environment = os.environ | dict.fromkeys(("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"), str(threads))
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment) as worker:

        def run(request: float) -> tuple[float, np.ndarray]:
            print(request, file=worker.stdin, flush=True)
            seconds, result = json.loads(worker.stdout.readline())
            return seconds, np.array(result)

        yield run
