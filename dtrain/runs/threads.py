"""Small problems take one thread: more gain nothing, and each wait for a busy core costs a whole time slice."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from threadpoolctl import ThreadpoolController

from dtrain.problems.problem import Problem

_SMALL = 200_000  # stored numbers. Below this, a second thread on an idle core made no round faster
_MATRIX = 100  # beyond so many coefficients, the products of Hessians gain from threads however few the rows


@contextmanager
def suited_threads(problem: Problem) -> Iterator[None]:
    """Unless the user has set their number."""
    numbers = sum(shard.features.size for shard in problem.dataset.shards)
    size = problem.dataset.schema.width * max(len(problem.dataset.schema.classes or ()) - 1, 1)
    is_small = numbers < _SMALL and size < _MATRIX and problem.config.model == "linear"
    before = torch.get_num_threads()
    is_lowered = is_small and before > 1 and "OMP_NUM_THREADS" not in os.environ
    # After each product, the threads of NumPy's BLAS spin on the cores that torch's need.
    with ThreadpoolController().select(prefix="libscipy_openblas").limit(limits=1), ExitStack() as undo:
        if is_lowered:
            torch.set_num_threads(1)
            undo.callback(torch.set_num_threads, before)
        yield
