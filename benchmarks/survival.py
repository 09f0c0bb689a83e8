"""Survival times

One gradient of the Cox loss on one thread, for four sites with 20 dense columns. Half of the rows are events, and the
times are whole days up to about ten years.
"""

from collections.abc import Iterator

import numpy as np
import torch

from benchmarks.measuring import Row, seconds
from dtrain.losses import Cox, Logistic

_ROWS = 10_000, 100_000, 1_000_000
_TURNS = 5


def measure() -> Iterator[Row]:
    torch.set_num_threads(1)
    rng = np.random.default_rng(0)
    for rows in _ROWS:
        x = rng.standard_normal((4, rows // 4, 20))
        labels = np.stack([rng.integers(1, 3650, (4, rows // 4)), rng.integers(0, 2, (4, rows // 4))], 2)
        cox = _gradient_seconds(Cox([*zip(x, labels, strict=True)]))
        logistic = _gradient_seconds(Logistic([*zip(x, labels[..., 1], strict=True)]))
        yield Row(
            f"{rows:,} rows", f"{1e9 * cox / rows:.0f} ns per row, {cox / logistic:.1f} times the logistic loss's"
        )


def _gradient_seconds(loss: Cox | Logistic) -> float:
    return min(seconds(loss.backward) for _ in range(_TURNS))
