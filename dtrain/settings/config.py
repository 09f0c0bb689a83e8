"""A configuration: all settings of a run, as a user spells them, checked against each other."""

from collections.abc import Mapping
from functools import cache
from os import PathLike, fspath
from typing import Any, ClassVar, Literal, Self

from pydantic import ValidationError, create_model, model_validator

from dtrain.errors import InputError, unknown
from dtrain.objects import Described
from dtrain.setting import Setting
from dtrain.settings.choices import Choice
from dtrain.settings.conflicts import general_conflicts, refuse
from dtrain.settings.fields import CNN_BATCH_SIZE, OBJECTIVE, SOLVER, SYNTHETIC_SETTINGS, Group, Shared, flag, setting
from dtrain.settings.objects import described, listed
from dtrain.settings.plugins import Plugin, table_with
from dtrain.settings.values import Values, is_built_in

_FILES_OF_PENALTIES = ("lasso_matrix", "groups")
_FREE_ON_RESUME = ("inner_cap",)  # The warning about this cap advises to raise it and resume.
# Released plug-ins may have settings of their own with these names.
_OPEN_TO_PLUGINS = {
    "asynchronous",
    "device",
    "directed",
    "gradients",
    "hosts",
    "mixing_matrix",
    "tune",
    "tune_by",
    "x_axis",
    "y_axis",
    *SYNTHETIC_SETTINGS,
}


