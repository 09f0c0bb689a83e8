"""Local gloo ranks for `--processes`. The caller only waits for their fork server, and need not import torch."""

import os
import pickle
import signal
import socket
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.process import BaseProcess
from pathlib import Path
from pkgutil import resolve_name
from typing import IO

import psutil

from dtrain.errors import InputError, PeerLostError
from dtrain.limits import check_memory
from dtrain.runs import forks
from dtrain.settings.config import Config, given_settings

# The modules that every rank needs. A rank imports any others by itself.
_SHARED_IMPORTS = (
    "dtrain.cli.jobs",
    "dtrain.cli.screen",
    "dtrain.cli.answers",
    "dtrain.comparison.job",
    "dtrain.runs.survival",
)
_RANK_VARIABLES = ("RANK", "LOCAL_RANK")
_NO_RANK = "forkserver"  # The server has this in place of a rank, which leaves room for `forks.set_visibly`.
_GRACE_SECONDS = 6.0  # Once a rank has failed, the others have this long to report it and exit by themselves.
_LAST_RANK_GRACE_SECONDS = 1.0  # The grace period is this short if the only rank left is probably the one that hangs.
_POLL_SECONDS = 0.02


def launch_quietly(command: str, config: Config) -> None:
    """Run a command as local ranks, whose warnings and errors become this process's."""
    with tempfile.TemporaryDirectory(prefix="dtrain-") as folder, Path(folder, "log").open("a+") as log:
        settings = Path(folder, "settings.pickle")  # Only this user can write to the folder.
        settings.write_bytes(pickle.dumps(given_settings(config)))
        status = launch([command], config, log, str(settings))
        log.seek(0)
        lines = log.read().splitlines()
    for line in lines:
        if line.startswith("warning: "):
            warnings.warn(line.removeprefix("warning: "), stacklevel=4)
    errors = [line.removeprefix("error: ") for line in lines if line.startswith("error: ")]
    if status > 128:  # The ranks were stopped by a signal.
        signal.raise_signal(status - 128)
    if status and (errors or any(line.startswith("Traceback") for line in lines)):
        # Under --private, only the rank that refused gives the reason, so all distinct messages are shown.
        shown = dict.fromkeys(errors) if config.private else errors[:1]
        error_type = InputError if status == InputError.exit_status else PeerLostError
        raise error_type("\n".join(shown or lines))


def launch(arguments: Sequence[str], config: Config, log: IO[str] | None = None, settings: str | None = None) -> int:
    """Run the command line as ranks on the loopback interface; return its exit status.

    `settings` is the path of a pickle with those of a Python call, which may hold objects.
    """
    processes = config.processes
    check_memory(forks.memory_of(processes), f"{processes:,} processes", "lower --processes")
    loopback = next((name for _, name in socket.if_nameindex() if name in ("lo", "lo0")), "lo")
    with tempfile.TemporaryDirectory(prefix="dtrain-") as folder:
        environment = {
            "OMP_NUM_THREADS": str(max(len(usable_cores()) // processes, 1)),
            "TORCH_CPP_LOG_LEVEL": "FATAL",  # The command line sets this too, but only after the server's imports.
            **os.environ,
            **dict.fromkeys(_RANK_VARIABLES, _NO_RANK),
            "WORLD_SIZE": str(processes),
            "GLOO_SOCKET_IFNAME": loopback,
            "DTRAIN_HOSTS": "",
            "DTRAIN_LOCAL_RANKS": "1",
            "DTRAIN_STORE": str(Path(folder) / "store"),
        }
        call = [list(arguments), settings, processes, bool(config.survive)]
        status = _wait_for_server(forks.ForkServer(_serve_ranks, call, environment, stdout=log, stderr=log))
    if -status in (signal.SIGINT, signal.SIGTERM):  # The job was stopped before the ranks had started.
        return 128 - status
    if status < 0:
        _report_killed("the ranks' fork server", -status, log or sys.stderr)
        return 1
    return status


def usable_cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def _wait_for_server(server: forks.ForkServer) -> int:
    """Pass on SIGINT and SIGTERM until the server has exited, and return its exit status."""
    caught = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, lambda number, _: server.send_signal(number)) for number in caught}
    try:
        return server.wait()
    finally:
        server.kill()
        server.close()
        for number, handler in before.items():
            signal.signal(number, handler)


