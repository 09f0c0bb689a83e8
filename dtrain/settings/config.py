"""Every setting of a run. A field here is a flag, a recipe key and an entry of `result.json`."""

from collections.abc import Iterable, Mapping
from enum import StrEnum
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    model_validator,
)

from dtrain.errors import InputError, unknown
from dtrain.inner.schedules import parse_schedule
from dtrain.settings.choices import LOSSES, SOLVERS


class Group(StrEnum):
    DATA = "data"
    OBJECTIVE = "objective"
    NETWORK = "network"
    SOLVER = "solver"
    STOPPING = "stopping"
    RUN = "run"
    COMPARE = "comparison"


def _listed(value: Any) -> Any:
    return [item.strip() for item in value.split(",")] if isinstance(value, str) else value


def _one_or_listed(value: Any) -> Any:
    return _listed(value) if isinstance(value, str) and "," in value else value


def _among(kind: str, names: Iterable[str]) -> AfterValidator:
    def check(name: str) -> str:
        if name not in names:
            raise unknown(kind, name, names)
        return name

    return AfterValidator(check)


def _schedule(description: float | str) -> float | str:
    parse_schedule(description)
    return description


def _axes(value: Any) -> Any:
    pairs = value.items() if isinstance(value, dict) else (str(item).partition("=")[::2] for item in value)
    return {key.replace("-", "_"): _listed(values) for key, values in pairs}


Chance = Annotated[float, Field(gt=0, le=1)]
BelowOne = Annotated[float, Field(ge=0, lt=1)]
End = Annotated[float, Field(allow_inf_nan=True)]
Weights = Annotated[NonNegativeFloat | list[NonNegativeFloat], BeforeValidator(_one_or_listed)]
Bit = Annotated[int, Field(ge=0, le=1)]


def _setting(group: Group, default: Any, about: str) -> Any:
    return Field(default, description=about, title=group)


DATA, OBJECTIVE, NETWORK, SOLVER, STOPPING, RUN, COMPARE = Group


