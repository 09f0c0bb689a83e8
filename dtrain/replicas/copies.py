"""Real copies of the user's module, which run on tensors that they are given. The user's module stays as it is."""

import copy
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import cached_property
from itertools import chain, count
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.jit import ScriptModule
from torch.nn.modules.rnn import RNNBase

from dtrain.errors import InputError, listing
from dtrain.replicas.attributes import Key, Memo, Snapshot, duplicate, kept_by, parts, redirected
from dtrain.replicas.torch_internals import (
    TORCHS_OWN,
    attributes_of,
    buffers_of,
    call_hooks,
    count_assignments,
    empty_like_modules,
    finish_module,
    has_global_hooks,
    has_pre_hooks,
    parameters_of,
    set_attributes,
    storage_of,
    swap_state,
)
from dtrain.torch_internals import uncompiled


def flat(*names: str) -> str:
    """The name under which `Replicas` registers a tensor of the module. torch allows no dots in it."""
    return ".".join(filter(None, names)).replace(".", "/")


def tensors_of(module: nn.Module) -> dict[str, Tensor]:
    """A module's parameters and buffers by their flat names. One that several layers share is listed once."""
    return {flat(name): tensor for name, tensor in chain(module.named_parameters(), module.named_buffers())}


class Slot(NamedTuple):
    """A place in which a layer holds a parameter or a buffer."""

    layer: str
    table_of: Callable[[nn.Module], dict[str, Any]]
    key: str
    name: str  # the flat name of this place
    first_name: str  # that of the first place which holds the same tensor


class Template:
    """What is known about the user's module, until the user changes one of its attributes."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        # A copy of TorchScript may untie a layer that is used twice, so it is listed under each of its names.
        every = module.named_modules(remove_duplicate=False)
        self.scripted = {name: each for name, each in every if isinstance(each, ScriptModule)}
        self.modules = dict(module.named_modules()) | self.scripted
        self.ids = {id(each) for each in self.modules.values()}
        self.tensors = tensors_of(module)
        self.names = {id(tensor): name for name, tensor in self.tensors.items()}
        self.slots = [
            Slot(name, table_of, local, flat(name, local), self.names[id(tensor)])
            for name, each in self.modules.items()
            for table_of in (parameters_of, buffers_of)
            for local, tensor in table_of(each).items()
            if tensor is not None
        ]
        hooks = [hook for each in self.modules.values() for table in call_hooks(each) for hook in table.values()]
        self.shared = {id(each): each for hook in hooks for each in kept_by(hook)}
        """What the hooks write to. They are shared, so `forward` must find the same objects among its attributes."""
        self.snapshot = Snapshot(self.modules, self.shared)
        self.has_hooks = any(any(call_hooks(each)) for each in self.modules.values())
        self.is_compiled = any(uncompiled(each) is not each for each in self.modules.values())
        recurrent = [each for each in self.modules.values() if isinstance(each, RNNBase)]
        self.recurrent_weights = {self.names[id(weight)] for each in recurrent for weight in each.parameters()}
        whole = self.ids | self.shared.keys()
        held = {
            (name, attribute): [part for part in parts(value, whole) if isinstance(part, Tensor)]
            for name, each in self.modules.items()
            for attribute, value in attributes_of(each).items()
            if not any(value is hooks for hooks in call_hooks(each))
        }
        self.holders = [key for key, tensors in held.items() if any(id(each) in self.names for each in tensors)]
        """The attributes that refer to a parameter or a buffer, such as an LSTM's list of its weights."""
        self.other_tensors = {id(each): each for each in chain(*held.values()) if id(each) not in self.names}
        self.rows: dict[str, tuple[object, list[Tensor]]] = {}
        """For each stack, its place in memory and its rows, which count the agents' changes from turn to turn."""
        self.has_checkpoints = False
        self.calls = count()

    def expect_resets(self, kept: set[Key]) -> list[str]:
        """Begin to notice the user's assignments beside attributes that the agents keep, and name the new ones.

        A reset gives the user's attribute the value that it still has, so no comparison would show it.
        """
        users = [key for key in kept if key[0] in self.modules and not self._is_torchs(key)]
        new = [key for key in users if not self.snapshot.counts_assignments_to(key[0])]
        for layer, _ in new:
            count_assignments(self.modules[layer])
        if new:
            self.snapshot = Snapshot(self.modules, self.shared)
        return sorted(f"{layer}.{attribute}".lstrip(".") for layer, attribute in new)

    def values_of(self, keys: set[Key]) -> dict[Key, Any]:
        return _values_of(self.modules, keys)

    def _is_torchs(self, key: Key) -> bool:
        """Whether torch keeps an attribute, as it does the weight that `weight_norm` computes before each call."""
        name, attribute = key
        layer = self.modules[name]
        is_computed = has_pre_hooks(layer) and isinstance(getattr(layer, attribute, None), Tensor)
        return is_computed or attribute in TORCHS_OWN or name in self.scripted

    def views(self) -> Memo:
        """The other tensors that share the memory of a parameter or a buffer."""
        storages = self.names_by_storage()
        return {key: each for key, each in self.other_tensors.items() if storage_of(each) in storages}

    @cached_property
    def equal_types(self) -> dict[str, type]:
        return {name: _equal_type(module) for name, module in self.modules.items() if name not in self.scripted}

    def names_by_storage(self) -> dict[int, str]:
        return {storage_of(tensor): name for name, tensor in self.tensors.items()}


