"""Recipes: settings in a TOML file."""

import tomllib
from pathlib import Path
from typing import Any

from dtrain.data.text import read_text
from dtrain.errors import InputError
from dtrain.settings.config import canonical

_PATHS = ("data", "test", "topology", "lasso_matrix", "groups")


def read_recipe(path: Path) -> dict[str, Any]:
    """The recipe's settings. A file that it names is looked for beside it first."""
    text = read_text(path)
    try:
        settings = canonical(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}; write lines such as l1 = 0.001 or data = 'C:\\data\\a9a', "
            "with text in straight quotes"
        ) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for key in _PATHS:
        if isinstance(name := settings.get(key), str) and not Path(name).is_absolute():
            beside = path.parent / name
            if any(path.parent.glob(name.replace("{agent}", "*"))) if "{agent}" in name else beside.exists():
                settings[key] = str(beside)
    return settings
