"""scikit-learn estimators over the training loop of the command line."""

import warnings
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeVar

import networkx as nx
import numpy as np
from scipy import sparse, special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from dtrain.answers.concordance import concordance_sums
from dtrain.answers.model import Model, no_probabilities
from dtrain.data.columns.reading import read_in_memory
from dtrain.data.encoding.schema import Schema
from dtrain.data.formats.options import ReadOptions
from dtrain.data.rows import Rows
from dtrain.docstrings import with_arguments
from dtrain.errors import DtrainError, InputError
from dtrain.problems.fit import Fit
from dtrain.problems.given import COLUMN_OPTIONS, SPELLING_OPTIONS, InMemory, check_options, checked_weights, is_frame
from dtrain.problems.problem import Problem
from dtrain.problems.rows.report import Report, report
from dtrain.runs.display import Display
from dtrain.runs.fitting import Keeper, fit_model, with_solver
from dtrain.runs.loop import Outcome
from dtrain.runs.path import Path
from dtrain.runs.preparing import prepare
from dtrain.settings.config import Config
from dtrain.settings.conflicts import refuse, standard_error_conflicts
from dtrain.storage.formats import link_before_2
from dtrain.transport.transport import Transport

_PARAMETERS = {
    "l1": 'the strength of the LASSO penalty, or "cv" to choose it by cross-validation.',
    "l2": 'the strength of the ridge penalty `|w|^2 / 2` beside the mean loss, or "cv".',
    "fit_intercept": "whether the model has an intercept, which is never penalised.",
    "agents": "the number of agents. The default is the number of `sites` given to `fit`, else the size of the "
    "graph, else 10 or as many as the data allows.",
    "topology": 'a networkx `Graph` or `DiGraph`, a file of links, or a name such as "ring", "star", "complete" or '
    '"random:0.3", which links that share of all pairs.',
    "partition": 'how rows are dealt to the agents where there are no sites: "iid", "by-label" or "dirichlet:0.5". '
    '"features" deals out the columns.',
    "solver": 'a name such as "newton", "curvature-admm" or "nids". "auto" picks one that suits the other parameters.',
    "step": "the step size of a first-order solver, as a multiple of the inverse Lipschitz constant of a gradient.",
    "tol": "the scaled residual at which the fit has converged. The default is 1e-8.",
    "max_rounds": "the maximum number of rounds. A fit that needs more gives a `ConvergenceWarning`.",
    "awake": "the probability that an agent acts in a round.",
    "link_failure": "the probability that a link is down in a round.",
    "delay": "the maximum number of rounds by which a message is late.",
    "seed": "the seed of the graph, the partition, the folds and the simulated faults.",
    "device": 'where the rows and the rounds are, such as "cuda". The fitted estimator predicts on the CPU.',
    "options": 'any other flag of `dtrain train` by name, as in `{"standardize": True}`. One that would have no effect '
    "is refused.",
}

_SHARED_ATTRIBUTES = """\
    n_iter_: the number of rounds that the fit took.
    solver_: the name of the solver that was used.
    history_: a row for each measurement, as `pandas.DataFrame` takes them.
    l1_: the strength of the LASSO penalty, also where cross-validation chose it.
    l2_: the same for the ridge penalty.
    path_: after cross-validation, a row for each strength that was tried.
"""

_Class = TypeVar("_Class", bound=type)


def _with_shared_docs(estimator: _Class) -> _Class:
    """Complete an estimator's `Args:` and `Attributes:`. The latter must come right before `Examples:`."""
    with_arguments(_PARAMETERS)(estimator)  # This also removes the docstring's indentation.
    if estimator.__doc__:  # Python may have been told to drop docstrings.
        estimator.__doc__ = estimator.__doc__.replace("\nExamples:", f"{_SHARED_ATTRIBUTES}\nExamples:")
    return estimator