class Config(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True)

    data: str = _setting(DATA, "breast-cancer", "a file, a catalogue name, or one file per agent as 'site-{agent}.svm'")
    test: str | None = _setting(DATA, None, "held-out data; a catalogue name brings its own")
    target: str | None = _setting(DATA, None, "the label column of a CSV or TSV file")
    index_base: Bit | None = _setting(DATA, None, "LIBSVM's first index; by default 0 if any file has it, else 1")
    encoding: str | None = _setting(DATA, None, "of text that is not Unicode, such as cp1250")
    decimal: Literal[".", ","] | None = _setting(DATA, None, "the decimal mark, where a file leaves it in doubt")

    model: Literal["linear", "cnn"] = _setting(OBJECTIVE, "linear", "linear, or cnn for a small network on pictures")
    loss: Annotated[str, _among("loss", LOSSES)] = _setting(OBJECTIVE, "logistic", ", ".join(LOSSES))
    intercept: bool = _setting(OBJECTIVE, True, "fit an intercept, which is never penalised")
    l1: Weights = _setting(OBJECTIVE, 0.0, "weight of |w|_1; like the weights below l2, one or one per agent")
    l2: NonNegativeFloat = _setting(
        OBJECTIVE, 0.0, "weight of |w|^2 / 2; 0.01 for the bundled data with no penalty named"
    )
    generalized_lasso: Weights = _setting(OBJECTIVE, 0.0, "weight of |D w|_1")
    lasso_matrix: str | None = _setting(
        OBJECTIVE, None, "D: a .npy, .npz or text file, 'D-{agent}.npy', or random:ROWS"
    )
    fused_lasso: Weights = _setting(OBJECTIVE, 0.0, "weight of sum |w[j+1] - w[j]|")
    group_lasso: Weights = _setting(OBJECTIVE, 0.0, "weight of the sum of the groups' norms")
    groups: str | list[list[int]] | None = _setting(
        OBJECTIVE, None, "features from 0, as 0-2,2-5 or a file with a group per line"
    )
    oscar: Weights = _setting(OBJECTIVE, 0.0, "weight of the sum over pairs of max(|w[j]|, |w[k]|)")
    linf: Weights = _setting(OBJECTIVE, 0.0, "weight of max |w[j]|")
    nonnegative: bool = _setting(OBJECTIVE, False, "keep w >= 0")
    box: Annotated[tuple[End, End], BeforeValidator(_listed)] | None = _setting(
        OBJECTIVE, None, "keep w within LOW,HIGH"
    )
    ball: Weights | None = _setting(OBJECTIVE, None, "keep |w| within this radius")
    huber_delta: PositiveFloat = _setting(OBJECTIVE, 1.0, "the error at which the Huber loss turns linear")
    poisson_cap: PositiveFloat | None = _setting(
        OBJECTIVE, None, "the largest predicted rate; by default twice the largest count"
    )

    agents: PositiveInt | None = _setting(
        NETWORK, None, "by default as many as the graph file or the site files have, else 10"
    )
    topology: str = _setting(
        NETWORK, "random:0.3", "ring, path, star, grid, complete, exponential, random:SHARE, an edge list or GraphML"
    )
    partition: str = _setting(NETWORK, "iid", "iid, by-label, dirichlet:ALPHA or features")
    awake: Annotated[Chance | list[Chance], BeforeValidator(_one_or_listed)] = _setting(
        NETWORK, 1.0, "chance per round that an agent acts; one or one per agent"
    )
    link_failure: BelowOne = _setting(NETWORK, 0.0, "chance per round that a link is down")
    delay: NonNegativeInt = _setting(NETWORK, 0, "each message arrives 0 to this many rounds late")
    seed: NonNegativeInt = _setting(NETWORK, 0, "of the graph, the partition, random matrices and faults")
    dtype: Literal["float64", "float32"] | None = _setting(
        NETWORK, None, "float64 or float32; by default float64, but float32 for cnn"
    )

    solver: Annotated[str, _among("solver", ["auto", *SOLVERS])] = _setting(
        SOLVER, "auto", ", ".join(["auto", *SOLVERS])
    )
    step: PositiveFloat | None = _setting(SOLVER, None, "as a multiple of 1/L; by default 0.95 of the method's bound")
    common_step: bool = _setting(SOLVER, False, "use the largest L at every agent")
    dual_step: PositiveFloat | None = _setting(SOLVER, None, "one beta for all links, as a multiple of 1/max tau")
    scale_columns: bool = _setting(SOLVER, False, "give each column a step that suits its scale")
    center: bool = _setting(
        SOLVER, False, "solve in centred columns; on for auto, --scale-columns, curvature-admm, and dc-admm without --c"
    )
    rho: PositiveFloat | None = _setting(SOLVER, None, "ADMM's penalty")
    gamma: PositiveFloat | None = _setting(SOLVER, None, "ADMM's relaxation of the dual step")
    proximal_weight: NonNegativeFloat | None = _setting(SOLVER, None, "p of djp-admm and jp-admm")
    kappa: PositiveFloat | None = _setting(SOLVER, None, "the dual step of edge-split and tripd")
    c: PositiveFloat | None = _setting(SOLVER, None, "the penalty of dc-admm")
    refresh: bool = _setting(SOLVER, True, "let curvature-admm swap current Hessians in rounds 4, 8, 16, ...")
    momentum: BelowOne | None = _setting(SOLVER, None, "of dsgd and gradient-tracking")
    lr: PositiveFloat = _setting(SOLVER, 0.05, "the first step of cnn, which falls to 0 at --max-rounds")
    batch_size: PositiveInt = _setting(SOLVER, 32, "rows per agent and round for cnn")
    inner: Literal["fista", "cv"] = _setting(SOLVER, "fista", "fista or cv (Condat-Vu), for a prox with no closed form")
    inner_tol: Annotated[NonNegativeFloat | str, AfterValidator(_schedule)] | None = _setting(
        SOLVER, None, "a number, exact, adaptive, C/k^P, C*Q^k, C*step, C*step/k or C*step/ln"
    )
    inner_cap: PositiveInt = _setting(SOLVER, 1000, "the most inner iterations in one solve")

    tol: NonNegativeFloat | None = _setting(
        STOPPING, None, "on the scale-free residual; by default 1e-8, or 1e-4 in float32"
    )
    stop_at_error: PositiveFloat | None = _setting(
        STOPPING, None, "stop instead at this relative error against the centralized solution"
    )
    max_rounds: PositiveInt | None = _setting(STOPPING, None, "by default 50000, or 2000 for cnn")
    check_every: PositiveInt | None = _setting(
        STOPPING, None, "rounds between measurements; by default 20, growing to 100"
    )
    checkpoint_every: NonNegativeInt = _setting(STOPPING, 1000, "rounds between checkpoints; 0 for none at all")

    out: str | None = _setting(RUN, None, "the folder of the run; by default a new one under runs/")
    resume: bool = _setting(RUN, False, "go on from the newest whole checkpoint in --out")
    overwrite: bool = _setting(RUN, False, "replace the run in --out")
    processes: PositiveInt = _setting(RUN, 1, "start this many local gloo ranks")
    timeout: PositiveFloat = _setting(RUN, 60.0, "seconds until a silent peer counts as lost")

    solvers: Annotated[list[str], BeforeValidator(_listed), Field(min_length=1)] | None = _setting(
        COMPARE, None, "each a name with any settings, as dipgm:step=1; by default dipgm,nids,pg-extra"
    )
    seeds: Annotated[list[NonNegativeInt], BeforeValidator(_listed)] | None = _setting(
        COMPARE, None, "repeat over these, and show the spread"
    )
    vary: Annotated[dict[str, Annotated[list[Any], Field(min_length=1)]], BeforeValidator(_axes)] = _setting(
        COMPARE, {}, "KEY=A,B runs every value of a setting; may be repeated"
    )

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        """A configuration from settings as a user spells them, or one message on what is wrong."""
        named = canonical(settings)
        try:
            return cls(**named)
        except ValidationError as failure:
            error = failure.errors()[0]
            if isinstance(cause := error.get("ctx", {}).get("error"), InputError):
                raise cause from None
            key = str(error["loc"][0])
            about = cls.model_fields[key].description
            raise InputError(f"{flag(key)} cannot be {named[key]!r}: {error['msg'].lower()} ({about})") from None

    def changed(self, **changes: Any) -> "Config":
        return Config.of(self.model_dump(exclude_unset=True) | changes)

    def part(self, *groups: Group) -> dict[str, Any]:
        """The settings of some groups, as JSON can hold them."""
        keys = [key for key, field in Config.model_fields.items() if field.title in groups]
        return {key: plain(getattr(self, key)) for key in keys}

    def resolved(self) -> "Config":
        """With the defaults that depend on other settings filled in."""
        neural = self.model == "cnn"
        dtype = self.dtype or ("float32" if neural else "float64")
        defaults: dict[str, Any] = {
            "dtype": dtype,
            "tol": (1e-8 if dtype == "float64" else 1e-4) if self.tol is None else self.tol,
            "max_rounds": self.max_rounds or (2000 if neural else 50_000),
        }
        if self.data == Config.model_fields["data"].default and not {"l2", *PENALTIES} & self.model_fields_set:
            defaults["l2"] = 0.01  # its classes are separable, so without a penalty there is no optimum
        return self.changed(**defaults, **({"loss": "softmax"} if neural else {}))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for weight, structure in (("generalized_lasso", "lasso_matrix"), ("group_lasso", "groups")):
            if getattr(self, weight) and getattr(self, structure) is None:
                raise InputError(f"{flag(weight)} needs {flag(structure)}: add it")
            if getattr(self, structure) is not None and weight not in self.model_fields_set:
                raise InputError(f"{flag(structure)} has no effect without a weight: add {flag(weight)}")
        if self.resume and self.overwrite:
            raise InputError("--resume keeps a run and --overwrite replaces it: choose one")
        if self.resume and not self.out:
            raise InputError("--resume needs the folder of the run: add --out")
        return self


