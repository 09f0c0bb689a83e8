"""Explicit, named state: what a checkpoint holds."""

from collections.abc import Iterator, Mapping
from typing import ClassVar, TypeAlias

import torch
from torch import Tensor

from dtrain.errors import InputError

Names: TypeAlias = tuple[str, ...]


class Stateful:
    """An object whose `saved` attributes, with those of its bases, are all that changes as it runs.

    An attribute is a tensor, an integer, another `Stateful` or a list of them. The names are part
    of the checkpoint format: renaming one needs a migration.
    """

    saved: ClassVar[Names] = ()

    def snapshot(self) -> dict[str, Tensor]:
        """The state by name. The tensors are not copies."""
        return {key: torch.as_tensor(getattr(owner, name)) for key, owner, name in self._leaves("")}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        for key, current in self.snapshot().items():
            if key not in state or state[key].shape != current.shape:
                raise InputError(f"the saved state has no {key!r} of this shape: it is of another problem")
        for key, owner, name in self._leaves(""):
            current, value = getattr(owner, name), state[key]
            setattr(owner, name, value.to(current, copy=True) if isinstance(current, Tensor) else int(value))

    def _leaves(self, prefix: str) -> Iterator[tuple[str, "Stateful", str]]:
        for name in (name for base in type(self).__mro__ for name in vars(base).get("saved", ())):
            key, value = prefix + name.lstrip("_"), getattr(self, name)
            if isinstance(value, Stateful):
                yield from value._leaves(f"{key}.")
            elif isinstance(value, list):
                for index, item in enumerate(value):
                    yield from item._leaves(f"{key}.{index}.")
            else:
                yield key, self, name
