"""The losses and solvers that a configuration can name. They are imported when they are used."""

from pkgutil import resolve_name
from typing import Any

LOSSES = {"logistic": "Logistic", "squared": "Squared", "softmax": "Softmax", "huber": "Huber", "poisson": "Poisson"}

SOLVERS = {
    "dipgm": "DIPGM",
    "nids": "NIDS",
    "pg-extra": "PGExtra",
    "djp-admm": "DJPADMM",
    "jp-admm": "JPADMM",
    "pg-admm": "PGADMM",
    "curvature-admm": "CurvatureADMM",
    "edge-split": "EdgeSplit",
    "tripd": "TriPD",
    "dc-admm": "DCADMM",
    "dsgd": "DSGD",
    "gradient-tracking": "GradientTracking",
}


def loss_class(name: str) -> Any:
    return resolve_name(f"dtrain.losses:{LOSSES[name]}")


def solver_class(name: str) -> Any:
    return resolve_name(f"dtrain.optim:{SOLVERS[name]}")
