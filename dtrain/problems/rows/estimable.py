"""The preparation of a fit with standard errors: which coefficients the data determine, and how to fit these."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import sparse

from dtrain.answers.coefficients import column_name
from dtrain.answers.standard_errors import NEGLIGIBLE_CHANGE, Estimable
from dtrain.data.rows import Rows
from dtrain.data.text.words import label_text
from dtrain.errors import InputError, listing
from dtrain.losses.linear import LinearLoss
from dtrain.network.network import Network
from dtrain.optim.summed.state import MAX_WHOLE_HESSIAN_SIZE
from dtrain.problems.centring import Centring
from dtrain.problems.problem import Problem
from dtrain.problems.rows.baselines import better_baselines
from dtrain.problems.rows.problem import RowProblem
from dtrain.problems.rows.samples import check_sample
from dtrain.problems.rows.separation import Separation, find_separation
from dtrain.problems.solvers import solver_options
from dtrain.settings.config import Config
from dtrain.transport.ledger import Kind

_MOST_COEFFICIENTS = 4096  # The Hessian is dense, so a model may have at most this many coefficients.
# A column is dependent if the earlier ones leave less than this share of its sum of squares unexplained.
# Rounding alone leaves about 1e-13.
_DEPENDENT = 1e-11
# The warning of complete separation names the columns with at least this share of the largest effect.
_NAMED_EFFECT = 0.3


def estimable_problem(build: Callable[[Config], Problem], config: Config) -> Problem:
    """Return `build(config)`, prepared for standard errors if these are asked for. This is a collective."""
    problem = build(config)
    if not config.has_standard_errors:
        return problem
    problem = examined(problem)
    if baselines := better_baselines(problem):
        for column, level in baselines.items():
            warnings.warn(
                f"the baseline of {column!r} is {level!r}, since the rows of the level that comes first in sorted "
                "order are separated",
                stacklevel=2,
            )
        named = [f"{column}={level}" for column, level in baselines.items()]
        problem = examined(build(config.changed(baseline=[*(config.baseline or ()), *named])))
    warn_of_missing_estimates(problem)
    return problem


def examined(problem: Problem) -> RowProblem:
    """Return the problem with its dependent columns set to 0, and with `estimable` filled in.

    If some rows are separated, the problem starts so far along the separating directions that the loss is at its limit.
    Under complete separation there is only a warning, and `estimable` stays None.
    """
    assert isinstance(problem, RowProblem)
    if (problem.dataset.schema.width + problem.config.intercept) * problem.outputs > _MOST_COEFFICIENTS:
        raise InputError(
            f"standard errors need a dense Hessian, for at most {_MOST_COEFFICIENTS:,} coefficients: use fewer columns"
        )
    loss, centring = problem.exact_loss()
    is_dependent = dependent_columns(loss, problem.config.intercept, problem.network)
    if is_dependent.all():
        raise InputError("no column varies among the rows that are compared, so there is nothing to estimate")
    if is_dependent.any():
        shards = [
            _with_zero_columns(shard, is_dependent[: problem.dataset.schema.width]) for shard in problem.dataset.shards
        ]
        problem = RowProblem.of(problem.config, replace(problem.dataset, shards=shards), problem.network)
        loss, centring = problem.exact_loss()
    # Adding one vector to all classes of softmax changes nothing, so the first class stays at 0.
    is_free_class = np.arange(problem.outputs) >= (1 if loss.is_of_differences else 0)
    is_free = np.outer(~is_dependent, is_free_class).ravel()
    check_sample(problem, int(is_free.sum()))

    start = problem.first_weight(loss, centring, loss.null_intercept)
    start *= torch.from_numpy(is_free).view_as(start)
    separation = find_separation(loss.reweighted(None, 1), start, is_free, problem.network)
    if separation.directions.shape[1] == is_free.sum():
        _warn_of_complete_separation(problem, separation)
        return problem
    estimable = _estimable(problem, centring, is_free, separation)
    if separation.directions.size:
        start = separation.x
    elif not is_dependent.any():
        return replace(problem, estimable=estimable)
    model = problem.model_of(centring.to_file(start[None])[0])
    return replace(problem, estimable=estimable, start=model.parameters)


def dependent_columns(loss: LinearLoss, has_intercept: bool, network: Network) -> np.ndarray:
    """Return, for each column of the loss, whether it is a linear combination of those before it.

    The intercept counts as the first column. This is a collective.
    """
    gram, squares = loss.design_gram()
    sums = network.transport.sums.reduce(torch.cat([gram, squares[None]]).cpu(), kind=Kind.STATISTICS).numpy()
    order = np.roll(np.arange(len(gram)), int(has_intercept))
    scales = np.sqrt(np.where(sums[-1] > 0, sums[-1], 1))[order]
    correlations = sums[np.ix_(order, order)] / scales / scales[:, None]
    # This is a Cholesky factorisation that leaves a column of zeros for each dependent column.
    factor = np.zeros_like(correlations)
    for column in range(len(order)):
        remainder = correlations[column:, column] - factor[column:, :column] @ factor[column, :column]
        if remainder[0] > _DEPENDENT:
            factor[column:, column] = remainder / np.sqrt(remainder[0])
    is_dependent = np.zeros(len(order), bool)
    is_dependent[order] = factor.diagonal() == 0
    # The ranks must agree, although their libraries may round differently.
    return network.transport.sums.any(torch.from_numpy(is_dependent), kind=Kind.STATISTICS).numpy()


def may_share_gram(problem: RowProblem, loss: LinearLoss) -> bool:
    """Whether a run without standard errors may call `dependent_columns`.

    That shares the Gram matrix, so it is allowed only if the solver shares such matrices anyway.
    """
    has_matrices = solver_options(problem.config).get("matrices", "diagonal") != "diagonal"
    is_exact = problem.dtype == torch.float64  # In float32, rounding would hide that columns depend on each other.
    return has_matrices and is_exact and loss.weight[0].numel() <= MAX_WHOLE_HESSIAN_SIZE


def without_estimate(problem: RowProblem) -> dict[str, list[str]]:
    """Return the names of the coefficients that have no estimate, grouped by the reason."""
    assert problem.estimable
    schema = problem.dataset.schema
    separating = []
    for column, output in np.argwhere(problem.estimable.separating_by_column).tolist():
        of_class = f" (class {label_text((schema.classes or [])[output])})" if problem.outputs > 1 else ""
        separating.append(column_name(schema, column) + of_class)
    dependent = [column_name(schema, column) for column in np.flatnonzero(problem.estimable.is_dependent).tolist()]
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
        _warn_of_last_levels(problem, {*names["dependent"]})
    if names["separating"] and problem.dtype != torch.float64:
        warnings.warn(
            "with separated rows, rounding may keep the run from reaching the limit: use --dtype float64", stacklevel=2
        )
    if names["separating"]:
        warnings.warn(
            f"the coefficient of {listing(map(repr, names['separating']), most=30)} grows without bound, since "
            f"{problem.loss_kind.unbounded}. It has no estimate, and the others are given at their limits",
            stacklevel=2,
        )


def _warn_of_last_levels(problem: RowProblem, dependent: set[str]) -> None:
    """Warn of a category that may have lost its last level because its baseline depends on other columns."""
    encoder = problem.dataset.schema.table
    if not encoder:
        return
    for category in encoder.inputs:
        used = [name for name in category.names if name not in dependent]
        if category.levels and category.has_baseline and used and category.names[-1] in dependent:
            warnings.warn(
                f"if the baseline {category.levels[0]!r} of {category.name!r} cannot be told from other columns or "
                f"from a site, the other levels are measured against {category.names[-1]!r}: --baseline names another",
                stacklevel=2,
            )


def _with_zero_columns(shard: Rows, is_dependent: np.ndarray) -> Rows:
    """Set the dependent columns to 0. Every solver leaves the coefficient of such a column at 0."""
    if isinstance(shard.features, np.ndarray):
        return shard._replace(features=np.where(is_dependent, 0.0, shard.features))
    features = sparse.csr_array(shard.features @ sparse.diags_array(1.0 - is_dependent))
    features.eliminate_zeros()
    return shard._replace(features=features)


def _estimable(problem: RowProblem, centring: Centring, is_free: np.ndarray, separation: Separation) -> Estimable:
    schema = problem.dataset.schema
    scales = np.ones(schema.width + problem.config.intercept)
    scales[: schema.width] = schema.scales or 1
    # `to_file` undoes the scaling of the columns, and moves their centring into the intercept, which is last.
    by_column = np.diag(1 / scales)
    by_column[-1, : schema.width] -= centring.columns
    to_file = np.kron(by_column, np.eye(problem.outputs))[:, is_free]
    is_moved = np.zeros(len(is_free), bool)
    if separation.directions.size:
        moves = np.linalg.norm(to_file @ separation.directions, axis=1)
        is_moved[:] = moves > NEGLIGIBLE_CHANGE * _largest_changes(to_file, separation.curvature)
        # The ranks must agree.
        is_moved = problem.transport.sums.any(torch.from_numpy(is_moved), kind=Kind.STATISTICS).numpy()
    curved = separation.curvature @ separation.directions
    stiffness = curved @ curved.T
    return Estimable(is_free, to_file, separation.directions, stiffness, is_free & is_moved, problem.outputs)


def _largest_changes(to_file: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Return the most that each coefficient can change along a direction of length 1 under `curvature`."""
    scales = np.sqrt(curvature.diagonal())
    scaled = to_file / scales
    solved = np.linalg.solve(curvature / scales / scales[:, None], scaled.T).T
    return np.asarray(np.sqrt((scaled * solved).sum(1)))


def _warn_of_complete_separation(problem: RowProblem, separation: Separation) -> None:
    schema = problem.dataset.schema
    sizes = separation.x.abs().reshape(len(separation.x), -1).amax(1).numpy()
    effects = sizes[: schema.width] * problem.moments.deviations[:-1]
    least_named = _NAMED_EFFECT * effects.max(initial=0)
    names = [schema.name_of(column) for column in np.argsort(-effects) if effects[column] >= least_named]
    warnings.warn(
        f"no coefficient has an estimate, since {problem.loss_kind.unbounded}, most of all by "
        f"{listing(map(repr, names))}: leave that out with --drop, or {problem.config.advice_to_add_l2}",
        stacklevel=2,
    )
