"""A small convolutional network, trained on minibatches."""

import math

import networkx as nx
import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from dtrain.errors import InputError
from dtrain.network.transport import Transport
from dtrain.optim.base import Solver
from dtrain.penalties import L1, L2
from dtrain.penalties.base import Sum
from dtrain.problems.convnet import convnet, pictures
from dtrain.problems.dataset import Dataset
from dtrain.problems.model import Model
from dtrain.problems.reference import Optimum
from dtrain.problems.solvers import solver_options
from dtrain.problems.task import Task, relative
from dtrain.replicas import Replicas
from dtrain.settings.config import Config, flag

_SAMPLE = 256  # the rows of each agent on which the objective is estimated


class Neural(Task):
    module: Replicas

    def __init__(self, config: Config, graph: nx.Graph, dataset: Dataset, transport: Transport) -> None:
        super().__init__(config, graph, dataset, transport)
        for key, choice in config.penalties.items():
            if "network" not in choice.takes or isinstance(config.l1, list):
                raise InputError(f"--model cnn takes one --l1 and one --l2 for all agents: drop {flag(key)}")
        if config.partition == "features":
            raise InputError("--model cnn needs whole pictures at each agent: choose another --partition")
        with torch.random.fork_rng([]):
            torch.manual_seed(config.seed)  # every rank starts from the same network
            self._template = convnet(dataset.schema).to(self.dtype)
        self.module = Replicas(self._template, len(self.network.agents))
        self._shards = [(pictures(x, dataset.schema, self.dtype), torch.from_numpy(y)) for x, y, *_ in dataset.shards]
        sizes = torch.tensor([len(labels) for _, labels in self._shards], dtype=self.dtype)
        self._shares = sizes / self.network.mean(sizes)

    def step(self) -> None:
        progress = self.solver.rounds / (self.config.max_rounds or 1)
        for group in self.solver.param_groups:
            group["lr"] = self.config.lr * (1 + math.cos(math.pi * progress)) / 2
        super().step()

    def _find_optimum(self) -> Optimum:
        raise InputError("a neural network has no one optimum to measure errors against: stop on --max-rounds")

    def _reset(self) -> None:
        for copies, first in zip(self.module.parameters(), self._template.parameters(), strict=True):
            copies.copy_(first)

    def _build_solver(self) -> Solver:
        config = self.config
        parts = [kind(weight) for kind, weight in ((L1, config.l1), (L2, config.l2)) if weight]
        groups = [
            {"params": [p for p in self.module.parameters() if p.ndim > 2], "penalty": Sum(*parts) if parts else None},
            {"params": [p for p in self.module.parameters() if p.ndim == 2]},  # biases
        ]
        momentum = solver_options(config).get("momentum", 0.9)
        kind: type[Solver] = config.table.solvers[config.solver].kind
        return kind(groups, self.network, config.lr, momentum=momentum)  # type: ignore[call-arg, arg-type]

    def _batch(self, round: int, size: int) -> tuple[Tensor, Tensor]:
        """Rows that depend on the seed, the round and the agent alone, so there is no random state to keep."""
        draws = (np.random.default_rng([self.config.seed, round, 4, agent]) for agent in self.network.agents)
        rows = [rng.integers(len(y), size=size) for rng, (_, y) in zip(draws, self._shards, strict=True)]
        x, y = zip(*((x[own], y[own]) for (x, y), own in zip(self._shards, rows, strict=True)), strict=True)
        return torch.stack(x), torch.stack(y)

    def _differentiate(self) -> None:
        x, y = self._batch(self.solver.rounds + 1, self.config.batch_size)
        (self._shares @ cross_entropy(self.module(x).mT, y, reduction="none").mean(1)).backward()

    def _measure(self, with_test: bool) -> dict[str, float]:
        names = [name for name, _ in self._template.named_parameters()]
        copies = dict(zip(names, self.module.parameters(), strict=True))
        totals = self._sums(**{name: each.sum(0) for name, each in copies.items()})
        common = {name: (total / self.network.size).to(self.dtype) for name, total in totals.items()}
        self.model = Model.neural(
            {n: each.numpy() for n, each in common.items()}, self.dataset.schema, self.config.target
        )
        x, y = self._batch(0, _SAMPLE)
        scores = torch.func.functional_call(self._template, common, x.flatten(0, 1))
        sums = self._last_sums(
            [self.model],
            with_test,
            loss=self._shares @ cross_entropy(scores, y.flatten(), reduction="none").view_as(y).mean(1),
            apart=sum((copies[name] - common[name]).square().sum() for name in names),
        )
        weights = torch.cat([each.flatten() for each in common.values() if each.ndim > 1])
        penalty = torch.tensor(self.config.l1) * weights.abs().sum() + self.config.l2 / 2 * weights.square().sum()
        return {
            "objective": float(sums["loss"]) / self.network.size + float(penalty),
            "consensus_error": relative(
                sums["apart"] / self.network.size, sum(c.square().sum() for c in common.values())
            ),
            "sparsity": float((weights == 0).double().mean()),
        } | self._reports(sums, with_test)
