"""Running all agents at once under `torch.vmap`, as long as the module does only what is known to be right there.

vmap does not always fail where it differs from a loop. So each call of torch is looked at before it runs, on the host
alone. At the first one that is not on the list, the attempt is undone, and the caller lets the agents take turns.
"""

from collections.abc import Collection, Mapping
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from dtrain.replicas.copies import ModuleCopy, Template
from dtrain.replicas.nesting import flatten, is_constant, tensors_among
from dtrain.replicas.torch_internals import has_global_hooks, is_autocasting, is_batched, storage_of

# Besides these, all functions are batched that torch tags as pointwise. Left out on purpose are, among others,
# `one_hot` (vmap checks no range), `requires_grad`, `data` and `stride` (vmap has other answers), and `register_hook`.
_LISTED = """
    shape ndim dtype device layout is_cuda is_cpu is_nested is_sparse T mT size dim numel len is_floating_point
    is_complex _set_grad_enabled
    tensor as_tensor zeros ones full arange linspace eye zeros_like ones_like full_like new_zeros new_ones new_full
    to type_as float double half bfloat16 long int bool detach contiguous copy fill zero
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
"""
_RANDOM = "dropout dropout1d dropout2d dropout3d rand randn rand_like randn_like bernoulli"
_ATTENTION = "scaled_dot_product_attention multi_head_attention_forward"


class NotBatchableError(Exception):
    """The module does something that may differ under vmap."""


def as_a_batch(
    template: Template, copy: ModuleCopy, parameters: Mapping[str, Any], buffers: Mapping[str, Any], arguments: Any
) -> Any:
    """Run `copy` on all agents' tensors at once. After an error, the tensors and the generators are as before."""
    if template.has_hooks or template.is_compiled or has_global_hooks():
        raise NotBatchableError("a hook must see each agent's real tensors, and compiled code cannot be watched")
    leaves, rebuild = flatten(arguments)
    inputs = {id(leaf): leaf for leaf in leaves if isinstance(leaf, Tensor)}  # `query is key` must stay true
    buffers = {
        name: each.data if each is not None and not each.requires_grad else each for name, each in buffers.items()
    }
    state = {name: tensor for name, tensor in (*parameters.items(), *buffers.items()) if tensor is not None}
    absent = {name: None for name, each in buffers.items() if each is None}
    saved = [(each, each.clone()) for each in buffers.values() if each is not None]
    watch = _Watch(template, read_only=[*parameters.values(), *inputs.values()])
    flat_outputs = []

    def one_agent(*tensors: Tensor) -> list[Tensor]:
        copy.bind(dict(zip(state, tensors, strict=False)) | absent)
        own = dict(zip(inputs, tensors[len(state) :], strict=True))
        positional, keywords = rebuild([own.get(id(leaf), leaf) for leaf in leaves])
        # A checkpoint would run its layers again after vmap has ended. It works through hooks on saved tensors.
        with disable_saved_tensors_hooks("checkpoints are not batched"), watch:
            outputs = copy.module(*positional, **keywords)
        flat_outputs.extend(flatten(outputs, dataclasses=True))
        return [leaf for leaf in flat_outputs[0] if isinstance(leaf, Tensor)]

    try:
        if any(each.requires_grad for each, _ in saved):
            raise NotBatchableError("a buffer is part of the autograd graph")
        stacked = iter(torch.vmap(one_agent, randomness="different")(*state.values(), *inputs.values()))
        outputs, rebuild_outputs = flat_outputs
        if watch.has_failed or not all(isinstance(leaf, Tensor) or is_constant(leaf) for leaf in outputs):
            raise NotBatchableError("the module has caught an error, or returns an object that may hide tensors")
        if copy.has_changed() or not copy.has_kept_its_tensors() or any(each.requires_grad for each, _ in saved):
            raise NotBatchableError("the module keeps a state, which each agent needs for itself")
    except Exception:
        watch.restore_generators()
        for buffer, values in saved:
            buffer.data.copy_(values.detach())
        raise
    return rebuild_outputs([next(stacked) if isinstance(leaf, Tensor) else leaf for leaf in outputs])


