"""A linear model whose columns are spread over the agents.

It is the coupled problem `sum_i A_i w_i - z = 0`. Agent 0 holds the labels, and with them the
intercept and the scores `z`: its variable is `(w_0, b, z)`.
"""

import networkx as nx
import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dtrain.blocks import BlockMatrix, dots
from dtrain.errors import InputError
from dtrain.losses.base import Loss
from dtrain.losses.centred import CentredColumns
from dtrain.losses.logistic import Logistic
from dtrain.network.transport import Transport
from dtrain.optim.base import Solver
from dtrain.optim.coupling import Coupling
from dtrain.optim.dc_admm import DCADMM
from dtrain.penalties import L1, Box
from dtrain.penalties.splitting import Splitting
from dtrain.problems.centring import Centring
from dtrain.problems.dataset import Dataset
from dtrain.problems.linear import LinearTask, no_optimum
from dtrain.problems.penalty import bounds, build_penalty
from dtrain.problems.reference import Optimum, PooledProblem
from dtrain.problems.rows import build_loss
from dtrain.problems.solvers import solver_options
from dtrain.problems.task import relative
from dtrain.settings.config import Config, flag


class _OwnTerms(Loss):
    """Each agent's l2 term and, at the agent with the labels, the mean loss of its last `rows` entries."""

    _ridge: Tensor
    _targets: Tensor | None

    def __init__(self, config: Config, penalised: Tensor, labels: np.ndarray | None) -> None:
        super().__init__()
        kind = config.table.losses[config.loss].kind
        self._pointwise, self.bound = kind.pointwise, kind.bound
        self.weight = torch.nn.Parameter(torch.zeros_like(penalised))
        self.register_buffer("_ridge", config.l2 * penalised, persistent=False)
        targets = None if labels is None else torch.tensor(1.0 - 2 * labels if kind.classifies else labels)
        self.register_buffer("_targets", targets, persistent=False)

    def data_term(self, z: Tensor) -> Tensor:
        return z.new_zeros(()) if self._targets is None else self._pointwise(z, self._targets).mean()

    def misses(self, z: Tensor) -> int:
        """How many rows these scores do not put in their class."""
        return 0 if self._targets is None else int((z * self._targets >= 0).sum())

    def value(self, x: Tensor) -> Tensor:
        values = dots(self._ridge * x, x) / 2
        if self._targets is not None:
            values[0] += self.data_term(x[0, -len(self._targets) :])
        return values

    def smoothness(self) -> Tensor:
        constants = self._ridge.clone()
        if self._targets is not None:
            constants[0, -len(self._targets) :] = self.bound / len(self._targets)
        return constants


class _CentredCoupling(Coupling):
    """`sum_i (E_i - 1 means_i') x_i = 0`, for matrices that all have the width of `means`."""

    def __init__(self, matrices: list[sparse.csr_array], means: np.ndarray) -> None:
        super().__init__(matrices, np.zeros(matrices[0].shape[0]))
        self._means = means

    def block_matrix(self, width: int) -> BlockMatrix:
        return _centred(self.matrices, self._means)


def _centred(blocks: list[sparse.csr_array], means: np.ndarray) -> BlockMatrix:
    return CentredColumns(blocks, means) if means.any() else BlockMatrix(blocks)


