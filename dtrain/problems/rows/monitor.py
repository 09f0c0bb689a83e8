"""How a linear model on spread rows is measured, in two sums over the ranks, and which model is stored."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping

import torch
from torch import Tensor

from dtrain.answers.model import Model
from dtrain.optim.base import Solver
from dtrain.problems.linear import no_optimum
from dtrain.problems.measurement import LOGGED, Measurement, Obstacle, Reporter, Request, Trail, relative, summing
from dtrain.problems.objective import nearest_feasible
from dtrain.problems.optimum import shows_separation
from dtrain.problems.rows.problem import RowProblem
from dtrain.problems.rows.support import Support
from dtrain.transport.ledger import Kind
from dtrain.transport.summing import Summing

_ROUNDING_ULPS = 8  # Objectives within this many machine epsilons of each other, relatively, count as equal.


class BaseMonitor(ABC):
    """The part of measuring that is the same whether the agents share one iterate or each has its own."""

    def __init__(self, problem: RowProblem, support: Support) -> None:
        moments = problem.moments
        self._problem = problem
        self._support = support
        self._loss = support.loss
        derivative, curvature = self._loss.scales(moments.mean_target, moments.target_deviation)
        self.scaled_residual = problem.scaled_residual(support.centring, derivative, curvature)
        self._rounding_obstacle = problem.check_rounding(self.scaled_residual)
        self._reporter = Reporter(problem, moments.mean_target)
        # Of all penalties, only `nonnegative` lets coefficients diverge. With `estimable`, separation is dealt with.
        is_bounded = problem.config.l2 or problem.config.penalties.keys() - {"nonnegative"} or problem.estimable
        self._may_be_separated = not is_bounded

    @abstractmethod
    def measure(self, solver: Solver, request: Request, **counts: Tensor) -> Summing[Measurement]:
        """Measure between two rounds. `counts` are further sums for the `Reporter`."""

    def _separation_statistics(self, x: Tensor, earlier: Tensor) -> Tensor:
        """Return `LinearLoss.setbacks` for two directions: the model itself, and its move from `earlier`.

        Under `--nonnegative`, the move leaves out the coefficients that fell, since these cannot fall for ever.
        """
        if not self._may_be_separated:
            return x.new_zeros(0, 2)
        move = x - earlier
        move[: self._loss.penalised].clamp_(min=0 if self._problem.config.nonnegative else -math.inf)
        return torch.stack([self._loss.setbacks(self._at_every_agent(each)) for each in (x, move)])

    def _sparsity(self, x: Tensor, model: Model) -> float:
        return 1 - int(x[: self._loss.penalised].count_nonzero()) / model.coef.size

    def _obstacle(self, separation_statistics: Tensor, objective: float) -> Obstacle | None:
        if shows_separation(separation_statistics):
            return no_optimum(self._problem.config)
        hindrance = self._loss.hindrance(objective)
        return Obstacle(hindrance) if hindrance else self._rounding_obstacle

    def _model_of(self, x: Tensor) -> Model:
        """Convert an iterate on the support to a model on all columns, in the units of the file."""
        problem = self._problem
        own = self._in_file_units(x[None])[0]
        width = problem.dataset.schema.width + problem.config.intercept
        if len(own) == width:
            return problem.model_of(own)
        whole = own.new_zeros(width, *self._loss.outputs())
        whole[self._support.columns] = own
        return problem.model_of(whole)

    def _at_every_agent(self, x: Tensor) -> Tensor:
        return x.to(self._loss.weight).expand_as(self._loss.weight)

    def _in_file_units(self, x: Tensor) -> Tensor:
        support = self._support
        x = support.centring.to_file(support.spread(x), support.columns, up_to_constant=self._loss.is_of_differences)
        return self._loss.canonical(x) if support.centring else x


class Monitor(BaseMonitor):
    """It measures a solver in which each agent has its own iterate. `first` is the iterate that they began at.

    Only the loss is evaluated on the device. All else is on the host.
    """

    def __init__(self, problem: RowProblem, support: Support, first: Tensor) -> None:
        super().__init__(problem, support)
        self._first = first.detach().to("cpu", problem.dtype, copy=True).double()
        self._logged_names: list[str] = []

    def measure(self, solver: Solver, request: Request, **counts: Tensor) -> Summing[Measurement]:
        problem = self._problem
        support = self._support
        scaled_residual = self.scaled_residual
        round = solver.rounds
        status = self._reporter.status(solver, request)
        logged = solver._last_logged_values()
        solution, subgradient, inner_steps = (request.kept(each.cpu()) for each in solver.certificate())
        iterates = self._loss.canonical(solution.view_as(self._loss.weight))
        sums = yield from summing(
            Kind.MEASUREMENT,
            iterates=iterates.sum(0, dtype=torch.float64),
            zeros=(iterates[:, : self._loss.penalised] == 0).any(0),
            new_names=len(logged.keys() - self._logged_names),
        )

        if sums["new_names"]:
            self._agree_on_names(logged)
        names = self._logged_names
        candidates = self._candidates(sums)
        mean = candidates[0]
        models = [self._model_of(each) for each in candidates]
        trail = request.trail or Trail()
        earlier = trail.candidates or [self._first]
        trail.candidates = candidates
        sums = yield from self._reporter.sums(
            models,
            request,
            objectives=torch.stack([self._objective(each) for each in candidates]),
            disagreement=self._disagreement(iterates, mean, inner_steps),
            separation=torch.stack([self._separation_statistics(mean, each) for each in earlier]),
            logged=torch.tensor([_sum_and_count(logged.get(name, [])) for name in names], dtype=torch.float64),
            gradient=self._gradient(mean, subgradient.view_as(iterates)),
            **support.outside(mean, scaled_residual.curvatures),
            **self._errors(iterates, mean),
            **counts,
            **status,
        )
        means = {name: total / problem.network.size for name, total in sums.items()}

        # The sparser candidate is stored unless its objective is worse by more than rounding.
        objectives = means["objectives"].tolist()
        rounding = _ROUNDING_ULPS * torch.finfo(problem.dtype).eps * abs(objectives[0])
        takes_sparser = len(candidates) > 1 and objectives[1] <= objectives[0] + rounding
        best = 1 if takes_sparser else 0
        x = candidates[best]
        model = models[best]
        separation_statistics = sums["separation"][trail.stored]
        trail.stored = best

        squared_residual = support.stationarity(means, scaled_residual) + float(means["disagreement"])
        row = {
            "round": round,
            "objective": objectives[best],
            "residual": scaled_residual.residual(squared_residual),
            "consensus_error": relative(means["from_mean"], _squared_norm(self._in_file_units(x[None]))),
            "sparsity": self._sparsity(x, model),
        }
        if problem.reference is not None:
            row["relative_error"] = relative(means["from_optimum"], _squared_norm(problem.reference))
        for name, (total, count) in zip(names, sums["logged"].tolist(), strict=True):
            if count:
                row[LOGGED + name] = total / count
        obstacle = self._obstacle(separation_statistics, objectives[best])
        return (yield from self._reporter.completed(Measurement(row, model, obstacle, x=x), sums, request, best))

    def _agree_on_names(self, logged: Mapping[str, list[float]]) -> None:
        """Learn under which names a user's method logs, which it may do at some ranks only. This is a collective."""
        by_rank = self._problem.transport.agreement.gather(list(logged), kind=Kind.MEASUREMENT)
        self._logged_names = sorted(set(self._logged_names).union(*by_rank))

    def _disagreement(self, iterates: Tensor, mean: Tensor, inner_steps: Tensor) -> float:
        """Return the part of the squared residual that is due to a lack of consensus and to inexact inner solves."""
        support = self._support
        distances = self.scaled_residual.distances(support.spread(iterates - mean.to(iterates)), support.columns)
        return distances + self.scaled_residual.inner_steps(inner_steps)

    def _candidates(self, sums: Mapping[str, Tensor]) -> list[Tensor]:
        """Return the models that may be stored, each projected onto the constraints.

        The first is the agents' mean. The second, if it differs, is the mean with a 0 wherever any agent has one.
        That is because a coefficient that is 0 in the optimum is exactly 0 at some agents, and only near 0 at others.
        """
        problem = self._problem
        width = self._loss.penalised
        mean = sums["iterates"] / problem.network.size
        candidates = [mean]
        if problem.config.penalties and mean[:width][sums["zeros"] > 0].any():
            is_nonzero_everywhere = sums["zeros"] == 0
            candidates.append(torch.cat([mean[:width] * is_nonzero_everywhere, mean[width:]]))
        for each in candidates:
            each[:width] = nearest_feasible(each[:width], problem.config)
        return candidates

    def _objective(self, x: Tensor) -> Tensor:
        penalties = self._support.penalty_values(x.expand_as(self._loss.weight))
        return self._loss.total(self._at_every_agent(x)).cpu() + penalties.sum()

    def _gradient(self, mean: Tensor, subgradient: Tensor) -> Tensor:
        """Return the local sum of the losses' gradients at the mean and of the penalties' subgradients."""
        gradients = self._loss._gradient_at(self._at_every_agent(mean)).cpu()
        return self._support.spread(gradients.add_(subgradient).sum(0, keepdim=True))[0]

    def _errors(self, iterates: Tensor, mean: Tensor) -> dict[str, float]:
        """Return the local agents' squared distances from their mean and from the optimum, in the file's units."""
        reference = self._problem.reference
        columns = self._support.columns
        iterates = self._in_file_units(iterates)
        from_optimum = 0.0
        if reference is not None:
            off_support = reference.clone()
            off_support[columns] = 0
            from_optimum = _squared_norm(iterates - reference[columns]) + len(iterates) * _squared_norm(off_support)
        from_mean = _squared_norm(iterates - self._in_file_units(mean[None]))
        return {"from_mean": from_mean, "from_optimum": from_optimum}


def _sum_and_count(values: list[float]) -> tuple[float, int]:
    return sum(values), len(values)


def _squared_norm(x: Tensor) -> float:
    return float(torch.dot(x.flatten(), x.flatten()))
