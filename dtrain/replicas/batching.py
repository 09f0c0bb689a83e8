"""Running all agents at once under `torch.vmap`, as long as the module does only what is known to be right there.

vmap does not always fail where it differs from a loop. So each call of torch is looked at before it runs, on the host
alone. At the first one that is not on the list, the attempt is undone, and the caller lets the agents take turns.
"""

import random
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from dtrain.replicas.copies import ModuleCopy, Template
from dtrain.replicas.nesting import flatten, is_constant, tensors_among
from dtrain.replicas.torch_internals import is_autocasting, is_batched, storage_of, vmapped


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Besides these, all functions are batched that torch tags as pointwise. Left out on purpose are, among others,
# `one_hot` (vmap checks no range), `requires_grad`, `data` and `stride` (vmap has other answers), and `register_hook`.
_QUESTIONS = _names("""
    shape ndim dtype device layout size dim numel len is_cuda is_cpu is_nested is_sparse is_floating_point is_complex
""")
_OTHERS = _names("""
    set_grad_enabled T mT as_tensor to type_as float double half bfloat16 long int bool detach contiguous copy fill zero
    view view_as reshape reshape_as flatten unflatten squeeze unsqueeze transpose t permute movedim swapaxes expand
    expand_as broadcast_to broadcast_tensors repeat tile repeat_interleave cat concat concatenate stack hstack vstack
    split chunk unbind narrow select getitem setitem gather index_select flip roll tril triu diag diagonal diag_embed
    pad unfold pixel_shuffle pixel_unshuffle interpolate
    radd rsub rmul truediv rtruediv rdiv floordiv floor_divide mod rpow invert and or multiply divide subtract
    square clip where masked_fill
    sum mean prod var std var_mean std_mean norm linalg_norm linalg_vector_norm amax amin max min argmax argmin any all
    logsumexp cumsum sort argsort topk softmax log_softmax normalize cosine_similarity
    linear matmul rmatmul mm bmm mv dot outer einsum addmm
    conv1d conv2d conv3d conv_transpose1d conv_transpose2d conv_transpose3d
    max_pool1d max_pool2d max_pool3d avg_pool1d avg_pool2d avg_pool3d adaptive_avg_pool1d adaptive_avg_pool2d
    adaptive_avg_pool3d adaptive_max_pool1d adaptive_max_pool2d
    batch_norm layer_norm group_norm instance_norm rms_norm
    relu relu6 leaky_relu prelu elu selu celu gelu silu mish glu softplus softsign hardtanh hardswish hardsigmoid
    log_sigmoid tanhshrink special_expit
    mse_loss l1_loss smooth_l1_loss huber_loss cross_entropy nll_loss binary_cross_entropy_with_logits
""")
_NEW = _names("""
    tensor zeros ones full arange linspace eye zeros_like ones_like full_like new_zeros new_ones new_full
""")
_RANDOM = _names("dropout dropout1d dropout2d dropout3d rand randn rand_like randn_like bernoulli")
_ATTENTION = _names("scaled_dot_product_attention multi_head_attention_forward")


class NotBatchableError(Exception):
    """The module does something that may differ under vmap."""


