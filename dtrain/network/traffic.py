"""What a process's agents have sent, and how long that would take on a network."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dtrain.storage.state import Stateful


class Traffic(Stateful):
    """Counts the exchanges and the bytes of this process's agents."""

    # An edge has carried `_on_each` bytes, which are common to all edges, plus its own entry of `_by_edge`.
    saved = ("exchanges", "_on_each", "_by_edge")
    last_tree_bytes = 0
    """The bytes that the last sum has sent over each link of the tree, in both directions together."""
    _on_device: Tensor | None = None
    """Further bytes of each edge. A device has counted them, and is waited for only when they are asked for."""

    def __init__(self, edges: int) -> None:
        self._bytes = 0
        self.exchanges = 0
        """How often the agents have waited for their neighbours. All ranks count alike."""
        self._on_each = 0
        self._by_edge = torch.zeros(edges, dtype=torch.long)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "bytes" in state:  # a pickle of release 0.3 or earlier
            self._bytes = vars(self).pop("bytes")

    @property
    def bytes(self) -> int:
        self._fetch()
        return self._bytes

    @bytes.setter
    def bytes(self, total: int) -> None:
        self._fetch()
        self._bytes = total

    def count(self, size: int | np.ndarray | Tensor) -> None:
        """Count one exchange. `size` is in bytes: either one number for all edges, or one for each edge."""
        self.exchanges += 1
        if isinstance(size, int):
            self._on_each += size
            self._bytes += size * len(self._by_edge)
        elif isinstance(size, Tensor) and not size.is_cpu:
            self._on_device = size if self._on_device is None else self._on_device + size
        else:
            self._add(np.asarray(size))

    def count_tree(self, up: int, down: int, links: int, depth: int) -> None:
        """Count a sum over a tree: `up` bytes to the root and `down` bytes back, on each of this process's `links`."""
        self.exchanges += 2 * depth
        self._on_each += max(up, down)
        self._bytes += (up + down) * links
        self.last_tree_bytes = up + down

    def continue_from(self, total: int, exchanges: int, busiest: int) -> None:
        """Continue counting from the totals of an earlier fit."""
        self.bytes = total
        self.exchanges = exchanges
        self._on_each = busiest
        self._by_edge = torch.zeros_like(self._by_edge)

    @property
    def busiest(self) -> int:
        """The most bytes that one edge has carried."""
        if not len(self._by_edge):
            return 0
        self._fetch()
        return self._on_each + int(self._by_edge.max())

    def _leaves(self, prefix: str = "", is_fixed: bool = True) -> Iterator[tuple[str, Stateful, str, bool]]:
        self._fetch()
        return super()._leaves(prefix, is_fixed)

    def _add(self, sizes: np.ndarray) -> None:
        self._by_edge.numpy()[:] += sizes
        self._bytes += int(sizes.sum())

    def _fetch(self) -> None:
        if self._on_device is not None:
            self._add(self._on_device.numpy(force=True))
            self._on_device = None


def modelled_seconds(exchanges: float, busiest: float, latency: float, bandwidth: float) -> float:
    """Return the time that the exchanges, and the bytes of the busiest edge, would take on a network.

    `latency` is one way, in milliseconds. `bandwidth` is that of each link in each direction, in megabits per second.
    """
    return exchanges * latency / 1e3 + 8 * busiest / (bandwidth * 1e6)
