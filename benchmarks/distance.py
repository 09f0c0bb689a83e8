"""Four distant hosts

a9a with an intercept, one agent on each host, on a ring, with `--tol 1e-6`. The hosts are network namespaces on one
machine, behind firewalls and in the manual's WireGuard tunnel; `wirefilter` adds 40 ms to a round trip. The first
figure is the training loop and the second the whole command, in which four imports of torch share the cores. D-iPGM
is timed for 500 rounds only.
"""

import json
import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.hosts import tunnelled, what_is_missing
from benchmarks.measuring import Row
from dtrain.data import catalogue


def measure() -> Iterator[Row]:
    if reason := what_is_missing(delayed=True):
        yield Row("all", f"not measured: {reason}")
        return
    flags = f"--data {catalogue.find('a9a')} --agents 4 --topology ring --l1 1e-3 --l2 1e-4 --tol 1e-6"
    flags += " --out run --overwrite"
    with tempfile.TemporaryDirectory() as folder, tunnelled(Path(folder), 4, 40) as hosts:

        def timed(line: str) -> float:
            began = time.perf_counter()
            if any([job.wait(600) for job in [hosts.start(host, line) for host in range(4)]]):  # noqa: C419
                raise RuntimeError(hosts.said(0))
            return time.perf_counter() - began

        timed(f"check {flags} --timeout 60")
        yield Row("round trips from rank 0, by `dtrain check`", ", ".join(re.findall(r"[\d.]+ ms", hosts.said(0))))
        for name, own in ("the default solver", ""), ("D-iPGM", "--solver dipgm --max-rounds 500"):
            whole, result = timed(f"train {flags} {own}"), json.loads(Path(folder, "0/run/result.json").read_text())
            reached = f"{result['rounds']} rounds to a residual of {result['residual']:.0e}"
            yield Row(name, f"{reached}: {result['seconds']:.1f} s, and {whole:.0f} s in all")
