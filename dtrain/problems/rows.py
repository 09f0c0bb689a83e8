"""A linear model on rows that are spread over the agents."""

import math
from collections.abc import Mapping
from typing import Any

import networkx as nx
import psutil
import torch
from torch import Tensor

from dtrain.blocks import align
from dtrain.errors import InputError
from dtrain.losses.linear import LinearLoss, Shards
from dtrain.losses.softmax import Softmax
from dtrain.network.transport import Transport
from dtrain.optim.base import Solver
from dtrain.penalties.base import Penalty, Sum
from dtrain.penalties.splitting import Splitting, is_separable
from dtrain.problems.centring import Centring, Moments
from dtrain.problems.dataset import Dataset
from dtrain.problems.linear import LinearTask, no_optimum
from dtrain.problems.penalty import build_penalty, nearest_feasible
from dtrain.problems.reference import column_scaling, solve_pooled
from dtrain.problems.solvers import curvature_bytes, solver_options
from dtrain.problems.task import Obstacle, relative
from dtrain.settings.config import Config

_COPIES = 12  # about how many tensors of the weights' size a first-order run holds at its peak
_ONE_SIDED = 1e-4  # a move that sets rows back by less than this share of its size can go on for ever
_FAR = 1e12  # a cap of this many mean counts only keeps the exponential finite
_MOVING = 1e-3  # a smaller change in the scores shows no direction


def build_loss(config: Config, shards: Shards, **options: Any) -> LinearLoss:
    choice = config.table.losses[config.loss]
    kind: type[LinearLoss] = choice.kind
    return kind(shards, l2=config.l2, intercept=config.intercept, **config.arguments(choice), **options)


