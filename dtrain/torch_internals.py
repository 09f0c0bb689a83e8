"""What relies on parts of torch that are not public. Look here first when a new torch breaks something.

What only `Replicas` needs is in `replicas/torch_internals.py`.
"""

import ctypes
import inspect
import os
import platform
from collections import defaultdict
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.autograd.graph import _engine_run_backward
from torch.optim.optimizer import Optimizer
from torch.utils._pytree import tree_flatten, tree_map_only, tree_unflatten

__all__ = [
    "HookedOptimizer",
    "StepsOnOverflow",
    "WrappingOptimizer",
    "accumulate_gradient",
    "copy_with_group",
    "gloo_group",
    "gradient_scale",
    "has_overflown",
    "shallow_copy",
    "tree_flatten",
    "tree_map_only",
    "tree_unflatten",
    "uncompiled",
    "without_reverse_dns",
]

ModuleT = TypeVar("ModuleT", bound=nn.Module)

# Schedulers and GradScaler set these attributes on an optimizer.
_SET_BY_OTHERS = ("step", "_opt_called", "grad_scale", "found_inf")


class HookedOptimizer(Optimizer):
    """An optimizer that has a `state_dict` of its own, around which torch's hooks still fire."""

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the hooks and what a scheduler or a GradScaler has attached, as torch does for a copy."""
        return {
            name: value
            for name, value in vars(self).items()
            if name not in _SET_BY_OTHERS and not name.startswith("_optimizer_")
        }

    def state_dict(self) -> dict[str, Any]:
        """The state as tensors and numbers only, so that `torch.load` opens it with `weights_only`."""
        for pre_hook in self._optimizer_state_dict_pre_hooks.values():
            pre_hook(self)
        stored = self._stored_state()
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            if replacement := post_hook(self, stored):
                stored = replacement
        return stored

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        stored = dict(state_dict)
        for pre_hook in self._optimizer_load_state_dict_pre_hooks.values():
            if replacement := pre_hook(self, stored):
                stored = replacement
        self._load(stored)
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        # This skips the wrapper of torch's method, which imports torch's compiler. That import takes seconds.
        inspect.unwrap(Optimizer.add_param_group)(self, param_group)

    def _stored_state(self) -> dict[str, Any]:
        raise NotImplementedError

    def _load(self, stored: dict[str, Any]) -> None:
        raise NotImplementedError


class WrappingOptimizer(HookedOptimizer):
    """An optimizer that shares the parameter groups and the state of the one that it wraps."""

    def __init__(self, optimizer: Optimizer) -> None:
        self.optimizer = optimizer
        # This creates the tables of hooks. torch's constructor would do so too, but would also make new groups.
        self.__setstate__({})

    @property
    def param_groups(self) -> list[dict[str, Any]]:  # type: ignore[override]
        """The wrapped optimizer's parameter groups."""
        return self.optimizer.param_groups

    @property
    def state(self) -> dict[Tensor, Any]:  # type: ignore[override]
        """The wrapped optimizer's state."""
        return self.optimizer.state

    @property
    def defaults(self) -> dict[str, Any]:  # type: ignore[override]
        """The wrapped optimizer's default options."""
        return self.optimizer.defaults

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.optimizer.zero_grad(set_to_none)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        self.optimizer.add_param_group(param_group)


def copy_with_group(optimizer: Optimizer, group: dict[str, Any]) -> Optimizer:
    """Make a copy of an optimizer that has only this group, no state and no hooks, and runs on the CPU."""
    copy = object.__new__(type(optimizer))
    switched_off = {option: False for option in ("fused", "capturable", "foreach") if option in group}
    fresh = {"param_groups": [group | switched_off], "state": defaultdict(dict), "defaults": dict(optimizer.defaults)}
    copy.__setstate__(HookedOptimizer.__getstate__(optimizer) | fresh)  # type: ignore[arg-type]
    return copy


class StepsOnOverflow:
    """A mixin for an optimizer whose step a GradScaler never skips.

    The scaler does not unscale its gradients either. The optimizer must ask `has_overflown` and `gradient_scale`.
    """

    _step_supports_amp_scaling = True


def has_overflown(optimizer: Optimizer) -> bool:
    """Whether a GradScaler has found an infinity or a NaN in this process's gradients."""
    return bool(vars(optimizer).get("found_inf", False))


def gradient_scale(optimizer: Optimizer) -> Tensor | None:
    """The factor that a GradScaler has left in the gradients, if any."""
    return vars(optimizer).get("grad_scale")


def accumulate_gradient(parameter: Tensor, gradient: Tensor) -> None:
    """Do what `parameter.backward(gradient)` does, hooks included. That method's checks would import SymPy."""
    with torch.autograd.set_multithreading_enabled(False):  # Waking a GPU's thread takes longer than the work.
        _engine_run_backward((parameter,), (gradient,), False, False, (), allow_unreachable=True, accumulate_grad=True)


def shallow_copy(module: ModuleT) -> ModuleT:
    """Copy a module, sharing its tensors and submodules. Replacing one in the copy does not affect the original."""
    copy = object.__new__(type(module))
    for name, value in vars(module).items():
        vars(copy)[name] = value.copy() if isinstance(value, dict) else value
    return copy


def gloo_group(store: dist.Store, rank: int, size: int, device: Any, timeout: timedelta) -> Any:
    """Make a gloo group on a chosen device, for `send` and `recv` only. torch.distributed does not know of it."""
    options = dist.ProcessGroupGloo._Options()  # type: ignore[attr-defined]
    options._devices = [device]
    options._timeout = timeout
    options._threads = 0  # Only collectives need threads of their own.
    return dist.ProcessGroupGloo(store, rank, size, options)


def without_reverse_dns(make_store: Callable[[], dist.TCPStore]) -> dist.TCPStore:
    """Make a store, and keep torch from looking up the name of every address that a store connects to or accepts.

    torch wants these names only for its log. But a lookup tells the DNS server who takes part, and one that is lost
    stalls the store for five seconds. torch has no switch for them: it prints a warning and stops for good once one has
    failed. So this lets the first fail, by giving glibc's resolver no attempts. That lasts as long as the calling
    thread, which should end afterwards. If `/etc/hosts` or a local service answers that lookup, later ones stay on.
    """
    if platform.libc_ver()[0] != "glibc":
        return make_store()
    libc = ctypes.CDLL(None)
    libc.__res_init()
    libc.__res_state.restype = ctypes.POINTER(ctypes.c_int)
    libc.__res_state()[1] = 0  # This is the field `retry` in <resolv.h>.
    with Path(os.devnull).open("w") as nowhere, os.fdopen(os.dup(2), "w") as screen:
        os.dup2(nowhere.fileno(), 2)
        try:
            return make_store()
        finally:
            os.dup2(screen.fileno(), 2)


def uncompiled(module: nn.Module) -> nn.Module:
    """Return the module that `torch.compile` has wrapped, or `module` itself if it is no such wrapper."""
    return getattr(module, "_orig_mod", module)
