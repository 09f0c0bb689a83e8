"""The measurement of proximal Newton. It travels in the solver's own sums, whose root has the pooled gradient."""

import numpy as np
import torch
from torch import Tensor

from dtrain.network.tree import Message
from dtrain.optim.base import Solver
from dtrain.optim.proximal_newton import ProximalNewton, method_of
from dtrain.problems.measurement import Measurement, Request, relative
from dtrain.problems.objective import nearest_feasible
from dtrain.problems.rows.monitor import BaseMonitor
from dtrain.problems.rows.problem import RowProblem
from dtrain.problems.rows.support import Support
from dtrain.storage.state import Stateful
from dtrain.transport.summing import Summing, result_of

# These keys of a decision describe its model, and checkpoints store them. "setbacks" holds the separation statistics.
_MODEL_METRICS = ("objective", "residual", "setbacks", "held_out")


class TreeMonitor(BaseMonitor, Stateful):
    """A `Party` beside the solver. It measures each trial point, and keeps the metrics of those that are accepted."""

    saved = ("_metrics",)

    def __init__(self, problem: RowProblem, support: Support, solver: ProximalNewton, held_out: Tensor | None) -> None:
        super().__init__(problem, support)
        self._solver = solver
        self._method = method_of(solver)
        self._held_out = held_out
        self._check_every = problem.config.check_every
        self.request = Request(with_test=False)
        """What the next round is to measure."""
        self._metrics: Message = {}
        self._decision: Message = {}
        self._inner_counts = torch.zeros(2, dtype=torch.float64)

    def contribution(self) -> Message:
        method = self._method
        self._inner_counts = self._own_inner_counts()
        sums = {"counts": self._reporter.counts(self._solver), "stop_wishes": _number(self.request.wants_stop)}
        if self._is_test_due():
            with np.errstate(all="ignore"):  # A step that is too long overflows.
                sums["tests"] = self._reporter.test_sums([self._model_of(self._as_stored(method.trial))])
        if not method.evaluates:
            return sums
        if self._may_be_separated:
            sums["setbacks"] = self._separation_statistics(method.trial, method.x).cpu()
        if self._held_out is not None:
            losses = self._loss.held_out_total(self._at_every_agent(method.trial), self._held_out)
            sums["held_out"] = torch.stack([losses.cpu(), self._held_out.sum()])
        return sums

    def decide(self, sums: Message) -> Message:
        counts = sums["counts"].clone()
        # The root has solved its subproblem since it contributed its two inner counts, which come first.
        counts[:2] += self._own_inner_counts() - self._inner_counts
        certificate = self._method.root.certificate
        if not certificate:
            if self._method.evaluates:  # The trial point was rejected, so its metrics are dropped.
                return {"counts": counts, "stop_wishes": sums["stop_wishes"]}
            return sums | {"counts": counts}
        scaled_residual = self.scaled_residual
        squared = (
            scaled_residual.gradient(certificate.stationarity) + certificate.disagreement**2 + certificate.decrease**2
        )
        if certificate.apart is not None:
            squared += scaled_residual.distances(certificate.apart[None].clone(), slice(None))
        metrics = {"objective": _number(certificate.objective), "residual": _number(scaled_residual.residual(squared))}
        return sums | metrics | {"counts": counts}

    def follow(self, decision: Message) -> None:
        self._decision = decision
        if "residual" in decision:
            self._metrics = {name: decision[name] for name in _MODEL_METRICS if name in decision}

    @property
    def held_out_loss(self) -> float:
        losses, weights = self._metrics["held_out"].tolist()
        return float(losses / weights)

    def of_last_round(self) -> list[Measurement]:
        """Return the measurement that the last round brought, if it is wanted. This needs no communication.

        Each new model is wanted, unless `--check-every` is given.
        """
        is_model_wanted = "residual" in self._decision and not self._check_every
        if not (is_model_wanted or self.request.is_due or self._decision["stop_wishes"]):
            return []
        network = self._problem.network
        sums = self._decision | {
            "busiest": _number(network.traffic.busiest),
            "exchanges": _number(network.traffic.exchanges),
        }
        request = Request(with_test="tests" in sums, may_talk=False)
        completing = self._reporter.completed(self._measurement_of_model(), sums, request)
        measurement = result_of(completing, network.transport.sums)
        # The counts were taken before the round's own messages were sent, so add these.
        measurement.row["bytes_sent"] += network.traffic.last_tree_bytes * (network.size - 1)
        return [measurement]

    def measure(self, solver: Solver, request: Request, **counts: Tensor) -> Summing[Measurement]:
        measurement = self._measurement_of_model()
        status = self._reporter.status(solver, request)
        sums = yield from self._reporter.sums([measurement.model], request, **counts, **status)
        return (yield from self._reporter.completed(measurement, sums, request))

    def _is_test_due(self) -> bool:
        """Whether this round scores the test rows.

        It does so for a trial point, and for the current point if `--check-every` asks for a row of the history between
        two models.
        """
        every = self._check_every
        has_row = self._method.evaluates or bool(every and self._solver.rounds % every == 0)
        return has_row and self.request.with_test and self._problem.dataset.has_tests

    def _measurement_of_model(self) -> Measurement:
        metrics = self._metrics
        x = self._as_stored(self._method.x)
        model = self._model_of(x)
        row = {
            "round": self._solver.rounds,
            "objective": float(metrics["objective"]),
            "residual": float(metrics["residual"]),
            "consensus_error": 0.0,
            "sparsity": self._sparsity(x, model),
        }
        reference = self._problem.reference
        if reference is not None:
            error = self._in_file_units(x[None])[0] - reference
            row["relative_error"] = relative(error.square().sum(), reference.square().sum())
        obstacle = self._obstacle(metrics.get("setbacks", x.new_zeros(0, 2)), row["objective"])
        return Measurement(
            row, model, obstacle, x=x, is_at_rest=self._solver.is_at_rest, is_check=not self._check_every
        )

    def _as_stored(self, x: Tensor) -> Tensor:
        """Return the iterate as a model stores it: in canonical form, and projected onto the constraints."""
        x = self._loss.canonical(x[None])[0]
        config = self._problem.config
        if config.ball is None and not (config.box or config.nonnegative):
            return x
        width = self._loss.penalised
        return torch.cat([nearest_feasible(x[:width], config), x[width:]])

    def _own_inner_counts(self) -> Tensor:
        return torch.tensor([self._solver.inner_iterations, self._solver.inner_capped], dtype=torch.float64)


def _number(value: float) -> Tensor:
    return torch.tensor(value, dtype=torch.float64)
