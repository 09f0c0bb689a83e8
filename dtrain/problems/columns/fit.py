"""The fit of a feature split, and how it is measured."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dtrain.optim.base import Solver
from dtrain.penalties.splitting import Splitting
from dtrain.problems.centring import Centring
from dtrain.problems.columns.problem import ColumnProblem
from dtrain.problems.columns.terms import CentredCoupling, OwnTerms, centred_blocks
from dtrain.problems.fit import Fit
from dtrain.problems.linear import no_optimum
from dtrain.problems.measurement import Measurement, Reporter, Request, relative, summing
from dtrain.problems.objective import bounds, masked_penalty
from dtrain.problems.solvers import solver_options
from dtrain.transport.ledger import Kind
from dtrain.transport.summing import Summing


class ColumnFit(Fit):
    """A fit in which each agent has the coefficients of its own columns.

    Every agent's variable is padded to one length: the most columns that any agent holds, one position for the
    intercept, and a score for each row. The measurements are taken on the host.
    """

    problem: ColumnProblem
    module: OwnTerms

    def __init__(self, problem: ColumnProblem) -> None:
        super().__init__(problem)
        config = problem.config
        dataset = problem.dataset
        moments = problem.moments
        dtype = problem.dtype
        self.centring = problem.centring()
        self._rows = dataset.shards[0].features.shape[0]
        self._has_labels = problem.network.agents.start == 0
        self._columns = [dataset.columns[agent] for agent in problem.network.agents]

        model_indices = [list(own) for own in self._columns]
        if self._has_labels and config.intercept:
            model_indices[0].append(dataset.schema.width)
        length = max(map(len, dataset.columns)) + 1 + self._rows
        positions = torch.arange(length)
        # These two masks mark, in each local agent's variable, the model's coefficients with and without the intercept.
        self._in_model = positions < torch.tensor([len(own) for own in model_indices]).unsqueeze(1)
        self._penalised = positions < torch.tensor([len(own) for own in self._columns]).unsqueeze(1)
        self._model_indices = torch.tensor([index for own in model_indices for index in own], dtype=torch.long)
        self._penalty = masked_penalty(config, self._penalised)
        self._splitting = Splitting(self._penalty, self._penalised.to(dtype))

        blocks, means = self._blocks(length)
        self._data = centred_blocks(blocks, means).to(dtype)
        labels = None
        if self._has_labels:
            labels = self.centring.labels(dataset.shards[0]).labels
            # This is the `- z` of the coupling constraint.
            blocks[0] = blocks[0] - sparse.eye_array(self._rows, length, k=length - self._rows)
        self.module = problem.placed(OwnTerms(problem.loss_kind, config.l2, self._penalised.double(), labels))
        curvature = self.module.bound / self._rows * self._data.squared_columns() + config.l2
        self._steps = 1 / curvature.where(curvature > 0, 1)

        derivative = moments.target_deviation or abs(moments.mean_target) or 1
        self._scaled_residual = problem.scaled_residual(self.centring, derivative, self.module.bound)
        self._rounding_obstacle = problem.check_rounding(self._scaled_residual)
        self._reporter = Reporter(problem, moments.mean_target)
        self.solver = self._solver(CentredCoupling(blocks, means))

    def _blocks(self, width: int) -> tuple[list[sparse.csr_array], np.ndarray]:
        """Return the agents' columns, padded to `width`, and the means that each product must still subtract.

        Dense columns are shifted as they are stored. The others stay sparse, so their shifts are deferred.
        """
        problem = self.problem
        centring = self.centring
        stored_shifts = problem.dense_centring().columns if problem.config.center else centring.columns
        deferred_shifts = np.zeros((len(self._columns), width))
        blocks = []
        for agent, (own, shard) in enumerate(zip(self._columns, problem.dataset.shards, strict=True)):
            blocks.append(sparse.csr_array(Centring(stored_shifts[own]).rows(shard).features))
            deferred_shifts[agent, : len(own)] = centring.columns[own] - stored_shifts[own]
        if self._has_labels and problem.config.intercept:
            blocks[0] = sparse.hstack([blocks[0], np.ones((self._rows, 1))], "csr")
        padded = [
            sparse.hstack([block, sparse.csr_array((self._rows, width - block.shape[1]))], "csr") for block in blocks
        ]
        return padded, deferred_shifts

    def _solver(self, coupling: CentredCoupling) -> Solver:
        problem = self.problem
        network = problem.network
        # The dual's curvature is that of the loss's conjugate, shared out over the agents.
        curvature = self.module.bound * problem.loss_kind.usual_share_of_bound
        c = 4 * self._rows / (curvature * network.size * network.connectivity)
        kind = problem.config.table.solvers[problem.config.solver].kind
        options = {"c": c} | solver_options(problem.config)
        return kind(self.module, network, coupling, self._penalty, **options)  # type: ignore[no-any-return]

    def _measure(self, request: Request) -> Summing[Measurement]:
        problem = self.problem
        config = problem.config
        width = problem.dataset.schema.width
        round = self.solver.rounds
        status = self._reporter.status(self.solver, request)
        # An agent that has not woken yet may be outside its box. A prox with a step of 0 projects it.
        x = self._splitting.prox_r(request.kept(self.module.weight.detach().cpu()), self._steps.new_zeros(()))
        sums = yield from summing(Kind.MEASUREMENT, coefficients=self._scattered(x), scores=self._data.times(x).sum(0))
        scores = sums["scores"].to(x)
        coefficients = self.centring.to_file(sums["coefficients"][None])[0]
        coef = coefficients[:width].clamp_(*bounds(config))  # In float32, the bounds of the box were rounded.
        model = problem.model_of(coefficients)

        data_term = yield from self._data_term(scores)
        derivatives = data_term["derivatives"].to(x).expand(len(x), -1)
        gradient = self._data.adjoint(derivatives) + config.l2 * x * self._penalised
        # Adding the subgradient that the prox picks leaves only the gradient that the penalty cannot balance.
        stepped = x - self._steps * gradient
        gradient_mapping = gradient + (stepped - self._splitting.prox_r(stepped, self._steps)) / self._steps
        sums = yield from self._reporter.sums(
            [model],
            request,
            penalty=self._splitting.value(x).sum(),
            gradient=self._scattered(gradient_mapping),
            violation=(scores - x[0, -self._rows :]).square().sum() if self._has_labels else 0,
            **status,
        )
        row = {
            "round": round,
            "objective": float(data_term["loss"] + config.l2 / 2 * coef.square().sum() + sums["penalty"]),
            "residual": self._scaled_residual.residual(self._scaled_residual.gradient(sums["gradient"])),
            "consensus_error": relative(sums["violation"], scores.square().sum()),
            "sparsity": float((coef == 0).double().mean()),
        }
        if problem.reference is not None:
            error = coefficients - problem.reference
            row["relative_error"] = relative(error.square().sum(), problem.reference.square().sum())
        may_be_separated = problem.loss_kind.classifies and not (config.l1 or config.l2 or config.box)
        is_separated = may_be_separated and not data_term["misclassified"]
        obstacle = no_optimum(config) if is_separated else self._rounding_obstacle
        return (yield from self._reporter.completed(Measurement(row, model, obstacle), sums, request))

    def _data_term(self, scores: Tensor) -> Summing[dict[str, Tensor]]:
        """Return the mean loss, its derivatives in the scores, and the number of misclassified rows.

        The agent with the labels computes these, and a sum brings them to the other ranks.
        """
        if not self._has_labels:
            return summing(Kind.MEASUREMENT, loss=0, derivatives=torch.zeros_like(scores), misclassified=0)
        scores = scores.to(self.module.weight)
        loss, derivatives = torch.autograd.functional.vjp(self.module.data_term, scores)
        misclassified = self.module.misclassified(scores)
        return summing(Kind.MEASUREMENT, loss=loss, derivatives=derivatives, misclassified=misclassified)

    def _scattered(self, x: Tensor) -> Tensor:
        """Return a vector of the model's size, with the local agents' coefficients at their indices and 0 elsewhere."""
        vector = x.new_zeros(self.problem.dataset.schema.width + self.problem.config.intercept)
        return vector.index_put_((self._model_indices,), x[self._in_model])
