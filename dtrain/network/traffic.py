"""What a process's agents have sent, and how long that would take on a network."""

import numpy as np
import torch
from torch import Tensor

from dtrain.state import Stateful


class Traffic(Stateful):
    saved = ("exchanges", "_on_each", "_by_edge")
    last_tree_bytes = 0
    """What the last sum has put on each link of the tree."""

    def __init__(self, edges: int) -> None:
        self.bytes = 0
        self.exchanges = 0
        """How often the agents have waited for their neighbours. All ranks count alike."""
        self._on_each, self._by_edge = 0, torch.zeros(edges, dtype=torch.long)

    def count(self, size: int | np.ndarray | Tensor) -> None:
        """One exchange, of so many bytes on every edge or on each."""
        self.exchanges += 1
        if isinstance(size, int):
            self._on_each += size
            self.bytes += size * len(self._by_edge)
        else:
            self._by_edge.numpy()[:] += (sizes := np.asarray(size))
            self.bytes += int(sizes.sum())

    def count_tree(self, up: int, down: int, links: int, depth: int) -> None:
        """So many bytes up a tree and so many down again, over `links` links of this process."""
        self.exchanges += 2 * depth
        self._on_each += max(up, down)
        self.bytes += (up + down) * links
        self.last_tree_bytes = up + down

    def go_on_from(self, total: int, exchanges: int, busiest: int) -> None:
        self.bytes, self.exchanges, self._on_each = total, exchanges, busiest
        self._by_edge = torch.zeros_like(self._by_edge)

    @property
    def busiest(self) -> int:
        """The most bytes that one edge has carried."""
        return self._on_each + int(self._by_edge.max()) if len(self._by_edge) else 0


def modelled_seconds(exchanges: float, busiest: float, latency: float, bandwidth: float) -> float:
    """With a latency in milliseconds one way, and a bandwidth in megabits per second for each link and direction."""
    return exchanges * latency / 1e3 + 8 * busiest / (bandwidth * 1e6)
