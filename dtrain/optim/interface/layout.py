"""An optimizer's parameters as one matrix with a row per agent, so that a round is one message."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import reduce
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from dtrain.errors import InputError
from dtrain.layers import Layer, layer_of
from dtrain.losses.base import WithIntercept
from dtrain.penalties.base import Penalty
from dtrain.penalties.splitting import is_separable

_SLAB = 2**20  # entries of each agent in one message of `in_slabs`: large beside a packet, small beside a large model


class Part(NamedTuple):
    """One parameter: its number among all, its group, its columns in the matrix, and one agent's shape."""

    parameter: Tensor
    number: int
    group: int
    columns: slice
    shape: tuple[int, ...]
    coupled_dim: int
    """The dimension of `shape` along which a penalty that is not separable acts."""
    is_in_doubt: bool = False
    """Whether that dimension is a guess."""

    def as_seen_by(self, penalty: Penalty, named_dim: int | None) -> "Part":
        """With the dimension along which this penalty acts."""
        part = self if named_dim is None else self._along(named_dim)
        if not (part.coupled_dim or part.is_in_doubt):
            return part
        try:
            is_entrywise = is_separable(penalty, part.shape[part.coupled_dim])
        except InputError as misfit:
            if part.is_in_doubt:
                raise InputError(f"{misfit}; {part.doubt()}") from None
            raise
        # A separable penalty may have values in the parameter's own shape.
        return part._replace(coupled_dim=0, is_in_doubt=False) if is_entrywise else part

    def doubt(self) -> str:
        """What to tell a user where the dimension is a guess."""
        dim = self.coupled_dim + self.parameter.ndim - len(self.shape)
        return (
            f"it is not certain which dimension of a parameter of the shape {tuple(self.parameter.shape)} holds its "
            f'inputs, so the penalty acts along dimension {dim}: give its group "penalty_dim": {dim}, or another'
        )

    def view_of(self, matrix: Tensor) -> Tensor:
        """Its entries of a matrix, in the parameter's shape."""
        return matrix[:, self.columns].view(self.parameter.shape)

    def penalised_view(self, matrix: Tensor) -> Tensor:
        return self.penalised(matrix[:, self.columns])

    def penalised(self, rows: Tensor) -> Tensor:
        """What a penalty sees of its entries: agents, features without the intercept, and then any outputs."""
        entries = rows if len(self.shape) == 1 else torch.unflatten(rows, 1, self.shape)
        if isinstance(self.parameter, WithIntercept):
            entries = entries[:, :-1]
        return entries.transpose(1, 1 + self.coupled_dim) if self.coupled_dim else entries

    def _along(self, dim: int) -> "Part":
        """With the dimension that a user has named, counted in the whole parameter. A vector has only one."""
        if len(self.shape) == 1:
            return self
        ndim = self.parameter.ndim
        first = ndim - len(self.shape)  # 1 if the parameter has a dimension for the agent
        if not isinstance(dim, Integral) or not -ndim <= dim < ndim or dim % ndim < first:
            raise InputError(
                f"penalty_dim cannot be {dim!r} for a parameter of the shape {tuple(self.parameter.shape)}: "
                f"give a dimension from {first} to {ndim - 1}"
            )
        return self._replace(coupled_dim=int(dim) % ndim - first, is_in_doubt=False)


class Layout:
    """It holds the parameters that are trained, and those with a number in `kept`.

    What an `earlier` layout has found out about a parameter stands, since a copy may have lost its label.
    """

    def __init__(
        self, groups: Sequence[dict[str, Any]], agents: int, kept: Collection[int] = (), earlier: Sequence[Part] = ()
    ) -> None:
        self._agents = agents
        self.width = 0
        self.parts: list[Part] = []
        every = [(group, parameter) for group, own in enumerate(groups) for parameter in own["params"]]
        chosen = [n for n, (_, parameter) in enumerate(every) if parameter.requires_grad or n in kept]
        known = {id(part.parameter): part for part in earlier}
        for number in chosen or range(len(every)):
            group, parameter = every[number]
            layer = layer_of(parameter)
            shape = self._own_shape(parameter, layer)
            columns = slice(self.width, self.width + math.prod(shape))
            if id(parameter) in known:
                part = known[id(parameter)]._replace(number=number, group=group, columns=columns)
            else:
                part = Part(parameter, number, group, columns, shape, *_coupled_dim(parameter, shape, layer))
            self.parts.append(part)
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
        is_ordinary = bool(layer and layer.name and layer.is_certain and not layer.is_replicated)
        if parameter.shape[:1] == (self._agents,) and (self._agents == 1 or not is_ordinary):
            return tuple(parameter.shape[1:]) or (1,)
        if self._agents == 1:  # an ordinary module, whose parameters have no dimension for the agent
            return tuple(parameter.shape) or (1,)
        what = f"is one {layer.name}'s" if layer and is_ordinary else f"has the shape {tuple(parameter.shape)}"
        raise InputError(
            f"this process holds {self._agents} agents, but a parameter {what}: "
            "give the loss one shard per agent, wrap a module in dtrain.Replicas, or run one process per agent"
        )


def _coupled_dim(parameter: Tensor, shape: tuple[int, ...], layer: Layer | None) -> tuple[int, bool]:
    """A layer's input dimension, or else the first of one agent's `shape`; and whether that is in doubt."""
    has_agent_dim = parameter.ndim > len(shape)
    if len(shape) == 1 or not isinstance(parameter, nn.Parameter):
        return 0, False
    if has_agent_dim and not (layer and layer.is_replicated):
        # Its user has shaped it as a block, or it is of a layer with one output, whose inputs come next.
        return 0, False
    if layer is None:  # most such matrices are of linear or convolutional layers
        return 1, True
    return layer.input_dim, not layer.is_certain