def _equal_type(layer: nn.Module) -> type:
    """A subclass that equals the layer's class, and whose instances equal the layer."""
    base = type(layer)

    def equal_to(original: object) -> dict[str, Any]:
        return {"__eq__": lambda self, other: other is self or original == other, "__hash__": lambda _: hash(original)}

    metaclass = type("Equal", (type(base),), equal_to(base))
    return metaclass(base.__name__, (base,), equal_to(layer) | {"__module__": base.__module__})  # type: ignore[no-any-return]


class _Deleted:
    """Stands for the value of an attribute that a copy no longer has."""


def _values_of(modules: Mapping[str, nn.Module], keys: set[Key]) -> dict[Key, Any]:
    return {(layer, attribute): attributes_of(modules[layer]).get(attribute, _Deleted) for layer, attribute in keys}


class ModuleCopy:
    """A module like the template, with attributes of its own. It shares the user's hooks.

    `modes` has the submodules' `training` flags, and `changes` is what an earlier copy's `changes()` has returned.
    `others` replaces some of the template's `other_tensors`.
    """

    def __init__(
        self, template: Template, modes: Mapping[str, bool], others: Memo, changes: Mapping[Key, Any] | None = None
    ) -> None:
        self._template = template
        self.modules = empty_like_modules(template.modules)
        self._memo = (
            others | template.shared | {id(template.modules[name]): module for name, module in self.modules.items()}
        )
        self.module: nn.Module = self._memo[id(template.module)]
        self._copy_attributes()
        for name, module in self.modules.items():
            module.training = modes.get(name, module.training)
        self._snapshot = Snapshot(self.modules, template.shared, ignored=template.holders)
        memo = dict(self._memo)
        for (name, attribute), value in (changes or {}).items():
            if name in self.modules and value is _Deleted:
                vars(self.modules[name]).pop(attribute, None)
            elif name in self.modules:
                set_attributes(self.modules[name], {attribute: duplicate(value, memo, template.ids)})
        self._bound: dict[str, Tensor | None] = {}
        self.is_bound = False

    def bind(self, tensors: Mapping[str, Tensor | None]) -> None:
        """Make these the module's parameters and buffers. They stay so for `backward`, which may run layers again."""
        self._bound = {}
        self.is_bound = True
        for slot in self._template.slots:
            tensor = tensors[slot.name if slot.name in tensors else slot.first_name]
            slot.table_of(self.modules[slot.layer])[slot.key] = self._bound[slot.name] = tensor
        for name in tensors.keys() - self._bound.keys():  # a buffer that the template lacks
            owner, _, local = name.rpartition("/")
            if (module := self.modules.get(owner.replace("/", "."))) is not None:
                buffers_of(module)[local] = self._bound[name] = tensors[name]
        if self._template.holders:
            memo = self._memo | {id(tensor): tensors[name] for name, tensor in self._template.tensors.items()}
            for name, attribute in self._template.holders:
                value = getattr(self._template.modules[name], attribute)
                set_attributes(self.modules[name], {attribute: duplicate(value, memo, self._template.ids)})

    def take(self, values: Mapping[Key, Any]) -> None:
        """Follow the user's change of some fixed values."""
        for (layer, attribute), value in values.items():
            set_attributes(self.modules[layer], {attribute: value})
        self._snapshot.accept(values)
        self.is_bound = False  # The module may now take another branch, so it is checked as in a first call.

    def swap_in(self, undo: ExitStack) -> None:
        """Let the user's layers show this copy until `undo` is closed, since `forward` may reach them by a global."""
        for name, module in self.modules.items():
            swap_state(self._template.modules[name], module, undo)

    def equal_the_originals(self) -> None:
        """Let a hook find the layer that it gets in the user's sets and dictionaries."""
        for name, module in self.modules.items():
            if name not in self._template.scripted and (has_global_hooks() or any(call_hooks(module))):
                object.__setattr__(module, "__class__", self._template.equal_types[name])

    def buffers(self) -> dict[str, Tensor | None]:
        """The buffers that the module has now, under each of their names."""
        return {
            flat(name, local): tensor
            for name, module in self.modules.items()
            for local, tensor in buffers_of(module).items()
        }

    def new_buffers(self) -> set[str]:
        """The buffers that the module has assigned, registered or tied to the autograd graph since `bind`."""
        names = {
            name
            for name, tensor in self.buffers().items()
            if tensor is not self._bound.get(name) or (tensor is not None and tensor.requires_grad)
        }
        # Another name of a replaced buffer keeps the old value, so it needs a stack of its own.
        replaced = {id(self._bound[name]) for name in names if self._bound.get(name) is not None}
        return names | {name for name, tensor in self._bound.items() if id(tensor) in replaced}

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

    def changed(self) -> set[Key]:
        return self._snapshot.changed()

    def changes(self, detached: bool = False) -> dict[Key, Any]:
        """The attributes that this copy has changed, as the template would hold them."""
        memo: Memo = {id(module): self._template.modules[name] for name, module in self.modules.items()}
        ids = set(memo)
        memo |= self._template.shared
        values = _values_of(self.modules, self.changed())
        if detached:
            memo |= {id(part): part.detach().clone() for part in parts(values, set(memo)) if isinstance(part, Tensor)}
        return {key: duplicate(value, memo, ids) for key, value in values.items()}

    def _copy_attributes(self) -> None:
        template = self._template
        memo = dict(self._memo)
        for original in template.modules.values():
            for hooks in call_hooks(original):
                memo[id(hooks)] = type(hooks)(
                    (key, redirected(hook, memo, template.ids)) for key, hook in hooks.items()
                )
        for name, original in template.modules.items():
            set_attributes(self.modules[name], duplicate(attributes_of(original), memo, template.ids))
        for module in self.modules.values():
            finish_module(module)


def new_module(
    template: Template, tensors: Mapping[str, Any], modes: Mapping[str, bool], changes: Mapping[Key, Any] | None = None
) -> nn.Module:
    """An ordinary module with these parameters and buffers, which shares no tensor with the template."""
    others = template.other_tensors.items()
    clones = {key: copy.deepcopy(each) if each.is_leaf else each.detach().clone() for key, each in others}
    own = ModuleCopy(template, modes, clones, changes)
    own.bind(tensors)
    return own.module


def check_module(module: nn.Module) -> None:
    """Refuse a module of which no copy can run on other tensors."""
    if lazy := [name.replace("/", ".") for name, tensor in tensors_of(module).items() if nn.parameter.is_lazy(tensor)]:
        raise InputError(f"the lazy {listing(lazy)} has no shape yet: call the module once, and then wrap it")
