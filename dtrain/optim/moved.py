"""A pickle names the module of each class in it, so a module that has moved stays importable under its old name."""

import sys
from importlib import import_module

# No new module may take one of the old names.
_MOVED = {
    "dtrain.optim.first_order": "dtrain.optim.families.first_order",
    "dtrain.optim.hessians": "dtrain.optim.curvature.hessians",
    "dtrain.optim.layout": "dtrain.optim.interface.layout",
    "dtrain.optim.link_matrices": "dtrain.optim.curvature.link_matrices",
    "dtrain.optim.newton": "dtrain.optim.curvature.newton_step",
}


def keep_old_names() -> None:
    for old, new in _MOVED.items():
        sys.modules[old] = import_module(new)
