"""`python -m benchmarks` measures and rewrites the whole page; with the names of sections, only those."""

import platform
import re
import sys
from collections.abc import Iterator
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import psutil
import torch

SECTIONS = (
    "pooled",
    "graphs",
    "wide",
    "path",
    "distance",
    "asynchronous",
    "rounds",
    "centring",
    "faster_gossip",
    "tuning",
    "communication",
    "nids_round",
    "large_models",
    "gossip",
    "gpu",
    "tables",
    "survival",
    "private",
    "start_up",
    "commands",
    "scale",
)
PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
INTRODUCTION = """# Performance

`make bench` measures everything on this page and writes it, in about an hour. `make bench ONLY=pooled` does so for
one section, named as its file in `benchmarks/`. It needs Linux, Python 3.13 for one peer, and the
[data sets](../datasets/README.md).

Unless a section says otherwise, the problem is the logistic loss in float64 with
`--l1 1e-3 --l2 1e-4 --no-intercept --agents 20`, and every other setting is at its default. Both sides of a ratio are
measured in one run, taking turns. Rounds and bytes repeat from run to run; on shared cores, a ratio of times can vary
by a factor of two.
"""


def machine() -> str:
    processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()) or [platform.machine()]
    hardware = f"{processor[0]}, {psutil.cpu_count()} cores, {psutil.virtual_memory().total / 2**30:.0f} GB"
    if torch.cuda.is_available():
        hardware += f", {torch.cuda.get_device_name()}"
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "scipy", "scikit-learn"))
    return f"{hardware}; Python {platform.python_version()}, {versions}"


def title(name: str) -> str:
    return import_module(f"benchmarks.{name}").__doc__.partition("\n")[0]


def section(name: str) -> Iterator[str]:
    module = import_module(f"benchmarks.{name}")
    yield f"\n## {module.__doc__}\n| Case | Measured |\n|---|---|"
    for row in module.measure():
        yield f"| {row.measure} | {row.measured} |"
    yield f"\nMeasured on {machine()}."


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"there is no section {unknown.pop()}: choose from {', '.join(SECTIONS)}")
    for name in sys.argv[1:] or SECTIONS:
        if name == "gpu" and not torch.cuda.is_available():
            print("There is no GPU, so that section stays as it is.")
            continue
        lines = []
        for line in section(name):
            print(line, flush=True)
            lines.append(line)
        stored = {text.partition("\n")[0]: f"\n## {text}" for text in PAGE.read_text().split("\n## ")[1:]}
        stored[title(name)] = "\n".join(lines) + "\n"
        PAGE.write_text(INTRODUCTION + "".join(stored.get(title(each), "") for each in SECTIONS))
