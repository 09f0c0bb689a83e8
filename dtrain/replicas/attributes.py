"""Copying and comparing the Python attributes of a module, whatever objects they hold."""

import copy
import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import chain
from operator import is_
from types import BuiltinFunctionType, CellType, FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn

from dtrain.replicas.torch_internals import assignments_to, attributes_of, call_hooks, tables_of, version_of

Key = tuple[str, str]  # the name of a submodule, and that of one of its attributes
Memo = dict[int, Any]  # as in `copy.deepcopy`: for an object's id, what takes its place in a copy

_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes})
_INDIVISIBLE = (Tensor, torch.Generator, type, FunctionType, BuiltinFunctionType)
_LONG = 100  # A container of more plain values, such as a vocabulary, is too slow to take apart at each call.


def parts(value: object, whole: Collection[int]) -> Iterator[Any]:
    """All that a value is made of, down to numbers, tensors, functions, long containers and the objects with these ids.

    Objects are taken apart as `copy.deepcopy` does it. One that cannot be, such as a lock or a file, is a part itself.
    """
    waiting: list[Any] = [value]
    seen = {}  # This also keeps the objects alive, so that no id is used twice.
    while waiting:
        each = waiting.pop()
        if type(each) in _PLAIN or isinstance(each, _INDIVISIBLE) or id(each) in whole or _is_long_and_plain(each):
            yield each
        elif id(each) not in seen:
            seen[id(each)] = each
            try:
                pieces = _pieces(each)
            except Exception:
                yield each
            else:
                yield len(pieces)
                waiting += pieces


def _is_long(value: Any) -> bool:
    return type(value) in (list, dict, set) and len(value) > _LONG


def _is_long_and_plain(value: Any) -> bool:
    return _is_long(value) and _PLAIN.issuperset(map(type, _pieces(value)))


def _pieces(value: Any) -> list[Any]:
    if type(value) in (list, tuple, set):
        return list(value)
    if type(value) is dict:
        return [*value, *value.values()]
    if isinstance(value, weakref.ref):
        return [value()]
    reduced = value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [reduced]
    return [list(piece) if isinstance(piece, Iterator) else piece for piece in reduced]


def duplicate(value: Any, memo: Memo, modules: Collection[int]) -> Any:
    """A deep copy that also redirects closures by `memo`, and shares what cannot be copied.

    A tensor that needs a gradient is shared too, unless `memo` replaces it.
    """
    for part in parts(value, memo):
        if type(part) in _PLAIN or id(part) in memo or _is_long(part) or isinstance(part, torch.Generator):
            continue
        if isinstance(part, Tensor):
            is_shared = part.requires_grad or isinstance(part, nn.Parameter)
            memo[id(part)] = part if is_shared else part.clone()
        else:
            memo[id(part)] = redirected(part, memo, modules)
    return copy.deepcopy(value, memo)


def redirected(value: Any, memo: Memo, modules: Collection[int], callers: tuple[int, ...] = ()) -> Any:
    """Return a function that uses the copies of `modules` where `value` uses the originals, and shares all else."""
    if id(value) in modules:
        return memo[id(value)]
    if id(value) in callers:  # a function that calls itself
        return value
    follow = partial(redirected, memo=memo, modules=modules, callers=(*callers, id(value)))
    if isinstance(value, MethodType) and id(value.__self__) in modules:
        return MethodType(value.__func__, follow(value.__self__))
    if isinstance(value, MethodType) and any(id(each) in modules for each in _held_by(value.__self__)):
        return MethodType(value.__func__, _proxy(value.__self__, partial(redirected, memo=memo, modules=modules)))
    if type(value) is partial:
        keywords = {name: follow(each) for name, each in value.keywords.items()}
        return partial(follow(value.func), *map(follow, value.args), **keywords)
    if not isinstance(value, FunctionType):
        return value
    cells = list(value.__closure__ or ())
    for index, cell in enumerate(cells):
        with suppress(ValueError):  # The cell may be empty.
            if (content := follow(cell.cell_contents)) is not cell.cell_contents:
                cells[index] = CellType(content)
    defaults = tuple(map(follow, value.__defaults__ or ()))
    if _are_same([*cells, *defaults], [*(value.__closure__ or ()), *(value.__defaults__ or ())]):
        return value
    function = FunctionType(value.__code__, value.__globals__, value.__name__, defaults, tuple(cells))
    function.__kwdefaults__ = value.__kwdefaults__
    return function


def kept_by(hook: Any) -> list[Any]:
    """The containers and plain objects that a hook holds directly, or may name as globals."""
    if isinstance(hook, partial):
        held = [*kept_by(hook.func), *hook.args, *hook.keywords.values()]
    elif isinstance(hook, FunctionType):
        cells = [cell.cell_contents for cell in hook.__closure__ or () if cell != CellType()]
        held = [*cells, *(hook.__defaults__ or ()), *map(hook.__globals__.get, hook.__code__.co_names)]
    else:
        owner = getattr(hook, "__self__", hook)
        held = [] if isinstance(owner, nn.Module) else [owner, *_held_by(owner)]
    return [each for each in held if not (_is_fixed(each) or isinstance(each, (*_INDIVISIBLE, nn.Module)))]


