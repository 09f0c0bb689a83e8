"""Four distant hosts

a9a with an intercept, one agent on each host, on a ring, with `--tol 1e-6`. The hosts are network namespaces on one
machine, behind firewalls and in the manual's WireGuard tunnel; `wirefilter` adds 40 ms to a round trip. The
measured seconds are those of the training loop, and the modelled ones those of `--latency` at half the measured round
trip. D-iPGM and Prox-LEAD are timed for 500 rounds only.
"""

import json
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import mean

from benchmarks.hosts import tunnelled, what_is_missing
from benchmarks.measuring import Row
from dtrain.data import catalogue

_RARELY = "--max-rounds 500 --check-every 500"
_SOLVERS = {
    "the default solver": "",
    "D-iPGM": "--solver dipgm --max-rounds 500",
    "D-iPGM, measured only at the end": f"--solver dipgm {_RARELY}",
    "Prox-LEAD, 4 bits, chance 0.1, the same": f"--solver prox-lead --compress 4bit --exchange-chance 0.1 {_RARELY}",
}


def measure() -> Iterator[Row]:
    if reason := what_is_missing(delayed=True):
        yield Row("all", f"not measured: {reason}")
        return
    flags = f"--data {catalogue.find('a9a')} --agents 4 --topology ring --l1 1e-3 --l2 1e-4 --tol 1e-6"
    flags += " --out run --overwrite"
    with tempfile.TemporaryDirectory() as folder, tunnelled(Path(folder), 4, 40) as hosts:

        def run(line: str) -> None:
            if any([job.wait(600) for job in [hosts.start(host, line) for host in range(4)]]):  # noqa: C419
                raise RuntimeError(hosts.said(0))

        run(f"check {flags} --timeout 60")
        trips = [float(trip) for trip in re.findall(r"([\d.]+) ms", hosts.said(0))]
        yield Row("round trips from rank 0, by `dtrain check`", ", ".join(f"{trip} ms" for trip in trips))
        for name, own in _SOLVERS.items():
            run(f"train {flags} {own} --latency {mean(trips) / 2}")
            result = json.loads(Path(folder, "0/run/result.json").read_text())
            reached = f"{result['rounds']} rounds and {result['exchanges']} exchanges"
            reached += f" to a residual of {result['residual']:.0e}"
            yield Row(
                name, f"{reached}: {result['seconds']:.1f} s measured, {result['modelled_seconds']:.1f} s modelled"
            )
