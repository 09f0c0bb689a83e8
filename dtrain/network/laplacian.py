"""The map `x -> sum_j weights_ij (x_i - x_j)` over a network."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from dtrain.algebra.blocks import multiply


@dataclass(frozen=True)
class Laplacian:
    """A weighted graph Laplacian, applied to the rows of the local agents. Each call is one exchange."""

    matrix: Tensor
    """It has a row for each local agent, and a column for each agent of the halo."""
    halo: Callable[..., Tensor]
    """It fetches the rows of the halo, which is the local agents and their neighbours in sorted order."""
    weights: Tensor | None = None
    """The weight of each edge, on the host. A pickle of release 0.3 or earlier lacks them."""

    def __call__(self, x: Tensor) -> Tensor:
        return self.of_halo(self.halo(x))

    def of_halo(self, rows: Tensor) -> Tensor:
        """Apply the map to the rows of a halo that has already been fetched."""
        if rows.ndim == 2 and self.matrix.layout == torch.strided:
            return self.matrix @ rows
        return multiply(self.matrix, rows)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # The copy shares the matrix, which never changes. torch cannot deep-copy a sparse one.
        return replace(self, halo=deepcopy(self.halo, memo))
