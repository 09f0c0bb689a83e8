"""Real processes that talk over gloo on loopback. They are forked from a server that has imported torch."""

import faulthandler
import multiprocessing
import os
import pickle
import re
import shlex
import tempfile
import time
from pathlib import Path

from dtrain.cli import main

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.preloaded"])


class Ranks:
    """One process per call, each a `(function, *arguments)`. None outlives the `with` block."""

    def __init__(self, *calls):
        self._folder = Path(tempfile.mkdtemp(dir=".", prefix="ranks-")).resolve()
        shared = {"WORLD_SIZE": str(len(calls)), "GLOO_SOCKET_IFNAME": "lo", "DTRAIN_STORE": f"{self._folder}/store"}
        self.processes = [
            _CONTEXT.Process(target=_rank, args=(self._folder, os.environ | shared | {"RANK": str(rank)}, *call))
            for rank, call in enumerate(calls)
        ]

    def __enter__(self):
        for process in self.processes:
            process.start()
        return self

    def __exit__(self, *_):
        for process in self.processes:
            if process.is_alive():  # The server reaps a child at once, and its ID may then be another test's.
                process.kill()
            process.join()

    def send_signal(self, rank, number):
        process = self.processes[rank]
        assert process.is_alive(), f"rank {rank} has ended with status {process.exitcode}: {self.said(rank)}"
        os.kill(process.pid, number)

    def statuses(self, ranks=None, seconds=120):
        """The exit statuses; None for a rank that has not ended in time."""
        chosen, deadline = [self.processes[r] for r in ranks or range(len(self.processes))], time.monotonic() + seconds
        for process in chosen:
            process.join(max(deadline - time.monotonic(), 0))
        return [process.exitcode for process in chosen]

    def said(self, rank):
        log = self._folder / f"{rank}.log"
        text = log.read_text() if log.exists() else ""
        return re.sub(r"\[Gloo\] Rank .*\n", "", text)  # torch 2.9 announces each group

    def results(self):
        ranks = range(len(self.processes))
        assert not any(status != 0 for status in self.statuses()), [self.said(rank) for rank in ranks]
        return [pickle.loads((self._folder / f"{rank}.pickle").read_bytes()) for rank in ranks]


def on_ranks(count, *call):
    with Ranks(*[call] * count) as ranks:
        return ranks.results()


def command(line, folder="."):
    """A call for `Ranks`: the command line, as the only rank of its host."""
    os.chdir(folder)
    if status := main(shlex.split(line)):
        raise SystemExit(status)


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


def _rank(folder, environment, function, *arguments):
    os.environ.clear()
    os.environ.update(environment)
    log = os.open(folder / f"{environment['RANK']}.log", os.O_WRONLY | os.O_CREAT)
    os.dup2(log, 1)
    os.dup2(log, 2)
    faulthandler.enable(2)  # The store's server may abort without a word.
    (folder / f"{environment['RANK']}.pickle").write_bytes(pickle.dumps(function(*arguments)))