def _serve_ranks(arguments: list[str], settings: str | None, processes: int, survive: bool) -> int:
    """In the fork server, start the ranks and watch them. Return the job's exit status."""
    cores = usable_cores()
    share = len(cores) // processes
    calls = [(arguments, settings, rank, cores[rank * share : (rank + 1) * share]) for rank in range(processes)]
    Config.of({})  # This builds the validator of the settings, once for all ranks.
    ranks = forks.fork(_be_rank, calls, _SHARED_IMPORTS)
    try:
        return _wait_for_survivors(ranks) if survive else _wait_for_all(ranks)
    finally:
        for rank in ranks:
            rank.kill()
            rank.join()


def _be_rank(arguments: list[str], settings: str | None, rank: int, cores: list[int]) -> int:
    for name in _RANK_VARIABLES:
        forks.set_visibly(name, str(rank))
    _pin_to_cores(cores)
    try:
        given = pickle.loads(Path(settings).read_bytes()) if settings else {}
        return int(resolve_name("dtrain.cli:_main")(arguments, given))
    finally:
        from dtrain.transport.joining import leave_job

        leave_job()  # From Python 3.12 on, a forked child loses the exit handlers of the server's imports.


def _pin_to_cores(cores: list[int]) -> None:
    """Keep a rank on its own cores. Otherwise a message often wakes it on the sender's core, where the two compete."""
    # Pinning is skipped if the system is not Linux or does not allow it, or if the number of threads is not an integer.
    with suppress(AttributeError, OSError, ValueError):
        if 0 < int(os.environ["OMP_NUM_THREADS"]) <= len(cores):
            os.sched_setaffinity(0, cores)


def _wait_for_survivors(ranks: list[BaseProcess]) -> int:
    """Wait for the ranks of a run under `--survive`, and return 0 if any of them has succeeded.

    Once some rank has exited, ranks that are frozen are not waited for.
    """

    def is_at_work(rank: BaseProcess) -> bool:
        return rank.exitcode is None and psutil.Process(rank.pid).status() != psutil.STATUS_STOPPED

    while any(map(is_at_work, ranks)) or all(rank.exitcode is None for rank in ranks):
        time.sleep(_POLL_SECONDS)
    statuses = [rank.exitcode for rank in ranks if rank.exitcode is not None and rank.exitcode >= 0]
    return 0 if 0 in statuses else max(statuses, default=1)


def _wait_for_all(ranks: list[BaseProcess]) -> int:
    """Wait until all ranks have exited, or for a grace period after one has failed. Return the job's exit status."""
    deadline = float("inf")
    while True:
        codes = [rank.exitcode for rank in ranks]
        if None not in codes:
            break
        if any(codes):
            # If all ranks but one have exited over a lost peer, the last one is that peer, and it will not exit.
            is_last_rank_lost = codes.count(None) == 1 and PeerLostError.exit_status in codes
            grace = _LAST_RANK_GRACE_SECONDS if is_last_rank_lost else _GRACE_SECONDS
            deadline = min(deadline, time.monotonic() + grace)
            if time.monotonic() >= deadline:
                break
        time.sleep(_POLL_SECONDS)
    if statuses := [code for code in codes if code and code > 0]:
        return max(statuses)
    for index, code in enumerate(codes):
        if code:  # It is negative here, which means that a signal has killed the rank.
            _report_killed(f"rank {index}", -code, sys.stderr)
            return 1
    return 0


def _report_killed(process: str, number: int, log: IO[str]) -> None:
    name = signal.Signals(number).name
    print(f"error: {process} was ended by {name}; run the command again with --resume", file=log, flush=True)
