"""The map `x -> sum_j weights_ij (x_i - x_j)` over a network."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from dtrain.blocks import multiply


@dataclass(frozen=True)
class Laplacian:
    """Each call is one exchange."""

    matrix: Tensor
    """From the halo, which is the local agents and their neighbours in order, to the local agents."""
    halo: Callable[[Tensor], Tensor]

    def __call__(self, x: Tensor) -> Tensor:
        return self.of_halo(self.halo(x))

    def of_halo(self, rows: Tensor) -> Tensor:
        return (
            self.matrix @ rows
            if rows.ndim == 2 and self.matrix.layout == torch.strided
            else multiply(self.matrix, rows)
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return replace(self, halo=deepcopy(self.halo, memo))  # torch cannot copy a sparse matrix, and it never changes
