"""Running the agents one after another, each in a real copy of the module."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from dtrain.errors import InputError
from dtrain.replicas.copies import ModuleCopy, Template
from dtrain.replicas.nesting import flatten, is_constant, outline, tensors_among
from dtrain.replicas.torch_internals import may_run_again, storage_of, version_of


def count_agents(state: Mapping[str, Any], arguments: Any) -> int:
    tensors = [each for each in (*state.values(), *flatten(arguments)[0]) if isinstance(each, Tensor)]
    if not tensors or any(each.ndim == 0 or len(each) != len(tensors[0]) for each in tensors):
        sizes = sorted({len(each) for each in tensors if each.ndim})
        raise InputError(
            "each tensor among the inputs of Replicas needs a first dimension for the agents, with one size: "
            f"its inputs and parameters have {sizes}"
        )
    return len(tensors[0])


def in_turn(template: Template, copies: Sequence[ModuleCopy], state: Mapping[str, Any], arguments: Any) -> Any:
    """Run each copy on its agent's part of the stacked tensors in `state` and `arguments`, and stack the outputs."""
    leaves, rebuild = flatten(arguments)
    inputs = {id(leaf): leaf for leaf in leaves if isinstance(leaf, Tensor)}
    stacks = {name: stack for name, stack in state.items() if stack is not None}
    # A checkpoint may yet run the layers again for an earlier call, so the parameters always lead back to the stacks.
    with torch.inference_mode(False), torch.enable_grad():
        rows = {name: _rows(stack, partial(_counting_rows, template, name)) for name, stack in stacks.items()}
        own_inputs = {key: [row.clone() for row in stack.unbind()] for key, stack in inputs.items()}
    versions = {key: list(map(version_of, own)) for key, own in own_inputs.items()}

    outputs = []
    guard = _Guard(template, stacks)
    for agent, copy in enumerate(copies):
        copy.bind(dict.fromkeys(state) | {name: own[agent] for name, own in rows.items()})
        positional, keywords = rebuild(own_inputs[id(leaf)][agent] if id(leaf) in inputs else leaf for leaf in leaves)
        copy.equal_the_originals()
        outputs.append(guard.run(copy, positional, keywords))
        copy.check_parameters()

    for name, stack in stacks.items():
        _keep_assigned_data(name, stack, rows[name])
    for key, own in own_inputs.items():
        if list(map(version_of, own)) != versions[key]:
            inputs[key].copy_(torch.stack(own))
    return stacked_outputs(outputs)


def new_buffers(copies: Sequence[ModuleCopy]) -> dict[str, Tensor | None]:
    """Stack each buffer that some agent has assigned or registered. The old values may be needed in `backward`."""
    names = sorted(set().union(*(copy.new_buffers() for copy in copies)))
    if not names:
        return {}
    buffers = [copy.buffers() for copy in copies]
    return {name: _stacked(f"the buffer {name}", [own.get(name) for own in buffers]) for name in names}


def _counting_rows(template: Template, name: str, stack: Tensor) -> list[Tensor]:
    """Rows that count their changes in place, so that `backward` raises torch's usual error after one.

    The first shares the stack's count, and so notices a step. Each other keeps a count of its own from call to call.
    """
    rows = stack.detach().unbind()
    if name in template.recurrent_weights or stack.layout != torch.strided:
        return [row.data for row in rows]  # cuDNN moves the weights at each call, which would count as a change.
    place = (storage_of(stack), stack.storage_offset(), stack.shape, stack.stride())
    if name not in template.rows or template.rows[name][0] != place:
        template.rows[name] = (place, [row.data for row in rows])
    return [rows[0], *template.rows[name][1][1:]]


class _Rows(torch.autograd.Function):
    """As `unbind`, but one agent's change in place does not spoil what autograd has saved for another."""

    @staticmethod
    def forward(stack: Tensor, unbind: Callable[[Tensor], list[Tensor]]) -> tuple[Tensor, ...]:
        return tuple(row.detach() for row in unbind(stack))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return torch.stack([gradient.to_dense() for gradient in gradients]), None


_rows: Callable[..., Sequence[Tensor]] = _Rows.apply


def _keep_assigned_data(name: str, stack: Tensor, rows: Sequence[Tensor]) -> None:
    """Carry out `weight.data = ...`, which has only moved a row to other memory."""
    if stack.layout != torch.strided:
        return
    for agent, row in enumerate(rows):
        if storage_of(row) == storage_of(stack):
            continue
        if row.shape != stack.shape[1:]:
            raise InputError(f"the module's forward changes the shape of {name} in place: assign a new buffer instead")
        stack.data[agent] = row.detach()


def stacked_outputs(outputs: list[Any]) -> Any:
    flattened = [flatten(output, dataclasses=True) for output in outputs]
    outlines = [outline(output) for output in outputs]
    if any(each != outlines[0] for each in outlines):
        raise InputError("the agents' outputs differ in their keys or lengths: return the same at every agent")
    by_leaf = zip(*(leaves for leaves, _ in flattened), strict=True)
    return flattened[0][1](_stacked("an output", values) for values in by_leaf)


def _stacked(what: str, values: Sequence[Any]) -> Any:
    """Stack the agents' tensors. Other values give one value if they are all equal, and otherwise a list."""
    first = values[0]
    if not any(isinstance(value, Tensor) for value in values):
        are_equal = all(
            value is first or (is_constant(value) and is_constant(first) and value == first) for value in values
        )
        return first if are_equal else list(values)
    shapes = [tuple(value.shape) if isinstance(value, Tensor) else value for value in values]
    for agent, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise InputError(
                f"{what} has the shape {shapes[0]} at the first agent and {shape} at agent {agent}, so Replicas cannot "
                "stack it: pad it to one shape, or run one agent per rank"
            )
    return torch.stack(list(values))


class _Guard(TorchFunctionMode):
    """Runs a copy, and refuses a computation with the user's own tensors before it can change them.

    A checkpoint runs again in `backward`, when the user's layers no longer show the copy. So they stop showing it at
    the first sign of a checkpoint that uses weights, and a global that leads to these layers is then refused too.
    """

    def __init__(self, template: Template, stacks: Mapping[str, Tensor]) -> None:
        self._template = template
        self._users_names = template.names_by_storage()
        self._agents_storages = set(map(storage_of, stacks.values()))
        self._swap = ExitStack()

    def run(self, copy: ModuleCopy, positional: Any, keywords: Any) -> Any:
        # Under any mode, torch's attention layers leave their fast path, and the compiler would trace the mode itself.
        layers = copy.modules.values()
        has_fast_path = any(isinstance(each, nn.MultiheadAttention) and not each.training for each in layers)
        with self._swap:
            if not self._template.has_checkpoints:
                copy.swap_in(self._swap)
            with nullcontext() if has_fast_path or self._template.is_compiled else self:
                return copy.module(*positional, **keywords)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.__name__ != "__get__" and not torch.compiler.is_dynamo_compiling():
            for storage in map(storage_of, tensors_among(args, kwargs or {})):
                self._check(storage)
        return func(*args, **(kwargs or {}))

    def _check(self, storage: int) -> None:
        if storage in self._users_names:
            name = self._users_names[storage].replace("/", ".")
            raise InputError(
                f"the module reaches {name} where Replicas cannot put an agent's copy: through a variable or a view "
                "that holds it, or through a global in a module with checkpoints. Read it from self in forward"
            )
        if storage in self._agents_storages and may_run_again():
            self._template.has_checkpoints = True
            self._swap.close()
