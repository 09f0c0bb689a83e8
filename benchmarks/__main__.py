"""`python -m benchmarks` measures and rewrites the whole page; with the names of sections, only those."""

import platform
import re
import sys
from collections.abc import Iterator
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import psutil

SECTIONS = ("rounds", "wide", "distance", "nids_round", "saga", "commands", "scale")
VERDICTS = {True: "yes", False: "**no**", None: ""}
PAGE = Path(__file__).parents[1] / "docs" / "performance.md"


def introduction() -> str:
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "scipy", "scikit-learn"))
    return f"""# Performance

`make bench` measures everything on this page and writes it; `make bench ONLY="rounds wide"` does so for some sections.
Both sides of a ratio are measured in one run. It needs Linux, Python 3.13 for one peer, and the
[data sets](../datasets/README.md). Unless a section says otherwise, the problem is the logistic loss in float64
with `--l1 1e-3 --l2 1e-4 --no-intercept --agents 20`, and every other setting is at its default. Rounds
repeat from run to run, and memory to within 1%. On shared cores a ratio of times can vary by a factor of two, so a row
may change sides.

Hardware: {processor[0]}, {psutil.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GB, no GPU.
Python {platform.python_version()}, {versions}.
"""


def title(name: str) -> str:
    return import_module(f"benchmarks.{name}").__doc__.partition("\n")[0]


def section(name: str) -> Iterator[str]:
    module = import_module(f"benchmarks.{name}")
    yield f"\n## {module.__doc__}\n| Measure | Measured | Target | Met |\n|---|---|---|---|"
    for row in module.measure():
        yield f"| {row.measure} | {row.measured} | {row.target} | {VERDICTS[row.met]} |"


if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        lines = [print(line, flush=True) or line for line in section(name)]
        stored = {text.partition("\n")[0]: f"\n## {text}" for text in PAGE.read_text().split("\n## ")[1:]}
        stored[title(name)] = "\n".join(lines) + "\n"
        PAGE.write_text(introduction() + "".join(stored.get(title(each), "") for each in SECTIONS))
