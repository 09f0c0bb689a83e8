"""Several classes."""

import numpy as np
import torch
from torch import Tensor

from dtrain.losses.base import WithIntercept
from dtrain.losses.linear import LinearLoss


class Softmax(LinearLoss):
    """`logsumexp(z) - z_y`. `weight` has the shape (agents, features, classes), classes in sorted order."""

    bound = 0.5
    classifies = True

    def encode(self, labels: np.ndarray) -> Tensor:
        self._classes = self._all_labels(labels)
        return torch.from_numpy(np.searchsorted(self._classes, labels))

    def outputs(self) -> tuple[int, ...]:
        return (len(self._classes),)

    @staticmethod
    def pointwise(z: Tensor, y: Tensor) -> Tensor:
        return torch.nn.functional.cross_entropy(z, y, reduction="none")

    def canonical(self, x: Tensor) -> Tensor:
        if not isinstance(self.weight, WithIntercept):
            return x
        return torch.cat([x[:, :-1], x[:, -1:] - x[:, -1:].mean(2, keepdim=True)], 1)

    def scales(self, mean: float, deviation: float) -> tuple[float, float]:
        return 0.5, 1 / len(self._classes)

    def _setbacks(self, moves: Tensor) -> tuple[Tensor, Tensor]:
        others = moves - moves.gather(1, self.targets.unsqueeze(1))
        return others.clamp(min=0), others

    def _safe_curvature(self, x: Tensor) -> Tensor:
        best = self.data.rows(x).topk(2).values
        return 1 / (best[:, 0] - best[:, 1]).clamp(
            min=2
        )  # as for the logistic loss, with the lead of the likeliest class

    def row_curvature(self, x: Tensor) -> Tensor:
        chances = self.data.rows(x.detach()).softmax(1)
        # The Hessian is diag(p) - pp': Gershgorin's discs bound it, and so does diag(p).
        return torch.minimum(2 * chances * (1 - chances), chances.amax(1, keepdim=True)).amax(1)
