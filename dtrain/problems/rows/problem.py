"""The problem of agents that hold rows: its losses in any coordinates, its penalty, and its pooled optimum."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from dtrain.answers.standard_errors import Estimable
from dtrain.data.rows import Rows, stacked
from dtrain.errors import InputError
from dtrain.limits import check_memory
from dtrain.losses.linear import LinearLoss
from dtrain.network.network import Network
from dtrain.optim.curvature.budget import MAX_NARROW_SIZE, link_matrices_fit
from dtrain.penalties.base import Penalty
from dtrain.penalties.splitting import is_separable
from dtrain.penalties.threshold import Threshold, threshold_of
from dtrain.problems.centring import Centring
from dtrain.problems.dataset import Dataset
from dtrain.problems.linear import LinearProblem
from dtrain.problems.objective import build_loss, build_penalty, nearest_feasible, pooled_penalty
from dtrain.problems.optimum import Optimum, PooledProblem
from dtrain.problems.rows.screening import WideRows
from dtrain.problems.rows.support import AllCoefficients, Support
from dtrain.problems.rows.working_set import WorkingSet
from dtrain.settings.config import Config
from dtrain.settings.values import sampling_of

# Rough counts of the tensors that a run holds at its peak, for the memory checks.
_ITERATE_COPIES = 12  # of the size of all local agents' coefficients, in a first-order run
_MODEL_COPIES = 8  # of the size of one model, in any run
_SCORE_COPIES = 3  # of the size of all rows' scores, in any run

Parameters = Mapping[str, np.ndarray]
"""A model's `coef` and `intercept`."""


