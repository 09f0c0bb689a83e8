"""The table of coefficients, with their standard errors where there are any."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dtrain.answers.model import Model
from dtrain.data.text.words import label_text

INTERCEPT = "(intercept)"
_WITH_ZEROS = 100_000  # a larger model's table has only the coefficients that are not 0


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