class Config(Values):
    """All settings of a run. Make one with `Config.of`.

    That returns an instance of a subclass which also has the settings of the solvers, losses and penalties in `table`.
    """

    plugins: ClassVar[tuple[Plugin, ...]]

    @staticmethod
    def knowing(plugins: Any = ()) -> type["Config"]:
        """The subclass that has the settings of the built-in choices and of `plugins`, which is a path or a list."""
        distinct = dict.fromkeys(map(Plugin.read, listed(plugins)))
        return _with_table(tuple(distinct))

    @staticmethod
    def of(settings: Mapping[str, Any]) -> "Config":
        """Build a configuration from settings as a user spells them. The first mistake raises an `InputError`."""
        return Config.knowing(settings.get("plugin"))._checked(settings)

    @classmethod
    def is_switch(cls, key: str) -> bool:
        """Whether the setting is a flag without a value, which also has a `--no-` form."""
        return key in cls.model_fields and cls.model_fields[key].annotation in (bool, bool | None)

    @classmethod
    def canonical(cls, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Settings by field name: `max-rounds` is `max_rounds`, and `no-intercept = true` is `intercept = false`."""
        named: dict[str, Any] = {}
        for spelling, given in settings.items():
            key = spelling.replace("-", "_")
            value = _native(described(key, given))
            if key.startswith("no_") and cls.is_switch(key.removeprefix("no_")):
                word = str(value).lower()
                if word not in ("true", "false"):
                    raise InputError(f"{spelling} cannot be {value!r}: write true or false")
                key = key.removeprefix("no_")
                value = word == "false"
            if key not in cls.model_fields:
                raise unknown("setting", spelling, [flag(name)[2:] for name in (*cls.model_fields, "no_intercept")])
            if key in named:
                raise InputError(f"{flag(key)[2:]} is set twice: keep one")
            if isinstance(value, bool) and not cls.is_switch(key) and key != "positive":
                about = cls.model_fields[key].description
                raise InputError(f"{flag(key)} cannot be {value}: it is not a switch. Its help says: {about}")
            named[key] = value
        return named

    @classmethod
    def keys(cls, *groups: Group) -> list[str]:
        return [key for key, field in cls.model_fields.items() if field.title in groups]

    @classmethod
    def help_of(cls, key: str) -> str:
        """The help of a setting, followed by its default unless that is off, 0 or empty."""
        field = cls.model_fields[key]
        if field.default is True:
            return f"{field.description} It is on by default."
        if field.default:
            return f"{field.description} The default is {field.default}."
        return str(field.description)

    @classmethod
    def shared(cls, key: str, by: Literal["ranks", "resumed"] = "ranks") -> Shared:
        """How much of a setting the ranks must agree on, or a resumed run must keep."""
        return cls.model_fields[key].json_schema_extra[by]  # type: ignore[index, return-value]

    @property
    def fixed_on_resume(self) -> dict[str, Any]:
        """The settings whose values a resumed run must keep."""
        return {key: value for key, value in self.part(*Group).items() if self.shared(key, "resumed") == Shared.VALUE}

    def changed(self, **changes: Any) -> Self:
        """A copy with some settings changed, which is checked again."""
        return self._checked(given_settings(self) | changes)

    def part(self, *groups: Group) -> dict[str, Any]:
        """The settings of some groups, as JSON can hold them."""
        return {key: plain(getattr(self, key)) for key in self.keys(*groups)}

    def arguments(self, choice: Choice) -> dict[str, Any]:
        """The settings of a choice that have a value, as its constructor takes them."""
        arguments = {}
        for key, declared in choice.settings.items():
            given = getattr(self, key) if key in self.model_fields_set else None
            arguments[declared.argument or key] = declared.default if given is None else given
        return {name: value for name, value in arguments.items() if value is not None}

    def resolved(self) -> Self:
        """A copy in which the defaults that depend on other settings are filled in."""
        is_neural = self.model == "cnn"
        dtype = self.dtype or ("float32" if is_neural else "float64")
        default_tol = 1e-8 if dtype == "float64" else 1e-4
        defaults: dict[str, Any] = {
            "dtype": dtype,
            "tol": default_tol if self.tol is None else self.tol,
            "max_rounds": self.max_rounds or (2000 if is_neural else 50_000),
        }
        is_bundled = self.data == Config.model_fields["data"].default
        names_a_penalty = bool({"l2", *self.table.penalties} & self.model_fields_set)
        if is_bundled and not names_a_penalty:
            defaults["l2"] = 0.01  # Its classes are separable, so without a penalty there is no optimum.
        if self.time:  # Only a survival loss takes times, and its baseline hazard replaces the intercept.
            defaults["intercept"] = False
        if is_neural:
            defaults["loss"] = "softmax"
            defaults["batch_size"] = self.batch_size or CNN_BATCH_SIZE
        return self.changed(**defaults)

    @classmethod
    def _checked(cls, settings: Mapping[str, Any]) -> Self:
        named = cls.canonical(settings)
        try:
            return cls(**named)
        except ValidationError as failure:
            error = failure.errors()[0]
            cause = error.get("ctx", {}).get("error")
            if isinstance(cause, InputError):
                raise cause from None
            key = str(error["loc"][0])
            about = cls.model_fields[key].description
            reason = error["msg"].lower()
            if error["type"] == "less_than_equal":
                reason = f"the limit is {error['ctx']['le']:,}"
            raise InputError(f"{flag(key)} cannot be {named[key]!r}: {reason}. Its help says: {about}") from None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        solvers = ["auto", *self.table.solvers]
        if self.solver not in solvers:
            raise unknown("solver", self.solver, solvers)
        if self.loss not in self.table.losses:
            raise unknown("loss", self.loss, self.table.losses)
        refuse(general_conflicts(self))
        return self


@cache
def _with_table(plugins: tuple[Plugin, ...]) -> type[Config]:
    """Create the subclass of `Config` that has a field for each setting of the table's choices."""
    table = table_with(plugins)
    losses = ", ".join(table.losses)
    solvers = ", ".join(["auto", *table.solvers])
    fields: dict[str, Any] = {
        "loss": (str, setting(OBJECTIVE, "logistic", f"The loss, which is one of {losses}.")),
        "solver": (str, setting(SOLVER, "auto", f"The solver, which is one of {solvers}.")),
    }
    for group, choices in (OBJECTIVE, table.penalties), (OBJECTIVE, table.losses), (SOLVER, table.solvers):
        # Only choices of the same kind, such as two solvers, may share a setting.
        taken = {*Config.model_fields, *dir(Config)} - _OPEN_TO_PLUGINS | {*fields}
        for name, choice in choices.items():
            for key, declared in choice.settings.items():
                if key in taken:
                    raise InputError(f"{name} declares the setting {key!r}, whose name is taken: choose another")
                fields.setdefault(key, _field_for(key, declared, group, choices))
    known: type[Config] = create_model("Config", __base__=Config, **fields)
    known.table = table
    known.plugins = plugins
    return known


def _field_for(key: str, declared: Setting, group: Group, choices: Mapping[str, Choice]) -> tuple[Any, Any]:
    """The type and the pydantic field of a setting that one of the `choices` has declared."""
    about = declared.about if declared.about.endswith(".") else f"{declared.about}."  # A plug-in may give a phrase.
    users = [name for name, choice in choices.items() if key in choice.settings]
    if group == SOLVER and len(users) < len(choices) / 2:
        about += f" It applies to {', '.join(users)}."
    is_optional = declared.default is None and declared.kind is not bool
    kind = declared.kind | None if is_optional else declared.kind
    shared = Shared.LAYOUT if key in _FILES_OF_PENALTIES else Shared.VALUE
    resumed = Shared.NOTHING if key in _FREE_ON_RESUME else shared
    return kind, setting(group, declared.default, about, shared, resumed=resumed)


def given_settings(config: Config) -> dict[str, Any]:
    """The settings that were given, from which `Config.of` makes the same configuration."""
    return {key: value for key, value in config if key in config.model_fields_set}


def built_in_value(config: Config, key: str) -> Any:
    """The value of one of dtrain's own settings. That is its default if a plug-in has taken its name."""
    return getattr(config, key) if is_built_in(config, key) else Config.model_fields[key].default


def described_settings(*groups: Group) -> dict[str, dict[str, str]]:
    """The help of the built-in settings of some groups, under each group's title and in the order of `--help`."""
    known = Config.knowing()
    return {group.section_title: {key: known.help_of(key) for key in known.keys(group)} for group in groups}


def plain(value: Any) -> Any:
    """A setting as JSON holds it, which has no tuples, no objects and no infinity."""
    if isinstance(value, Described):
        return str(value)
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return str(value) if isinstance(value, float) and abs(value) == float("inf") else value


def _native(value: Any) -> Any:
    """A value from a notebook, such as a path or a NumPy array, as a recipe would have it."""
    if isinstance(value, list | tuple | range):
        return [_native(item) for item in value]
    if isinstance(value, dict):
        return {key: _native(item) for key, item in value.items()}
    if isinstance(value, PathLike):
        return fspath(value)
    if hasattr(value, "toarray"):
        return value.toarray().tolist()
    if hasattr(value, "tolist"):
        return value.tolist()
    return value