@dataclass(frozen=True)
class RowProblem(LinearProblem):
    """A linear model whose rows are spread over the agents."""

    penalty: Penalty | None
    """The penalty of the local agents."""
    threshold: Threshold | None
    """The gradient that a coefficient must exceed to leave 0. It is None if a working set would not help."""
    estimable: Estimable | None = None
    """Which coefficients the data determine. It is set only for a run with standard errors."""
    start: Parameters | None = None
    """The model to start from, if the solver must leave some coefficients at their values in it."""

    @classmethod
    def of(cls, config: Config, dataset: Dataset, network: Network) -> Self:
        penalty = network.transport.agreement.locally(lambda: _build_penalty(config, dataset, network))
        threshold = _threshold(penalty, config, dataset, network)
        coefficients = dataset.schema.width * _outputs(config, dataset)
        nearest_feasible(torch.zeros(coefficients).double(), config)  # This raises if the constraints conflict.
        check_model_memory(_MODEL_COPIES * 8 * coefficients, dataset, network)
        _check_score_memory(config, dataset, network)
        moments = dataset.moments(network.transport)
        if dataset.schema.has_times and not moments.mean_target:
            raise InputError("no row has an event: write 1 for one, or name it with --positive")
        return cls(config, dataset, network, moments, penalty, threshold)

    @property
    def outputs(self) -> int:
        """How many scores a row has."""
        return _outputs(self.config, self.dataset)

    @property
    def is_separable(self) -> bool:
        return is_separable(self.penalty, self.dataset.schema.width)

    @property
    def has_working_set(self) -> bool:
        if self.network.is_asynchronous:  # All ranks would have to wait for each renewal of the set.
            return False
        return self.threshold is not None and self.solver_kind.takes_working_sets and not sampling_of(self.config)

    def with_strength(self, key: str, strength: float) -> Self:
        """Return the problem with another `l1` or `l2`. It is a collective only if the agents' penalties differ."""
        config = self.config.changed(**{key: strength})
        penalty = _build_penalty(config, self.dataset, self.network)
        threshold = _threshold(penalty, config, self.dataset, self.network)
        return replace(self, config=config, penalty=penalty, threshold=threshold, optimum=None)

    def support(self) -> Support:
        """Return the loss and the penalty on the coefficients, and in the coordinates, that suit the solver.

        This is a collective.
        """
        centring = self.centring()
        if self.solver_kind.sums_over_tree:  # One block holds all local rows, and only the solver needs the penalty.
            return AllCoefficients(self.placed(self._one_block(self.dataset.shards, centring)), None, centring)
        return self._working_set(centring) if self.has_working_set else self.all_coefficients(centring)

    def all_coefficients(self, centring: Centring) -> AllCoefficients:
        """Return the support without a working set, after checking that it fits in memory."""
        coefficients = len(self.network.agents) * self.dataset.schema.width * self.outputs
        check_model_memory(_ITERATE_COPIES * self.dtype.itemsize * coefficients, self.dataset, self.network)
        loss = self._loss(self.dataset.shards, centring, self.solver_kind.needs_smoothness)
        return AllCoefficients(self.placed(loss), self.penalty, centring)

    def first_weight(self, loss: LinearLoss, centring: Centring, intercept_for: Callable[[float], float]) -> Tensor:
        """Return one agent's iterate for a cold start. This is a collective.

        `intercept_for` maps the target's mean to the starting intercept.
        """
        if self.start:
            return self.weight_of(self.start, centring, loss)
        width = self.dataset.schema.width
        weight = torch.zeros(width + self.config.intercept, *loss.outputs(), dtype=torch.float64)
        if self.config.center and self.config.intercept:
            weight[width:] = intercept_for(self.moments.mean_target) / centring.intercept_scale
        return weight

    def weight_of(self, parameters: Parameters, centring: Centring, loss: LinearLoss) -> Tensor:
        """Convert a model's parameters to one agent's iterate on all columns, shaped for `loss`."""
        coef = np.atleast_2d(parameters["coef"]) * (self.dataset.schema.scales or 1)
        if self.config.intercept:
            coef = np.c_[coef, parameters["intercept"]]
        return centring.from_file(torch.tensor(coef.T).reshape(1, -1, *loss.outputs()))[0]

    def exact_loss(self, columns: slice = slice(None)) -> tuple[LinearLoss, Centring]:
        """Return the loss on some columns, and its centring.

        The loss is in one block, centred, uncapped and in float64, whatever the solver uses.
        """
        centring = self.dense_centring()
        centring = Centring(centring.columns[columns], centring.target)
        shards = self.dataset.shards if columns == slice(None) else _columns_of(self.dataset.shards, columns)
        return self._one_block(shards, centring), centring

    def _full_centring(self) -> Centring:
        dense = self.dense_centring()
        if self.has_working_set or not self.solver_kind._gains_from_centring:
            return dense
        is_shared = self.moments.shared_columns(self.network.size)
        means = np.where(is_shared, self.moments.means[:-1], dense.columns)
        # Only an instance knows its bound on the curvature, which for Poisson depends on the counts.
        bound = self._loss_without_columns(self.dataset.shards, self.solver_kind.needs_smoothness).bound
        return Centring(means, dense.target, self.moments.intercept_scale(self.config.l2 / bound))

    def _find_optimum(self) -> Optimum:
        agents = len(self.network.graph)
        penalty = self.transport.agreement.locally(
            lambda: pooled_penalty(self.config, self.dataset.schema.width, agents)
        )
        loss, centring = self.exact_loss()
        pooled = PooledProblem(loss, penalty, self.network, self.config.advice_to_add_l2)
        x = pooled.solve(self.first_weight(loss, centring, loss.null_intercept))
        return pooled.optimum(x, loss.canonical(centring.to_file(x[None]))[0], centring.columns)

    def _working_set(self, centring: Centring) -> WorkingSet:
        assert self.threshold and self.penalty
        shards = [centring.rows(shard) for shard in self.dataset.shards]
        loss = self.placed(self._loss_without_columns(shards, needs_smoothness=False))
        rows = WideRows([shard.features for shard in shards], self.config.intercept, self.device)
        return WorkingSet(loss, rows, self.penalty, self.threshold, centring, self.network)

    def _loss_without_columns(self, shards: Sequence[Rows], needs_smoothness: bool) -> LinearLoss:
        """Return a loss that has the labels of `shards` but none of their features."""
        return self._loss(_columns_of(shards, slice(0)), Centring(np.zeros(0)), needs_smoothness)

    def _one_block(self, shards: Sequence[Rows], centring: Centring) -> LinearLoss:
        """Return the loss of all local rows as one block. Its mean over the ranks is the pooled loss."""
        ranks = self.transport.size
        loss = self._loss([stacked(shards)], centring, needs_smoothness=False, blocks=ranks)
        if loss.divides_sums_by(self.moments.rows / ranks):
            return loss
        # A plug-in has set its own row count, which is meant for one agent and not for a whole rank.
        return loss.reweighted(loss.weights, self.network.size / ranks)

    def _loss(self, shards: Sequence[Rows], centring: Centring, needs_smoothness: bool, blocks: int = 0) -> LinearLoss:
        """Build the loss. `blocks` is the number of shards over all ranks, or 0 if each agent has one."""
        # The loss shifts the columns as it copies them, so that the rows are never held three times.
        loss = build_loss(
            self.config,
            [centring.labels(shard) for shard in shards],
            group=self.transport,
            classes=range(len(self.dataset.schema.classes or ())),
            shifts=centring.columns,
            intercept_scale=centring.intercept_scale,
            **_row_count_argument(self.config, self.moments.rows / (blocks or self.network.size)),
        )
        if not needs_smoothness:
            loss.remove_default_cap(self.moments.mean_target)
        return loss


