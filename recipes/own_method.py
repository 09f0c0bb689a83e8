"""A plug-in with a solver, a loss and a penalty: `dtrain compare recipes/own-method.toml`."""

import torch

from dtrain import Setting
from dtrain.losses import LinearLoss
from dtrain.optim import CustomSolver
from dtrain.penalties import ClosedForm


class LazyNIDS(CustomSolver):
    """NIDS, which averages by (I + W) / 2, with that half as a setting."""

    name = "lazy-nids"
    saved = ("z", "last")
    settings = {"mixing": Setting(float, "the weight of W in the average", 0.5)}

    def round(self, x):
        descent = x - self.tau * self.gradient()
        if self.rounds == 1:
            self.z = descent
        else:
            v = x + descent - self.last
            self.z = self.z - x + v.lerp(self.mix(v), self.mixing)
        self.last = descent
        return self.prox(self.z)


class SquaredHinge(LinearLoss):
    """`max(0, 1 - y z)^2 / 2` for two classes, which arrive as 0 and 1."""

    name = "squared-hinge"
    bound = 1.0
    classifies = True

    def pointwise(self, z, y):
        return (1 - (2 * y - 1) * z).clamp(min=0).square() / 2


class Norm(ClosedForm):
    """`weight |x|_2`."""

    name = "norm"

    def __init__(self, weight):
        self.weight = weight

    def value(self, x):
        return self.weight * x.flatten(1).norm(dim=1)

    def prox(self, v, step):
        lengths = torch.linalg.vector_norm(v, dim=tuple(range(1, v.ndim)), keepdim=True)
        return v * (1 - step * self.weight / lengths).clamp(min=0).nan_to_num()