def as_a_batch(
    template: Template, copy: ModuleCopy, parameters: Mapping[str, Any], buffers: Mapping[str, Any], arguments: Any
) -> Any:
    """Run `copy` on all agents' tensors at once. After an error, the tensors and the generators are as before."""
    if template.has_hooks or template.is_compiled or template.scripted:
        raise NotBatchableError("a hook must see each agent's real tensors, and compiled code cannot be watched")
    leaves, rebuild = flatten(arguments)
    inputs = {id(leaf): leaf for leaf in leaves if isinstance(leaf, Tensor)}  # `query is key` must stay true
    buffers = {name: each if each is None or each.requires_grad else each.detach() for name, each in buffers.items()}
    state = {name: tensor for name, tensor in (*parameters.items(), *buffers.items()) if tensor is not None}
    absent = {name: None for name, each in buffers.items() if each is None}
    saved = [(each, each.clone()) for each in buffers.values() if each is not None]
    watch = _Watch(template, read_only=[*parameters.values(), *inputs.values()])
    flat_outputs: list[Any] = []

    def one_agent(tensors: list[Tensor]) -> list[Tensor]:
        copy.bind(absent | dict(zip(state, tensors, strict=False)))
        own = dict(zip(inputs, tensors[len(state) :], strict=True))
        positional, keywords = rebuild([own.get(id(leaf), leaf) for leaf in leaves])
        # A checkpoint would run its layers again after vmap has ended. It works through hooks on saved tensors.
        with disable_saved_tensors_hooks("checkpoints are not batched"), ExitStack() as swap, watch:
            copy.swap_in(swap)
            outputs = copy.module(*positional, **keywords)
        flat_outputs.extend(flatten(outputs, dataclasses=True))
        return [leaf for leaf in flat_outputs[0] if isinstance(leaf, Tensor)]

    try:
        if any(each.requires_grad for each, _ in saved):
            raise NotBatchableError("a buffer is part of the autograd graph")
        with nullcontext() if copy.is_bound else _without_other_draws():  # That check takes too long for every call.
            stacked = iter(vmapped(one_agent, [*state.values(), *inputs.values()]))
        outputs, rebuild_outputs = flat_outputs
        if watch.has_failed or not all(isinstance(leaf, Tensor) or is_constant(leaf) for leaf in outputs):
            raise NotBatchableError("the module has caught an error, or returns an object that may hide tensors")
        if copy.changed() or not copy.has_kept_its_tensors() or any(each.requires_grad for each, _ in saved):
            raise NotBatchableError("the module keeps a state, which each agent needs for itself")
    except Exception:
        watch.restore_generators()
        for buffer, values in saved:
            buffer.data.copy_(values.detach())
        raise
    return rebuild_outputs([next(stacked) if isinstance(leaf, Tensor) else leaf for leaf in outputs])


@contextmanager
def _without_other_draws() -> Iterator[None]:
    """Refuse, and undo, a draw from Python's or NumPy's generator, which all agents in a batch would share."""
    of_python = random.getstate()
    of_numpy = np.random.get_state()
    try:
        yield
        if random.getstate() != of_python or not all(map(np.array_equal, np.random.get_state(), of_numpy)):
            raise NotBatchableError("a random number that is not torch's")
    except Exception:
        random.setstate(of_python)
        np.random.set_state(of_numpy)
        raise


class _Watch(TorchFunctionMode):
    """Lets a call of torch through only if vmap gives the loop's result, and if the call can be undone."""

    def __init__(self, template: Template, read_only: list[Tensor]) -> None:
        self._template = template
        self._read_only = read_only
        self._generator_states: dict[torch.device, Tensor] = {}
        self._made: dict[int, Tensor] = {}
        self.has_failed = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            rule = _rule(func)
            return func(*args, **(kwargs or {})) if rule.only_asks else self._call(rule, args, kwargs or {})
        except Exception:
            self.has_failed = True
            raise

    def restore_generators(self) -> None:
        for device, state in self._generator_states.items():
            if device.type == "cpu":
                torch.set_rng_state(state)
            else:
                torch.get_device_module(device).set_rng_state(state, device)

    def _call(self, rule: "_Rule", args: Any, kwargs: dict[str, Any]) -> Any:
        if is_autocasting() or kwargs.get("out") is not None or "generator" in kwargs:
            raise NotBatchableError("autocast, a tensor for the result, or a generator")
        tensors = tensors_among(args, kwargs)
        if len(tensors) > 1 and any(_may_widen(each, tensors) for each in tensors if each.ndim == 0):
            raise NotBatchableError("under vmap a scalar has a dimension, and so a say in the result's dtype")
        for tensor in tensors:
            if not is_batched(tensor) and id(tensor) not in self._made and storage_of(tensor) in self._users_storages:
                raise NotBatchableError("a tensor of the user's own module")
        if (rule.is_in_place or kwargs.get("inplace")) and not self._may_write(args[0]):
            raise NotBatchableError("a change in place that could not be undone")
        if rule.is_random and not self._generator_states:
            self._save_generators()
        result = rule.run(*args, **kwargs)
        if rule.makes_a_tensor and not is_batched(result):
            self._made[id(result)] = result
        return result

    def _may_write(self, tensor: Tensor) -> bool:
        """Whether a tensor is a buffer or was made in this call. Any other that all agents share may be anybody's."""
        if is_batched(tensor):
            return storage_of(tensor) not in self._read_only_storages
        return storage_of(tensor) in map(storage_of, self._made.values())

    @cached_property
    def _read_only_storages(self) -> set[int]:
        return set(map(storage_of, self._read_only))

    @cached_property
    def _users_storages(self) -> Collection[int]:
        return self._template.names_by_storage()

    def _save_generators(self) -> None:
        self._generator_states[torch.device("cpu")] = torch.get_rng_state()
        for device in {tensor.device for tensor in self._read_only if not (tensor.is_cpu or tensor.is_meta)}:
            self._generator_states[device] = torch.get_device_module(device).get_rng_state(device)