def check_model_memory(needed: int, dataset: Dataset, network: Network) -> None:
    """Refuse a model that needs too many bytes. All ranks call this, and learn of a refusal when they next talk."""
    what = f"{dataset.schema.width:,} features at {len(network.agents)} agents"
    fix = "use fewer agents per host, fewer features, or the default solver with --l1"
    network.transport.agreement.locally(lambda: check_memory(needed, what, fix))


def _check_score_memory(config: Config, dataset: Dataset, network: Network) -> None:
    """Like `check_model_memory`, for the scores of a loss that has one per row and class."""
    rows = sum(len(shard.labels) for shard in dataset.shards)
    outputs = _outputs(config, dataset)
    what = f"the scores of {rows:,} rows for {outputs:,} classes"
    fix = "merge rare classes, or use --loss squared if the labels are measurements"
    if outputs > 1:
        network.transport.agreement.locally(lambda: check_memory(_SCORE_COPIES * 8 * rows * outputs, what, fix))


def _row_count_argument(config: Config, rows_per_agent: float) -> dict[str, float]:
    """Return the `rows_per_agent` argument, which saves the loss a collective to count the rows.

    The result is empty for a plug-in that lacks this argument or sets it itself.
    """
    choice = config.table.losses[config.loss]
    parameter = inspect.signature(choice.kind).parameters.get("rows_per_agent")
    if parameter is None or parameter.default is not None or "rows_per_agent" in config.arguments(choice):
        return {}
    return {"rows_per_agent": rows_per_agent}


def _outputs(config: Config, dataset: Dataset) -> int:
    if config.loss_kind.has_one_score() or not dataset.schema.classes:
        return 1
    return len(dataset.schema.classes)


def _columns_of(shards: Sequence[Rows], columns: slice) -> list[Rows]:
    return [shard._replace(features=shard.features[:, columns]) for shard in shards]


def _build_penalty(config: Config, dataset: Dataset, network: Network) -> Penalty | None:
    return build_penalty(config, dataset.schema.width, len(network.graph), network.agents)


def _threshold(penalty: Penalty | None, config: Config, dataset: Dataset, network: Network) -> Threshold | None:
    outputs = _outputs(config, dataset)
    coefficients = (dataset.schema.width + config.intercept) * outputs
    if penalty is None:
        return None
    if coefficients <= MAX_NARROW_SIZE and link_matrices_fit(network, coefficients):
        return None
    return threshold_of(penalty, dataset.schema.width, outputs, network)