def _held_by(holder: object) -> Iterable[Any]:
    return holder.modules() if isinstance(holder, nn.Module) else getattr(holder, "__dict__", {}).values()


def _proxy(holder: object, follow: Callable[[Any], Any]) -> object:
    """An object that reads and writes the attributes of `holder`, but passes what it reads through `follow`."""
    methods = {
        "__getattribute__": lambda _, name: follow(getattr(holder, name)),
        "__setattr__": lambda _, name, value: setattr(holder, name, value),
    }
    return type("Proxy", (), methods)()


class Snapshot:
    """The attributes of some modules at one moment, apart from their tensors and the insides of `shared` objects."""

    def __init__(self, modules: dict[str, nn.Module], shared: Collection[int], ignored: Collection[Key] = ()) -> None:
        self._modules = modules
        self._ids = {*shared, *map(id, modules.values())}
        self._assignments = self._current_assignments()
        self._ignored = ignored
        tables_by_layer = list(map(tables_of, modules.values()))
        self._tables = list(chain(*tables_by_layer))
        self._has_all_tables = all(tables_by_layer)
        self._entries = self._current_entries()
        self._values = self._current_values()
        marks = {key: self._mark(key, value) for key, value in self._values.items()}
        self._marks = {key: [each.copy() if _is_long(each) else each for each in mark] for key, mark in marks.items()}
        self._long = list(filter(_is_long, chain(*marks.values())))  # kept alive, so that their ids stay theirs
        self._ids.update(map(id, self._long))
        # Only these can change without a change to an entry of the tables.
        tables = set(map(id, self._tables))
        self._mutable = [key for key, value in self._values.items() if not (_is_fixed(value) or id(value) in tables)]

    def changed(self) -> set[Key]:
        """The attributes that have since been set, deleted or changed in place."""
        values = self._values
        suspects: Collection[Key] = self._mutable
        if not (self._has_all_tables and _are_same(self._current_entries(), self._entries)):
            values = self._current_values()
            suspects = values.keys() | self._values.keys()
        changed = {key for key in suspects if key not in values or self._mark(key, values[key]) != self._marks.get(key)}
        return changed | (values.keys() & self._assigned())

    def are_fixed(self, values: Mapping[Key, Any]) -> bool:
        """Whether these values are numbers, text and the like, and the attributes were so too."""
        return all(_is_fixed(value) and _is_fixed(self._values.get(key, ...)) for key, value in values.items())

    def accept(self, values: Mapping[Key, Any]) -> None:
        """Count these attributes as unchanged while they have these values, for which `are_fixed` holds."""
        self._values |= values
        self._marks |= {key: self._mark(key, value) for key, value in values.items()}
        self._assignments = self._current_assignments()
        if not self.changed():
            self._entries = self._current_entries()

    def counts_assignments_to(self, layer: str) -> bool:
        return layer in self._assignments

    def _current_assignments(self) -> dict[str, Counter[object]]:
        counters = {name: assignments_to(module) for name, module in self._modules.items()}
        return {name: counts.copy() for name, counts in counters.items() if counts is not None}

    def _assigned(self) -> set[tuple[str, object]]:
        return {
            (name, attribute)
            for name, before in self._assignments.items()
            for attribute, count in (assignments_to(self._modules[name]) or {}).items()
            if count != before[attribute]
        }

    def _current_entries(self) -> list[Any]:
        return list(chain.from_iterable(map(dict.values, self._tables)))

    def _current_values(self) -> dict[Key, Any]:
        return {
            (name, attribute): value
            for name, module in self._modules.items()
            for attribute, value in attributes_of(module).items()
            if (name, attribute) not in self._ignored
        }

    def _mark(self, key: Key, value: Any) -> list[Any]:
        """A list that compares equal as long as the value stays the same."""
        if any(value is hooks for hooks in call_hooks(self._modules[key[0]])):
            return list(map(_Identity, value.values()))  # What a hook records is not the module's state.
        return [_mark_of(part) for part in parts(value, self._ids)]


class _Identity:
    """Compares an object by identity, and a tensor also by the number of times that it was changed in place."""

    def __init__(self, value: object) -> None:
        self._value = value
        self._version = version_of(value) if isinstance(value, Tensor) else None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._value is other._value and self._version == other._version


def _mark_of(part: object) -> object:
    if type(part) in _PLAIN or _is_long(part):
        return part
    if isinstance(part, torch.Generator):
        return part.get_state().numpy().tobytes()
    if isinstance(part, BuiltinFunctionType):  # Each look-up of a built-in method makes a new one.
        return part
    return _Identity(part)


def _is_fixed(value: object) -> bool:
    return type(value) in _PLAIN or (type(value) is tuple and all(map(_is_fixed, value)))


def _are_same(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(map(is_, first, second))
