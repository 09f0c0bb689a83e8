"""The settings that do not belong to a solver, a loss or a penalty.

Each is a flag, a recipe key, a keyword of `dtrain.train`, and part of the stored result.
"""

from enum import StrEnum, auto
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
)

from dtrain.limits import MAX_AGENTS, MAX_CONDITION_NUMBER, MAX_DELAY, MAX_FOLDS, MAX_HETEROGENEITY, MAX_PATH_LENGTH
from dtrain.settings.choices import ADAMW_RATE
from dtrain.settings.kinds import (
    COUNTERS,
    LISTED,
    Axes,
    Bandwidths,
    BelowOne,
    Bit,
    Counter,
    Names,
    NonNegativeNumbers,
    PathOrObject,
    Probabilities,
    Tunable,
)

CNN_BATCH_SIZE = 32
SYNTHETIC_SETTINGS = ("rows", "columns", "condition_number", "heterogeneity")


class Group(StrEnum):
    """The headings under which the help and the manual list the settings, in order."""

    DATA = "data"
    OBJECTIVE = "objective"
    CV = "cross-validation"
    NETWORK = "network"
    SOLVER = "solver"
    STOPPING = "stopping"
    TIME = "modelled time"
    RUN = "run"
    COMPARE = "comparison"

    @property
    def section_title(self) -> str:
        """The title of its section in a docstring."""
        return f"{self.capitalize()} settings"


class Shared(StrEnum):
    """How much of a setting all ranks of a job must agree on, or a resumed run and its checkpoints."""

    VALUE = auto()
    """They must give the same value."""
    USE = auto()
    """They must agree on whether it is given. It names a column, which may have another name at another site."""
    LAYOUT = auto()
    """They must agree on whether it names a file per site. Paths may differ; a common file's content is compared."""
    EFFECT = auto()
    """They must agree on its effect, such as the graph or the model's columns, which is compared once it is known."""
    NOTHING = auto()
    """They need not agree. It describes one site's own file or one host, or has no effect on the model."""


def setting(
    group: Group, default: Any, about: str, shared: Shared = Shared.VALUE, *, resumed: Shared | None = None
) -> Any:
    """Declare a setting.

    Args:
        group: its heading in the help.
        default: its value where none is given.
        about: its help, to which `Config.help_of` adds the default unless that is 0 or empty.
        shared: how much of it the ranks must agree on.
        resumed: how much of it a resumed run must keep, if that differs from `shared`. Unless this is `VALUE`, a
            checkpoint holds only its effects, which `runs/facts.py` lists.
    """
    resumed = resumed or shared
    return Field(default, description=about, title=group, json_schema_extra={"ranks": shared, "resumed": resumed})


def flag(key: str) -> str:
    return "--" + key.replace("_", "-")


DATA, OBJECTIVE, CV, NETWORK, SOLVER, STOPPING, TIME, RUN, COMPARE = Group
VALUE, USE, LAYOUT, EFFECT, NOTHING = Shared


