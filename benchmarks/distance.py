"""Four distant hosts

a9a with an intercept, one agent on each host, on a ring, with `--tol 1e-6`. The hosts are network namespaces on one
machine, in the manual's WireGuard tunnel, behind firewalls that let in only their neighbours. `wirefilter` adds 40 ms
to a round trip. The seconds are those of the training loop, with that delay and without it. Their difference is
divided by the modelled seconds, which are those of `--latency 20`. D-iPGM and Prox-LEAD are timed once for 500
rounds, and all other times are medians of 3 turns. The last host starts when the others are waiting for it. The
connections are those that are open during the rounds of `--processes`. The model leaves out the time that a message
takes to leave, which for Newton's Hessians depends on TCP's congestion control.
"""

import json
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.process import BaseProcess
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import networkx as nx
import psutil

from benchmarks.hosts import Hosts, connected, what_is_missing
from benchmarks.measuring import Row, one_thread
from dtrain.cli import main
from dtrain.data.formats import catalogue
from dtrain.problems.fit import Fit

_ROUND_TRIP_MS = 40
_TURNS = 3
_PATIENCE_SECONDS = 300
_SOLVERS = {  # the flags, and the number of turns
    "`newton`, the default": ("", _TURNS),
    "`curvature-admm`": ("--solver curvature-admm", _TURNS),
    "D-iPGM": ("--solver dipgm --max-rounds 500", 1),
    "Prox-LEAD with 4 bits and exchanges in a tenth of the rounds": (
        "--solver prox-lead --compress 4bit --exchange-chance 0.1 --max-rounds 500",
        1,
    ),
}
_PRELOADED = ["benchmarks.distance", "dtrain.cli.jobs", "dtrain.runs.train", "torch._dynamo"]


def measure() -> Iterator[Row]:
    counts = ", ".join(str(_connections(ranks)) for ranks in (4, 8, 16))
    yield Row("the most connections of a rank, among 4, 8 and 16 local ranks on a ring", counts)
    if reason := what_is_missing(tunnelled=True, delayed=True):
        yield Row("all solvers", f"not measured: {reason}")
        return
    with _ring(0) as hosts:
        near = {name: _train(hosts, *solver) for name, solver in _SOLVERS.items()}
    with _ring(_ROUND_TRIP_MS) as hosts:
        # A new tunnel may lose its first handshakes, and repeats each only after 5 s.
        _finish(hosts, [_start(hosts, host, "check --wait 60") for host in hosts.graph])
        trips = re.findall(r"[\d.]+ ms", _said(hosts, 0))
        yield Row("round trips from rank 0, by `dtrain check`", ", ".join(trips))
        for name, solver in _SOLVERS.items():
            yield Row(name, _cost_of_delay(_train(hosts, *solver), near[name]))
        start = median(_start_seconds(hosts, "spawn") for _ in range(_TURNS))
        yield Row("from the last host's start to the first round of `newton`, with Python's imports", f"{start:.1f} s")


def _cost_of_delay(far: dict[str, Any], near: dict[str, Any]) -> str:
    ratio = (far["seconds"] - near["seconds"]) / far["modelled_seconds"]
    return (
        f"{ratio:.2f} times the modelled {far['modelled_seconds']:.2f} s ({far['seconds']:.2f} s against "
        f"{near['seconds']:.2f} s), for {far['rounds']} rounds and {far['exchanges']} exchanges"
    )


@contextmanager
def _ring(round_trip_ms: int) -> Iterator[Hosts]:
    with (
        tempfile.TemporaryDirectory() as folder,
        connected(Path(folder), nx.cycle_graph(4), tunnelled=True, round_trip_ms=round_trip_ms) as hosts,
    ):
        yield hosts


def _train(hosts: Hosts, flags: str, turns: int) -> dict[str, Any]:
    """The run's result, with the median of its seconds."""
    results = []
    for _ in range(turns):
        _finish(hosts, [_start(hosts, host, f"train {flags}") for host in hosts.graph])
        results.append(json.loads((hosts.folder / "0/run/result.json").read_text()))
    return results[0] | {"seconds": median(result["seconds"] for result in results)}


def _start_seconds(hosts: Hosts, start_method: str, last: int = 3) -> float:
    """The seconds from the start of the last host until every host has begun its first round."""
    others = [host for host in hosts.graph if host != last]
    ranks = [_start(hosts, host, "train") for host in others]
    _wait_for(lambda: all("waiting" in _said(hosts, host) for host in others))
    began = time.monotonic()
    _finish(hosts, [*ranks, _start(hosts, last, "train", start_method)])
    return max(float(re.findall(r"first round at (.*)", _said(hosts, host))[0]) for host in hosts.graph) - began


def _start(hosts: Hosts, host: int, command: str, start_method: str = "forkserver") -> BaseProcess:
    flags = f"--data {catalogue.find('a9a')} --agents 4 --topology ring --l1 1e-3 --l2 1e-4 --tol 1e-6"
    flags += f" --latency {_ROUND_TRIP_MS / 2} --out run --overwrite --hosts {hosts.listing} --rank {host}"
    (hosts.folder / str(host) / "log").write_text("")
    multiprocessing.set_forkserver_preload(_PRELOADED)
    rank = multiprocessing.get_context(start_method).Process(target=_rank, args=(hosts, host, f"{command} {flags}"))
    rank.start()
    return rank


def _rank(hosts: Hosts, host: int, line: str) -> None:
    """The command line on a host. It also says when it begins its first round, by the clock that all hosts share."""
    hosts.enter(host)
    log = os.open("log", os.O_WRONLY)
    os.dup2(log, 1)
    os.dup2(log, 2)
    step = Fit.step

    def first_step(*arguments: Any) -> Any:
        print(f"first round at {time.monotonic()}", flush=True)
        Fit.step = step
        return step(*arguments)

    with one_thread(), mock.patch.object(Fit, "step", first_step):
        sys.exit(main(line.split()))


def _finish(hosts: Hosts, ranks: list[BaseProcess]) -> None:
    _wait_for(lambda: not any(rank.is_alive() for rank in ranks))
    if any(rank.exitcode for rank in ranks):
        raise RuntimeError(_said(hosts, 0))


def _said(hosts: Hosts, host: int) -> str:
    return (hosts.folder / str(host) / "log").read_text()


def _connections(ranks: int) -> int:
    with tempfile.TemporaryDirectory() as out:
        line = f"train --agents {ranks} --processes {ranks} --topology ring --solver nids --l2 1e-4 --tol 0"
        line += f" --max-rounds 100000000 --checkpoint-every 20 --out {out}"
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with psutil.Popen([sys.executable, "-m", "dtrain", *line.split()], **quiet) as job:
            try:
                _wait_for(lambda: any(Path(out).glob("checkpoints/*.npz")))
                return max(
                    sum(connection.status == psutil.CONN_ESTABLISHED for connection in rank.net_connections())
                    for rank in job.children(recursive=True)
                )
            finally:
                job.terminate()


def _wait_for(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"the ranks have made no progress in {_PATIENCE_SECONDS} s")
        time.sleep(0.05)
