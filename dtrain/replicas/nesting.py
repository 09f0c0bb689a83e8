"""The tensors within a module's arguments and outputs."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import is_dataclass
from enum import Enum
from itertools import islice
from numbers import Number
from typing import Any

import torch
from torch import Tensor

from dtrain.torch_internals import tree_flatten, tree_unflatten

Rebuild = Callable[[Iterable[Any]], Any]

_CONSTANTS = (Number, str, bytes, Enum, torch.Size, torch.dtype, torch.device)
_USUAL_OPTIONS = frozenset({type(None), bool, int, float, tuple})  # `isinstance` is slow to say that it is no tensor


def flatten(value: Any, dataclasses: bool = False) -> tuple[list[Any], Rebuild]:
    """The leaves of nested tuples, lists and dictionaries, and a function that nests other leaves in the same way."""
    if isinstance(value, Tensor):
        return [value], lambda leaves: next(iter(leaves))
    leaves, structure = tree_flatten(value, is_leaf=_is_size)
    if not (dataclasses and any(map(_is_record, leaves))):
        return leaves, lambda others: tree_unflatten(others, structure)
    pieces = [_flatten_record(leaf) if _is_record(leaf) else ([leaf], next) for leaf in leaves]

    def rebuild(others: Iterable[Any]) -> Any:
        remaining = iter(others)
        return tree_unflatten([build(islice(remaining, len(own))) for own, build in pieces], structure)

    return [leaf for own, _ in pieces for leaf in own], rebuild


def outline(value: Any) -> Any:
    """Something that is equal for two values if they are nested alike."""
    leaves, structure = tree_flatten(value, is_leaf=_is_size)
    return structure, [outline(_fields(leaf)) for leaf in leaves if _is_record(leaf)]


def _is_size(value: object) -> bool:
    return isinstance(value, torch.Size)


def _fields(record: Any) -> dict[str, Any]:
    return {name: getattr(record, name) for name in getattr(record, "__dict__", record.__dataclass_fields__)}


def _is_record(value: object) -> bool:
    # The compiler of torch 2.9 cannot ask whether a constant is a dataclass.
    return not is_constant(value) and is_dataclass(value) and not isinstance(value, type)


def _flatten_record(record: Any) -> tuple[list[Any], Any]:
    leaves, rebuild_fields = flatten(_fields(record), dataclasses=True)

    def rebuild(others: Iterable[Any]) -> Any:
        new = copy.copy(record)  # Its constructor might check the shapes, or compute fields again.
        for name, value in rebuild_fields(others).items():
            object.__setattr__(new, name, value)
        return new

    return leaves, rebuild


def is_constant(value: object) -> bool:
    """Whether a value holds no tensor, and can be compared with `==`."""
    return value is None or isinstance(value, _CONSTANTS)


def tensors_among(args: Iterable[Any], kwargs: dict[str, Any]) -> list[Tensor]:
    """The tensors among the arguments of one of torch's functions."""
    values = [*args, *kwargs.values()]
    for value in values:
        if type(value) in (list, tuple):
            values += value
    return [value for value in values if type(value) not in _USUAL_OPTIONS and isinstance(value, Tensor)]
