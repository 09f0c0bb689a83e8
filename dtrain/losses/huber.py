"""Regression that outliers cannot drag far."""

from typing import Any

import torch
from torch import Tensor

from dtrain.errors import InputError
from dtrain.losses.linear import LinearLoss, Shards


class Huber(LinearLoss):
    """`(z - y)^2 / 2` up to an error of `delta`, and `delta (|z - y| - delta / 2)` beyond it."""

    bound = 1.0

    def __init__(self, shards: Shards, *, delta: float = 1.0, **options: Any) -> None:
        if not delta > 0:
            raise InputError(f"the Huber loss needs a positive delta, not {delta}")
        super().__init__(shards, **options)
        self._delta = delta

    def pointwise(self, z: Tensor, y: Tensor) -> Tensor:
        return torch.nn.functional.huber_loss(z, y, reduction="none", delta=self._delta)
