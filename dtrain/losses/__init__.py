"""Smooth terms: torch modules that give one value per agent of a block."""

from dtrain.losses.base import Loss, Smooth
from dtrain.losses.cox import Cox
from dtrain.losses.huber import Huber
from dtrain.losses.linear import LinearLoss
from dtrain.losses.logistic import Logistic
from dtrain.losses.poisson import Poisson
from dtrain.losses.quadratic import Quadratic
from dtrain.losses.softmax import Softmax
from dtrain.losses.squared import Squared

__all__ = ["Cox", "Huber", "LinearLoss", "Logistic", "Loss", "Poisson", "Quadratic", "Smooth", "Softmax", "Squared"]