class _Watch(TorchFunctionMode):
    """Lets a call of torch through only if vmap gives the loop's result, and if the call can be undone."""

    def __init__(self, template: Template, read_only: list[Tensor]) -> None:
        self._template = template
        self._read_only = read_only
        self._generator_states: dict[torch.device, Tensor] = {}
        self.has_failed = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return self._call(func, args, kwargs or {})
        except Exception:
            self.has_failed = True
            raise

    def restore_generators(self) -> None:
        for device, state in self._generator_states.items():
            if device.type == "cpu":
                torch.set_rng_state(state)
            else:
                torch.get_device_module(device).set_rng_state(state, device)

    def _call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        full_name = func.__self__.__name__ if func.__name__ == "__get__" else func.__name__
        name = full_name if full_name in _names(_LISTED) else full_name.strip("_")
        if not _is_batchable(name) or is_autocasting() or kwargs.get("out") is not None or "generator" in kwargs:
            raise NotBatchableError(full_name)
        for tensor in tensors_among(args, kwargs):
            if not is_batched(tensor) and storage_of(tensor) in self._users_storages:
                raise NotBatchableError("a tensor of the user's own module")
        is_in_place = full_name == f"{name}_" or name == "setitem" or kwargs.get("inplace")
        if is_in_place and not self._may_write(args[0]):
            raise NotBatchableError(f"{full_name} changes a tensor for good")
        if name in _names(_RANDOM) or name in _names(_ATTENTION):
            self._save_generators()
        if name in _names(_ATTENTION):
            return _attention(func, args, kwargs)
        if name == "embedding":
            return _embedding(func, *args, **kwargs)
        return func(*args, **kwargs)

    def _may_write(self, tensor: Tensor) -> bool:
        """Whether a tensor is a buffer or a result. One that all agents share may be anybody's."""
        return is_batched(tensor) and storage_of(tensor) not in self._read_only_storages

    @cached_property
    def _read_only_storages(self) -> set[int]:
        return set(map(storage_of, self._read_only))

    @cached_property
    def _users_storages(self) -> Collection[int]:
        return self._template.names_by_storage()

    def _save_generators(self) -> None:
        if self._generator_states:
            return
        self._generator_states[torch.device("cpu")] = torch.get_rng_state()
        for device in {tensor.device for tensor in self._read_only if not (tensor.is_cpu or tensor.is_meta)}:
            self._generator_states[device] = torch.get_device_module(device).get_rng_state(device)


@cache
def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


@cache
def _is_batchable(name: str) -> bool:
    if any(name in _names(text) for text in (_LISTED, _RANDOM, _ATTENTION, "embedding")):
        return True
    operator = getattr(torch.ops.aten, name, None)
    overloads = getattr(operator, "overloads", list)()
    return any(torch.Tag.pointwise in getattr(operator, overload).tags for overload in overloads)


def _attention(func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    if func is functional.multi_head_attention_forward and not kwargs.get("training", True):
        raise NotBatchableError("in evaluation, torch's attention layers have a fast path with other results")
    with sdpa_kernel(SDPBackend.MATH):  # vmap has no rule for some of the fused kernels
        return func(*args, **kwargs)


def _embedding(
    func: Any, input: Tensor, weight: Tensor, padding_idx: int | None = None, *_: Any, **options: Any
) -> Tensor:
    """vmap joins the agents' tables into one, so it knows neither the ends of each nor their padding rows."""
    if func is not functional.embedding or options.get("max_norm") is not None or options.get("scale_grad_by_freq"):
        raise NotBatchableError("an embedding with max_norm or scale_grad_by_freq")
    rows = len(weight)
    functional.embedding(input, torch.empty(rows, 1, device=weight.device), padding_idx)  # This checks the range.
    vectors = functional.embedding(input, weight)
    if padding_idx is None:
        return vectors
    return torch.where((input == padding_idx % rows)[..., None], vectors.detach(), vectors)
