"""Plug-ins: Python files whose solvers, losses and penalties join the table under their `name`."""

import hashlib
import re
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from dtrain.errors import InputError
from dtrain.setting import Setting
from dtrain.settings.choices import BUILT_IN, FIRST_ORDER, Choice, Table, weight


class Plugin(NamedTuple):
    path: Path
    code: bytes

    @classmethod
    def read(cls, name: str) -> "Plugin":
        try:
            return cls(path := Path(name).expanduser(), path.read_bytes())
        except OSError as error:
            raise InputError(f"cannot read the plug-in {name}: {error.strerror}; check the path") from None

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.code.replace(b"\r\n", b"\n")).hexdigest()[:16]


def table_with(plugins: tuple[Plugin, ...]) -> Table:
    """The built-in table with the named classes of some plug-ins, which are run for that."""
    solvers, losses, penalties = map(dict, BUILT_IN)
    for plugin in plugins:
        from dtrain.losses import LinearLoss
        from dtrain.optim.base import Solver
        from dtrain.optim.families.first_order import FirstOrder
        from dtrain.penalties import Penalty

        classes = (each for each in vars(_run(plugin)).values() if isinstance(each, type) and "name" in vars(each))
        kinds = [kind for kind in dict.fromkeys(classes) if issubclass(kind, Solver | LinearLoss | Penalty)]
        if not kinds:
            raise InputError(f"{plugin.path} has no solver, loss or penalty with a name: give its class name = '...'")
        for kind in kinds:
            name, own = _declared(kind, plugin.path)
            if issubclass(kind, Solver):
                part, own = solvers, (FIRST_ORDER if issubclass(kind, FirstOrder) else {}) | own
            elif issubclass(kind, LinearLoss):
                part = losses
            else:
                part, name = penalties, name.replace("-", "_")
                own = {name: weight(f"the penalty of {plugin.path.name}")} | own
            if name in (*part, "auto"):
                raise InputError(f"{plugin.path}: the name {name!r} is taken; give {kind.__name__} another")
            part[name] = Choice(kind, own)
    return Table(solvers, losses, penalties)


def _declared(kind: type, path: Path) -> tuple[str, dict[str, Setting]]:
    name, settings = vars(kind)["name"], dict(getattr(kind, "settings", {}))
    if not re.fullmatch(r"[A-Za-z][\w-]*", str(name)):
        raise InputError(f"{path}: {kind.__name__}'s name {name!r} must be letters, digits and dashes")
    if not all(str(key).isidentifier() and isinstance(value, Setting) for key, value in settings.items()):
        raise InputError(f"{path}: write {kind.__name__}'s settings as {{'some_name': dtrain.Setting(float, 'help')}}")
    return name, settings


def _run(plugin: Plugin) -> ModuleType:
    module = ModuleType(f"dtrain_plugin_{plugin.digest}")
    sys.modules[module.__name__] = module
    module.__file__ = str(plugin.path)
    try:
        exec(compile(plugin.code, plugin.path, "exec"), vars(module))
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == module.__file__]
        line = frames[-1].lineno if frames else getattr(error, "lineno", 1)
        raise InputError(f"{plugin.path}, line {line}: {type(error).__name__}: {error}; mend the plug-in") from error
    return module
