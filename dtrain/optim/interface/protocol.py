"""What torch expects of an optimizer, for one whose state is named tensors."""

from typing import Any

from dtrain.errors import InputError
from dtrain.state import Stateful
from dtrain.torch_internals import HookedOptimizer


class NamedStateOptimizer(HookedOptimizer, Stateful):
    def zero_grad(self, set_to_none: bool = True) -> None:
        # torch wraps its own in a guard that imports its compiler, which takes seconds.
        for group in self.param_groups:
            for parameter in group["params"]:
                gradient = parameter.grad
                parameter.grad = None if set_to_none or gradient is None else gradient.detach().zero_()

    def _stored_state(self) -> dict[str, Any]:
        state = {name: tensor.clone() for name, tensor in self.snapshot().items()}
        groups = [{k: v for k, v in g.items() if k not in ("params", "penalty")} for g in self.param_groups]
        return {"state": state, "param_groups": groups}

    def _load(self, stored: dict[str, Any]) -> None:
        if len(stored["param_groups"]) != len(self.param_groups):
            raise InputError("the saved state has another number of parameter groups: give the optimizer the same")
        self.restore(stored["state"])
        for group, own in zip(self.param_groups, stored["param_groups"], strict=True):
            group.update(own)
