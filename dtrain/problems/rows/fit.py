"""The fit of a linear model whose rows are spread over the agents."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from dtrain.algebra.blocks import align
from dtrain.losses.linear import LinearLoss
from dtrain.optim.base import Solver, SolverConstants
from dtrain.optim.start import Counters, Extent, Start
from dtrain.penalties.threshold import moved_to_set
from dtrain.problems.fit import Fit
from dtrain.problems.measurement import Measurement, Request, summed
from dtrain.problems.rows.folds import held_out_weights, without_fold
from dtrain.problems.rows.gradients import Gradients, SampledGradients
from dtrain.problems.rows.monitor import BaseMonitor, Monitor
from dtrain.problems.rows.problem import Parameters, RowProblem, check_model_memory
from dtrain.problems.rows.support import Support
from dtrain.problems.rows.working_set import WorkingSet
from dtrain.problems.solvers import solver_options
from dtrain.settings.config import Config
from dtrain.settings.values import sampling_of
from dtrain.transport.ledger import Kind
from dtrain.transport.summing import Summing


class RowFit(Fit):
    """Unless a subclass has it otherwise, each agent has its own iterate, and every start goes through `_solver_from`.

    In a cross-validation, `held_out` holds the weights of the rows on which the model is scored.
    """

    shares_rounds: ClassVar[bool] = False
    """Whether `step_together` runs its fits in the same messages."""
    problem: RowProblem
    module: LinearLoss
    _monitor: BaseMonitor
    _gradients: Gradients | None = None
    """Only a first-order solver has them. The others' work is mostly on Hessians and subproblems."""
    _step_arguments: Mapping[str, Tensor] = MappingProxyType({})
    """The solver's arguments `scaling` and `smoothness`, where scaled columns or sampled gradients call for them."""

    def __init__(self, problem: RowProblem, support: Support, start: Start, held_out: Tensor | None = None) -> None:
        super().__init__(problem, start.counters)
        self.module = support.loss
        self.centring = support.centring
        self._support = support
        self._held_out = held_out
        self._begin(start)

    @classmethod
    def cold(cls, problem: RowProblem) -> Self:
        support = problem.support()
        return cls(problem, support, cls._cold_start(problem, support))

    @classmethod
    def warm(cls, problem: RowProblem, model: Parameters | None, counters: Counters) -> Self:
        """Continue a history from a model of other rows, or without one from a cold start. This is a collective."""
        if not cls.is_measured_in_rounds:  # The row of the starting model needs a round of its own.
            counters = counters._replace(round=counters.round + 1)
        support = problem.support()
        start = _start_at(model, problem, support) if model else cls._cold_start(problem, support)
        return cls(problem, support, replace(start, counters=counters))

    @staticmethod
    def _cold_start(problem: RowProblem, support: Support) -> Start:
        return Start(support.adopt(problem.first_weight(support.loss, support.centring, support.loss.baseline)))

    def moved_to(self, problem: RowProblem, model: Parameters) -> Self:
        """Return a fit for another `l1` or `l2` that starts at `model`, which is near its optimum.

        The new fit replaces this one, which must not be used again. This may be a collective.
        """
        state = self.solver.handover().state  # The solver's state is nearly right for the new strength too.
        support = self._support_for(problem)
        start = replace(_start_at(model, problem, support), is_near_optimum=True, state=state)
        return type(self)(problem, support, start, self._held_out)

    def without_folds(self, config: Config, folds: list[np.ndarray], batch: range) -> list[Self]:
        """Return a fit for each fold in `batch`, on all other rows and without test rows. This is a collective.

        The batch holds one fold or, if the fits share their rounds, all. Fold `config.folds` has no rows.
        """
        [fold] = batch
        dataset = self.problem.dataset
        fit = self.cold(RowProblem.of(config, without_fold(dataset, folds, fold), self.problem.network))
        fit._held_out = held_out_weights(dataset, folds, fold)
        return [fit]

    def held_out_loss(self, last: Measurement) -> float:
        """Return the mean loss of the last measured model on the rows of its fold. This may be a collective."""
        weights = self._held_out
        assert weights is not None
        with torch.no_grad():
            losses = self.module.held_out_total(self._at_every_agent(last), weights)
        sums = summed(self.problem.transport, Kind.CROSS_VALIDATION, losses=losses, weights=weights.sum())
        return float(sums["losses"] / sums["weights"])

    @property
    def curvatures(self) -> Tensor:
        """The objective's typical curvature in each column."""
        return self._monitor.scaled_residual.curvatures

    @property
    def check_interval(self) -> int | None:
        return self._gradients.check_interval if self._gradients else None

    @property
    def batch_size(self) -> int | None:
        return self._gradients.batch_size if self._gradients else None

    def doubts(self, measurement: Measurement) -> str | None:
        return self.module.doubts(self._at_every_agent(measurement))

    def constants(self) -> SolverConstants:
        # The loss of a working set is only a part of the problem.
        return self.solver._constants_on(None if self._working_set else self.module, **self._step_arguments)

    def snapshot(self) -> dict[str, Tensor]:
        state = super().snapshot()
        if self._gradients:
            state |= self._gradients.snapshot()
        working = self._working_set
        if not working:
            return state
        return state | {
            "set.entries": working.chosen,
            "set.watched": working.watched,
            "set.renewed": torch.tensor(self._last_renewal),
            "set.renewal": torch.tensor(self._next_renewal),
        }

    def restore(self, state: Mapping[str, Tensor]) -> None:
        if working := self._working_set:
            if "set.entries" in state:
                working.hold(state["set.entries"])
                working.watched = state["set.watched"]
                self._last_renewal = int(state["set.renewed"])
                self._next_renewal = int(state["set.renewal"])
            else:  # A run that began on all coefficients stays on them.
                self._support = self.problem.all_coefficients(self.centring)
                self.module = self._support.loss
                self._monitor = Monitor(self.problem, self._support, self.module.weight[0])
            # The solver must have the size of the stored state before it can load that state.
            self.solver = self._solver_from(Start(self.module.weight))
        super().restore(state)
        if self._gradients:
            self._gradients.restore(state)

    @property
    def _working_set(self) -> WorkingSet | None:
        return self._support if isinstance(self._support, WorkingSet) else None

    def _begin(self, start: Start) -> None:
        """Make the monitor and the solver."""
        self._monitor = Monitor(self.problem, self._support, start.x)
        # The rounds in which the working set was last renewed, and will next be.
        self._last_renewal = 0
        self._next_renewal = 0
        if self.problem.solver_kind._is_first_order:
            self._gradients = Gradients(self.module)
        self.solver = self._solver_from(start)
        if self._gradients:
            self._gradients.count_from(start.counters, self.solver)

    def _support_for(self, problem: RowProblem) -> Support:
        """Return the support for another `l1` or `l2`. It may take over this fit's loss."""
        is_same_loss = problem.config.l2 == self.problem.config.l2
        return self._support.with_penalty(problem.penalty, problem.threshold) if is_same_loss else problem.support()

    def _advance(self) -> None:
        working = self._working_set
        if working and self.solver.rounds >= self._next_renewal:
            self._under_way.wait()  # These measurements need the loss on the present set.
            with torch.no_grad():
                self._renew(working)
        if self._gradients:
            self._gradients.run_round(self.solver, super()._advance)
        else:
            super()._advance()

    def _measure(self, request: Request) -> Summing[Measurement]:
        if not self._gradients:
            return (yield from self._monitor.measure(self.solver, request))
        measurement = yield from self._monitor.measure(self.solver, request, rows=self._gradients.rows)
        return measurement._replace(obstacle=measurement.obstacle or self._gradients.obstacle)

    def _solver_from(self, start: Start) -> Solver:
        problem = self.problem
        loss = self.module
        arguments = self._arguments()
        if needed := problem.solver_kind.matrix_bytes(problem.network, loss.weight[0].numel(), arguments):
            check_model_memory(needed, problem.dataset, problem.network)
        loss.zero_grad()
        with torch.no_grad():
            loss.weight.copy_(start.x)
        scaling = None
        if arguments.pop("scale_columns", False):
            diagonal = problem.network.mean(loss.diagonal())
            scaling = 1 / diagonal.where(diagonal > 0, diagonal.max())
            self._step_arguments = {
                "scaling": align(scaling, loss.weight[0]).expand_as(loss.weight[0]),
                "smoothness": loss.smoothness(scaling),
            }
        if sampling_of(problem.config):
            smoothness = loss.smoothness() if scaling is None else self._step_arguments["smoothness"]
            self._gradients = SampledGradients(problem, loss, smoothness, scaling)
            self._step_arguments = {**self._step_arguments, "smoothness": self._gradients.smoothness}
        arguments |= self._step_arguments
        return problem.solver_kind.from_start(start, loss, problem.network, self._support.penalty, **arguments)

    def _arguments(self) -> dict[str, Any]:
        """Return the solver's arguments for the current support."""
        problem = self.problem
        density = None
        if working := self._working_set:
            density = float(problem.moments.densities[working.features.numpy()].mean())
        extent = Extent(self.module.weight[0].numel(), density, self._last_renewal)
        return problem.solver_kind.arguments_for(solver_options(problem.config), problem.network, extent)

    def _renew(self, working: WorkingSet) -> None:
        """Choose the next working set, and build a new solver if the set or the solver's arguments change."""
        network = self.problem.network
        old_chosen = working.chosen
        old_arguments = self._arguments()
        self._last_renewal = self.solver.rounds
        self._next_renewal = self.solver.rounds + self.solver.rounds_on_a_set()
        start = self.solver.handover()
        sums = summed(
            network.transport,
            Kind.WORKING_SET,
            iterates=start.x.sum(0),
            nonzero=(start.x[:, : len(old_chosen)] != 0).any(0),
        )
        network.count_sum(sum(each.nbytes for each in sums.values()))
        chosen = working.proposal(sums["iterates"] / network.size, sums["nonzero"] > 0, self.curvatures)
        if torch.equal(chosen, old_chosen) and self._arguments() == old_arguments:
            return
        working.hold(chosen)
        to_new_set = partial(moved_to_set, old=old_chosen, new=working.chosen)
        self.solver = self._solver_from(start.carried(to_new_set))

    def _at_every_agent(self, measurement: Measurement) -> Tensor:
        assert measurement.x is not None
        return measurement.x.to(self.module.weight).expand_as(self.module.weight)


def _start_at(model: Parameters, problem: RowProblem, support: Support) -> Start:
    weight = problem.weight_of(model, support.centring, support.loss)
    return Start(support.adopt(weight), is_warm=True)
