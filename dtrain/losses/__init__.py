"""Smooth terms: torch modules that give one value per agent of a block."""

import sys

from dtrain import replicas
from dtrain.losses.base import Loss, Smooth
from dtrain.losses.huber import Huber
from dtrain.losses.linear import LinearLoss
from dtrain.losses.logistic import Logistic
from dtrain.losses.poisson import Poisson
from dtrain.losses.quadratic import Quadratic
from dtrain.losses.softmax import Softmax
from dtrain.losses.squared import Squared

__all__ = ["Huber", "LinearLoss", "Logistic", "Loss", "Poisson", "Quadratic", "Smooth", "Softmax", "Squared"]

sys.modules[f"{__name__}.replicas"] = replicas  # where stored pickles look for `Replicas`
