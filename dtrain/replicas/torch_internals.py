"""The parts of torch's modules, vmap and autograd that `Replicas` relies on, and that are not public."""

import copy
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch._functorch.vmap import lazy_load_decompositions, vmap_increment_nesting  # type: ignore[attr-defined]
from torch.autograd import Variable
from torch.jit import ScriptModule
from torch.nn.utils import parametrize

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

_OF_ANY_MODULE = frozenset(vars(nn.Module()))
TORCHS_OWN = _OF_ANY_MODULE | {"_flat_weight_refs"}  # the attributes that torch keeps for itself
_HOOK_TABLES = frozenset(
    name for name, value in vars(nn.Module()).items() if "_hooks" in name and isinstance(value, dict)
)


def tables_of(module: nn.Module) -> list[dict[Any, Any]]:
    """The dictionaries that hold a module's attributes, submodules and hooks. TorchScript gives none."""
    if isinstance(module, ScriptModule):
        return []
    hooks = [table for name, table in attributes_of(module).items() if name in _HOOK_TABLES]
    return [vars(module), module._modules, *hooks]


def call_hooks(module: nn.Module) -> list[dict[int, Any]]:
    """The dictionaries of the hooks that run in a module's forward or backward pass."""
    return [module._forward_pre_hooks, module._forward_hooks, module._backward_pre_hooks, module._backward_hooks]


def has_pre_hooks(module: nn.Module) -> bool:
    return bool(module._forward_pre_hooks)


def gradient_hooks(parameter: Tensor) -> list[Callable[[Tensor], Tensor | None]]:
    return list((parameter._backward_hooks or {}).values())


def has_global_hooks() -> bool:
    return bool(nn.modules.module._has_any_global_hook())


def parameters_of(module: nn.Module) -> dict[str, Any]:
    """The dictionary of a module's own parameters. Any tensor may be put into it."""
    return module._parameters


def buffers_of(module: nn.Module) -> dict[str, Any]:
    return module._buffers


class _CountingTable(dict[str, Any]):
    """A table of buffers that counts the names that it is asked for, as torch does at each assignment."""

    def __init__(self, buffers: dict[str, Any]) -> None:
        super().__init__(buffers)
        self.counts: Counter[object] = Counter()

    def __contains__(self, name: object) -> bool:
        if not torch.compiler.is_compiling():  # The compiler would trace anew for each count.
            self.counts[name] += 1
        return super().__contains__(name)

    def __reduce__(self) -> Any:
        return dict, (), None, None, iter(self.items())


def count_assignments(module: nn.Module) -> None:
    """Begin to count the assignments to a module's attributes. One of an equal value leaves no other sign."""
    if assignments_to(module) is None:
        vars(module)["_buffers"] = _CountingTable(module._buffers)


def assignments_to(module: nn.Module) -> Counter[object] | None:
    return module._buffers.counts if isinstance(module._buffers, _CountingTable) else None


def attributes_of(module: nn.Module) -> dict[str, Any]:
    """A module's attributes, without its parameters and buffers, and without what is made anew in a copy."""
    if isinstance(module, ScriptModule):
        return _scripted_attributes(module)
    omitted = ("_parameters", "_buffers", "_compiled_call_impl", *getattr(type(module), "_made_anew", ()))
    is_wrapper = "_orig_mod" in module._modules
    return {
        name: value
        for name, value in vars(module).items()
        if name not in omitted and (name in _OF_ANY_MODULE or not is_wrapper)
    }


def _scripted_attributes(module: ScriptModule) -> dict[str, Any]:
    attributes = dict(torch._C._jit_debug_module_iterators(module._c)["named_attributes"])  # type: ignore[attr-defined]
    omitted = {*module._parameters.keys(), *module._buffers.keys(), *module._modules.keys()}
    hooks = {name: getattr(module, name) for name in _HOOK_TABLES}
    return {name: value for name, value in attributes.items() if name not in omitted} | hooks


def set_attributes(module: nn.Module, attributes: Mapping[str, Any]) -> None:
    if not isinstance(module, ScriptModule):
        vars(module).update(attributes)
        return
    for name, value in attributes.items():
        setattr(module, name, value)


