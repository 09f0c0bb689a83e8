"""Local gloo ranks for `--processes`. The parent only watches, and never imports torch."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

_GRACE_SECONDS = 6.0  # for the other ranks to name a lost one and end by themselves


def launch(arguments: Sequence[str], processes: int) -> int:
    """Run the command line as `processes` ranks on the loopback interface; return its exit status."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [*range(os.cpu_count() or 1)]
    share = len(cores) // processes
    loopback = next((name for _, name in socket.if_nameindex() if name in ("lo", "lo0")), "lo")
    ranks: list[subprocess.Popen[bytes]] = []

    def forward(number: int, _: object) -> None:
        for rank in ranks:
            rank.send_signal(number)

    with tempfile.TemporaryDirectory(prefix="dtrain-") as folder:
        shared = {
            "OMP_NUM_THREADS": str(max(share, 1)),
            **os.environ,
            "WORLD_SIZE": str(processes),
            "GLOO_SOCKET_IFNAME": loopback,
            "DTRAIN_STORE": str(Path(folder) / "store"),
        }
        before = {number: signal.signal(number, forward) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            for index in range(processes):
                environment = shared | {"RANK": str(index), "LOCAL_RANK": str(index)}
                command = [sys.executable, "-P", "-m", "dtrain", *arguments]
                ranks.append(subprocess.Popen(command, env=environment, stdin=subprocess.PIPE))
                _confine(ranks[-1].pid, cores[index * share : (index + 1) * share], shared["OMP_NUM_THREADS"])
            return _watch(ranks)
        finally:
            for rank in ranks:
                rank.kill()
                rank.communicate()
            for number, handler in before.items():
                signal.signal(number, handler)


def end_with_parent() -> None:
    """In a launched rank: stop as on SIGTERM when the parent's pipe closes, however the parent died."""

    def wait() -> None:
        os.read(0, 1)
        os.kill(os.getpid(), signal.SIGTERM)

    if "DTRAIN_STORE" in os.environ:
        threading.Thread(target=wait, daemon=True).start()


def _confine(pid: int, cores: list[int], threads: str) -> None:
    """Keep a rank on cores of its own. Else a message often wakes it on the sender's core, where both then wait."""
    with suppress(AttributeError, OSError, ValueError):  # not Linux, not allowed, or no plain number of threads
        if 0 < int(threads) <= len(cores):
            os.sched_setaffinity(pid, cores)


def _watch(ranks: list[subprocess.Popen[bytes]]) -> int:
    deadline = None
    while None in (codes := [rank.poll() for rank in ranks]):
        if any(codes):
            # Ranks that end by themselves have all found the same lost peer; that one will not end.
            grace = 1.0 if codes.count(None) == 1 and 1 in codes else _GRACE_SECONDS
            deadline = min(deadline or float("inf"), time.monotonic() + grace)
            if time.monotonic() >= deadline:
                break
        time.sleep(0.02)
    if statuses := [code for code in codes if code and code > 0]:
        return max(statuses)
    for index, code in enumerate(codes):
        if code:
            print(
                f"error: rank {index} was ended by {signal.Signals(-code).name}; run the command again with --resume",
                file=sys.stderr,
            )
            return 1
    return 0
