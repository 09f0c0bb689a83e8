"""Real copies of the user's module, which run on tensors that they are given. The user's own module never runs."""

from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.rnn import RNNBase

from dtrain.errors import InputError, listing
from dtrain.replicas.attributes import Key, Memo, Snapshot, duplicate, parts, redirected
from dtrain.replicas.torch_internals import (
    attributes_of,
    buffers_of,
    call_hooks,
    empty_like_module,
    finish_module,
    parameters_of,
    storage_of,
)
from dtrain.torch_internals import uncompiled


def flat(*names: str) -> str:
    """The name under which `Replicas` registers a tensor of the module. torch allows no dots in it."""
    return ".".join(filter(None, names)).replace(".", "/")


def tensors_of(module: nn.Module) -> dict[str, Tensor]:
    """A module's parameters and buffers by their flat names. One that several layers share is listed once."""
    return {flat(name): tensor for name, tensor in chain(module.named_parameters(), module.named_buffers())}


class Template:
    """What is known about the user's module, until the user changes one of its attributes."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self.modules = dict(module.named_modules())
        self.ids = {id(each) for each in self.modules.values()}
        self.tensors = tensors_of(module)
        self.names = {id(tensor): name for name, tensor in self.tensors.items()}
        self.snapshot = Snapshot(self.modules)
        self.has_hooks = any(any(call_hooks(each)) for each in self.modules.values())
        self.is_compiled = any(uncompiled(each) is not each for each in self.modules.values())
        recurrent = [each for each in self.modules.values() if isinstance(each, RNNBase)]
        self.recurrent_weights = {self.names[id(weight)] for each in recurrent for weight in each.parameters()}
        self.held_tensors = {
            (name, attribute): [part for part in parts(value, self.ids) if isinstance(part, Tensor)]
            for name, each in self.modules.items()
            for attribute, value in attributes_of(each).items()
            if not any(value is hooks for hooks in call_hooks(each))
        }
        self.holders = [key for key, held in self.held_tensors.items() if any(id(each) in self.names for each in held)]
        """The attributes that refer to a parameter or a buffer, such as an LSTM's list of its weights."""

    def names_by_storage(self) -> dict[int, str]:
        return {storage_of(tensor): name for name, tensor in self.tensors.items()}


class _Deleted:
    """Stands for the value of an attribute that a copy no longer has."""


