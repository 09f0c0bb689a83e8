"""How a solver, a loss or a penalty declares a setting of its own."""

from typing import Any, NamedTuple


class Setting(NamedTuple):
    """It becomes a flag, a recipe key and an entry of `result.json`.

    `kind` is a type that pydantic can check, such as `float`, `bool` or `pydantic.PositiveInt`. The value
    reaches the constructor as `argument`, by default under the setting's own name. A solver's setting
    `is_absolute` if it is in the units of the data. A run that gives one is then not centred by default.
    """

    kind: Any
    about: str
    default: Any = None
    argument: str | None = None
    is_absolute: bool = False