class Fields(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True)

    data: PathOrObject = setting(
        DATA,
        "breast-cancer",
        "The training data: a file, the name of a data set, synthetic, or one file per agent, as in "
        "'site-{agent}.svm'.",
        LAYOUT,
    )
    test: PathOrObject | None = setting(
        DATA, None, "The held-out data for the test metrics. A named data set has its own.", LAYOUT, resumed=NOTHING
    )
    target: str | None = setting(
        DATA, None, "The label column of a table, by name or by position, counting from 1.", EFFECT
    )
    positive: Names | None = setting(
        DATA, None, "The labels that make up class 1. All other labels are class 0.", resumed=EFFECT
    )
    drop: Names | None = setting(DATA, None, "The columns to leave out, by name or position, as in id,3,5-7.", EFFECT)
    features: Names | None = setting(DATA, None, "Use only these columns as features.", EFFECT)
    categorical: Names | None = setting(
        DATA, None, "Treat these columns as categorical, even if their values are numbers.", EFFECT
    )
    baseline: Names | None = setting(
        DATA,
        None,
        "The reference level of a categorical column, which its other levels are compared with, as in "
        "ward=north,sex=f.",
        resumed=EFFECT,
    )
    missing: Literal["mean", "drop", "refuse"] = setting(
        DATA,
        "mean",
        "How to handle a missing value: mean imputes the mean over all sites, drop leaves out the row, and refuse "
        "ends the run.",
        resumed=EFFECT,
    )
    na: Names | None = setting(
        DATA, None, "The words that mark a missing value. They replace the usual ones, such as NA, ? and null.", EFFECT
    )
    header: bool | None = setting(
        DATA, None, "Whether the first row of a table holds the column names. By default this is detected.", NOTHING
    )
    sheet: str | None = setting(
        DATA,
        None,
        "The sheet of a workbook, by name or by position, counting from 1. The default is the first sheet that has "
        "the target.",
        NOTHING,
    )
    weights: str | None = setting(
        DATA, None, "The column that holds the row weights. A weight of 2 counts the row twice.", USE
    )
    offset: Names | None = setting(
        DATA, None, "The column that is added to the linear predictor. Softmax takes one column per class.", USE
    )
    exposure: str | None = setting(
        DATA, None, "For the poisson loss, the exposure column. Its logarithm is the offset.", USE
    )
    time: str | None = setting(
        DATA, None, "For the cox loss, the column that holds the time to the event or to censoring.", USE
    )
    cluster: str | None = setting(
        DATA,
        None,
        "The column of cluster IDs. The rows of a cluster stay together in standard errors, in folds and at agents.",
        USE,
    )
    sites: str | None = setting(DATA, None, "The column that names each row's site. Each site becomes one agent.", USE)
    site_effects: bool = setting(DATA, False, "Give each site its own intercept.", resumed=EFFECT)
    index_base: Bit | None = setting(
        DATA,
        None,
        "The first feature index in LIBSVM files. The default is 0 if any file has that index, and otherwise 1.",
        resumed=EFFECT,
    )
    encoding: str | None = setting(
        DATA, None, "The encoding of a text file that is not Unicode, such as cp1250.", NOTHING
    )
    decimal: Literal[".", ","] | None = setting(
        DATA, None, "The decimal mark in a text file, for when it cannot be detected.", NOTHING
    )
    rows: Annotated[int, Field(ge=3)] = setting(DATA, 2000, "The number of rows of synthetic data, over all agents.")
    columns: Annotated[int, Field(ge=2)] = setting(DATA, 20, "The number of columns of synthetic data.")
    condition_number: Annotated[float, Field(ge=1, le=MAX_CONDITION_NUMBER)] = setting(
        DATA, 10.0, "The condition number of the covariance of synthetic data."
    )
    heterogeneity: Annotated[float, Field(ge=0, le=MAX_HETEROGENEITY)] = setting(
        DATA,
        0.0,
        "In synthetic data, the distance of the agents' own optima from their mean, relative to its norm. With 0, all "
        "have the same optimum.",
    )

    model: Literal["linear", "cnn"] = setting(
        OBJECTIVE, "linear", "The kind of model: linear, or cnn for a small convolutional network on images."
    )
    loss: str = setting(OBJECTIVE, "logistic", "The loss. The table of choices supplies its help.")
    intercept: bool = setting(OBJECTIVE, True, "Fit an intercept, which is never penalised.")
    l2: Tunable = setting(
        OBJECTIVE,
        0.0,
        "The strength of the ridge penalty |w|^2 / 2, or cv to choose it by cross-validation. The bundled data gets "
        "0.01 if no penalty is given.",
    )
    standardize: bool = setting(
        OBJECTIVE, False, "Apply the penalties as if each column had a standard deviation of 1."
    )
    class_weight: Literal["balanced"] | None = setting(
        OBJECTIVE, None, "With balanced, the rows are weighted so that all classes have the same total weight."
    )

    folds: Annotated[int, Field(ge=2, le=MAX_FOLDS)] = setting(
        CV, 5, "The number of folds within each site, for --l1 cv or --l2 cv."
    )
    cv_rule: Literal["min", "1se"] = setting(
        CV,
        "min",
        "How to choose the strength: min takes the one with the lowest held-out loss, and 1se the largest within one "
        "standard error of that loss.",
    )
    path_length: Annotated[int, Field(ge=2, le=MAX_PATH_LENGTH)] = setting(
        CV,
        30,
        "The number of strengths to try. If this and --path-ratio are left at their defaults, the path is extended "
        "while the held-out loss still falls.",
    )
    path_ratio: Annotated[float, Field(gt=0, lt=1)] | None = setting(
        CV,
        None,
        "The ratio of the last strength to the first. The default is 1e-3 for l1 (1e-2 on wide data) and 1e-6 for l2.",
    )

    agents: Annotated[int, Field(gt=0, le=MAX_AGENTS)] | None = setting(
        NETWORK,
        None,
        "The number of agents. By default it follows from the graph file or the site files, and is otherwise 10.",
    )
    topology: PathOrObject = setting(
        NETWORK,
        "random:0.3",
        "The graph: ring, path, star, grid, complete, exponential, barbell, one-peer, directed-ring, random:SHARE, "
        "erdos-renyi:P, geometric:RADIUS, or a graph's file.",
        EFFECT,
    )
    directed: bool = setting(
        NETWORK, False, "Read the graph's file with its arrows: in each link, the first agent sends.", EFFECT
    )
    partition: str = setting(
        NETWORK, "iid", "How a single file is split among the agents: iid, by-label, dirichlet:ALPHA or features."
    )
    awake: Probabilities = setting(
        NETWORK, 1.0, "The probability that an agent is active in a round. Give one number, or one per agent."
    )
    link_failure: BelowOne = setting(NETWORK, 0.0, "The probability that a link is down in a round.")
    delay: Annotated[int, Field(ge=0, le=MAX_DELAY)] = setting(
        NETWORK, 0, "The maximum delay of a message, in rounds. Each message is between 0 and this many rounds late."
    )
    asynchronous: bool = setting(
        NETWORK, False, "Let each rank take its rounds at its own pace, with the newest message from each neighbour."
    )
    seed: NonNegativeInt = setting(
        NETWORK, 0, "The random seed for the graph, the partition, the folds, random matrices and faults."
    )
    dtype: Literal["float64", "float32"] | None = setting(
        NETWORK, None, "The floating-point type. The default is float64, or float32 for cnn."
    )

    solver: str = setting(SOLVER, "auto", "The solver. The table of choices supplies its help.")
    mixing_matrix: str | list[list[float]] = setting(
        SOLVER,
        "metropolis",
        "The matrix with which a gossip solver averages: metropolis, lazy, laplacian, weights for those in the "
        "graph's file, or a matrix's file.",
        EFFECT,
    )
    center: bool = setting(SOLVER, True, "Centre the columns while solving, if the model has an intercept.")
    center_columns: Literal["all", "dense"] | None = setting(
        SOLVER, None, "Which columns to centre: all, or dense for only the dense columns whose mean is far from 0."
    )
    lr: PositiveFloat = setting(
        SOLVER,
        0.05,
        f"The initial learning rate of cnn, which decays to 0 at --max-rounds. For gossip-adamw it is {ADAMW_RATE} "
        "unless given.",
    )
    gradients: Literal["full", "minibatch", "saga"] = setting(
        SOLVER,
        "full",
        "The gradients of a first-order solver on a linear model: full, minibatch for those of a few rows, or saga, "
        "which corrects these so that the solver reaches the optimum.",
    )
    batch_size: PositiveInt | None = setting(
        SOLVER,
        None,
        "The number of rows per agent and round, for cnn and for sampled --gradients. The default is "
        f"{CNN_BATCH_SIZE} for cnn, and otherwise follows from the data.",
    )

    tol: NonNegativeFloat | None = setting(
        STOPPING,
        None,
        "Stop when the scaled residual is below this. The default is 1e-8, or 1e-4 in float32.",
        resumed=NOTHING,
    )
    stop_at_error: PositiveFloat | None = setting(
        STOPPING,
        None,
        "Stop at this relative error against the centralized solution, in place of --tol, if that solution is unique.",
        resumed=NOTHING,
    )
    max_rounds: PositiveInt | None = setting(
        STOPPING, None, "The maximum number of rounds. The default is 50000, or 2000 for cnn.", resumed=NOTHING
    )
    check_every: PositiveInt | None = setting(
        STOPPING,
        None,
        "The number of rounds between measurements. By default it starts at 20 and grows to 100.",
        resumed=NOTHING,
    )
    checkpoint_every: NonNegativeInt = setting(
        STOPPING, 1000, "The number of rounds between checkpoints. With 0, no checkpoint is written.", resumed=NOTHING
    )

    latency: NonNegativeNumbers | None = setting(
        TIME,
        None,
        "The one-way latency of a link, in milliseconds. Give several values to model several networks.",
        NOTHING,
    )
    bandwidth: Bandwidths | None = setting(
        TIME,
        None,
        "The bandwidth of a link in each direction, in megabits per second. Give several values to model several "
        "networks.",
        NOTHING,
    )

    out: str | None = setting(
        RUN, None, "The folder for the run's files. The default is a new folder under runs/.", NOTHING
    )
    standard_errors: bool = setting(
        RUN, False, "Add standard errors, confidence intervals and p-values to coefficients.csv.", resumed=EFFECT
    )
    robust: bool = setting(
        RUN,
        False,
        "Compute robust (sandwich) standard errors. Row weights then count as sampling weights.",
        resumed=EFFECT,
    )
    resume: bool = setting(
        RUN, False, "Continue from the newest complete checkpoint in --out, or start if there is none.", resumed=NOTHING
    )
    overwrite: bool = setting(
        RUN, False, "Replace the run in --out, or the runs that compare repeats.", resumed=NOTHING
    )
    processes: PositiveInt = setting(
        RUN, 1, "Start this many local processes, which communicate as gloo ranks.", NOTHING
    )
    device: Annotated[str, BeforeValidator(lambda device: "cpu" if device is None else str(device))] = setting(
        RUN,
        "cpu",
        "Where the rows and the rounds are: cpu, a GPU such as cuda:1, or cuda, with which local processes take the "
        "GPUs in turn.",
        NOTHING,
    )
    timeout: PositiveFloat = setting(
        RUN, 60.0, "The number of seconds after which a silent peer counts as lost.", NOTHING
    )
    survive: PositiveFloat | None = setting(
        RUN, None, "Continue when a rank is lost, and wait this many seconds for it to return.", resumed=EFFECT
    )
    private: bool = setting(
        RUN, False, "Send numbers only in masked sums, and keep rare levels and rows at their site."
    )
    min_count: PositiveInt = setting(
        RUN,
        3,
        "With --private, the smallest number of this site's rows that a level, a class or a column may single out.",
        NOTHING,
    )
    hosts: Annotated[str, Field(min_length=1)] | None = setting(
        RUN, None, "A file with one ADDRESS:PORT for each rank, in order. A rank contacts only its neighbours.", NOTHING
    )
    meet: str | None = setting(
        RUN, None, "In place of --hosts, the address of rank 0, as HOST:PORT. All hosts must reach it.", NOTHING
    )
    rank: NonNegativeInt | None = setting(
        RUN, None, "With --hosts or --meet, the number of this host, counting from 0. srun supplies it.", NOTHING
    )
    ranks: PositiveInt | None = setting(RUN, None, "With --meet, the number of hosts. srun supplies it.", NOTHING)
    job: str | None = setting(
        RUN, None, "A name for a job on several hosts. A rank that gives another name is refused.", resumed=NOTHING
    )
    wait: PositiveFloat = setting(
        RUN,
        300.0,
        "The number of seconds that a rank waits for the others to start. Without this flag, dtrain check waits "
        "only for 15, and a longer --timeout replaces the default.",
        NOTHING,
    )
    plugin: str | list[PathOrObject] = setting(
        RUN, [], "A Python file that defines solvers, losses or penalties. The flag may be repeated.", EFFECT
    )

    solvers: Annotated[list[str], LISTED, Field(min_length=1)] | None = setting(
        COMPARE,
        None,
        "The solvers to compare. Each may have its own settings, as in dipgm:step=1. The default is "
        "dipgm,nids,pg-extra.",
        resumed=NOTHING,
    )
    seeds: Annotated[list[NonNegativeInt], LISTED] | None = setting(
        COMPARE, None, "Repeat all runs with these seeds, and show the spread of the results.", resumed=NOTHING
    )
    jobs: PositiveInt = setting(
        COMPARE,
        1,
        "The number of runs at a time, each in its own process. Runs that share cores have distorted timings.",
        resumed=NOTHING,
    )
    tune: Annotated[list[str], LISTED] | None = setting(
        COMPARE,
        None,
        "Run each solver at its best value of a numeric setting, such as step. Of several, as in step,rho, a solver "
        "gets the first that it has.",
        resumed=NOTHING,
    )
    tune_by: Counter = setting(
        COMPARE, "exchanges", f"The cost that --tune minimises: {', '.join(COUNTERS)}.", resumed=NOTHING
    )
    x_axis: Annotated[list[str], LISTED] | None = setting(
        COMPARE,
        None,
        f"The costs that the plots show, from {', '.join(COUNTERS)}, seconds and busiest-link-bytes. The default is "
        "exchanges where these differ from rounds.",
        resumed=NOTHING,
    )
    y_axis: str | None = setting(
        COMPARE,
        None,
        "The error that the plots show: relative-error, objective-gap, residual, consensus-error, objective, or a "
        "column of the history such as test-accuracy. The default is the first of these that all runs have.",
        resumed=NOTHING,
    )
    vary: Axes = setting(
        COMPARE, {}, "Run every listed value of a setting, as in step=1,1.9. The flag may be repeated.", resumed=NOTHING
    )
