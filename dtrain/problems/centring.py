"""The offsets in the data, and the change of variables that takes them out.

With an intercept, `a'w + b - y = (a - s)'w + (b + s'w - t) - (y - t)` for any shifts `s` and `t`. So
only the intercept changes, and the penalties do not notice.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dtrain.data.table import Features, Rows, row_chunks
from dtrain.errors import InputError
from dtrain.losses.dense import shifted
from dtrain.network.transport import Transport

_HARMLESS = 0.5  # a mean within this many standard deviations stays, as does one that an outlier has made


@dataclass(frozen=True)
class Moments:
    """Of each column over all ranks' rows, and last of the target."""

    means: np.ndarray
    deviations: np.ndarray
    densities: np.ndarray

    @classmethod
    def of(cls, shards: Sequence[Rows], transport: Transport) -> Self:
        width = shards[0].features.shape[1]

        def powers(means: np.ndarray) -> np.ndarray:
            sums = np.zeros((4, width + 1))
            for shard in shards:
                sums[:, :-1] += _powers(shard.features, shard.counts(), means[:-1])
                sums[:, -1:] += _powers(shard.labels[:, None], shard.counts(), means[-1:])
            return transport.reduce(torch.from_numpy(sums)).numpy()

        # A second pass, around the first one's means, is accurate however large they are.
        counts, nonzero, sums, _ = powers(np.zeros(width + 1))
        rows = counts[-1]
        if not rows:
            raise InputError("all rows have a weight of zero: give some a positive one")
        means, zeros = sums / rows, rows - counts
        _, _, sums, squares = powers(means)
        correction = (sums - zeros * means) / rows
        variances = (squares + zeros * means**2) / rows - correction**2
        return cls(means + correction, np.sqrt(variances.clip(0)), np.append(nonzero[:-1] / rows, 1))

    def offsets(self) -> np.ndarray:
        """The means that are worth taking out. A sparse column's is below its deviation, so it stays sparse."""
        return np.where((self.densities > 0.5) & (abs(self.means) > _HARMLESS * self.deviations), self.means, 0)


def _powers(features: Features, weights: np.ndarray, means: np.ndarray) -> np.ndarray:
    """By column: the weight of the stored entries and of those not 0, and two sums of powers around the means."""
    if not isinstance(features, np.ndarray):
        each, apart = np.repeat(weights, np.diff(features.indptr)), features.data - means[features.indices]
        counts, *sums = (np.bincount(features.indices, w, len(means)) for w in (each, each * apart, each * apart**2))
        return np.array([counts, counts, *sums])
    totals, start = np.zeros((4, len(means))), 0
    with np.errstate(over="ignore", invalid="ignore"):  # the residual's yardstick refuses such columns
        for chunk in row_chunks(features):
            own, apart = weights[start : (start := start + len(chunk))], chunk - means
            totals += [np.full(len(means), own.sum()), own @ (chunk != 0), own @ apart, own @ np.square(apart)]
    return totals


@dataclass(frozen=True)
class Centring:
    columns: np.ndarray
    target: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.target or self.columns.any())

    def rows(self, rows: Rows) -> Rows:
        return self.labels(rows)._replace(features=shifted(rows.features, self.columns))

    def labels(self, rows: Rows) -> Rows:
        """The rows with only their labels centred."""
        return rows._replace(labels=rows.labels - self.target) if self.target else rows

    def to_file(self, x: Tensor, columns: Tensor | slice = slice(None)) -> Tensor:
        """Each agent's weights in some columns, which end in the intercept, in the units of the user's file."""
        return self._moved(x, columns, 1)

    def from_file(self, x: Tensor) -> Tensor:
        return self._moved(x, slice(None), -1)

    def _moved(self, x: Tensor, columns: Tensor | slice, sign: int) -> Tensor:
        if not self:
            return x.double()
        x, shifts = x.to(torch.float64, copy=True), torch.from_numpy(np.append(self.columns, 0))[columns]
        x[:, -1] += sign * (self.target - x.movedim(1, -1) @ shifts)
        return x
