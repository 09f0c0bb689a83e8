"""The device of the tests in `device/`: the one that DTRAIN_TEST_DEVICE names, or else a stand-in for a GPU.

The stand-in computes on the CPU. Like CUDA, it refuses NumPy, gloo, and operations that mix its tensors with the CPU's.
Importing this file makes it the accelerator of the whole process, so the other tests run in a process of their own.
"""

import math
import os
import warnings
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace

import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

NAME = "standin"
DEVICE = torch.device(os.environ["DTRAIN_TEST_DEVICE"], 0) if "DTRAIN_TEST_DEVICE" in os.environ else None
IS_REAL = DEVICE is not None

aten = torch.ops.aten
_COPIES = {aten.copy_, aten._to_copy}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# The host must see values to learn the size of these results, or to raise their errors.
_WAITING = {
    *(aten._local_scalar_dense, aten.equal, aten.allclose, aten.nonzero, aten.masked_select, aten.bincount),
    *(aten._unique2, aten.unique_consecutive, aten.repeat_interleave, aten._linalg_check_errors, aten._linalg_eigh),
}
_WAIT = "called a synchronizing CUDA operation"
_state = SimpleNamespace(is_counting=False, most_bytes=math.inf)


@contextmanager
def waits():
    """Yield a list that afterwards has the place of each operation at which the host has waited for the device."""
    places = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        _count_waits(True)
        try:
            yield places
        finally:
            _count_waits(False)
    places += [f"{each.filename}:{each.lineno}" for each in caught if _WAIT in str(each.message)]


@contextmanager
def little_memory():
    """Within the block, the device has no room for a large tensor."""
    _state.most_bytes = 10**5
    if IS_REAL:
        torch.cuda.empty_cache()
        room = torch.cuda.memory_reserved() + 4 * 2**20
        torch.cuda.set_per_process_memory_fraction(room / torch.cuda.mem_get_info()[1])
    try:
        yield
    finally:
        _state.most_bytes = math.inf
        if IS_REAL:
            torch.cuda.set_per_process_memory_fraction(1.0)


def _count_waits(is_on):
    _state.is_counting = is_on
    if IS_REAL:
        torch.cuda.set_sync_debug_mode("warn" if is_on else "default")


