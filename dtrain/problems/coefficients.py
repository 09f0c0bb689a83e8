"""The table of coefficients, and their standard errors from the Hessian that all sites sum."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special

from dtrain.data.table import label_text
from dtrain.errors import InputError, listing
from dtrain.problems.model import Model
from dtrain.problems.rows import RowSplit
from dtrain.problems.task import Task
from dtrain.settings.config import Config, flag

INTERCEPT = "(intercept)"
_WITH_ZEROS = 100_000  # a larger model's table has only the coefficients that are not 0
_LARGEST = 4096  # entries, for a dense Hessian
_DEPENDENT = 1e-12  # an eigenvalue of the columns' correlations below this is rounding


class Uncertainty(NamedTuple):
    errors: np.ndarray
    """By class or for the one score, then by column, the intercept's last. NaN for softmax's first class."""
    freedom: float
    """The degrees of freedom of Student's t; infinite for the normal distribution."""


def coefficient_table(
    model: Model, has_intercept: bool, uncertainty: Uncertainty | None = None
) -> list[dict[str, Any]]:
    schema, coef = model.schema, np.atleast_2d(model.coef)
    whole = np.c_[coef, model.intercept] if has_intercept else coef
    outputs, columns = np.nonzero(np.roll(whole != 0, has_intercept, 1) | (whole.size <= _WITH_ZEROS))
    columns = (columns - has_intercept) % whole.shape[1]  # the intercept comes first
    table: dict[str, list[Any]] = {
        "feature": [schema.name_of(c) if c < schema.width else INTERCEPT for c in columns.tolist()]
    }
    if len(whole) > 1:
        table["class"] = np.array([*map(label_text, schema.classes or ())])[outputs].tolist()
    table["coefficient"] = (values := whole[outputs, columns]).tolist()
    if uncertainty:
        errors, freedom = uncertainty.errors[outputs, columns], uncertainty.freedom
        with np.errstate(all="ignore"):
            reach, p = special.stdtrit(freedom, 0.975) * errors, 2 * special.stdtr(freedom, -abs(values / errors))
        added = {"standard_error": errors, "lower_95": values - reach, "upper_95": values + reach, "p_value": p}
        table |= {name: [None if x != x else x for x in column.tolist()] for name, column in added.items()}
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def check_settings(config: Config) -> None:
    """Refuse `--standard-errors` where the Hessian would not give them."""
    if penalties := [*["l2"] * bool(config.l2), *config.penalties]:
        raise InputError(
            f"a penalty biases the coefficients, so their standard errors would mislead: drop --standard-errors, or "
            f"{listing(map(flag, penalties))}"
            + " (pass --l2 0 for the bundled data)"
            * ("data" not in config.model_fields_set)
        )
    if config.loss not in ("logistic", "softmax", "squared", "poisson"):
        raise InputError(f"the {config.loss} loss is no likelihood: --standard-errors needs another --loss")
    if config.class_weight:
        raise InputError("class weights do not count rows, so standard errors would mislead: drop one of the two flags")


def check_columns(task: Task) -> None:
    """Refuse columns that do not have a coefficient each: a collective."""
    assert isinstance(task, RowSplit)
    schema, width = task.dataset.schema, task.dataset.schema.width + task.config.intercept
    if width * task.outputs > _LARGEST:
        raise InputError(
            f"standard errors need a dense Hessian, for at most {_LARGEST:,} coefficients: use fewer columns"
        )
    loss, _ = task.exact_loss()
    gram, rows = task.transport.reduce(loss.data.grams(loss.weights).sum(0)), _rows(task)
    roots = gram.diag().sqrt().where(gram.diag() > 0, 1)
    values, vectors = torch.linalg.eigh(gram / roots / roots[:, None])
    if len(involved := (vectors[:, values < _DEPENDENT * max(values[-1], 1)].abs() > 1e-4).any(1).nonzero()):
        names = [schema.name_of(c) if c < schema.width else INTERCEPT for c in involved.flatten().tolist()]
        raise InputError(
            f"the column {listing(map(repr, names))} is constant or depends on the others, so no standard errors "
            "exist: leave one out with --drop"
        )
    if task.config.loss == "squared" and rows <= width:
        raise InputError(f"{rows:g} rows leave no error to estimate beside {width} coefficients: use fewer columns")


def with_uncertainty(task: Task) -> tuple[Model, Uncertainty]:
    """Of the task's model: a collective. Softmax's coefficients become differences from those of the first class."""
    assert isinstance(task, RowSplit)
    model, outputs, rows = task.model, task.outputs, _rows(task)
    loss, centring = task.exact_loss()
    x = task.weight_of(model.parameters, centring).expand_as(loss.weight)
    hessian = task.transport.reduce(loss.hessians(x).sum(0)).numpy() * rows / task.network.size
    width, freedom, variance = len(hessian) // outputs, np.inf, 1.0
    if loss.is_quadratic:
        freedom = rows - width
        variance = 2 * float(task.transport.reduce(loss.total(x))) * rows / task.network.size / freedom
    is_free = (np.arange(len(hessian)) % outputs > 0) | (outputs == 1)
    roots = np.sqrt(hessian.diagonal()[is_free])
    # From the centred and standardized weights to those of the file.
    units = np.diag(
        1 / np.r_[task.dataset.schema.scales or np.ones(len(centring.columns)), [1] * task.config.intercept]
    )
    units[-1, : len(centring.columns)] -= centring.columns
    change = np.kron(units, np.eye(outputs))[:, is_free] / roots
    correlations = hessian[np.ix_(is_free, is_free)] / roots / roots[:, None]
    errors = np.sqrt(variance * (change * np.linalg.solve(correlations, change.T).T).sum(1))
    if outputs > 1:
        model = replace(model, parameters={name: values - values[0] for name, values in model.parameters.items()})
    return model, Uncertainty(np.where(is_free, errors, np.nan).reshape(width, outputs).T, freedom)


def _rows(task: RowSplit) -> float:
    own = sum(shard.counts().sum() for shard in task.dataset.shards)
    return float(task.transport.reduce(torch.tensor(own, dtype=torch.float64)))
