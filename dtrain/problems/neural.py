"""A small convolutional network, trained on minibatches."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from dtrain.answers.convnet import convnet, pictures
from dtrain.answers.model import Model
from dtrain.devices import beside
from dtrain.errors import InputError
from dtrain.network.network import Network
from dtrain.optim.base import Solver
from dtrain.problems.centring import Centring
from dtrain.problems.dataset import Dataset
from dtrain.problems.fit import Fit
from dtrain.problems.measurement import Measurement, Reporter, Request, relative, summing
from dtrain.problems.objective import layer_penalty
from dtrain.problems.optimum import Optimum
from dtrain.problems.problem import Problem
from dtrain.problems.solvers import solver_options
from dtrain.replicas import Replicas
from dtrain.settings.config import Config
from dtrain.settings.fields import CNN_BATCH_SIZE
from dtrain.transport.ledger import Kind
from dtrain.transport.summing import Summing

_SAMPLE_ROWS = 256  # The objective is estimated on this many rows of each agent.
_BATCH_STREAM = 4  # This part of the seed keeps the minibatches independent of the run's other random draws.


@dataclass(frozen=True)
class NeuralProblem(Problem):
    template: torch.nn.Module
    """The network that all agents start from."""

    @classmethod
    def of(cls, config: Config, dataset: Dataset, network: Network) -> Self:
        with torch.random.fork_rng([]):
            torch.manual_seed(config.seed)
            template = convnet(dataset.schema).to(getattr(torch, config.dtype or "float64"))
        return cls(config, dataset, network, template)

    def _find_optimum(self) -> Optimum:
        raise InputError("a neural network has no single optimum to measure errors against: stop on --max-rounds")


class _Rows(torch.nn.Module):
    """The pictures and labels of the local agents, one agent after another."""

    pictures: Tensor
    labels: Tensor

    def __init__(self, dataset: Dataset, dtype: torch.dtype) -> None:
        super().__init__()
        self.sizes = [len(y) for _, y, *_ in dataset.shards]
        self.register_buffer("labels", torch.cat([torch.from_numpy(y) for _, y, *_ in dataset.shards]))
        self.register_buffer("pictures", torch.empty(sum(self.sizes), *dataset.schema.image or (), dtype=dtype))
        for own, (x, *_) in zip(self.pictures.split(self.sizes), dataset.shards, strict=True):
            own.copy_(pictures(x, dataset.schema, dtype))


class NeuralFit(Fit):
    problem: NeuralProblem
    module: Replicas

    def __init__(self, problem: NeuralProblem) -> None:
        super().__init__(problem)
        dataset = problem.dataset
        dtype = problem.dtype
        self.module = problem.placed(Replicas(problem.template, len(problem.network.agents)))
        self.centring = Centring(np.zeros(0))
        self._rows = problem.placed(_Rows(dataset, dtype))
        sizes = torch.tensor(self._rows.sizes, dtype=dtype)
        self._shares = (sizes / problem.network.mean(sizes)).to(problem.device)
        self._reporter = Reporter(problem)
        self.solver = self._solver()

    @property
    def batch_size(self) -> int:
        return self.problem.config.batch_size or CNN_BATCH_SIZE

    def _advance(self) -> None:
        """Run one round, with a learning rate that follows a cosine schedule over `--max-rounds`."""
        config = self.problem.config
        progress = self.solver.rounds / (config.max_rounds or 1)
        for group in self.solver.param_groups:
            group["lr"] = config.lr * (1 + math.cos(math.pi * progress)) / 2
        super()._advance()

    def _solver(self) -> Solver:
        config = self.problem.config
        groups = [
            {"params": [p for p in self.module.parameters() if p.ndim > 2], "penalty": layer_penalty(config)},
            {"params": [p for p in self.module.parameters() if p.ndim == 2]},  # biases
        ]
        momentum = 0
        if "momentum" in self.problem.solver_kind.honours:
            momentum = solver_options(config).get("momentum", 0.9)
        return self.problem.solver_kind(groups, self.problem.network, config.lr, momentum=momentum)  # type: ignore[call-arg, arg-type]

    def _batch(self, round: int, size: int) -> tuple[Tensor, Tensor]:
        """Draw each agent's minibatch from the seed, the round and the agent alone, so no random state is kept."""
        drawn = []
        start = 0
        for agent, count in zip(self.problem.network.agents, self._rows.sizes, strict=True):
            rng = np.random.default_rng([self.problem.config.seed, round, _BATCH_STREAM, agent])
            drawn.append(start + rng.integers(count, size=size))
            start += count
        rows = beside(torch.from_numpy(np.stack(drawn)), self._rows.labels)
        return self._rows.pictures[rows], self._rows.labels[rows]

    def _differentiate(self) -> None:
        x, y = self._batch(self.solver.rounds + 1, self.batch_size)
        losses = cross_entropy(self.module(x).mT, y, reduction="none").mean(1)
        (self._shares @ losses).backward()

    def _measure(self, request: Request) -> Summing[Measurement]:
        problem = self.problem
        config = problem.config
        agents = problem.network.size
        names = [name for name, _ in problem.template.named_parameters()]
        round = self.solver.rounds
        status = self._reporter.status(self.solver, request)
        rows = torch.tensor([self.solver.gradient_evaluations * self.batch_size, problem.dataset.row_count])
        copies = {name: request.kept(each.cpu()) for name, each in zip(names, self.module.parameters(), strict=True)}
        totals = yield from summing(Kind.MEASUREMENT, **{name: each.sum(0) for name, each in copies.items()})
        common = {name: (total / agents).to(problem.dtype) for name, total in totals.items()}
        model = Model.neural(
            {name: each.numpy() for name, each in common.items()}, problem.dataset.schema, config.target
        )
        x, y = self._batch(0, _SAMPLE_ROWS)
        on_device = {name: beside(each, x) for name, each in common.items()}
        scores = torch.func.functional_call(problem.template, on_device, x.flatten(0, 1))
        sums = yield from self._reporter.sums(
            [model],
            request,
            loss=self._shares @ cross_entropy(scores, y.flatten(), reduction="none").view_as(y).mean(1),
            rows=rows,
            from_mean=sum((copies[name] - common[name]).square().sum() for name in names),
            **status,
        )
        weights = torch.cat([each.flatten() for each in common.values() if each.ndim > 1])
        penalty = torch.tensor(config.single_l1) * weights.abs().sum() + config.l2 / 2 * weights.square().sum()
        squared_size = sum(each.square().sum() for each in common.values())
        row = {
            "round": round,
            "objective": float(sums["loss"]) / agents + float(penalty),
            "consensus_error": relative(sums["from_mean"] / agents, squared_size),
            "sparsity": float((weights == 0).double().mean()),
        }
        return (yield from self._reporter.completed(Measurement(row, model), sums, request))
