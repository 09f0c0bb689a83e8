"""The offsets in the data, and the change of variables that takes them out.

With an intercept, `a'w + b - y = (a - s)'w + (b + s'w - t) - (y - t)` for any shifts `s` and `t`. So
only the intercept changes, and the penalties do not notice.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dtrain.data.schema import Rows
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
        width = shards[0][0].shape[1]

        def powers(means: np.ndarray) -> np.ndarray:
            """The count, sum and sum of squares of the stored entries, less the means."""
            sums = np.zeros((3, width + 1))
            for features, labels in shards:
                for places, values in (features.indices, features.data), (np.full(len(labels), width), labels):
                    apart = values - means[places]
                    for total, weights in zip(sums, (None, apart, apart**2), strict=True):
                        total += np.bincount(places, weights, width + 1)
            return transport.reduce(torch.from_numpy(sums)).numpy()

        # A second pass, around the first one's means, is accurate however large they are.
        counts, sums, _ = powers(np.zeros(width + 1))
        rows = counts[-1]
        means, zeros = sums / rows, rows - counts
        _, sums, squares = powers(means)
        correction = (sums - zeros * means) / rows
        variances = (squares + zeros * means**2) / rows - correction**2
        return cls(means + correction, np.sqrt(variances.clip(0)), counts / rows)

    def offsets(self) -> np.ndarray:
        """The means that are worth taking out. A sparse column's is below its deviation, so it stays sparse."""
        return np.where((self.densities > 0.5) & (abs(self.means) > _HARMLESS * self.deviations), self.means, 0)


@dataclass(frozen=True)
class Centring:
    columns: np.ndarray
    target: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.target or self.columns.any())

    def rows(self, rows: Rows) -> Rows:
        features, labels = rows
        if self.columns.any():
            features = features - sparse.csr_array(np.ones((features.shape[0], 1))) @ sparse.csr_array(
                self.columns[None]
            )
        return features, labels - self.target if self.target else labels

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