class ColumnSplit(LinearTask):
    module: _OwnTerms

    def __init__(self, config: Config, graph: nx.Graph, dataset: Dataset, transport: Transport) -> None:
        super().__init__(config, graph, dataset, transport)
        _check(config)
        local, self._rows = self.network.agents, dataset.shards[0][0].shape[0]
        self._labelled, self._columns = local.start == 0, [dataset.columns[agent] for agent in local]
        places = [list(own) for own in self._columns]
        if self._labelled and config.intercept:
            places[0].append(dataset.schema.width)
        entries = torch.arange(max(map(len, dataset.columns)) + 1 + self._rows)
        self._in_model = entries < torch.tensor([len(own) for own in places]).unsqueeze(1)
        self._places = torch.tensor([place for own in places for place in own], dtype=torch.long)
        self._penalised = penalised = entries < torch.tensor([len(own) for own in self._columns]).unsqueeze(1)
        self._penalty = L1(penalised.double() * torch.tensor(config.l1, dtype=torch.float64)) + Box(
            *(
                torch.full(penalised.shape, end, dtype=torch.float64).where(penalised, free)
                for end, free in zip(bounds(config), (-np.inf, np.inf), strict=True)
            )
        )
        self._splitting = Splitting(self._penalty, penalised.to(self.dtype))
        self._moments = dataset.moments(transport)

    def _find_optimum(self) -> Optimum:
        if self.dataset.pooled is None:
            raise InputError("columns that stay at their sites have no centralized solution: stop on --tol instead")
        centring = self._dense_centring()
        loss = build_loss(self.config, [centring.rows(self.dataset.pooled)], group="local")
        penalty = build_penalty(self.config, self.dataset.schema.width, 1, range(1))
        problem = PooledProblem(loss, penalty, 1, Transport())
        x = problem.solve()
        return problem.optimum(x, centring.to_file(x[None])[0])

    def _build_module(self, centring: Centring) -> tuple[float, float]:
        config, width = self.config, self._in_model.shape[1]
        # Dense columns are shifted as they are stored. The others stay sparse, and are centred in each product.
        at_once = self._dense_centring().columns if config.center else centring.columns
        later = np.zeros((len(self._columns), width))
        shards = []
        for agent, (own, shard) in enumerate(zip(self._columns, self.dataset.shards, strict=True)):
            shards.append(Centring(at_once[own], centring.target).rows(shard))
            later[agent, : len(own)] = centring.columns[own] - at_once[own]
        blocks = [sparse.csr_array(shard.features) for shard in shards]
        if self._labelled and config.intercept:
            blocks[0] = sparse.hstack([blocks[0], np.ones((self._rows, 1))], "csr")
        blocks = [sparse.hstack([b, sparse.csr_array((self._rows, width - b.shape[1]))], "csr") for b in blocks]
        self._data = _centred(blocks, later).to(self.dtype)
        if self._labelled:
            blocks[0] = blocks[0] - sparse.eye_array(self._rows, width, k=width - self._rows)
        self._coupling = _CentredCoupling(blocks, later)
        labels = shards[0].labels if self._labelled else None
        self.module = _OwnTerms(config, self._penalised.double(), labels).to(self.dtype)
        curvature = self.module.bound / self._rows * self._data.squared_columns() + config.l2
        self._steps = 1 / curvature.where(curvature > 0, 1)
        return self._moments.deviations[-1] or abs(self._moments.means[-1]) or 1, self.module.bound

    def _build_solver(self) -> Solver:
        # The dual's curvature is that of the loss's conjugate, shared out over the agents. Near the optimum,
        # the logistic loss has about a quarter of the curvature that its bound allows.
        curvature = self.module.bound / (4 if self.config.loss == "logistic" else 1)
        c = 4 * self._rows / (curvature * self.network.size * self.network.connectivity)
        return DCADMM(
            self.module, self.network, self._coupling, self._penalty, **{"c": c} | solver_options(self.config)
        )

    def _measure(self, with_test: bool) -> dict[str, float]:
        config, schema = self.config, self.dataset.schema
        x = self._splitting.prox_r(
            self.module.weight.detach(), self._steps.new_zeros(())
        )  # an agent may not have woken
        sums = self._sums(weights=self._whole(x), scores=self._data.times(x).sum(0))
        whole, scores = self._centring.to_file(sums["weights"][None])[0], sums["scores"].to(x)
        whole[: schema.width].clamp_(*bounds(config))  # float32 has rounded the box
        self.model = self._linear_model(whole)
        loss, slopes, against = x.new_zeros(()), torch.zeros_like(scores), 0
        if self._labelled:
            loss, slopes = torch.autograd.functional.vjp(self.module.data_term, scores)
            against = self.module.misses(scores)
        fit = self._sums(loss=loss, slopes=slopes, against=against)
        gradient = self._data.adjoint(fit["slopes"].to(x).expand(len(x), -1)) + config.l2 * x * self._penalised
        # The prox's own subgradient, so that only what no subgradient can balance is left.
        ahead = x - self._steps * gradient
        mapping = gradient + (ahead - self._splitting.prox_r(ahead, self._steps)) / self._steps
        sums = self._last_sums(
            [self.model],
            with_test,
            penalty=self._splitting.value(x).sum(),
            gradient=self._whole(mapping),
            apart=(scores - x[0, -self._rows :]).square().sum() if self._labelled else 0,
        )
        coef = whole[: schema.width]
        is_free = config.loss == "logistic" and not (config.l1 or config.l2 or config.box)
        self.obstacle = no_optimum(Logistic) if is_free and not fit["against"] else self._rounding
        measures = {
            "objective": float(fit["loss"] + config.l2 / 2 * coef.square().sum() + sums["penalty"]),
            "residual": self._yardstick.residual(self._yardstick.gradient(sums["gradient"])),
            "consensus_error": relative(sums["apart"], scores.square().sum()),
            "sparsity": float((coef == 0).double().mean()),
        }
        if self._reference is not None:
            error = whole - self._reference
            measures["relative_error"] = relative(error.square().sum(), self._reference.square().sum())
        return measures | self._reports(sums, with_test)

    def _whole(self, x: Tensor) -> Tensor:
        """The local agents' entries at their places in the model, and 0 elsewhere."""
        whole = x.new_zeros(self.dataset.schema.width + self.config.intercept)
        return whole.index_put_((self._places,), x[self._in_model])


def _check(config: Config) -> None:
    if "columns" not in config.table.losses[config.loss].takes:
        raise InputError(f"--partition features takes the logistic or the squared loss, not {config.loss}")
    for key, choice in config.penalties.items():
        if "columns" not in choice.takes:
            raise InputError(
                f"{flag(key)} ties columns of different agents: with --partition features, use l1, l2 and a box"
            )
    if isinstance(config.l1, list):
        raise InputError("with --partition features, --l1 is one number for all columns")