def _may_widen(scalar: Tensor, tensors: list[Tensor]) -> bool:
    others = (each for each in tensors if each.dtype not in (scalar.dtype, torch.bool))
    return is_batched(scalar) and any(each.is_floating_point() == scalar.is_floating_point() for each in others)


class _Rule(NamedTuple):
    """How one of torch's functions is batched."""

    run: Callable[..., Any]
    only_asks: bool
    is_in_place: bool
    is_random: bool
    makes_a_tensor: bool


@cache
def _rule(func: Any) -> _Rule:
    full_name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
    name = full_name.strip("_")
    run: Callable[..., Any]
    if name in _ATTENTION:
        run = partial(_attention, func)
    elif func is functional.embedding:
        run = batched_embedding
    elif name in _QUESTIONS | _NEW | _RANDOM | _OTHERS or _is_pointwise(name):
        run = func
    else:
        raise NotBatchableError(full_name)
    is_in_place = full_name == f"{name}_" or name == "setitem"
    return _Rule(run, name in _QUESTIONS, is_in_place, name in _RANDOM | _ATTENTION, name in _NEW)


def _is_pointwise(name: str) -> bool:
    operator = getattr(torch.ops.aten, name, None)
    overloads: list[str] = getattr(operator, "overloads", list)()
    return any(torch.Tag.pointwise in getattr(operator, overload).tags for overload in overloads)


def _attention(func: Any, *args: Any, **kwargs: Any) -> Any:
    if func is functional.multi_head_attention_forward and not kwargs.get("training", True):
        raise NotBatchableError("in evaluation, torch's attention layers have a fast path with other results")
    with sdpa_kernel(SDPBackend.MATH):  # vmap has no rule for some of the fused kernels
        return func(*args, **kwargs)


def batched_embedding(
    input: Tensor,
    weight: Tensor,
    padding_idx: int | None = None,
    max_norm: float | None = None,
    norm_type: float = 2.0,
    scale_grad_by_freq: bool = False,
    sparse: bool = False,
) -> Tensor:
    """vmap joins the agents' tables into one, so it knows neither the ends of each nor their padding rows."""
    if max_norm is not None or scale_grad_by_freq:
        raise NotBatchableError("an embedding with max_norm or scale_grad_by_freq")
    rows = len(weight)
    in_range = functional.embedding(input, torch.arange(rows, device=weight.device)[:, None])[..., 0]  # or an error
    vectors = functional.embedding(in_range, weight)
    if padding_idx is None:
        return vectors
    return torch.where((input == padding_idx % rows)[..., None], vectors.detach(), vectors)
