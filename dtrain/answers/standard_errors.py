"""Standard errors, from the Hessian that all sites sum."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from dtrain.answers.coefficients import INTERCEPT, Uncertainty
from dtrain.answers.model import Model
from dtrain.data.encoding.schema import Schema
from dtrain.errors import InputError, listing
from dtrain.losses.linear import LinearLoss
from dtrain.network.network import Network
from dtrain.settings.config import Config, flag

_LARGEST = 4096  # entries, for a dense Hessian
_DEPENDENT = 1e-12  # an eigenvalue of the columns' correlations below this is rounding


def check_settings(config: Config) -> None:
    """Refuse `--standard-errors` where the Hessian would not give them."""
    if penalties := ["l2", *config.penalties] if config.l2 else [*config.penalties]:
        hint = "" if "data" in config.model_fields_set else " (pass --l2 0 for the bundled data)"
        raise InputError(
            f"a penalty biases the coefficients, so their standard errors would mislead: drop --standard-errors, or "
            f"{listing(map(flag, penalties))}{hint}"
        )
    if not config.table.losses[config.loss].kind.is_likelihood:
        raise InputError(f"the {config.loss} loss is no likelihood: --standard-errors needs another --loss")
    if config.class_weight:
        raise InputError("class weights do not count rows, so standard errors would mislead: drop one of the two flags")


@dataclass(frozen=True)
class Likelihood:
    """Of all ranks' rows. Its methods are collectives."""

    loss: LinearLoss
    """With one block for each rank."""
    shifts: np.ndarray
    """What `loss` has subtracted from each column."""
    schema: Schema
    network: Network
    rows: float

    def check_columns(self) -> None:
        """Refuse columns that do not have a coefficient each."""
        loss, schema, width = self.loss, self.schema, self.loss.data.width
        if loss.weight[0].numel() > _LARGEST:
            raise InputError(
                f"standard errors need a dense Hessian, for at most {_LARGEST:,} coefficients: use fewer columns"
            )
        gram = self.network.transport.reduce(loss.data.grams(loss.weights).sum(0))
        roots = gram.diag().sqrt().where(gram.diag() > 0, 1)
        values, vectors = torch.linalg.eigh(gram / roots / roots[:, None])
        if len(involved := (vectors[:, values < _DEPENDENT * max(values[-1], 1)].abs() > 1e-4).any(1).nonzero()):
            names = [schema.name_of(c) if c < schema.width else INTERCEPT for c in involved.flatten().tolist()]
            raise InputError(
                f"the column {listing(map(repr, names))} is constant or depends on the others, so no standard errors "
                "exist: leave one out with --drop"
            )
        if loss.is_quadratic and self.rows <= width:
            raise InputError(
                f"{self.rows:g} rows leave no error to estimate beside {width} coefficients: use fewer columns"
            )

    def with_uncertainty(self, model: Model, weight: Tensor, known: Tensor | None) -> tuple[Model, Uncertainty]:
        """`weight` is the model as `loss` holds it, and `known` the Hessian of the mean loss there, if it is.

        Softmax's coefficients become differences from the first class.
        """
        loss, network, rows = self.loss, self.network, self.rows
        x = weight.expand_as(loss.weight)
        width, outputs = len(weight), weight[0].numel()
        ranks = network.transport.size
        mean_hessian = network.transport.reduce(loss.hessians(x)[0]) / ranks if known is None else known
        hessian = mean_hessian.numpy() * rows
        freedom, variance = np.inf, 1.0
        if loss.is_quadratic:
            freedom = rows - width
            variance = 2 * float(network.transport.reduce(loss.total(x))) * rows / ranks / freedom
        is_free = (np.arange(len(hessian)) % outputs > 0) | (outputs == 1)
        roots = np.sqrt(hessian.diagonal()[is_free])
        # From the centred and standardized weights to those of the file.
        scales = np.ones(width)
        scales[: self.schema.width] = self.schema.scales or 1
        units = np.diag(1 / scales)
        units[-1, : self.schema.width] -= self.shifts
        change = np.kron(units, np.eye(outputs))[:, is_free] / roots
        correlations = hessian[np.ix_(is_free, is_free)] / roots / roots[:, None]
        errors = np.sqrt(variance * (change * np.linalg.solve(correlations, change.T).T).sum(1))
        if outputs > 1:
            model = replace(model, parameters={name: values - values[0] for name, values in model.parameters.items()})
        return model, Uncertainty(np.where(is_free, errors, np.nan).reshape(width, outputs).T, freedom)
