"""A linear model on rows that are spread over the agents."""

from collections.abc import Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np
import psutil
import torch
from torch import Tensor

from dtrain.blocks import align
from dtrain.data.table import Rows
from dtrain.errors import InputError
from dtrain.losses.linear import LinearLoss, Shards
from dtrain.losses.softmax import Softmax
from dtrain.network.transport import Transport
from dtrain.optim.base import Solver
from dtrain.optim.curvature_admm import CurvatureADMM, Handover
from dtrain.penalties.base import Penalty, Sum
from dtrain.penalties.splitting import Splitting, is_separable
from dtrain.problems.centring import Centring, shared_columns
from dtrain.problems.dataset import Dataset
from dtrain.problems.matrices import has_room, has_room_on_links, whole_bytes
from dtrain.problems.penalty import build_penalty, nearest_feasible
from dtrain.problems.reference import Optimum, PooledProblem, column_scaling
from dtrain.problems.row_measures import MeasuredRows
from dtrain.problems.solvers import solver_options
from dtrain.problems.task import COUNTS, SHARED_COUNTS
from dtrain.settings.config import Config

_COPIES = 12  # about how many tensors of the weights' size a first-order run holds at its peak
_VECTORS = 8  # and how many of one model's size any run holds
_FAR = 1e12  # a cap of this many mean counts only keeps the exponential finite


def build_loss(config: Config, shards: Shards, **options: Any) -> LinearLoss:
    choice = config.table.losses[config.loss]
    kind: type[LinearLoss] = choice.kind
    return kind(shards, l2=config.l2, intercept=config.intercept, **config.arguments(choice), **options)


