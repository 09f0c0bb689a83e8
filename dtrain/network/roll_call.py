"""Who is there, asked through the job's key-value store and not through gloo."""

import atexit
import socket
import threading
import time
import uuid
from contextlib import suppress

import torch.distributed as dist

from dtrain.errors import listing


def meet(store: dist.Store, rank: int, size: int, seconds: float) -> dist.Store:
    """Wait for all ranks, and return a corner of the store that no earlier attempt has used.

    A restarted job finds the old keys, and its hosts need not agree on the number of restarts. So each
    rank leaves a fresh token, and rank 0 answers every token that it sees with its own.
    """
    token, deadline = uuid.uuid4().hex, time.monotonic() + seconds
    store.set(f"dtrain/hello/{rank}", token)
    absent = set(range(size))
    while absent:
        if time.monotonic() > deadline:
            raise RuntimeError(f"no word from rank {listing(sorted(absent - {rank}))}")
        if rank == 0:
            for peer in absent:
                if store.check([f"dtrain/hello/{peer}"]):
                    store.set(f"dtrain/answer/{store.get(f'dtrain/hello/{peer}').decode()}", token)
        if store.check([f"dtrain/answer/{token}"]):
            corner = dist.PrefixStore(store.get(f"dtrain/answer/{token}").decode(), store)
            corner.set(f"host/{rank}", socket.gethostname())
            absent = {peer for peer in absent if not corner.check([f"host/{peer}"])}
        time.sleep(0.02)
    return corner


class RollCall:
    """Finds the rank that is really gone: the one that a rank waits for may itself only be waiting."""

    seconds = 1.5

    def __init__(self, store: dist.Store, rank: int, size: int) -> None:
        self._store, self._rank, self._size = store, rank, size
        self._missing: str | None = None
        self._alarm, self._closed = threading.Event(), threading.Event()
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()
        atexit.register(self._close)

    def missing(self) -> str | None:
        """The ranks that do not answer; None where all do, or where the store is gone too."""
        self._alarm.set()
        self._listener.join(2 * self.seconds)
        return self._missing

    def _listen(self) -> None:
        with suppress(RuntimeError):
            while not (self._alarm.wait(self.seconds / 6) or self._store.check(["alarm"])):
                pass
            if self._closed.is_set():
                return
            self._store.set("alarm", "")
            self._store.set(f"here/{self._rank}", "")
            if not self._closed.wait(self.seconds):
                silent = [peer for peer in range(self._size) if not self._store.check([f"here/{peer}"])]
                self._missing = listing(f"rank {p} on {self._store.get(f'host/{p}').decode()}" for p in silent)

    def _close(self) -> None:
        self._closed.set()
        self._alarm.set()
        self._listener.join(self.seconds)
