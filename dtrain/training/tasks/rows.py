"""A linear model on rows that are spread over the agents."""

import math
from typing import Any

import networkx as nx
import psutil
import torch
from torch import Tensor

from dtrain.blocks import align
from dtrain.errors import InputError
from dtrain.losses.linear import LinearLoss, Shards
from dtrain.optim.base import Solver
from dtrain.penalties.base import Penalty, Sum
from dtrain.penalties.splitting import Splitting, is_separable
from dtrain.training.choices import loss_class, solver_class
from dtrain.training.config import Config
from dtrain.training.dataset import Dataset
from dtrain.training.model import Model
from dtrain.training.penalty import build_penalty
from dtrain.training.reference import column_scaling, solve_pooled
from dtrain.training.solvers import curvature_bytes, solver_options
from dtrain.training.tasks.base import Task, relative

_COPIES = 12  # about how many tensors of the weights' size a first-order run holds at its peak


def build_loss(config: Config, shards: Shards, **options: Any) -> LinearLoss:
    own = {"huber": {"delta": config.huber_delta}, "poisson": {"cap": config.poisson_cap}}.get(config.loss, {})
    kind: type[LinearLoss] = loss_class(config.loss)
    return kind(shards, l2=config.l2, intercept=config.intercept, **own, **options)  # type: ignore[arg-type]


class RowSplit(Task):
    module: LinearLoss

    def __init__(self, config: Config, graph: nx.Graph, dataset: Dataset) -> None:
        super().__init__(config, graph, dataset)
        schema, network = dataset.schema, self.network
        outputs = len(schema.classes or ()) if config.loss == "softmax" else 1
        self._check_memory(_COPIES * self.dtype.itemsize * network.size * schema.width * outputs)
        self._penalty = self._build_penalty(network.agents)
        self.separable = is_separable(self._penalty, schema.width)
        self.module = loss = build_loss(config, dataset.shards).to(self.dtype)
        start = loss.weight.detach()
        self._splitting = Splitting(self._penalty or Sum(), start[:, : schema.width])

        # The residual is free of scale: it measures each column in units of its own curvature,
        # and the whole against the agents' gradients at 0.
        self._scaling = column_scaling(network.mean(loss.diagonal()))
        self._units = align(self._scaling.sqrt()[None], start)
        self._first_slope = network.mean((loss.value_and_gradient(start)[1] * self._units).square()).sum()

    def solve_reference(self) -> None:
        exact = self.dtype == torch.float64
        loss = self.module if exact else build_loss(self.config, self.dataset.shards)
        penalty = self._build_penalty(range(self.network.size))
        self.reference = solve_pooled(loss, penalty, self.network.size, self.transport).to(self.dtype)

    def doubts(self) -> str | None:
        return self.module.doubts(self._common.expand_as(self.module.weight))

    def _build_solver(self) -> Solver:
        config, loss, options = self.config, self.module, solver_options(self.config)
        if config.solver == "curvature-admm":
            self._check_memory(curvature_bytes(self.network, loss.weight.shape[1]))
        if options.pop("scale_columns", False):
            by_entry = align(self._scaling, loss.weight[0]).expand_as(loss.weight[0])
            options |= {"scaling": by_entry, "smoothness": loss.smoothness(self._scaling)}
        kind: type[Solver] = solver_class(config.solver)
        return kind.tuned(loss, self.network, self._penalty, **options)

    def _measure(self) -> dict[str, float]:
        loss, network, width = self.module, self.network, self.dataset.schema.width
        solution, subgradient, inner_steps = self.solver.certificate()
        y = loss.canonical(solution.view_as(loss.weight))
        common = network.mean(y)
        if self._penalty:
            # An entry that the optimum has at 0 is exactly 0 at some agents, and only tends to it at others.
            common[:width] *= network.max((y[:, :width] == 0).to(torch.uint8)) == 0
        self._common = common
        self.model = Model.linear(
            common.cpu().double().numpy(), self.dataset.schema, self.config.loss, self.config.target
        )

        everywhere = common.expand_as(y)
        values, gradients = loss.value_and_gradient(everywhere)
        stationarity = _squared(network.mean(gradients.add_(subgradient.view_as(y))) * self._units)
        del gradients
        apart = y - common
        sums = self._total(
            objective=(values + self._splitting.value(everywhere[:, :width])).sum(),
            apart=_squared(apart),
            unsettled=_squared(apart.div_(self._units)) + _squared(inner_steps) * (1 / self._scaling).mean(),
            error=0 if self.reference is None else _squared(torch.sub(y, self.reference, out=apart)),
        )
        measures = {
            "objective": sums["objective"] / network.size,
            "residual": relative(stationarity + sums["unsettled"] / network.size, self._first_slope),
            "consensus_error": relative(sums["apart"] / network.size, _squared(common)),
            "sparsity": 1 - int(common[:width].count_nonzero()) / common[:width].numel(),
        }
        if self.reference is not None:
            measures["relative_error"] = relative(sums["error"] / network.size, _squared(self.reference))
        return measures

    def _build_penalty(self, held: range) -> Penalty | None:
        width, agents = self.dataset.schema.width, self.network.size
        return self.transport.together(lambda: build_penalty(self.config, width, agents, held))

    def _check_memory(self, whole_network: int) -> None:
        needed, present = (
            math.ceil(whole_network * len(self.network.agents) / self.network.size),
            psutil.virtual_memory().total,
        )

        def check() -> None:
            if needed > present:
                raise InputError(
                    f"{self.dataset.schema.width:,} features at {len(self.network.agents)} agents need about "
                    f"{needed / 1e9:,.0f} GB, and this machine has {present / 1e9:,.0f}: use fewer agents per host, "
                    "a first-order solver or fewer features"
                )

        self.transport.together(check)


def _squared(x: Tensor) -> float:
    return float(torch.dot(x.flatten(), x.flatten()))
