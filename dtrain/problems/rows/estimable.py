"""Before a fit with standard errors: which coefficients the data determine, and a problem that gives these."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse

from dtrain.answers.coefficients import column_name
from dtrain.answers.standard_errors import Estimable
from dtrain.data.encoding.encoder import MISSING_LEVEL
from dtrain.data.rows import Rows
from dtrain.data.text.words import label_text
from dtrain.errors import InputError, listing
from dtrain.losses.linear import LinearLoss
from dtrain.network.network import Network
from dtrain.problems.centring import Centring
from dtrain.problems.problem import Problem
from dtrain.problems.rows.problem import RowProblem
from dtrain.problems.rows.separation import Separation, find_separation
from dtrain.settings.config import Config

_LARGEST = 4096  # entries, for a dense Hessian
_DEPENDENT = (
    1e-11  # a column is one if the earlier ones leave less than this share of its square; rounding leaves 1e-13
)
_UNMOVED = 1e-6  # a direction that changes a coefficient by less than this share of what it could leaves it finite
_NAMED = 0.3  # under complete separation, the columns with this share of the largest effect are named


def estimable_problem(build: Callable[[Config], Problem], config: Config) -> Problem:
    """What `build` gives, made fit for standard errors if these are asked for: a collective."""
    problem = build(config)
    if not config.has_standard_errors:
        return problem
    problem = examined(problem)
    if baselines := _better_baselines(problem):
        for column, level in baselines.items():
            warnings.warn(
                f"the baseline of {column!r} is {level!r}, since the rows of its first level are separated",
                stacklevel=2,
            )
        named = [f"{column}={level}" for column, level in baselines.items()]
        problem = examined(build(config.changed(baseline=[*(config.baseline or ()), *named])))
    warn_of_missing_estimates(problem)
    return problem


def examined(problem: Problem) -> RowProblem:
    """Without the columns that depend on earlier ones, and with a start at the limit if some rows are separated."""
    assert isinstance(problem, RowProblem)
    if (problem.dataset.schema.width + problem.config.intercept) * problem.outputs > _LARGEST:
        raise InputError(
            f"standard errors need a dense Hessian, for at most {_LARGEST:,} coefficients: use fewer columns"
        )
    loss, centring = problem.exact_loss()
    is_dependent = dependent_columns(loss, problem.config.intercept, problem.network)
    if is_dependent.all():
        raise InputError("no column varies among the rows that are compared, so there is nothing to estimate")
    if is_dependent.any():
        shards = [_emptied(shard, is_dependent[: problem.dataset.schema.width]) for shard in problem.dataset.shards]
        problem = RowProblem.of(problem.config, replace(problem.dataset, shards=shards), problem.network)
        loss, centring = problem.exact_loss()
    # Adding one vector to all classes of softmax changes nothing, so the first class stays at 0.
    is_free_class = np.arange(problem.outputs) >= (1 if loss.is_of_differences else 0)
    is_free = np.outer(~is_dependent, is_free_class).ravel()
    _check_rows(problem, int(is_free.sum()))

    start = problem.first_weight(loss, centring, loss.null_intercept) * torch.from_numpy(is_free).view_as(
        loss.weight[0]
    )
    separation = find_separation(loss.reweighted(None, 1), start, is_free, problem.network)
    estimable = _estimable(problem, centring, is_free, separation)
    if not estimable.has_estimate.any():
        _warn_of_complete_separation(problem, estimable, separation)
        return replace(problem, estimable=None)
    if separation.directions.size:
        start = separation.x
    elif not is_dependent.any():
        return replace(problem, estimable=estimable)
    model = problem.model_of(centring.to_file(start[None])[0])
    return replace(problem, estimable=estimable, start=model.parameters)


def dependent_columns(loss: LinearLoss, has_intercept: bool, network: Network) -> np.ndarray:
    """For each column of the loss, whether those before it explain it. The intercept counts as the first."""
    gram, squares = loss.design_gram()
    sums = network.transport.reduce(torch.cat([gram, squares[None]])).numpy()
    order = np.roll(np.arange(len(gram)), int(has_intercept))
    roots = np.sqrt(np.where(sums[-1] > 0, sums[-1], 1))[order]
    correlations = sums[np.ix_(order, order)] / roots / roots[:, None]
    factor = np.zeros_like(correlations)  # Cholesky's, with a column of zeros for each that is dependent
    for column in range(len(order)):
        left = correlations[column:, column] - factor[column:, :column] @ factor[column, :column]
        if left[0] > _DEPENDENT:
            factor[column:, column] = left / np.sqrt(left[0])
    is_dependent = np.zeros(len(order))
    is_dependent[order] = factor.diagonal() == 0
    # The ranks' libraries may round differently.
    return network.transport.reduce(torch.from_numpy(is_dependent), "max").numpy() > 0


def without_estimate(problem: RowProblem) -> dict[str, list[str]]:
    """The names of the coefficients that have none, by the reason."""
    assert problem.estimable
    schema = problem.dataset.schema
    is_free = problem.estimable.is_free.reshape(-1, problem.outputs)
    is_unbounded = is_free & ~problem.estimable.has_estimate.reshape(is_free.shape)
    separating = []
    for column, output in np.argwhere(is_unbounded).tolist():
        of_class = f" (class {label_text((schema.classes or [])[output])})" if problem.outputs > 1 else ""
        separating.append(column_name(schema, column) + of_class)
    dependent = [column_name(schema, column) for column in np.flatnonzero(~is_free.any(1)).tolist()]
    return {"dependent": dependent, "separating": separating}


def warn_of_missing_estimates(problem: RowProblem) -> None:
    if not problem.estimable:
        return
    names = without_estimate(problem)
    if names["dependent"]:
        constant = "constant within each site" if problem.loss_kind.is_of_times else "constant"
        warnings.warn(
            f"the column {listing(map(repr, names['dependent']), most=30)} is {constant} or depends on the columns "
            "before it, so it is left out and has no estimate",
            stacklevel=2,
        )
    if names["separating"]:
        warnings.warn(
            f"the coefficient of {listing(map(repr, names['separating']), most=30)} grows without end, since "
            f"{problem.loss_kind.unbounded}. It has no estimate, and the others are given at their limits",
            stacklevel=2,
        )


def _emptied(shard: Rows, is_dependent: np.ndarray) -> Rows:
    """Every solver leaves the coefficient of an empty column at 0."""
    if isinstance(shard.features, np.ndarray):
        return shard._replace(features=np.where(is_dependent, 0.0, shard.features))
    features = sparse.csr_array(shard.features @ sparse.diags_array(1.0 - is_dependent))
    features.eliminate_zeros()
    return shard._replace(features=features)


def _check_rows(problem: RowProblem, coefficients: int) -> None:
    """Refuse too few rows or clusters, and warn of weights that cannot be counts: a collective."""
    config = problem.config
    units = problem.dataset.units(config.cluster is not None)
    has_fractions = problem.dataset.has_fractional_weights
    local = torch.tensor([units.observations, units.of_rows.max() + 1, has_fractions], dtype=torch.float64)
    rows, clusters, fractions = problem.transport.reduce(local).tolist()
    if config.cluster and clusters < 2:
        raise InputError(f"the column {config.cluster!r} has one cluster, and its errors need several: drop --cluster")
    if config.cluster and clusters <= coefficients:
        warnings.warn(
            f"{clusters:.0f} clusters are too few for reliable errors of {coefficients} coefficients", stacklevel=2
        )
    needs_spare_rows = problem.loss_kind.is_quadratic or config.cluster
    if needs_spare_rows and rows <= coefficients and (config.has_sandwich or problem.moments.rows <= coefficients):
        raise InputError(
            f"{rows:g} rows leave no error to estimate beside {coefficients} coefficients: use fewer columns"
        )
    if config.has_sandwich or not fractions:
        return
    advice = "for sampling weights, use --robust"
    if problem.loss_kind.is_quadratic and problem.moments.rows <= coefficients:
        raise InputError(
            f"the weights count as {problem.moments.rows:.3g} rows, which leave no error to estimate beside "
            f"{coefficients} coefficients: {advice}"
        )
    warnings.warn(
        f"some weights are not whole numbers, but the standard errors count them as {problem.moments.rows:,.6g} rows "
        f"in all; {advice}",
        stacklevel=2,
    )


def _estimable(problem: RowProblem, centring: Centring, is_free: np.ndarray, separation: Separation) -> Estimable:
    schema = problem.dataset.schema
    scales = np.ones(schema.width + problem.config.intercept)
    scales[: schema.width] = schema.scales or 1
    by_column = np.diag(1 / scales)
    by_column[-1, : schema.width] -= centring.columns
    to_file = np.kron(by_column, np.eye(problem.outputs))[:, is_free]
    has_estimate = is_free.copy()
    if separation.directions.size:
        has_estimate &= ~_is_moved(to_file @ separation.directions, _reach(to_file, separation.curvature))
    forces = separation.curvature @ separation.directions
    return Estimable(is_free, to_file, separation.directions, forces @ forces.T, has_estimate)


def _reach(to_file: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """The most by which a direction of length 1 under `curvature` can change each coefficient."""
    roots = np.sqrt(curvature.diagonal())
    scaled = to_file / roots
    return np.asarray(np.sqrt((scaled * np.linalg.solve(curvature / roots / roots[:, None], scaled.T).T).sum(1)))


def _is_moved(changes: np.ndarray, reach: np.ndarray | float) -> np.ndarray:
    """`changes` has a row for each coefficient, and a column for each direction."""
    return np.asarray(np.linalg.norm(changes, axis=-1) > _UNMOVED * reach)


def _warn_of_complete_separation(problem: RowProblem, estimable: Estimable, separation: Separation) -> None:
    schema = problem.dataset.schema
    sizes = separation.x.abs().reshape(len(separation.x), -1).amax(1).numpy()
    effects = sizes[: schema.width] * problem.moments.deviations[:-1]
    names = [schema.name_of(column) for column in np.argsort(-effects) if effects[column] >= _NAMED * effects.max()]
    warnings.warn(
        f"no coefficient has an estimate, since the columns separate all rows, most of all "
        f"{listing(map(repr, names))}: leave that out with --drop, or {problem.config.advice_to_add_l2}",
        stacklevel=2,
    )


def _better_baselines(problem: RowProblem) -> dict[str, str]:
    """For each category whose baseline is separated, a level against which more coefficients are finite."""
    encoder = problem.dataset.schema.table
    estimable = problem.estimable
    if not (encoder and estimable and estimable.unbounded.size):
        return {}
    # By column, how the directions change its coefficients.
    changes = (estimable.to_file @ estimable.unbounded).reshape(len(estimable.is_free) // problem.outputs, -1)
    is_free = np.asarray(estimable.is_free.reshape(len(changes), -1).any(1))
    better = {}
    stop = 0
    for category in encoder.inputs:
        columns = slice(stop, stop + len(category.names))
        stop = columns.stop
        if not (category.levels and category.has_baseline and is_free[columns].all()) or category.is_baseline_named:
            continue
        by_level = np.vstack([np.zeros(changes.shape[1]), changes[columns]])
        size = abs(by_level).max()
        if estimable.has_estimate.reshape(len(changes), -1)[columns, problem.outputs > 1 :].all():
            continue
        counts = []
        for own in by_level:
            against_it = np.vstack([by_level - own, changes[-1] + own]) if problem.config.intercept else by_level - own
            counts.append(np.count_nonzero(_is_moved(against_it, size)))
        best = int(np.argmin(counts))
        if best and category.levels[best] != MISSING_LEVEL:
            better[category.name] = category.levels[best]
    return better
