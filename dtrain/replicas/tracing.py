"""Running the agents in a form that `torch.compile` can trace, after a trial has shown that the module allows it.

The compiler is shown the user's own module, so that it traces anew when a setting changes. It only reads the code, and
the swaps of tensors and modes cancel out in its graph.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from dtrain.errors import InputError
from dtrain.replicas.batching import as_a_batch, batched_embedding
from dtrain.replicas.copies import ModuleCopy, Template
from dtrain.replicas.turns import count_agents, in_turn, stacked_outputs
from dtrain.torch_internals import tree_flatten, tree_map_only, tree_unflatten

_SPARSE_IN_EMBEDDING = 6  # the position of the argument `sparse`
_SPARSE_IN_EMBEDDING_BAG = 7


def can_trace_a_batch(template: Template, copy: ModuleCopy, state: Mapping[str, Tensor], arguments: Any) -> bool:
    """Try a batch on a spare `copy`."""
    if template.holders:
        return False
    with suppress(Exception), _trial(state, arguments) as (own, own_arguments):
        parameters = {name: row for name, row in own.items() if isinstance(state[name], nn.Parameter)}
        buffers = {name: row for name, row in own.items() if name not in parameters}
        outputs = as_a_batch(template, copy, parameters, buffers, own_arguments)
        return all(isinstance(leaf, Tensor) for leaf in tree_flatten(outputs)[0])
    return False


def obstacle_to_tracing_turns(template: Template, copy: ModuleCopy, state: Mapping[str, Tensor], arguments: Any) -> str:
    """Try a turn on a spare `copy`, and say why the turns cannot be traced, if that is so."""
    if template.holders or template.scripted or template.is_compiled:
        return "the module has compiled layers or TorchScript, or keeps weights in a list"
    try:
        with _trial(state, arguments) as (own, own_arguments):
            in_turn(template, [copy], own, own_arguments)
    except InputError as error:
        return str(error)
    except Exception:
        pass  # The module may fail only on the trial's inputs, which are zeros.
    has_gained_buffers = not state.keys() <= template.tensors.keys()
    if copy.changed() or copy.new_buffers() or has_gained_buffers:
        return "the module's forward changes an attribute or assigns a buffer"
    return ""


@contextmanager
def _trial(state: Mapping[str, Tensor], arguments: Any) -> Iterator[Any]:
    """Yield clones of the first agent's state and arguments, and undo all random draws afterwards."""
    devices = {each.device for each in state.values() if each.is_cuda}
    with torch.random.fork_rng(devices):
        yield tree_map_only(Tensor, lambda stack: stack[:1].clone(), (state, arguments))


def traced_batch(template: Template, modes: Mapping[str, bool], state: dict[str, Tensor], arguments: Any) -> Any:
    leaves, structure = tree_flatten(arguments)

    def one_agent(state: dict[str, Tensor], *own_leaves: Any) -> Any:
        with _Traceable(is_batch=True):
            return _call(template, modes, state, tree_unflatten(own_leaves, structure))

    leaf_dims = [0 if isinstance(leaf, Tensor) else None for leaf in leaves]
    return torch.vmap(one_agent, in_dims=(0, *leaf_dims), randomness="different")(state, *leaves)


def traced_turns(template: Template, modes: Mapping[str, bool], state: dict[str, Tensor], arguments: Any) -> Any:
    """The graph holds the module once for each agent."""
    buffers = {name: stack for name, stack in state.items() if not isinstance(stack, nn.Parameter)}
    outputs = []
    for agent in range(count_agents(state, arguments)):
        # In views of one stack, an agent's change to a buffer would spoil what autograd has saved for another.
        own = {name: stack[agent].clone() if name in buffers else stack[agent] for name, stack in state.items()}
        with _Traceable(is_batch=False):
            outputs.append(_call(template, modes, own, tree_map_only(Tensor, itemgetter(agent), arguments)))
        for name, stack in buffers.items():
            stack[agent] = own[name].detach()
    return stacked_outputs(outputs)


def _call(template: Template, modes: Mapping[str, bool], state: Mapping[str, Tensor], arguments: Any) -> Any:
    positional, keywords = arguments
    tensors = {slot.name.replace("/", "."): state[slot.first_name] for slot in template.slots}
    users_modes = {name: layer.training for name, layer in template.modules.items()}
    _set_modes(template, modes)
    try:
        return torch.func.functional_call(template.module, tensors, positional, keywords, tie_weights=False)
    finally:
        _set_modes(template, users_modes)


def _set_modes(template: Template, modes: Mapping[str, bool]) -> None:
    for name, layer in template.modules.items():
        if layer.training != modes[name]:
            layer.training = modes[name]


class _Traceable(TorchFunctionMode):
    """Replaces the calls that would go wrong in the graph."""

    def __init__(self, is_batch: bool) -> None:
        self._is_batch = is_batch

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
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
