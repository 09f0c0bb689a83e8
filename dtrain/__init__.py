"""Decentralized machine learning in PyTorch.

The public names are those below and those in `__all__` of `dtrain.optim`, `dtrain.losses` and
`dtrain.penalties`. They load on first use, so that `dtrain --help` does not wait for torch.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from dtrain.storage.moved import keep_old_names

if TYPE_CHECKING:
    from dtrain import losses, optim, penalties
    from dtrain.api import compare, load, train
    from dtrain.errors import InputError, PeerLostError
    from dtrain.estimators import DecentralizedClassifier, DecentralizedRegressor
    from dtrain.inner.proximal import prox
    from dtrain.network.network import Network
    from dtrain.optim.coupling import Coupling
    from dtrain.replicas import Replicas, mean_model
    from dtrain.setting import Setting

keep_old_names()

if "torch" in sys.modules:  # Start recording which layer owns each parameter that the user creates from now on.
    import_module("dtrain.layers")

__version__ = "0.4.0"

__all__ = [
    "Coupling",
    "DecentralizedClassifier",
    "DecentralizedRegressor",
    "InputError",
    "Network",
    "PeerLostError",
    "Replicas",
    "Setting",
    "compare",
    "load",
    "losses",
    "mean_model",
    "optim",
    "penalties",
    "prox",
    "train",
]

_MODULE_OF = {
    "Coupling": "optim.coupling",
    "DecentralizedClassifier": "estimators",
    "DecentralizedRegressor": "estimators",
    "InputError": "errors",
    "Network": "network.network",
    "PeerLostError": "errors",
    "Replicas": "replicas",
    "Setting": "setting",
    "compare": "api",
    "load": "api",
    "mean_model": "replicas",
    "prox": "inner.proximal",
    "train": "api",
}


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        return getattr(import_module(f"dtrain.{_MODULE_OF[name]}"), name)
    if name in __all__:
        return import_module(f"dtrain.{name}")
    raise AttributeError(f"module 'dtrain' has no attribute {name!r}")