def empty_like_modules(modules: Mapping[str, nn.Module]) -> dict[str, nn.Module]:
    """Begin a copy of each layer. It needs copies of `attributes_of` its original, and then `finish_module`."""
    copies: dict[str, nn.Module] = {}
    for name, module in modules.items():
        if not isinstance(module, ScriptModule):
            copies[name] = _empty_like(module)
        elif name not in copies:  # TorchScript is copied with all the layers within.
            copies.update(copy.deepcopy(module).named_modules(prefix=name, remove_duplicate=False))
    return copies


def _empty_like(module: nn.Module) -> nn.Module:
    new = object.__new__(type(module))
    copied = attributes_of(module)
    vars(new).update({name: value for name, value in vars(module).items() if name not in copied})
    vars(new).update(_parameters=dict(module._parameters), _buffers=dict(module._buffers))
    vars(new).pop("_compiled_call_impl", None)
    return new


def finish_module(new: nn.Module) -> None:
    """Let a copy of a wrapper, which is that of `torch.compile` or `Replicas`, call the copy of the module within."""
    if "_orig_mod" in new._modules:
        vars(new).pop("_orig_mod", None)
        new.__setstate__(vars(new))
    elif hasattr(type(new), "_made_anew"):
        new.__setstate__(dict(vars(new)))


def swap_state(module: nn.Module, other: nn.Module, undo: ExitStack) -> None:
    """Give a layer the tensors, the mode and the other attributes of its copy, until `undo` is closed."""
    if not isinstance(module, ScriptModule):
        undo.callback(object.__setattr__, module, "__dict__", vars(module))
        object.__setattr__(module, "__dict__", vars(other))
        return
    for name in ("training", *module._parameters.keys(), *module._buffers.keys()):
        undo.callback(setattr, module, name, getattr(module, name))
        setattr(module, name, getattr(other, name))


def vmapped(function: Callable[[list[Tensor]], list[Tensor]], tensors: list[Tensor]) -> list[Tensor]:
    """`torch.vmap` along the first dimension, for flat lists. torch's checks take longer than a small module does."""
    (size,) = {tensor.shape[0] for tensor in tensors}
    lazy_load_decompositions()
    with vmap_increment_nesting(size, "different") as level:
        outputs = function([torch._C._functorch._add_batch_dim(tensor, 0, level) for tensor in tensors])
        return [torch._C._functorch._remove_batch_dim(output, level, size, 0) for output in outputs]


def run_once_by_compiler(function: FunctionT) -> FunctionT:
    """`torch.compiler.assume_constant_result`, without the seconds that it takes to import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def needs_one_graph() -> bool:
    """Whether the compiler is at work, and was given `fullgraph=True`."""
    tracer = getattr(torch._dynamo.symbolic_convert.tls, "current_tx", None)
    return tracer is not None and tracer.one_graph


def example_of(value: Any) -> Any:
    """Something like `value` that the compiler knows without running its graph. It treats a number as a constant."""
    if isinstance(value, Tensor):
        return torch.zeros(value.shape, dtype=value.dtype, device=value.device)
    return torch.fx.experimental.symbolic_shapes.guard_scalar(value) if type(value) in (int, float) else value


def is_batched(tensor: Tensor) -> bool:
    return torch._C._functorch.is_batchedtensor(tensor)


def storage_of(tensor: Tensor) -> int:
    """A number that is the same for tensors that share their memory, also under vmap."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else id(tensor)


def version_of(tensor: Tensor) -> int | None:
    """How often a tensor was changed in place. One that was made in inference mode keeps no count."""
    return None if tensor.is_inference() else tensor._version


def is_autocasting() -> bool:
    return torch._C._is_any_autocast_enabled()


def may_run_again() -> bool:
    """Whether the running code may be in a checkpoint, which is an autograd function or hooks the saved tensors."""
    if not (torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled()):
        return True
    hooks = torch._C._autograd._top_saved_tensors_default_hooks(False)
    return hooks is not None and getattr(hooks[0], "__module__", None) == "torch.utils.checkpoint"


def is_host_full(error: Exception) -> bool:
    return isinstance(error, MemoryError) or "DefaultCPUAllocator" in str(error)


def is_caching_parametrizations() -> bool:
    return bool(parametrize._cache_enabled)


def after_backward(outputs: list[Any], callback: Callable[[], None]) -> None:
    """Call `callback` at the end of each backward pass that goes through a tensor among `outputs`."""
    for output in outputs:
        if isinstance(output, Tensor) and output.grad_fn:
            output.grad_fn.register_prehook(lambda _: Variable._execution_engine.queue_callback(callback))
