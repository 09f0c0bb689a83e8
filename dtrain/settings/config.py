"""Every setting of a run: those below, and those of the table. Each is a flag, a recipe key and part of the result."""

import math
from collections.abc import Mapping
from enum import StrEnum
from functools import cache
from os import PathLike, fspath
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    create_model,
    model_validator,
)

from dtrain.errors import InputError, unknown
from dtrain.settings.choices import Choice, Table
from dtrain.settings.kinds import LISTED, Axes, Bandwidths, BelowOne, Bit, Chances, Names, Tunable, Weights
from dtrain.settings.plugins import Plugin, table_with


class Group(StrEnum):
    DATA = "data"
    OBJECTIVE = "objective"
    CV = "cross-validation"
    NETWORK = "network"
    SOLVER = "solver"
    STOPPING = "stopping"
    TIME = "modelled time"
    RUN = "run"
    COMPARE = "comparison"


def _setting(group: Group, default: Any, about: str) -> Any:
    return Field(default, description=about, title=group)


DATA, OBJECTIVE, CV, NETWORK, SOLVER, STOPPING, TIME, RUN, COMPARE = Group


class Config(BaseModel):
    """Make one with `Config.of`, whose result also has the settings of the table's choices."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True)
    table: ClassVar[Table]
    plugins: ClassVar[tuple[Plugin, ...]]

    data: str = _setting(DATA, "breast-cancer", "a file, a catalogue name, or one file per agent as 'site-{agent}.svm'")
    test: str | None = _setting(DATA, None, "held-out data; a catalogue name brings its own")
    target: str | None = _setting(DATA, None, "the label column of a table, by name or by its place from 1")
    positive: Names | None = _setting(DATA, None, "the labels of class 1; all others are class 0")
    drop: Names | None = _setting(DATA, None, "columns to leave out, by name or place, as id,3,5-7")
    features: Names | None = _setting(DATA, None, "the only columns to use")
    categorical: Names | None = _setting(DATA, None, "columns whose values are levels, even if they are numbers")
    missing: Literal["mean", "drop", "refuse"] = _setting(
        DATA, "mean", "fill a gap with the mean over all sites, drop its row, or refuse it"
    )
    na: Names | None = _setting(DATA, None, "the spellings of a gap, in place of NA, ?, null and the like")
    header: bool | None = _setting(DATA, None, "whether a table's first row holds names; by default it is judged")
    weights: str | None = _setting(DATA, None, "the column of the rows' weights; 2 counts as the row twice")
    offset: Names | None = _setting(DATA, None, "the column that is added to the score; for softmax, one per class")
    exposure: str | None = _setting(DATA, None, "for poisson, the column whose logarithm is the offset")
    index_base: Bit | None = _setting(DATA, None, "LIBSVM's first index; by default 0 if any file has it, else 1")
    encoding: str | None = _setting(DATA, None, "of text that is not Unicode, such as cp1250")
    decimal: Literal[".", ","] | None = _setting(DATA, None, "the decimal mark, where a file leaves it in doubt")

    model: Literal["linear", "cnn"] = _setting(OBJECTIVE, "linear", "linear, or cnn for a small network on pictures")
    loss: str = _setting(OBJECTIVE, "logistic", "one of the table's")
    intercept: bool = _setting(OBJECTIVE, True, "fit an intercept, which is never penalised")
    l2: Tunable = _setting(
        OBJECTIVE, 0.0, "weight of |w|^2 / 2, or cv; 0.01 for the bundled data with no penalty named"
    )
    standardize: bool = _setting(OBJECTIVE, False, "apply the penalties in units of the columns' standard deviations")
    class_weight: Literal["balanced"] | None = _setting(OBJECTIVE, None, "make all classes weigh the same")

    folds: Annotated[int, Field(ge=2)] = _setting(CV, 5, "for --l1 cv or --l2 cv, the folds within each site")
    cv_rule: Literal["min", "1se"] = _setting(
        CV, "min", "the weight with the least held-out loss, or the largest within a standard error of it"
    )
    path_length: Annotated[int, Field(ge=2)] = _setting(CV, 30, "how many weights are tried")
    path_ratio: Annotated[float, Field(gt=0, lt=1)] | None = _setting(
        CV, None, "the last weight over the first; by default 1e-3 for l1 (1e-2 on wide data) and 1e-6 for l2"
    )

    agents: PositiveInt | None = _setting(
        NETWORK, None, "by default as many as the graph file or the site files have, else 10"
    )
    topology: str = _setting(
        NETWORK,
        "random:0.3",
        "ring, path, star, grid, complete, exponential, one-peer, random:SHARE, or a file of links",
    )
    partition: str = _setting(NETWORK, "iid", "iid, by-label, dirichlet:ALPHA or features")
    awake: Chances = _setting(NETWORK, 1.0, "chance per round that an agent acts; one or one per agent")
    link_failure: BelowOne = _setting(NETWORK, 0.0, "chance per round that a link is down")
    delay: NonNegativeInt = _setting(NETWORK, 0, "each message arrives 0 to this many rounds late")
    seed: NonNegativeInt = _setting(NETWORK, 0, "of the graph, the partition, random matrices and faults")
    dtype: Literal["float64", "float32"] | None = _setting(
        NETWORK, None, "float64 or float32; by default float64, but float32 for cnn"
    )

    solver: str = _setting(SOLVER, "auto", "one of the table's")
    center: bool = _setting(SOLVER, True, "solve in centred columns, if there is an intercept")
    center_columns: Literal["all", "dense"] | None = _setting(
        SOLVER, None, "all, with the intercept scaled too; or dense, for only the dense columns far from 0"
    )
    lr: PositiveFloat = _setting(SOLVER, 0.05, "the first step of cnn, which falls to 0 at --max-rounds")
    batch_size: PositiveInt = _setting(SOLVER, 32, "rows per agent and round for cnn")

    tol: NonNegativeFloat | None = _setting(
        STOPPING, None, "on the scale-free residual; by default 1e-8, or 1e-4 in float32"
    )
    stop_at_error: PositiveFloat | None = _setting(
        STOPPING, None, "stop instead at this relative error against the centralized solution, if that is unique"
    )
    max_rounds: PositiveInt | None = _setting(STOPPING, None, "by default 50000, or 2000 for cnn")
    check_every: PositiveInt | None = _setting(
        STOPPING, None, "rounds between measurements; by default 20, growing to 100"
    )
    checkpoint_every: NonNegativeInt = _setting(STOPPING, 1000, "rounds between checkpoints; 0 for none at all")

    latency: Weights | None = _setting(TIME, None, "milliseconds one way on a link; several, for several networks")
    bandwidth: Bandwidths | None = _setting(TIME, None, "megabits per second on a link, each way; one or several")

    out: str | None = _setting(RUN, None, "the folder of the run; by default a new one under runs/")
    standard_errors: bool = _setting(RUN, False, "add standard errors, intervals and p-values to coefficients.csv")
    resume: bool = _setting(RUN, False, "go on from the newest whole checkpoint in --out")
    overwrite: bool = _setting(RUN, False, "replace the run in --out")
    processes: PositiveInt = _setting(RUN, 1, "start this many local gloo ranks")
    timeout: PositiveFloat = _setting(RUN, 60.0, "seconds until a silent peer counts as lost")
    survive: PositiveFloat | None = _setting(RUN, None, "go on when a rank is lost, and wait this many seconds for it")
    meet: Annotated[str, Field(pattern=r"^.+:\d{1,5}$")] | None = _setting(
        RUN, None, "HOST:PORT of rank 0, for hosts that start without torchrun"
    )
    rank: NonNegativeInt | None = _setting(RUN, None, "with --meet, this host's number from 0")
    ranks: PositiveInt | None = _setting(RUN, None, "with --meet, the number of hosts")
    plugin: str | list[str] = _setting(RUN, [], "a Python file of solvers, losses or penalties; may be repeated")

    solvers: Annotated[list[str], LISTED, Field(min_length=1)] | None = _setting(
        COMPARE, None, "each a name with any settings, as dipgm:step=1; by default dipgm,nids,pg-extra"
    )
    seeds: Annotated[list[NonNegativeInt], LISTED] | None = _setting(
        COMPARE, None, "repeat over these, and show the spread"
    )
    jobs: PositiveInt = _setting(COMPARE, 1, "runs side by side, each in a process; shared cores distort the seconds")
    vary: Axes = _setting(COMPARE, {}, "KEY=A,B runs every value of a setting; may be repeated")

    if TYPE_CHECKING:  # the table's settings

        def __getattr__(self, name: str) -> Any: ...

    @staticmethod
    def knowing(plugins: Any = ()) -> type["Config"]:
        """The class that has the settings of the built-in choices and of one or some plug-ins."""
        names = plugins if isinstance(plugins, list | tuple) else [] if plugins is None else [plugins]
        return _with_table(tuple(dict.fromkeys(Plugin.read(str(name)) for name in names)))

    @staticmethod
    def of(settings: Mapping[str, Any]) -> "Config":
        """A configuration from settings as a user spells them, or one message on what is wrong."""
        return Config.knowing(settings.get("plugin"))._checked(settings)

    @classmethod
    def is_switch(cls, key: str) -> bool:
        return key in cls.model_fields and cls.model_fields[key].annotation in (bool, bool | None)

    @classmethod
    def canonical(cls, settings: Mapping[str, Any]) -> dict[str, Any]:
        """Settings by field name: `max-rounds` is `max_rounds`, and `no-intercept = true` is `intercept = false`."""
        named: dict[str, Any] = {}
        for spelling, given in settings.items():
            key, value = spelling.replace("-", "_"), _native(given)
            if key.startswith("no_") and cls.is_switch(key[3:]):
                if (word := str(value).lower()) not in ("true", "false"):
                    raise InputError(f"{spelling} cannot be {value!r}: write true or false")
                key, value = key[3:], word == "false"
            if key not in cls.model_fields:
                raise unknown("setting", spelling, [flag(name)[2:] for name in (*cls.model_fields, "no_intercept")])
            if key in named:
                raise InputError(f"{flag(key)[2:]} is set twice: keep one")
            if isinstance(value, bool) and not cls.is_switch(key) and key != "positive":
                raise InputError(f"{flag(key)} cannot be {value}: {cls.model_fields[key].description}")
            named[key] = value
        return named

    @classmethod
    def keys(cls, *groups: Group) -> list[str]:
        return [key for key, field in cls.model_fields.items() if field.title in groups]

    @property
    def problem(self) -> str:
        """The kind of problem, as `Choice.takes` names it."""
        return "network" if self.model == "cnn" else "columns" if self.partition == "features" else "rows"

    @property
    def networks(self) -> dict[str, tuple[float, float]]:
        """The latency and the bandwidth of each modelled network, by the name of its time in the history."""
        if self.latency is None and self.bandwidth is None:
            return {}
        given = self.latency or 0.0, self.bandwidth or math.inf
        count = max(len(each) if isinstance(each, list) else 1 for each in given)
        lists = [each if isinstance(each, list) else [each] * count for each in given]
        if len(lists[0]) != len(lists[1]):
            raise InputError("--latency and --bandwidth have lists of different lengths: give each network one of both")
        return {"modelled_seconds" + f"_{n}" * (n > 1): pair for n, pair in enumerate(zip(*lists, strict=True), 1)}

    @property
    def tuned(self) -> str | None:
        """The penalty whose weight is left to cross-validation."""
        return next((key for key in ("l1", "l2") if getattr(self, key) == "cv"), None)

    @property
    def penalties(self) -> dict[str, Choice]:
        """Those that are in use."""
        table = self.table.penalties
        return {name: each for name, each in table.items() if getattr(self, name) != each.settings[name].default}

    def changed(self, **changes: Any) -> Self:
        return self._checked(self.model_dump(exclude_unset=True) | changes)

    def part(self, *groups: Group) -> dict[str, Any]:
        """The settings of some groups, as JSON can hold them."""
        return {key: plain(getattr(self, key)) for key in self.keys(*groups)}

    def arguments(self, choice: Choice) -> dict[str, Any]:
        """The settings of a choice that have a value, as its constructor takes them."""
        values = {key: getattr(self, key) if key in self.model_fields_set else None for key in choice.settings}
        arguments = {s.argument or k: s.default if values[k] is None else values[k] for k, s in choice.settings.items()}
        return {name: value for name, value in arguments.items() if value is not None}

    def resolved(self) -> Self:
        """With the defaults that depend on other settings filled in."""
        neural = self.model == "cnn"
        dtype = self.dtype or ("float32" if neural else "float64")
        defaults: dict[str, Any] = {
            "dtype": dtype,
            "tol": (1e-8 if dtype == "float64" else 1e-4) if self.tol is None else self.tol,
            "max_rounds": self.max_rounds or (2000 if neural else 50_000),
        }
        is_bundled = self.data == Config.model_fields["data"].default
        if is_bundled and not {"l2", *self.table.penalties} & self.model_fields_set:
            defaults["l2"] = 0.01  # its classes are separable, so without a penalty there is no optimum
        return self.changed(**defaults, **({"loss": "softmax"} if neural else {}))

    @classmethod
    def _checked(cls, settings: Mapping[str, Any]) -> Self:
        named = cls.canonical(settings)
        try:
            return cls(**named)
        except ValidationError as failure:
            error = failure.errors()[0]
            if isinstance(cause := error.get("ctx", {}).get("error"), InputError):
                raise cause from None
            key = str(error["loc"][0])
            about = cls.model_fields[key].description
            raise InputError(f"{flag(key)} cannot be {named[key]!r}: {error['msg'].lower()} ({about})") from None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, names in ("solver", ["auto", *self.table.solvers]), ("loss", [*self.table.losses]):
            if getattr(self, key) not in names:
                raise unknown(key, getattr(self, key), names)
        for weight, structure in (("generalized_lasso", "lasso_matrix"), ("group_lasso", "groups")):
            if getattr(self, weight) and getattr(self, structure) is None and structure != "groups":
                raise InputError(f"{flag(weight)} needs {flag(structure)}: add it")
            if getattr(self, structure) is not None and weight not in self.model_fields_set:
                raise InputError(f"{flag(structure)} has no effect without a weight: add {flag(weight)}")
        for key in ("weights", "offset", "exposure", "class_weight", "standard_errors", *filter(None, [self.tuned])):
            if getattr(self, key) and self.problem != "rows":
                other = "--model cnn" if self.model == "cnn" else "--partition features"
                raise InputError(
                    f"{flag(key)}{' cv' * (key == self.tuned)} needs a linear model on whole rows: drop it, or {other}"
                )
        self.networks  # noqa: B018
        if self.tuned and self.l1 == self.l2:
            raise InputError("cross-validation chooses one weight at a time: give --l1 or --l2 a number")
        if (self.meet, self.rank, self.ranks).count(None) in (1, 2) or (self.meet and self.processes > 1):
            raise InputError("--meet, --rank and --ranks go together, and in place of --processes: give all three")
        if self.ranks and (self.rank or 0) >= self.ranks:
            raise InputError(f"--rank counts from 0, so with --ranks {self.ranks} it is at most {self.ranks - 1}")
        if self.jobs > 1 and (self.processes > 1 or self.meet):
            raise InputError("--jobs gives each run one process: drop it, or --processes and --meet")
        if self.resume and self.overwrite:
            raise InputError("--resume keeps a run and --overwrite replaces it: choose one")
        if self.resume and not self.out:
            raise InputError("--resume needs the folder of the run: add --out")
        return self


@cache
def _with_table(plugins: tuple[Plugin, ...]) -> type[Config]:
    table = table_with(plugins)
    fields: dict[str, Any] = {
        "loss": (str, _setting(OBJECTIVE, "logistic", ", ".join(table.losses))),
        "solver": (str, _setting(SOLVER, "auto", ", ".join(["auto", *table.solvers]))),
    }
    for group, choices in (OBJECTIVE, table.penalties), (OBJECTIVE, table.losses), (SOLVER, table.solvers):
        others = {*Config.model_fields, *dir(Config), *fields}
        for name, choice in choices.items():
            for key, setting in choice.settings.items():
                if key in others:  # only choices of one kind may share a setting
                    raise InputError(f"{name} declares the setting {key!r}, whose name is taken: choose another")
                users = [each for each in choices if key in choices[each].settings]
                about = setting.about + f" ({', '.join(users)})" * (group == SOLVER and len(users) < len(choices) / 2)
                kind = setting.kind | None if setting.default is None and setting.kind is not bool else setting.kind
                fields.setdefault(key, (kind, _setting(group, setting.default, about)))
    known: type[Config] = create_model("Config", __base__=Config, **fields)
    known.table, known.plugins = table, plugins
    return known


def flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def plain(value: Any) -> Any:
    """A setting as JSON holds it, which has no tuples and no infinity."""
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
    return fspath(value) if isinstance(value, PathLike) else value.tolist() if hasattr(value, "tolist") else value
