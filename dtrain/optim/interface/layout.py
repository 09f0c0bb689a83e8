"""An optimizer's parameters as one matrix with a row per agent, so that a round is one message."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dtrain.errors import InputError
from dtrain.losses.base import WithIntercept
from dtrain.optim.interface.layers import Layer, layers_of

_SLAB = 2**20  # entries of each agent in one message of `in_slabs`: large beside a packet, small beside a large model


class Part(NamedTuple):
    """One parameter: its number among all, its group, its columns in the matrix, and one agent's shape."""

    parameter: Tensor
    number: int
    group: int
    columns: slice
    shape: tuple[int, ...]
    has_outputs_first: bool

    def penalised_view(self, matrix: Tensor) -> Tensor:
        return self.penalised(matrix[:, self.columns])

    def penalised(self, rows: Tensor) -> Tensor:
        """What a penalty sees of its entries: agents, features without the intercept, and then any outputs."""
        entries = rows if len(self.shape) == 1 else torch.unflatten(rows, 1, self.shape)
        if isinstance(self.parameter, WithIntercept):
            return entries[:, :-1]
        return entries.transpose(1, 2) if self.has_outputs_first else entries


class Layout:
    """It holds the parameters that are trained, and those with a number in `kept`."""

    def __init__(self, groups: Sequence[dict[str, Any]], agents: int, kept: Collection[int] = ()) -> None:
        self._agents, self.width = agents, 0
        self.parts: list[Part] = []
        every = [(group, parameter) for group, own in enumerate(groups) for parameter in own["params"]]
        chosen = [n for n, (_, parameter) in enumerate(every) if parameter.requires_grad or n in kept]
        layers = layers_of([parameter for _, parameter in every])
        for number in chosen or range(len(every)):
            (group, parameter), layer = every[number], layers[number]
            shape = self._own_shape(parameter, layer)
            is_turned = bool(layer and layer.has_outputs_first and parameter.ndim == len(shape) + layer.is_replicated)
            columns = slice(self.width, self.width + math.prod(shape))
            self.parts.append(Part(parameter, number, group, columns, shape, is_turned))
            self.width = columns.stop
        # Half precision would round a dual's small steps away.
        self.dtype = reduce(torch.promote_types, (part.parameter.dtype for part in self.parts), torch.float32)
        if self.dtype.is_complex:
            raise InputError("the solvers take real parameters: store complex ones with torch.view_as_real")

    def zeros(self) -> Tensor:
        """A matrix that takes no memory until it is made contiguous."""
        return self.parts[0].parameter.new_zeros((), dtype=self.dtype).expand(self._agents, self.width)

    def values(self) -> Tensor:
        """The parameters. A single one is not copied."""
        return self.join([part.parameter.detach() for part in self.parts])

    def rows(self, tensor: Tensor) -> Tensor:
        return tensor if tensor.ndim == 2 and len(tensor) == self._agents else tensor.reshape(self._agents, -1)

    def join(self, tensors: Sequence[Tensor]) -> Tensor:
        whole = self.rows(tensors[0]) if len(tensors) == 1 else torch.cat([*map(self.rows, tensors)], 1)
        return whole if whole.dtype == self.dtype else whole.to(self.dtype)

    def split(self, matrix: Tensor) -> list[Tensor]:
        pieces = [matrix] if len(self.parts) == 1 else [matrix[:, part.columns] for part in self.parts]
        return [piece.reshape_as(part.parameter) for piece, part in zip(pieces, self.parts, strict=True)]

    def write(self, matrix: Tensor) -> None:
        for part, values in zip(self.parts, self.split(matrix), strict=True):
            if part.parameter.requires_grad:
                part.parameter.copy_(values)

    def in_slabs(self, tensors: Sequence[Tensor], change: Callable[[Tensor], None]) -> None:
        """Change tensors in place, a slab of columns at a time. Small ones are joined, and large ones not copied."""
        waiting: list[Tensor] = []

        def flush() -> None:
            change(slab := self.join(waiting).contiguous())
            for piece, values in zip(waiting, slab.split([each.shape[1] for each in waiting], 1), strict=True):
                if piece.data_ptr() != values.data_ptr():
                    piece.copy_(values)
            waiting.clear()

        matrices = [self.rows(tensor) for tensor in tensors]
        for piece in (piece for matrix in matrices for piece in matrix.split(_SLAB, 1)):
            if waiting and sum(each.shape[1] for each in waiting) + piece.shape[1] > _SLAB:
                flush()
            waiting.append(piece)
        if waiting:
            flush()
        for tensor, matrix in zip(tensors, matrices, strict=True):
            if matrix.data_ptr() != tensor.data_ptr():  # as in a channels-last weight
                tensor.copy_(matrix.view_as(tensor))

    def _own_shape(self, parameter: Tensor, layer: Layer | None) -> tuple[int, ...]:
        is_ordinary = layer is not None and not layer.is_replicated
        if parameter.shape[:1] == (self._agents,) and (self._agents == 1 or not is_ordinary):
            return tuple(parameter.shape[1:]) or (1,)
        if self._agents == 1:  # an ordinary module, whose parameters have no dimension for the agent
            return tuple(parameter.shape) or (1,)
        what = f"is one {layer.name}'s" if layer and is_ordinary else f"has the shape {tuple(parameter.shape)}"
        raise InputError(
            f"this process holds {self._agents} agents, but a parameter {what}: "
            "give the loss one shard per agent, wrap a module in dtrain.Replicas, or run one process per agent"
        )
