"""An optimizer's parameters as one matrix with a row per agent, so that a round is one message."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dtrain.errors import InputError
from dtrain.losses.base import WithIntercept


class Part(NamedTuple):
    """One parameter: its group, its columns in the matrix, and the shape of what a penalty sees of it."""

    parameter: Tensor
    group: int
    columns: slice
    penalised: tuple[int, ...]

    def penalised_view(self, matrix: Tensor) -> Tensor:
        entries = matrix.narrow(1, self.columns.start, math.prod(self.penalised))
        return entries if len(self.penalised) == 1 else torch.unflatten(entries, 1, self.penalised)


class Layout:
    def __init__(self, groups: Sequence[dict[str, Any]], agents: int) -> None:
        self._agents, self.width = agents, 0
        self.parts: list[Part] = []
        for index, group in enumerate(groups):
            for parameter in filter(lambda parameter: parameter.requires_grad, group["params"]):
                shape = self._own_shape(parameter)
                penalised = (shape[0] - isinstance(parameter, WithIntercept), *shape[1:])
                columns = slice(self.width, self.width + math.prod(shape))
                self.parts.append(Part(parameter, index, columns, penalised))
                self.width = columns.stop

    def values(self) -> Tensor:
        """The parameters. A single one is not copied."""
        return self._join([part.parameter.detach() for part in self.parts])

    def gradients(self) -> Tensor:
        parameters = [part.parameter for part in self.parts]
        if all(parameter.grad is None for parameter in parameters):
            raise InputError("there is no gradient: call backward() before step(), or pass a closure that does")
        return self._join([torch.zeros_like(p) if p.grad is None else p.grad for p in parameters])

    def split(self, matrix: Tensor) -> list[Tensor]:
        pieces = [matrix] if len(self.parts) == 1 else [matrix[:, part.columns] for part in self.parts]
        return [piece.reshape_as(part.parameter) for piece, part in zip(pieces, self.parts, strict=True)]

    def write(self, matrix: Tensor) -> None:
        for part, values in zip(self.parts, self.split(matrix), strict=True):
            part.parameter.copy_(values)

    def _join(self, tensors: Sequence[Tensor]) -> Tensor:
        rows = [tensor.reshape(self._agents, -1) for tensor in tensors]
        return rows[0] if len(rows) == 1 else torch.cat(rows, 1)

    def _own_shape(self, parameter: Tensor) -> tuple[int, ...]:
        if parameter.shape[:1] == (self._agents,):
            return tuple(parameter.shape[1:]) or (1,)
        if self._agents == 1:  # an ordinary module, whose parameters have no dimension for the agent
            return tuple(parameter.shape) or (1,)
        raise InputError(
            f"this process holds {self._agents} agents, but a parameter has the shape {tuple(parameter.shape)}: "
            "give the loss one shard per agent, wrap a module in dtrain.Replicas, or run one process per agent"
        )
