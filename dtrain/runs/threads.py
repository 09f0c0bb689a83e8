"""Small problems take one thread: more gain nothing, and each wait for a busy core costs a whole time slice."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from dtrain.problems.task import Task

_SMALL = 200_000  # stored numbers. Below this, a second thread on an idle core made no round faster
_MATRIX = 100  # beyond so many coefficients, the products of Hessians gain from threads however few the rows


@contextmanager
def suited_threads(task: Task) -> Iterator[None]:
    """Unless the user has set their number."""
    numbers = sum(shard.features.size for shard in task.dataset.shards)
    size = task.dataset.schema.width * max(len(task.dataset.schema.classes or ()) - 1, 1)
    is_small = numbers < _SMALL and size < _MATRIX and task.config.model == "linear"
    before = torch.get_num_threads()
    if not is_small or before == 1 or "OMP_NUM_THREADS" in os.environ:
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