class RowSplit(MeasuredRows):
    _is_warm = False
    """Whether the agents start near the optimum."""

    def __init__(self, config: Config, graph: nx.Graph, dataset: Dataset, transport: Transport) -> None:
        super().__init__(config, graph, dataset, transport)
        schema, network = dataset.schema, self.network
        self.outputs = len(schema.classes or ()) if issubclass(config.table.losses[config.loss].kind, Softmax) else 1
        self._penalty = self._build_penalty(network.agents)
        self.separable = is_separable(self._penalty, schema.width)
        nearest_feasible(torch.zeros(schema.width * self.outputs).double(), config)  # refuses an empty set
        self._check_memory(_VECTORS * 8 * schema.width * self.outputs)
        self._moments = dataset.moments(self.transport)

    def restore(self, state: Mapping[str, Tensor]) -> None:
        if self.config.solver == "curvature-admm" and "mu" in state:  # format 1 did not centre
            weight = self._centring.from_file(state["parameter.weight"]).view_as(self.module.weight)
            state = {**state, "parameter.weight": weight, "solution": weight.flatten(1)}
        super().restore(state)

    def go_on_from(self, model: Mapping[str, np.ndarray], row: Mapping[str, float]) -> None:
        """Start curvature ADMM from a model's parameters, in the round after the history's `row`: a collective."""
        with torch.no_grad():
            self._adopt(self.weight_of(model, self._centring))
        self._common = self.module.weight[0].detach().to(torch.float64, copy=True)
        solver = self._build_solver()
        assert isinstance(solver, CurvatureADMM)
        solver.level()
        inner, capped, sent, gradients = (int(row[name]) * (self.transport.rank == 0) for name in COUNTS)
        counts = {
            "rounds": int(row["round"]) + 1,
            "gradient_evaluations": gradients,
            "inner.iterations": inner,
            "inner.capped": capped,
        }
        solver.restore(solver.snapshot() | {name: torch.tensor(count) for name, count in counts.items()})
        self.solver = solver
        self.network.traffic.go_on_from(sent, *(int(row.get(name, 0)) for name in SHARED_COUNTS))

    def retune(self, model: Mapping[str, np.ndarray], **weights: float) -> None:
        """Go to round 0 with another `l1` or `l2`, and a warm start from a model's parameters: a collective."""
        old, self.config, self._kind = self.solver, self.config.changed(**weights), ()
        self._penalty = self._build_penalty(self.network.agents)
        self._prepare()
        with torch.no_grad():
            self._adopt(self.weight_of(model, self._centring))
        self._common = self.module.weight[0].detach().to(torch.float64, copy=True)
        self._is_warm = True
        self.solver = self._build_solver()
        if isinstance(self.solver, CurvatureADMM):
            self.solver.level()
        else:  # the duals are nearly right too
            self.solver.restore(
                self.solver.snapshot()
                | {k: v for k, v in old.snapshot().items() if not k.startswith(("rounds", "proximals"))}
            )

    def weight_of(self, model: Mapping[str, np.ndarray], centring: Centring) -> Tensor:
        """A model's parameters as one agent's weight."""
        coef = np.atleast_2d(model["coef"]) * (self.dataset.schema.scales or 1)
        whole = np.c_[coef, model["intercept"]] if self.config.intercept else coef
        return centring.from_file(torch.tensor(whole.T).reshape(1, -1, *self.module.outputs()))[0]

    def exact_loss(self, columns: slice = slice(None)) -> tuple[LinearLoss, Centring]:
        """The loss on some columns: centred, uncapped and in float64, whatever the solver works on."""
        centring = self._dense_centring()
        centring = Centring(centring.columns[columns], centring.target)
        shards = [
            s if columns == slice(None) else s._replace(features=s.features[:, columns]) for s in self.dataset.shards
        ]
        return self._build_loss(shards, centring, uncapped=True), centring

    def _adopt(self, weight: Tensor) -> None:
        """Give all agents one model's weights."""
        self.module.weight.copy_(weight)

    def _find_optimum(self) -> Optimum:
        loss, centring = self.exact_loss()
        agents = self.network.size
        problem = PooledProblem(loss, self._build_penalty(range(agents)), agents, self.transport)
        x = problem.solve()
        return problem.optimum(x, loss.canonical(centring.to_file(x[None]))[0])

    def _build_loss(self, shards: Sequence[Rows], centring: Centring, uncapped: bool) -> LinearLoss:
        config = self.config
        if uncapped and config.loss == "poisson" and not config.poisson_cap:
            config = config.changed(poisson_cap=_FAR * max(float(self._moments.means[-1]), 1))
        classes, shards = range(len(self.dataset.schema.classes or ())), [*map(centring.labels, shards)]
        # The loss shifts the columns as it copies them, so that the rows are never held three times.
        coordinates = {"_shifts": centring.columns, "_intercept_scale": centring.intercept_scale}
        return build_loss(config, shards, group=self.transport, classes=classes, **coordinates)

    def _full_centring(self) -> Centring:
        dense = self._dense_centring()
        is_shared = shared_columns(self.dataset.shards, self.network.size, self.transport)
        means = np.where(is_shared, self._moments.means[:-1], dense.columns)
        # Only an instance knows its bound on the curvature, which for Poisson depends on the counts.
        no_columns = [shard._replace(features=shard.features[:, :0]) for shard in self.dataset.shards]
        bound = self._build_loss(no_columns, Centring(np.zeros(0)), self._is_uncapped).bound
        return Centring(means, dense.target, self._moments.intercept_scale(self.config.l2 / bound))

    def _build_module(self, centring: Centring) -> tuple[float, float]:
        local, width = len(self.network.agents), self.dataset.schema.width
        self._check_memory(_COPIES * self.dtype.itemsize * local * width * self.outputs)
        self.module = self._build_loss(self.dataset.shards, centring, self._is_uncapped)
        self.module.to(self.dtype)
        self._splitting = Splitting(self._penalty or Sum(), torch.empty(local, width, 0, dtype=torch.float64))
        return self.module.scales(self._moments.means[-1], self._moments.deviations[-1])

    def _reset(self) -> None:
        weight = self.module.weight.zero_()
        if self.config.center:
            baseline = self.module.baseline(self._moments.means[-1])
            weight[:, self.module.penalised :] = baseline / self._centring.intercept_scale
        self._common = weight[0].to(torch.float64, copy=True)

    def _build_solver(self) -> Solver:
        config, loss, options = self.config, self.module, solver_options(self.config)
        if config.solver == "curvature-admm":
            return self._curvature_admm(self._penalty, self._is_diagonal())
        if options.pop("scale_columns", False):
            scaling = column_scaling(self.network.mean(loss.diagonal()))
            by_entry = align(scaling, loss.weight[0]).expand_as(loss.weight[0])
            options |= {"scaling": by_entry, "smoothness": loss.smoothness(scaling)}
        kind: type[Solver] = config.table.solvers[config.solver].kind
        return kind.tuned(loss, self.network, self._penalty, **options)

    def _curvature_admm(self, penalty: Penalty | None, diagonal: bool, after: Handover | None = None) -> CurvatureADMM:
        size, options = self.module.weight[0].numel(), solver_options(self.config)
        del options["matrices"]
        if not diagonal and not has_room(self.network, size):
            self._check_memory(whole_bytes(self.network, size) * len(self.network.agents) // self.network.size)
        common = self._is_screened or not has_room_on_links(self.network, size)
        return CurvatureADMM(
            self.module,
            self.network,
            penalty,
            diagonal=diagonal,
            common=common,
            _after=after,
            _is_warm=self._is_warm,
            **options,
        )

    def _is_diagonal(self) -> bool:
        if self.config.matrices != "auto":
            return bool(self.config.matrices == "diagonal")
        return not has_room(self.network, self.module.weight[0].numel())

    def _build_penalty(self, held: range) -> Penalty | None:
        width, agents = self.dataset.schema.width, len(self.network.graph)
        return self.transport.together(lambda: build_penalty(self.config, width, agents, held))

    def _check_memory(self, needed: int) -> None:
        present = psutil.virtual_memory().total

        def check() -> None:
            if needed > present:
                raise InputError(
                    f"{self.dataset.schema.width:,} features at {len(self.network.agents)} agents need about "
                    f"{needed / 1e9:,.0f} GB, and this machine has {present / 1e9:,.0f}: use fewer agents per host, "
                    "fewer features, or the default solver with --l1"
                )

        self.transport.together(check)
