"""The table of coefficients, with their standard errors and their ratios where there are any."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dtrain.answers.model import Model
from dtrain.data.encoding.schema import Schema
from dtrain.data.text.words import label_text

INTERCEPT = "(intercept)"
_WITH_ZEROS = 100_000  # a larger model's table has only the coefficients that are not 0


class Uncertainty(NamedTuple):
    errors: np.ndarray
    """By class or for the one score, then by column, the intercept's last. NaN where there is none."""
    freedom: float
    """The degrees of freedom of Student's t; infinite for the normal distribution."""


def column_name(schema: Schema, column: int) -> str:
    return schema.name_of(column) if column < schema.width else INTERCEPT


def coefficient_table(
    model: Model,
    has_intercept: bool,
    ratio: str | None = None,
    has_no_estimate: np.ndarray | None = None,
    uncertainty: Uncertainty | None = None,
) -> list[dict[str, Any]]:
    """A cell without a value is None.

    `ratio` names the exponential of a coefficient, if that has a meaning. `has_no_estimate` is shaped as the errors.
    """
    schema = model.schema
    coef = np.atleast_2d(model.coef)
    whole = np.c_[coef, model.intercept] if has_intercept else coef
    outputs, columns = np.nonzero(np.roll(whole != 0, has_intercept, 1) | (whole.size <= _WITH_ZEROS))
    columns = (columns - has_intercept) % whole.shape[1]  # the intercept comes first
    table: dict[str, list[Any]] = {"feature": [column_name(schema, column) for column in columns.tolist()]}
    if len(whole) > 1:
        table["class"] = np.array([*map(label_text, schema.classes or ())])[outputs].tolist()
    values = whole[outputs, columns]
    if has_no_estimate is not None:
        values = np.where(has_no_estimate[outputs, columns], np.nan, values)
    numbers = {"coefficient": values}
    with np.errstate(all="ignore"):
        if uncertainty:
            numbers = _with_errors(values, uncertainty.errors[outputs, columns], uncertainty.freedom)
        if ratio:
            logs = {ratio: values} | {f"{ratio}_{end}": numbers[end] for end in ("lower_95", "upper_95") if uncertainty}
            numbers |= {name: np.where(columns < schema.width, np.exp(own), np.nan) for name, own in logs.items()}
    table |= {name: [None if x != x else x for x in column.tolist()] for name, column in numbers.items()}
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def _with_errors(values: np.ndarray, errors: np.ndarray, freedom: float) -> dict[str, np.ndarray]:
    reach = special.stdtrit(freedom, 0.975) * errors
    return {
        "coefficient": values,
        "standard_error": errors,
        "lower_95": values - reach,
        "upper_95": values + reach,
        "p_value": 2 * special.stdtr(freedom, -abs(values / errors)),
    }