class ModuleCopy:
    """A module like the template, with attributes of its own. It shares the user's hooks.

    `modes` has each submodule's `training` flag, and `changes` is what an earlier copy's `changes()` has returned.
    """

    def __init__(self, template: Template, modes: Iterable[bool], changes: Mapping[Key, Any] | None = None) -> None:
        self._template = template
        self.modules = {name: empty_like_module(module) for name, module in template.modules.items()}
        self.module = self.modules[""]
        self._memo: Memo = {id(template.modules[name]): module for name, module in self.modules.items()}
        self._copy_attributes()
        for module, mode in zip(self.modules.values(), modes, strict=False):
            module.training = mode
        self._snapshot = Snapshot(self.modules, ignored=template.holders)
        memo = dict(self._memo)
        for (name, attribute), value in (changes or {}).items():
            if name in self.modules and value is _Deleted:
                vars(self.modules[name]).pop(attribute, None)
            elif name in self.modules:
                vars(self.modules[name])[attribute] = duplicate(value, memo, template.ids)
        self._slots = [
            (table, local, flat(name, local), template.names[id(tensor)])
            for name, module in self.modules.items()
            for table in (parameters_of(module), buffers_of(module))
            for local, tensor in table.items()
            if tensor is not None
        ]
        self._bound: dict[str, Tensor | None] = {}

    def bind(self, tensors: Mapping[str, Tensor | None]) -> None:
        """Make these the module's parameters and buffers. They stay so for `backward`, which may run layers again."""
        self._bound = {}
        for table, local, name, shared_name in self._slots:
            table[local] = self._bound[name] = tensors[name if name in tensors else shared_name]
        for name in tensors.keys() - self._bound.keys():  # a buffer that the template lacks
            owner, _, local = name.rpartition("/")
            if (module := self.modules.get(owner.replace("/", "."))) is not None:
                buffers_of(module)[local] = self._bound[name] = tensors[name]
        if self._template.holders:
            memo = self._memo | {id(tensor): tensors[name] for name, tensor in self._template.tensors.items()}
            for name, attribute in self._template.holders:
                value = vars(self._template.modules[name])[attribute]
                vars(self.modules[name])[attribute] = duplicate(value, memo, self._template.ids)

    def buffers(self) -> dict[str, Tensor | None]:
        """The buffers that the module has now, under each of their names."""
        return {
            flat(name, local): tensor
            for name, module in self.modules.items()
            for local, tensor in buffers_of(module).items()
        }

    def new_buffers(self) -> set[str]:
        """The buffers that the module has assigned, registered or tied to the autograd graph since `bind`."""
        return {
            name
            for name, tensor in self.buffers().items()
            if tensor is not self._bound.get(name) or (tensor is not None and tensor.requires_grad)
        }

    def check_parameters(self) -> None:
        new = [
            f"{name}.{local}".lstrip(".")
            for name, module in self.module.named_modules()
            for local, tensor in parameters_of(module).items()
            if tensor is not self._bound.get(flat(name, local))
        ]
        if new:
            raise InputError(
                f"the module's forward makes or replaces the parameter {listing(new)}, which no optimizer would know "
                "of: make it before you wrap the module in Replicas, and change it only in place"
            )

    def has_kept_its_tensors(self) -> bool:
        """Whether its parameters and buffers are still those that it was given."""
        tables = [table for module in self.modules.values() for table in (parameters_of(module), buffers_of(module))]
        current = [id(tensor) for table in tables for tensor in table.values() if tensor is not None]
        return sorted(current) == sorted(id(tensor) for tensor in self._bound.values() if tensor is not None)

    def has_changed(self) -> bool:
        return bool(self._snapshot.changed())

    def changes(self, detached: bool = False) -> dict[Key, Any]:
        """The attributes that this copy has changed, as the template would hold them."""
        memo: Memo = {id(module): self._template.modules[name] for name, module in self.modules.items()}
        ids = set(memo)
        values = {key: vars(self.modules[key[0]]).get(key[1], _Deleted) for key in self._snapshot.changed()}
        if detached:
            memo |= {id(part): part.detach().clone() for part in parts(values, ids) if isinstance(part, Tensor)}
        return {key: duplicate(value, memo, ids) for key, value in values.items()}

    def detach(self) -> None:
        """Give the module its own copy of each other tensor, such as the weight that `weight_norm` has computed."""
        for module in self.modules.values():
            for attribute, value in attributes_of(module).items():
                if isinstance(value, Tensor) and not any(value is each for each in self._bound.values()):
                    vars(module)[attribute] = value.detach().clone()

    def _copy_attributes(self) -> None:
        template = self._template
        memo = dict(self._memo)
        # A view of one of the user's tensors is shared, so that its use is noticed. A copy would be silently stale.
        storages = template.names_by_storage()
        memo |= {id(each): each for each in chain(*template.held_tensors.values()) if storage_of(each) in storages}
        for original in template.modules.values():
            for hooks in call_hooks(original):
                memo[id(hooks)] = type(hooks)(
                    (key, redirected(hook, memo, template.ids)) for key, hook in hooks.items()
                )
        for name, original in template.modules.items():
            vars(self.modules[name]).update(duplicate(attributes_of(original), memo, template.ids))
        for module in self.modules.values():
            finish_module(module)


def check_module(module: nn.Module) -> None:
    """Refuse a module of which no copy can run on other tensors."""
    if lazy := [name.replace("/", ".") for name, tensor in tensors_of(module).items() if nn.parameter.is_lazy(tensor)]:
        raise InputError(f"the lazy {listing(lazy)} has no shape yet: call the module once, and then wrap it")
    if is_scripted(module):
        raise InputError("Replicas cannot run TorchScript: give it the module as it was before torch.jit")


def is_scripted(module: nn.Module) -> bool:
    return any(isinstance(each, torch.jit.ScriptModule) for each in module.modules())
