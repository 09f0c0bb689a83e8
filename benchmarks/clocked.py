"""`python -m benchmarks.clocked FILE ARGUMENTS`: the command line, writing its seconds in steps and in tests to FILE."""

import json
import sys
import time
from pathlib import Path

from dtrain.cli import main
from dtrain.problems.task import Task

spent = {"step": 0.0, "test": 0.0}


def clock(name: str) -> None:
    method = getattr(Task, name)

    def timed(task: Task) -> object:
        began = time.perf_counter()
        result = method(task)
        spent[name] += time.perf_counter() - began
        return result

    setattr(Task, name, timed)


for name in spent:
    clock(name)
status = main(sys.argv[2:])
Path(sys.argv[1]).write_text(json.dumps(spent))
sys.exit(status)