class RowSplit(LinearTask):
    module: LinearLoss

    def __init__(self, config: Config, graph: nx.Graph, dataset: Dataset, transport: Transport) -> None:
        super().__init__(config, graph, dataset, transport)
        schema, network = dataset.schema, self.network
        self.outputs = len(schema.classes or ()) if issubclass(config.table.losses[config.loss].kind, Softmax) else 1
        self._check_memory(_COPIES * self.dtype.itemsize * network.size * schema.width * self.outputs)
        self._penalty = self._build_penalty(network.agents)
        self.separable = is_separable(self._penalty, schema.width)
        like = torch.empty(len(network.agents), schema.width, 0, dtype=torch.float64)
        self._splitting = Splitting(self._penalty or Sum(), like)
        nearest_feasible(like.new_zeros(schema.width * self.outputs), config)  # refuses an empty set
        self._moments = Moments.of(dataset.shards, self.transport)

    def solve_reference(self) -> None:
        centring = self._centring_for(True)
        is_at_hand = self.dtype == torch.float64 and self._kind == (bool(centring), self.config.loss == "poisson")
        loss = self.module if is_at_hand else self._build_loss(centring, uncapped=True)
        penalty = self._build_penalty(range(self.network.size))
        optimum = solve_pooled(loss, penalty, self.network.size, self.transport)
        self.reference = loss.canonical(centring.to_file(optimum[None]))[0]

    def doubts(self) -> str | None:
        return self.module.doubts(self._everywhere(self._common))

    def restore(self, state: Mapping[str, Tensor]) -> None:
        if self.config.solver == "curvature-admm" and "mu" in state:  # format 1 did not centre
            weight = self._centring.from_file(state["parameter.weight"])
            state = {**state, "parameter.weight": weight, "solution": weight.flatten(1)}
        super().restore(state)

    def _build_loss(self, centring: Centring, uncapped: bool) -> LinearLoss:
        config = self.config
        if uncapped and config.loss == "poisson" and not config.poisson_cap:
            config = config.changed(poisson_cap=_FAR * max(float(self._moments.means[-1]), 1))
        return build_loss(config, [centring.rows(shard) for shard in self.dataset.shards], group=self.transport)

    def _build_module(self, centring: Centring) -> tuple[float, float]:
        vars(self).pop("solver", None), vars(self).pop("module", None)  # the data is not held twice
        self.module = self._build_loss(centring, self._is_uncapped).to(self.dtype)
        return self.module.scales(self._moments.means[-1], self._moments.deviations[-1])

    def _reset(self) -> None:
        weight = self.module.weight.zero_()
        if self.config.center and self.config.intercept:
            weight[:, -1] = self.module.baseline(self._moments.means[-1])
        self._common = weight[0].to(torch.float64, copy=True)

    def _build_solver(self) -> Solver:
        config, loss, options = self.config, self.module, solver_options(self.config)
        if config.solver == "curvature-admm":
            self._check_memory(curvature_bytes(self.network, loss.weight[0].numel()))
        if options.pop("scale_columns", False):
            scaling = column_scaling(self.network.mean(loss.diagonal()))
            by_entry = align(scaling, loss.weight[0]).expand_as(loss.weight[0])
            options |= {"scaling": by_entry, "smoothness": loss.smoothness(scaling)}
        kind: type[Solver] = config.table.solvers[config.solver].kind
        return kind.tuned(loss, self.network, self._penalty, **options)

    def _measure(self) -> dict[str, float]:
        loss, agents, width, yardstick = self.module, self.network.size, self.dataset.schema.width, self._yardstick
        solution, subgradient, inner_steps = self.solver.certificate()
        y = loss.canonical(solution.view_as(loss.weight))
        mean, *others = candidates = self._candidates(y)
        gradients = loss.value_and_gradient(self._everywhere(mean))[1].add_(subgradient.view_as(y)).sum(0)
        sums = self._sums(
            gradient=gradients,
            objectives=torch.stack([self._objective(each) for each in candidates]),
            unsettled=yardstick.distances(y - mean.to(y)) + yardstick.inner_steps(inner_steps),
            setbacks=self._setbacks(mean),
            **self._errors(y, mean),
        )
        objectives = (sums["objectives"] / agents).tolist()
        rounding = 8 * torch.finfo(self.dtype).eps * abs(objectives[0])
        best = int(bool(others) and objectives[1] <= objectives[0] + rounding)
        self._common = candidates[best]
        common = self._in_file_units(self._common[None])[0]
        self.model = self._linear_model(common)
        self.obstacle = self._obstacle(sums["setbacks"], objectives[best])
        squared = yardstick.gradient(sums["gradient"] / agents) + float(sums["unsettled"]) / agents
        measures = {
            "objective": objectives[best],
            "residual": yardstick.residual(squared),
            "consensus_error": relative(sums["apart"] / agents, _squared(common)),
            "sparsity": 1 - int(common[:width].count_nonzero()) / common[:width].numel(),
        }
        if self.reference is not None:
            measures["relative_error"] = relative(sums["error"] / agents, _squared(self.reference))
        return measures

    def _candidates(self, y: Tensor) -> list[Tensor]:
        """The agents' mean and, if that differs, the same with a 0 wherever an agent has one; both made feasible.

        An entry that the optimum has at 0 is exactly 0 at some agents, and only tends to it at others.
        """
        width = self.dataset.schema.width
        sums = self._sums(weights=y.sum(0, dtype=torch.float64), zeros=(y[:, :width] == 0).any(0))
        candidates = [mean := sums["weights"] / self.network.size]
        if self._penalty and mean[:width][sums["zeros"] > 0].any():
            candidates.append(torch.cat([mean[:width] * (sums["zeros"] == 0), mean[width:]]))
        for each in candidates:
            each[:width] = nearest_feasible(each[:width], self.config)
        return candidates

    def _objective(self, x: Tensor) -> Tensor:
        penalties = self._splitting.value(x.expand_as(self.module.weight)[:, : self.dataset.schema.width])
        return self.module.total(self._everywhere(x)) + penalties.sum()

    def _errors(self, y: Tensor, mean: Tensor) -> dict[str, float]:
        """The squared distances of the local agents from their mean and from the optimum, in the file's units."""
        y, mean = self._in_file_units(y), self._in_file_units(mean[None])
        return {"apart": _squared(y - mean), "error": 0 if self.reference is None else _squared(y - self.reference)}

    def _setbacks(self, mean: Tensor) -> Tensor:
        """`LinearLoss.setbacks` of the model and of its last move, as far as no penalty stands in their way."""
        config = self.config
        if config.l2 or config.penalties.keys() - {"nonnegative"}:
            return mean.new_zeros(0, 2)
        move = mean - self._common
        move[: self.dataset.schema.width].clamp_(min=0 if config.nonnegative else -math.inf)
        return torch.stack([self.module.setbacks(self._everywhere(each)) for each in (mean, move)])

    def _obstacle(self, setbacks: Tensor, objective: float) -> Obstacle | None:
        if any(size > _MOVING**2 and against <= _ONE_SIDED**2 * size for against, size in setbacks.tolist()):
            return no_optimum(type(self.module))
        hindrance = self.module.hindrance(objective)
        return Obstacle(hindrance) if hindrance else self._rounding

    def _everywhere(self, x: Tensor) -> Tensor:
        return x.to(self.dtype).expand_as(self.module.weight)

    def _in_file_units(self, x: Tensor) -> Tensor:
        return self.module.canonical(self._centring.to_file(x)) if self._centring else x.double()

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