PENALTIES = ("l1", "generalized_lasso", "fused_lasso", "group_lasso", "oscar", "linf", "nonnegative", "box", "ball")


def flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def is_switch(key: str) -> bool:
    return key in Config.model_fields and Config.model_fields[key].annotation is bool


def canonical(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings by field name: `max-rounds` is `max_rounds`, and `no-intercept = true` is `intercept = false`."""
    named: dict[str, Any] = {}
    for spelling, value in settings.items():
        key = spelling.replace("-", "_")
        if key.startswith("no_") and is_switch(key[3:]):
            if (word := str(value).lower()) not in ("true", "false"):
                raise InputError(f"{spelling} cannot be {value!r}: write true or false")
            key, value = key[3:], word == "false"
        if key not in Config.model_fields:
            raise unknown("setting", spelling, [flag(name)[2:] for name in (*Config.model_fields, "no_intercept")])
        if key in named:
            raise InputError(f"{flag(key)[2:]} is set twice: keep one")
        if isinstance(value, bool) and not is_switch(key):
            raise InputError(f"{flag(key)} cannot be {value}: {Config.model_fields[key].description}")
        named[key] = value
    return named


def plain(value: Any) -> Any:
    """A setting as JSON holds it, which has no tuples and no infinity."""
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return str(value) if isinstance(value, float) and abs(value) == float("inf") else value