# scikit-learn reads the parameters from the generated `__init__`, and brings its own `repr`.
@dataclass(kw_only=True, eq=False, repr=False)
class _Decentralized(BaseEstimator):  # type: ignore[misc]
    """What the classifier and the regressor share. Parameters are named as the flags of `dtrain train` are."""

    l1: float | str = 0.0
    l2: float | str = 0.0
    fit_intercept: bool = True
    loss: str | None = None
    agents: int | None = None
    topology: str | nx.Graph = "random:0.3"
    partition: str = "iid"
    solver: str = "auto"
    step: float | None = None
    tol: float | None = None
    max_rounds: int = 5000
    awake: float = 1.0
    link_failure: float = 0.0
    delay: int = 0
    seed: int = 0
    device: str = "cpu"
    options: dict[str, Any] | None = None

    _model: Model | None = field(default=None, init=False)
    """If the estimator was fitted on a table, the model that knows how to encode its columns."""
    _has_probabilities = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = vars(type(self)())  # A pickle of an earlier release lacks the newer parameters.
        super().__setstate__(defaults | state)
        if "coef_" in state and "_link" not in state:
            self._link = link_before_2(self._settings()["loss"])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _settings(self) -> dict[str, Any]:
        """Return the parameters under the names of the flags, merged with `options`, which take precedence."""
        # `get_params` has only those that a subclass names in its own `__init__`.
        settings = {each.name: getattr(self, each.name) for each in fields(self) if each.init}
        settings |= self.get_params(deep=False)
        if settings["device"] == "cpu":  # A plug-in may have a setting of this name, with another default.
            del settings["device"]
        given_options = settings.pop("options") or {}
        options = {key.replace("-", "_"): value for key, value in given_options.items()}
        fit_intercept = settings.pop("fit_intercept")
        settings["intercept"] = options.pop("fit_intercept", fit_intercept)
        return settings | Config.knowing(options.get("plugin")).canonical(options)

    def _validated(self, X: Any, y: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        """Validate `X` and `y`. A table is not converted to an array, so it keeps its categories and missing values."""
        is_table = is_frame(X) or any(key in COLUMN_OPTIONS for key in self._settings())
        if not is_table:
            return validate_data(self, X, y, accept_sparse="csr", dtype=np.float64, **checks)  # type: ignore[no-any-return]
        y = validate_data(self, y=y, **checks)
        check_consistent_length(X, y)
        return validate_data(self, X, skip_check_array=True), y

    def _fit(
        self, X: Any, y: np.ndarray, sites: Any, weights: np.ndarray | None, loss: str, classes: list[Any] | None
    ) -> Self:
        settings = self._settings()
        has_class_weights = bool(settings.get("class_weight"))
        if not isinstance(settings.get("class_weight"), str):  # A weight per class is already in `weights`.
            settings.pop("class_weight", None)
        config = Config.of(settings | {"loss": settings["loss"] or loss, "data": "X"}).resolved()
        losses = config.table.losses
        suited = [name for name in losses if losses[name].kind.classifies == bool(classes)]
        if config.loss not in suited:
            kind = "classifier" if classes else "regressor"
            raise InputError(f"a {kind}'s loss is {' or '.join(suited)}, not {config.loss!r}")
        self._check_options(config)
        if config.has_standard_errors and has_class_weights:
            refuse(standard_error_conflicts(config.changed(class_weight="balanced")))
        problem, _ = prepare(config, Transport(), InMemory(config, X, y, classes, sites, weights))
        return self._train(problem, config)

    def _check_options(self, config: Config) -> None:
        options = {
            key: value for key, value in (self.options or {}).items() if key.replace("-", "_") != "fit_intercept"
        }
        check_options(config.canonical(options), config)

    def _train(self, problem: Problem, config: Config) -> Self:
        problem = with_solver(problem, config, Display())
        self._check_options(config.changed(solver=problem.config.solver))
        fit, outcome, answers = fit_model(problem, config, _InEstimator(self))
        config = fit.problem.config
        if outcome.shortfall:
            message = outcome.shortfall.replace("--max-rounds and add --resume", "max_rounds")
            warnings.warn(f"{config.solver} {message}", ConvergenceWarning, stacklevel=4)
        model = answers.model
        self._report = answers
        self.coef_ = model.coef
        self.intercept_ = model.intercept[()]
        self._link = model.link
        self._has_probabilities = model.has_probabilities
        self._model = model if model.schema.table else None
        self.l1_ = config.l1
        self.l2_ = config.l2
        self.n_iter_ = fit.rounds
        self.solver_ = config.solver
        self.history_ = outcome.history
        return self

    @property
    def coef_names_(self) -> np.ndarray:
        """The name of each column of `coef_`. A category has one for each level, such as `ward=north`."""
        check_is_fitted(self)
        schema = self._model.schema if self._model else Schema(self.n_features_in_)
        return np.array([schema.name_of(column) for column in range(schema.width)], dtype=object)

    @property
    def coefficients_(self) -> list[dict[str, Any]]:
        """The rows that `coefficients.csv` would have, as `pandas.DataFrame` takes them. A missing number is NaN."""
        table = self._report.coefficients()
        return [{name: np.nan if cell is None else cell for name, cell in row.items()} for row in table]

    def _scores(self, X: Any) -> np.ndarray:
        """Return the linear predictor for the rows of `X`."""
        check_is_fitted(self)
        if self._model and not sparse.issparse(X):
            validate_data(self, X, skip_check_array=True, reset=False)
            model = replace(self._model, parameters={"coef": self.coef_, "intercept": self.intercept_})
            spelling = {key: value for key, value in self._settings().items() if key in SPELLING_OPTIONS}
            return model.scores(*model.read(X, **spelling))
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        return np.asarray(X @ self.coef_.T + self.intercept_)


@dataclass(frozen=True)
class _InEstimator(Keeper[tuple[Fit, Outcome, Report]]):
    estimator: _Decentralized

    def cross_validate(self, fit: Fit, config: Config) -> Path:
        path = super().cross_validate(fit, config)
        self.estimator.path_ = path.table(config)
        return path

    def finish(self, fit: Fit, outcome: Outcome) -> tuple[Fit, Outcome, Report]:
        if outcome.status == "diverged":
            raise DtrainError(f"{fit.problem.config.solver} {outcome.shortfall}")
        return fit, outcome, report(fit, outcome.last, is_converged=outcome.status == "converged")


@_with_shared_docs
@dataclass(kw_only=True, eq=False, repr=False)
class DecentralizedClassifier(ClassifierMixin, _Decentralized):  # type: ignore[misc]
    """Logistic or softmax regression as a scikit-learn classifier, trained by agents on a graph.

    It takes dense or sparse matrices, and DataFrames with categories and missing values. All agents are in this
    process, also under a launcher.

    Args:
        loss: "logistic" or "softmax". By default it is the first for two classes, and the second for more.
        class_weight: "balanced" to make all classes weigh the same, or a weight for each label.

    Attributes:
        classes_: the labels, in sorted order.
        coef_: the coefficients, of the shape (1, features) for the logistic loss and (classes, features) for softmax.
        intercept_: an intercept for each row of `coef_`.

    Examples:
        >>> from sklearn.datasets import load_iris
        >>> from dtrain import DecentralizedClassifier
        >>> X, y = load_iris(return_X_y=True)
        >>> model = DecentralizedClassifier(l2=0.01).fit(X, y, sites=y)  # each site has only one class
        >>> round(model.score(X, y), 2)
        0.97
    """

    class_weight: str | dict[Any, float] | None = None

    def fit(self, X: Any, y: Any, sites: Any = None, sample_weight: Any = None) -> Self:
        """Train the model.

        Args:
            X: a dense or sparse matrix or a DataFrame, with a row for each sample.
            y: each row's label.
            sites: each row's site. Each site is then one agent, in sorted order.
            sample_weight: each row's weight. A weight of 2 counts as that row twice.

        Returns:
            The fitted estimator.
        """
        X, y = self._validated(X, y)
        check_classification_targets(y)
        weights = checked_weights(sample_weight, y)
        class_weight = self._settings()["class_weight"]
        self.classes_ = np.unique(y if weights is None else y[weights > 0])
        if class_weight not in (None, "balanced"):
            weights = compute_sample_weight(class_weight, y) * (1 if weights is None else weights)
        loss = "logistic" if len(self.classes_) == 2 else "softmax"
        # A label that occurs only in rows of weight 0 is not a class. The clip gives such rows a valid code.
        codes = np.searchsorted(self.classes_, y).clip(max=len(self.classes_) - 1)
        return self._fit(X, codes, sites, weights, loss, self.classes_.tolist())

    def decision_function(self, X: Any) -> np.ndarray:
        """Compute the scores of the classes.

        Args:
            X: a matrix or a DataFrame with the columns that `fit` had.

        Returns:
            For two classes, the score of the second less that of the first. Otherwise a column for each class.
        """
        scores = self._class_scores(X)
        return scores[:, 1] - scores[:, 0] if scores.shape[1] == 2 else scores

    def predict_proba(self, X: Any) -> np.ndarray:
        """Predict the probabilities of the classes.

        Args:
            X: a matrix or a DataFrame with the columns that `fit` had.

        Returns:
            A column for each of `classes_`.
        """
        return np.asarray(special.softmax(self._logits(X), axis=1))

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Predict the logarithms of the probabilities of the classes.

        Args:
            X: a matrix or a DataFrame with the columns that `fit` had.

        Returns:
            A column for each of `classes_`.
        """
        return np.asarray(special.log_softmax(self._logits(X), axis=1))

    def predict(self, X: Any) -> np.ndarray:
        """Predict labels.

        Args:
            X: a matrix or a DataFrame with the columns that `fit` had.

        Returns:
            The label with the highest score for each row.
        """
        indices = self._class_scores(X).argmax(1)
        return np.asarray(self.classes_[indices])

    def _logits(self, X: Any) -> np.ndarray:
        if not self._has_probabilities:
            raise no_probabilities(self._settings()["loss"])
        return self._class_scores(X)

    def _class_scores(self, X: Any) -> np.ndarray:
        """Return one score per class. A model with a single score gives the first class the score 0."""
        scores = self._scores(X)
        return np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores


@_with_shared_docs
class DecentralizedRegressor(RegressorMixin, _Decentralized):  # type: ignore[misc]
    """Least squares, Huber, Poisson or Cox regression as a scikit-learn regressor, trained by agents on a graph.

    It takes dense or sparse matrices, and DataFrames with categories and missing values. All agents are in this
    process, also under a launcher.

    Args:
        loss: "squared", which is the default, "huber", "poisson" or "cox". For "cox", `y` holds the events, and the
            option "time" names the column of the times.

    Attributes:
        coef_: a coefficient for each feature.
        intercept_: the intercept.

    Examples:
        >>> from dtrain import DecentralizedRegressor
        >>> model = DecentralizedRegressor(agents=2).fit([[0], [1], [2], [3]], [1, 3, 5, 7])
        >>> model.predict([[10]]).round(6).tolist()
        [21.0]
    """

    def fit(self, X: Any, y: Any, sites: Any = None, sample_weight: Any = None) -> Self:
        """Train the model.

        Args:
            X: a dense or sparse matrix or a DataFrame, with a row for each sample.
            y: each row's target.
            sites: each row's site. Each site is then one agent, in sorted order.
            sample_weight: each row's weight. A weight of 2 counts as that row twice.

        Returns:
            The fitted estimator.
        """
        X, y = self._validated(X, y, y_numeric=True)
        return self._fit(X, y.astype(np.float64), sites, checked_weights(sample_weight, y), "squared", None)

    def predict(self, X: Any) -> np.ndarray:
        """Predict the target.

        Args:
            X: a matrix or a DataFrame with the columns that `fit` had.

        Returns:
            A number for each row: its score, or for a loss with a logarithmic link the exponential of that.
        """
        scores = self._scores(X)
        return np.exp(scores) if self._link == "log" else scores

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Measure how well the model predicts.

        Args:
            X: a matrix or a DataFrame with the columns that `fit` had.
            y: each row's target, or its event.
            sample_weight: each row's weight.

        Returns:
            R squared. For survival times it is the concordance, within the sites of the option "sites" if that is
            given.
        """
        check_is_fitted(self)
        if not (self._model and self._model.schema.has_times):
            return float(super().score(X, y, sample_weight))
        roles = self._model.schema.encoder.roles
        options = ReadOptions(time=roles.time, sites=roles.sites, features=[roles.time or ""], labelled=False)
        table = read_in_memory(X, options)
        events = np.asarray(y, dtype=np.float64)
        weights = checked_weights(sample_weight, events)
        rows = Rows(table.features, events, weights, None, table.times, table.site_numbers())
        comparable, concordant = concordance_sums(rows, self.predict(X))
        return float(concordant / comparable)
