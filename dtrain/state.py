"""Explicit, named state: what a checkpoint holds."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor

from dtrain.errors import InputError

Names: TypeAlias = tuple[str, ...]


class Stateful:
    """An object whose `saved` attributes, with those of its bases, are all that changes as it runs.

    An attribute is a tensor, a number, a dictionary of tensors, another `Stateful` or a list of them. The names
    are part of the checkpoint format: renaming one needs a migration.
    """

    saved: ClassVar[Names] = ()
    has_fixed_shapes: ClassVar[bool] = True
    """Whether its tensors, and those of its parts, keep their shapes. Then `restore` refuses others."""

    def snapshot(self) -> dict[str, Tensor]:
        """The state by name. The tensors are not copies."""
        state: dict[str, Tensor] = {}
        for key, owner, name, _ in self._leaves("", is_fixed=True):
            value = getattr(owner, name)
            if isinstance(value, dict):
                state |= {f"{key}.{item}": tensor for item, tensor in value.items()}
            else:
                state[key] = torch.as_tensor(value, dtype=torch.float64 if isinstance(value, float) else None)
        return state

    def restore(self, state: Mapping[str, Tensor]) -> None:
        leaves = list(self._leaves("", is_fixed=True))
        for key, owner, name, is_fixed in leaves:
            if isinstance(current := getattr(owner, name), dict):
                continue
            if key not in state or (is_fixed and state[key].shape != torch.as_tensor(current).shape):
                raise InputError(f"the saved state has no {key!r} of this shape: it is of another problem")
        for key, owner, name, _ in leaves:
            setattr(owner, name, _restored(getattr(owner, name), key, state))

    def _leaves(self, prefix: str, is_fixed: bool) -> Iterator[tuple[str, "Stateful", str, bool]]:
        is_fixed = is_fixed and self.has_fixed_shapes
        for name in (name for base in type(self).__mro__ for name in vars(base).get("saved", ())):
            key, value = prefix + name.lstrip("_"), getattr(self, name)
            if isinstance(value, Stateful):
                yield from value._leaves(f"{key}.", is_fixed)
            elif isinstance(value, list):
                for index, item in enumerate(value):
                    yield from item._leaves(f"{key}.{index}.", is_fixed)
            else:
                yield key, self, name, is_fixed


def _restored(current: Any, key: str, state: Mapping[str, Tensor]) -> Any:
    """The saved value, of the same kind as the `current` one."""
    if isinstance(current, dict):
        return {name.removeprefix(f"{key}."): state[name].clone() for name in state if name.startswith(f"{key}.")}
    if isinstance(current, Tensor):
        return state[key].to(current, copy=True)
    return type(current)(state[key].item())