class OnStandIn(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    parameter_class = None

    def __new__(cls, on_cpu, device):
        if on_cpu.numel() * on_cpu.itemsize > _state.most_bytes:
            raise torch.OutOfMemoryError(f"{device} is out of memory")
        strides = (on_cpu.stride(), on_cpu.storage_offset()) if on_cpu.layout == torch.strided else ()
        options = {"dtype": on_cpu.dtype, "device": device, "dispatch_layout": not strides}
        tensor = cls._make_wrapper_subclass(cls, on_cpu.shape, *strides, **options)
        tensor.on_cpu = on_cpu
        return tensor

    def __repr__(self):
        return f"{self.on_cpu!r} on {self.device}"

    def __reduce_ex__(self, _):
        return _unpickled, (self.on_cpu, self.device, self.requires_grad, self.parameter_class)

    def __deepcopy__(self, memo):
        return _unpickled(self.on_cpu.clone(), self.device, self.requires_grad, self.parameter_class)

    # With these two, `Module.to` swaps a parameter's content, and so keeps the object.
    def __tensor_flatten__(self):
        return ["on_cpu"], self.device

    @staticmethod
    def __tensor_unflatten__(parts, device, *_):
        return OnStandIn(parts["on_cpu"], device)

    @property
    def data(self):
        return super().data

    @data.setter
    def data(self, other):
        if isinstance(other, OnStandIn):
            torch.Tensor.data.__set__(self, other)
            self.on_cpu = other.on_cpu
        else:
            gradient, self.grad = self.grad, None
            _swap_tensors(self, torch.nn.Parameter(other, self.requires_grad))
            self.grad = None if gradient is None else gradient.to(other)

    def data_ptr(self):
        return self.on_cpu.data_ptr()

    def new_tensor(self, values, dtype=None):
        return torch.tensor(values, dtype=dtype or self.dtype).to(self.device)  # torch would take the first device.

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        return self.detach().cpu().numpy()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        if op is torch.ops.prim.layout.default:
            return args[0].on_cpu.layout
        return _run(op, *args, **(kwargs or {}))


def _unpickled(on_cpu, device, requires_grad, parameter_class):
    tensor = OnStandIn(on_cpu, device)
    return parameter_class(tensor, requires_grad) if parameter_class else tensor.requires_grad_(requires_grad)


@cache
def _on_stand_in(parameter_class):
    """On a GPU, a parameter keeps its class. Here it gets one that is both that and `OnStandIn`."""
    members = {"parameter_class": parameter_class, "__new__": lambda _, *values: parameter_class(*values)}
    return type(parameter_class.__name__, (OnStandIn, parameter_class), members)


def _new_parameter(cls, data=None, requires_grad=True, new=torch.nn.Parameter.__new__):
    if not isinstance(data, OnStandIn):
        return new(cls, data, requires_grad)
    parameter = data.detach().requires_grad_(requires_grad)
    parameter.__class__ = _on_stand_in(cls)
    return parameter


def _swap_tensors(old, new, swap=torch.utils.swap_tensors):
    """On a GPU, `Module.to` leaves a parameter its class and its attributes."""
    parameter_class = getattr(old, "parameter_class", type(old))
    attributes = {name: value for name, value in vars(old).items() if name != "on_cpu"}
    swap(old, new)
    vars(old).update(attributes)
    if isinstance(new, torch.nn.Parameter):
        old.__class__ = _on_stand_in(parameter_class) if isinstance(old, OnStandIn) else parameter_class


def _run(op, *args, **kwargs):
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    device = _device_of_result(op, tensors, kwargs.get("device"))
    _refuse_what_cuda_does(op, args, kwargs, tensors)
    if _state.is_counting and _has_to_wait(op, args, kwargs, tensors, device):
        warnings.warn(_WAIT, stacklevel=3)
    cpu_args, cpu_kwargs = tree_map_only(OnStandIn, lambda each: each.on_cpu, (args, kwargs))
    if "device" in kwargs:
        cpu_kwargs["device"] = torch.device("cpu")
    result = op(*cpu_args, **cpu_kwargs)
    if device.type != NAME:
        return result
    result = tree_map_only(torch.Tensor, lambda each: OnStandIn(each, device), result)
    if op._schema.is_mutable:
        return return_and_correct_aliasing(op, args, kwargs, result)
    if op.is_view and args[0].layout == torch.strided:
        for view in tree_leaves(result):
            torch._functionalize_unsafe_set(view, args[0])  # The view now has the storage of its base.
    return result


def _device_of_result(op, tensors, asked):
    if asked:
        return DEVICE if asked == torch.device(NAME) else asked
    if op.overloadpacket in _COPIES:
        return tensors[0].device
    return next(each.device for each in tensors if isinstance(each, OnStandIn))


def _refuse_what_cuda_does(op, args, kwargs, tensors):
    if op.namespace == "c10d":
        raise RuntimeError(f"gloo cannot do {op} on a device's tensor")
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{op} expected a generator of the device, but found one of the CPU")
    if op.overloadpacket in _COPIES:
        return
    operands = tensors
    if op.overloadpacket in _INDEXING:  # The indices may be on the CPU.
        operands = [each for each in tensors if isinstance(each, OnStandIn) or all(each is not i for i in args[1])]
    if op.overloadpacket not in (aten.cat, aten.stack):  # A number on the CPU may be read, but not written.
        written = args[0] if op._schema.is_mutable else None
        operands = [each for each in operands if isinstance(each, OnStandIn) or each.ndim or each is written]
    if len({each.device for each in operands}) > 1:
        raise RuntimeError(f"{op} expected all tensors to be on the same device")


def _has_to_wait(op, args, kwargs, tensors, device):
    if op.overloadpacket in _COPIES:
        source = tensors[-1]
        is_non_blocking = kwargs.get("non_blocking") or args[-1] is True
        return source.device != device and source.numel() > 0 and not (source.is_cpu and is_non_blocking)
    if op.overloadpacket in _INDEXING:
        return any(each.is_cpu or each.dtype == torch.bool for each in args[1] if each is not None)
    return op.overloadpacket in _WAITING and kwargs.get("output_size") is None


def _copy_from(source, target, non_blocking=False):
    """`torch.tensor` copies to a device through this, and not through the tensor's class."""
    return _run(aten.copy_.default, target, source)


class _Module:
    """What `torch.cuda` is for CUDA. It has two devices."""

    is_available = is_initialized = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    device_count = staticmethod(lambda: 2)
    current_device = staticmethod(lambda: 0)
    manual_seed_all = synchronize = staticmethod(lambda *_: None)
    get_rng_state = staticmethod(lambda *_: torch.get_rng_state())
    set_rng_state = staticmethod(lambda state, *_: torch.set_rng_state(state))
    get_amp_supported_dtype = staticmethod(lambda: [torch.float16, torch.bfloat16])

    @staticmethod
    @contextmanager
    def device(_):
        yield


if not IS_REAL:
    from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

    _setup_privateuseone_for_python_backend(NAME, _Module())
    DEVICE = torch.device(NAME, 0)
    torch.nn.Parameter.__new__ = _new_parameter
    torch.utils.swap_tensors = _swap_tensors
    torch._has_compatible_shallow_copy_type = lambda *_: True
    torch.serialization.add_safe_globals([_unpickled, torch.nn.Parameter])
    torch.autograd.set_multithreading_enabled(False)  # Autograd has a thread for the first such device only.
    # These operations make a tensor on the device from none that is there, so they never reach its class.
    _KERNELS = torch.library.Library("aten", "IMPL")
    for _op in (aten.empty.memory_format, aten.empty_strided.default, aten.tril_indices.default):
        _KERNELS.impl(_op, lambda *args, _op=_op, **kwargs: _run(_op, *args, **kwargs), "PrivateUse1")
    _KERNELS.impl("_copy_from", _copy_from, "PrivateUse1")
