"""An optimizer's parameters as one matrix with a row per agent, so that a round is one message."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import reduce
from numbers import Integral
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from dtrain.errors import InputError, listing
from dtrain.layers import Layer, layer_of
from dtrain.losses.base import WithIntercept
from dtrain.penalties.base import Penalty
from dtrain.penalties.splitting import is_separable

# The most columns in one chunk of `apply_in_chunks`. It is far more than a packet, and far less than a large model.
_CHUNK_WIDTH = 2**20


class Part(NamedTuple):
    """One parameter, and where it is in the matrix."""

    parameter: Tensor
    number: int
    """Its index among the parameters of all groups, including the frozen ones."""
    group: int
    """The index of its parameter group."""
    columns: slice
    shape: tuple[int, ...]
    """The shape of one agent's copy."""
    coupled_dim: int
    """The dimension of `shape` along which a penalty that is not separable acts."""
    is_in_doubt: bool = False
    """Whether that dimension is a guess."""

    @property
    def width(self) -> int:
        """The number of its columns."""
        return math.prod(self.shape)

    def for_penalty(self, penalty: Penalty, named_dim: int | None) -> "Part":
        """Return this part with the dimension along which the penalty acts. `named_dim` is the user's choice."""
        part = self if named_dim is None else self._along(named_dim)
        if part.coupled_dim == 0 and not part.is_in_doubt:
            return part
        try:
            separable = is_separable(penalty, part.shape[part.coupled_dim])
        except InputError as error:
            if part.is_in_doubt:
                raise InputError(f"{error}; {part.doubt_message()}") from None
            raise
        if separable:
            # It may hold values in the parameter's own shape, so the parameter must not be transposed for it.
            return part._replace(coupled_dim=0, is_in_doubt=False)
        return part

    def doubt_message(self) -> str:
        """The message for a user if the penalty's dimension is a guess."""
        dim = self.coupled_dim + self.parameter.ndim - len(self.shape)
        return (
            f"it is not certain which dimension of a parameter of the shape {tuple(self.parameter.shape)} holds its "
            f'inputs, so the penalty acts along dimension {dim}: give its group "penalty_dim": {dim}, or another'
        )

    def view_of(self, matrix: Tensor) -> Tensor:
        """A view of this part's columns of a matrix, in the parameter's shape."""
        return matrix[:, self.columns].view(self.parameter.shape)

    def penalised_view(self, matrix: Tensor) -> Tensor:
        """The view that `penalised` gives, for this part's columns of a whole matrix."""
        return self.penalised(matrix[:, self.columns])

    def penalised(self, rows: Tensor) -> Tensor:
        """A view of this part's columns as a penalty takes them: agents, features without the intercept, outputs."""
        entries = rows if len(self.shape) == 1 else torch.unflatten(rows, 1, self.shape)
        if isinstance(self.parameter, WithIntercept):
            entries = entries[:, :-1]
        return entries.transpose(1, 1 + self.coupled_dim) if self.coupled_dim else entries

    def _along(self, dim: int) -> "Part":
        """Return this part with the dimension that a user has named, which counts in the parameter's whole shape.

        A vector has only one dimension, and ignores the user's choice.
        """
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
    """The columns that the parameters have in the matrix.

    The matrix holds the parameters that are trained, and those whose number is in `kept`. If there are none of
    either, it holds all. A parameter that is among the `earlier` parts keeps its shape and its penalty's dimension
    from there, since a copy of a parameter may have lost the label of its layer.
    """

    def __init__(
        self, groups: Sequence[dict[str, Any]], agents: int, kept: Collection[int] = (), earlier: Sequence[Part] = ()
    ) -> None:
        self._agents = agents
        self.width = 0
        self.parts: list[Part] = []
        members = [(index, parameter) for index, group in enumerate(groups) for parameter in group["params"]]
        chosen = [number for number, (_, parameter) in enumerate(members) if parameter.requires_grad or number in kept]
        if not chosen:
            chosen = list(range(len(members)))
        known = {id(part.parameter): part for part in earlier}
        for number in chosen:
            group, parameter = members[number]
            layer = layer_of(parameter)
            shape = self._own_shape(parameter, layer)
            columns = slice(self.width, self.width + math.prod(shape))
            if id(parameter) in known:
                part = known[id(parameter)]._replace(number=number, group=group, columns=columns)
            else:
                coupled_dim, is_in_doubt = _coupled_dim(parameter, shape, layer)
                part = Part(parameter, number, group, columns, shape, coupled_dim, is_in_doubt)
            self.parts.append(part)
            self.width = columns.stop
        # The matrix is at least float32, since half precision would round away the small steps of a dual variable.
        self.dtype = reduce(torch.promote_types, (part.parameter.dtype for part in self.parts), torch.float32)
        if len(devices := {str(part.parameter.device) for part in self.parts}) > 1:
            raise InputError(f"the parameters are on {listing(sorted(devices))}: move the model to one device")
        if self.dtype.is_complex:
            raise InputError("the solvers take real parameters: store complex ones with torch.view_as_real")

    def zeros(self) -> Tensor:
        """A matrix of zeros that takes no memory until it is made contiguous."""
        return self.parts[0].parameter.new_zeros((), dtype=self.dtype).expand(self._agents, self.width)

    def values(self) -> Tensor:
        """The parameters as a matrix. If there is only one, the matrix may share its memory."""
        return self.join([part.parameter.detach() for part in self.parts])

    def rows(self, tensor: Tensor) -> Tensor:
        """Reshape a tensor to one row for each agent."""
        return tensor if tensor.ndim == 2 and len(tensor) == self._agents else tensor.reshape(self._agents, -1)

    def join(self, tensors: Sequence[Tensor]) -> Tensor:
        """Put tensors side by side in a matrix of the layout's dtype. A single one is copied only if it must be."""
        matrices = [self.rows(tensor) for tensor in tensors]
        whole = matrices[0] if len(matrices) == 1 else torch.cat(matrices, 1)
        return whole if whole.dtype == self.dtype else whole.to(self.dtype)

    def split(self, matrix: Tensor) -> list[Tensor]:
        """Split a matrix into a tensor for each part, in the shape of its parameter."""
        pieces = [matrix] if len(self.parts) == 1 else [matrix[:, part.columns] for part in self.parts]
        return [piece.reshape_as(part.parameter) for piece, part in zip(pieces, self.parts, strict=True)]

    def write(self, matrix: Tensor) -> None:
        """Copy a matrix into the parameters that are not frozen."""
        for part, values in zip(self.parts, self.split(matrix), strict=True):
            if part.parameter.requires_grad:
                part.parameter.copy_(values)

    def apply_in_chunks(self, tensors: Sequence[Tensor], change: Callable[[Tensor], None]) -> None:
        """Apply the in-place function `change` to the tensors, one chunk of columns at a time.

        Small tensors are joined into one chunk, and large ones are split, so that none is copied as a whole.
        """
        waiting: list[Tensor] = []

        def flush() -> None:
            chunk = self.join(waiting).contiguous()
            change(chunk)
            widths = [piece.shape[1] for piece in waiting]
            for piece, values in zip(waiting, chunk.split(widths, 1), strict=True):
                if piece.data_ptr() != values.data_ptr():
                    piece.copy_(values)
            waiting.clear()

        matrices = [self.rows(tensor) for tensor in tensors]
        for matrix in matrices:
            for piece in matrix.split(_CHUNK_WIDTH, 1):
                waiting_width = sum(each.shape[1] for each in waiting)
                if waiting and waiting_width + piece.shape[1] > _CHUNK_WIDTH:
                    flush()
                waiting.append(piece)
        if waiting:
            flush()
        for tensor, matrix in zip(tensors, matrices, strict=True):
            if matrix.data_ptr() != tensor.data_ptr():  # `rows` had to copy it, as it does a channels-last weight
                tensor.copy_(matrix.view_as(tensor))

    def _own_shape(self, parameter: Tensor, layer: Layer | None) -> tuple[int, ...]:
        """The shape of one agent's copy of a parameter. A scalar counts as a vector of one entry."""
        # A parameter of a torch layer outside `Replicas` has no dimension for the agent, even if its first would fit.
        is_plain_layer = bool(layer and layer.name and layer.is_certain and not layer.is_replicated)
        first_dim_fits = parameter.shape[:1] == (self._agents,)
        if first_dim_fits and (self._agents == 1 or not is_plain_layer):
            return tuple(parameter.shape[1:]) or (1,)
        if self._agents == 1:  # an ordinary module, whose parameters have no dimension for the agent
            return tuple(parameter.shape) or (1,)
        if layer and is_plain_layer:
            cause = f"belongs to a single {layer.name}"
        else:
            cause = f"has the shape {tuple(parameter.shape)}"
        raise InputError(
            f"this process holds {self._agents} agents, but a parameter {cause}: "
            "give the loss one shard per agent, wrap a module in dtrain.Replicas, or run one process per agent "
            "as the ranks of one job, with torchrun or with DTRAIN_HOSTS and RANK"
        )


def _coupled_dim(parameter: Tensor, shape: tuple[int, ...], layer: Layer | None) -> tuple[int, bool]:
    """The default dimension of `shape` for a non-separable penalty, and whether that is a guess.

    It is the input dimension for a layer's weight, and the first dimension for other parameters.
    """
    has_agent_dim = parameter.ndim > len(shape)
    if len(shape) == 1 or not isinstance(parameter, nn.Parameter):
        return 0, False
    if has_agent_dim and not (layer and layer.is_replicated):
        # Either the user has put the agents first, or it is the weight of a layer with one output. In both cases,
        # the inputs come next.
        return 0, False
    if layer is None:  # most matrices without a label belong to linear or convolutional layers
        return 1, True
    return layer.input_dim, not layer.is_certain
