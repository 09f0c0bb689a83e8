"""`python -m benchmarks.clocked FILE ARGUMENTS`: the command line, writing its seconds in solver steps to FILE."""

import sys
from pathlib import Path

from benchmarks.measuring import seconds
from dtrain.cli import main
from dtrain.problems.task import Task

step, times = Task.step, []
Task.step = lambda task: times.append(seconds(lambda: step(task)))
status = main(sys.argv[2:])
Path(sys.argv[1]).write_text(str(sum(times)))
sys.exit(status)
