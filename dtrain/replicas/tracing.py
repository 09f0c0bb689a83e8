"""Running the agents in a form that `torch.compile` can trace, since it cannot trace the checks of the eager forms."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from dtrain.errors import InputError
from dtrain.replicas.batching import batched_embedding
from dtrain.replicas.copies import Template
from dtrain.replicas.nesting import tensors_among
from dtrain.replicas.torch_internals import reparametrized
from dtrain.replicas.turns import refuse_users_tensor, stacked_outputs
from dtrain.torch_internals import tree_flatten, tree_map_only, tree_unflatten

_SPARSE_IN_EMBEDDING = 6  # the position of the argument `sparse`
_SPARSE_IN_EMBEDDING_BAG = 7


def traced_batch(template: Template, copy: nn.Module, state: dict[str, Tensor], arguments: Any) -> Any:
    """Do what `as_a_batch` does, for a module that has passed its checks."""
    leaves, structure = tree_flatten(arguments)

    def one_agent(state: dict[str, Tensor], *own_leaves: Any) -> Any:
        with _Traceable(template, is_batch=True):
            return _call(template, copy, state, tree_unflatten(own_leaves, structure))

    leaf_dims = [0 if isinstance(leaf, Tensor) else None for leaf in leaves]
    return torch.vmap(one_agent, in_dims=(0, *leaf_dims), randomness="different")(state, *leaves)


def traced_turns(template: Template, copies: Sequence[nn.Module], state: dict[str, Tensor], arguments: Any) -> Any:
    """Do what `in_turn` does. The graph holds the module once for each agent."""
    if template.holders or template.scripted:
        raise InputError("Replicas cannot be one graph with TorchScript, or with weights in a list: omit fullgraph")
    buffers = {name: stack for name, stack in state.items() if not isinstance(stack, nn.Parameter)}
    outputs = []
    for agent, copy in enumerate(copies):
        # In views of one stack, an agent's change to a buffer would spoil what autograd has saved for another.
        own = {name: stack[agent].clone() if name in buffers else stack[agent] for name, stack in state.items()}
        with _Traceable(template, is_batch=False):
            outputs.append(_call(template, copy, own, tree_map_only(Tensor, itemgetter(agent), arguments)))
        for name, stack in buffers.items():
            stack[agent] = own[name].detach()
    return stacked_outputs(outputs)


def _call(template: Template, copy: nn.Module, state: Mapping[str, Tensor], arguments: Any) -> Any:
    """Run a copy on an agent's tensors. The user's module has them meanwhile, as in `ModuleCopy.swap_in`."""
    positional, keywords = arguments
    tensors = {slot.name.replace("/", "."): state[slot.first_name] for slot in template.slots}
    with _with_modes_of(copy, template), reparametrized(template.module, tensors), reparametrized(copy, tensors):
        before = [*copy.buffers(), *template.module.buffers()]
        outputs = copy(*positional, **keywords)
        after = [*copy.buffers(), *template.module.buffers()]
    if len(before) != len(after) or any(old is not new for old, new in zip(before, after, strict=True)):
        raise InputError("Replicas cannot be one graph if the module assigns a buffer: omit fullgraph")
    return outputs


@contextmanager
def _with_modes_of(copy: nn.Module, template: Template) -> Iterator[None]:
    layers = [(template.modules[name], each.training) for name, each in copy.named_modules()]
    different = [(layer, mode, layer.training) for layer, mode in layers if layer.training != mode]
    for layer, mode, _ in different:
        layer.training = mode
    try:
        yield
    finally:
        for layer, _, own_mode in different:
            layer.training = own_mode


class _Traceable(TorchFunctionMode):
    """Replaces the calls that would go wrong in the graph, and refuses the user's own tensors."""

    def __init__(self, template: Template, is_batch: bool) -> None:
        self._users_names = {tensor: name for name, tensor in template.tensors.items()}
        self._is_batch = is_batch

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        for tensor in tensors_among(args, kwargs):
            if tensor in self._users_names:
                refuse_users_tensor(self._users_names[tensor])
        if func is Tensor.unflatten:  # Under a mode, the compiler fails on this method's call of `super`.
            return torch.unflatten(*args, **kwargs)
        if func is functional.embedding and self._is_batch:
            return batched_embedding(*args, **kwargs)
        if func is functional.embedding:
            return _with_dense_gradient(func, _SPARSE_IN_EMBEDDING, args, kwargs)
        if func is functional.embedding_bag:
            return _with_dense_gradient(func, _SPARSE_IN_EMBEDDING_BAG, args, kwargs)
        return func(*args, **kwargs)


def _with_dense_gradient(func: Any, position_of_sparse: int, args: Any, kwargs: dict[str, Any]) -> Any:
    """torch cannot stack the agents' sparse gradients."""
    if len(args) <= position_of_sparse:
        return func(*args, **kwargs | {"sparse": False})
    return func(*args[:position_of_sparse], False, *args[position_of_sparse + 1 :], **kwargs)
