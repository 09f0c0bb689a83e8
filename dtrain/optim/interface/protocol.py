"""What torch expects of an optimizer, for one whose state is named tensors."""

import inspect
from typing import Any

from torch.optim.optimizer import Optimizer

from dtrain.errors import InputError
from dtrain.state import Stateful

_OF_OTHERS = ("step", "_opt_called", "grad_scale", "found_inf")  # set on an optimizer by schedulers and GradScaler


class NamedStateOptimizer(Optimizer, Stateful):
    def __getstate__(self) -> dict[str, Any]:
        """As in torch, a copy has no hooks and no scheduler."""
        return {n: value for n, value in vars(self).items() if n not in _OF_OTHERS and not n.startswith("_optimizer_")}

    def state_dict(self) -> dict[str, Any]:
        """Tensors and numbers only, so that `torch.load` opens it with `weights_only`."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        groups = [{k: v for k, v in g.items() if k not in ("params", "penalty")} for g in self.param_groups]
        stored = {"state": {name: tensor.clone() for name, tensor in self.snapshot().items()}, "param_groups": groups}
        stored |= self._outline()
        for after in self._optimizer_state_dict_post_hooks.values():
            stored = after(self, stored) or stored
        return stored

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        stored = dict(state_dict)
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            stored = before(self, stored) or stored
        self._load(stored)
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    # torch wraps the next two in a guard that imports its compiler, which takes seconds.

    def zero_grad(self, set_to_none: bool = True) -> None:
        for parameter in (parameter for group in self.param_groups for parameter in group["params"]):
            gradient = parameter.grad
            parameter.grad = None if set_to_none or gradient is None else gradient.detach().zero_()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        inspect.unwrap(Optimizer.add_param_group)(self, param_group)

    def _outline(self) -> dict[str, Any]:
        """What `_load` needs beside the state and the groups."""
        return {}

    def _load(self, stored: dict[str, Any]) -> None:
        if len(stored["param_groups"]) != len(self.param_groups):
            raise InputError("the saved state has another number of parameter groups: give the optimizer the same")
        self.restore(stored["state"])
        for group, own in zip(self.param_groups, stored["param_groups"], strict=True):
            group.update(own)
