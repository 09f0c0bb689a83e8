"""A measurement of a fit, and the part of measuring that all kinds of problem share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dtrain.answers.metrics import Tester
from dtrain.answers.model import Model
from dtrain.optim.base import Solver
from dtrain.problems.problem import Problem
from dtrain.transport.ledger import Kind
from dtrain.transport.summing import Share, Summing, result_of
from dtrain.transport.transport import Transport

COUNTS = ("inner_iterations", "inner_capped", "bytes_sent", "gradient_evaluations")
"""The counters that are summed over the ranks."""
SHARED_COUNTS = ("exchanges", "busiest_link_bytes")
"""The counters that describe the whole network, and so are not summed."""
LOGGED = "logged_"
"""The prefix of the history's columns for what a user's method logs. It keeps them apart from dtrain's own."""
ROUNDS_OF_RANK = "rounds_of_rank_"
"""The prefix of the columns for the rounds that each rank of an asynchronous run has taken."""


class Obstacle(NamedTuple):
    """What may keep a run from converging, with the fix."""

    message: str
    is_certain: bool = False
    """Whether it is more than a guess. A run with such an obstacle does not count as converged."""


class Measurement(NamedTuple):
    row: dict[str, float]
    """The round and its metrics, as a row of the history."""
    model: Model
    """The agents' common model."""
    obstacle: Obstacle | None = None
    wants_stop: bool = False
    """Whether any rank wants to stop."""
    x: Tensor | None = None
    """Where the agents hold rows, the model as one agent's iterate."""
    is_tested: bool = False
    """Whether the row has the test metrics, if there are any."""
    is_at_rest: bool | None = None
    """Whether the solver will come no closer, or None if it cannot tell."""
    is_check: bool = False
    """Whether the stopping rules apply to it even in a round for which no check is scheduled."""
    began: float | None = None
    """If it has come late, the `time.perf_counter` at the end of its round."""

    @property
    def round(self) -> int:
        """The round that it describes. The fit may have gone on since."""
        return int(self.row["round"])


@dataclass
class Trail:
    """What each measurement of a run leaves for the next, which sees from it how the model has moved.

    The next may begin before this one has ended. But each sum of the two arrives in their order, so each attribute is
    read and then replaced right after the sum that yields it.
    """

    candidates: Sequence[Tensor] = ()
    """The iterates that may be stored."""
    stored: int = 0
    """The index of the one that is."""


class Request(NamedTuple):
    with_test: bool = True
    wants_stop: bool = False
    """Whether this rank wants to stop. That travels with the measurement's sums, which saves a collective."""
    trail: Trail | None = None
    is_due: bool = False
    """Whether the round must be measured. A fit may also measure others."""
    may_talk: bool = True
    """If false, the one metric that needs sums of its own is left out: the AUC over several sites' test rows."""
    may_be_late: bool = False
    """Whether further rounds may be run while the measurement is under way."""
    interval: int = 1
    """Asynchronous ranks have no round in common that is due. They measure after so many rounds of the fastest."""

    def kept(self, tensor: Tensor) -> Tensor:
        """Return a tensor of the solver in a form that lasts until the measurement has ended."""
        return tensor.clone() if self.may_be_late else tensor


class Reporter:
    """It adds the counters, the test metrics and the wish to stop to a measurement, within its last sum."""

    def __init__(self, problem: Problem, mean_target: float = 0.0) -> None:
        dataset = problem.dataset
        config = problem.config
        self._problem = problem
        is_by_site = "{agent}" in (config.test or "")
        has_counts = config.loss_kind._is_of_counts
        self._tester = Tester(dataset.tests, dataset.schema, problem.network, is_by_site, has_counts)
        # A single test file belongs to one site, so a masked sum would not hide its metrics. That site keeps them, and
        # writes the result itself.
        self._shares_tests = problem.transport.size > 1 and (is_by_site or not problem.transport.is_masked)
        self._mean_target = mean_target

    def counts(self, solver: Solver) -> Tensor:
        """Return this rank's share of `COUNTS`."""
        sent = self._problem.network.bytes_sent
        counts = solver.inner_iterations, solver.inner_capped, sent, solver.gradient_evaluations
        return torch.tensor(counts, dtype=torch.float64)

    def test_sums(self, models: Sequence[Model]) -> Tensor:
        """Return this rank's test sums for each model."""
        return torch.from_numpy(np.array([self._tester.sums(model, self._mean_target) for model in models]))

    def status(self, solver: Solver, request: Request) -> dict[str, float | Tensor]:
        """Return this rank's counters and its wish to stop. Take them in the measured round, for `sums`."""
        transport = self._problem.transport
        traffic = self._problem.network.traffic
        # Each rank fills in its own position, so the sum holds all ranks' values and `completed` can take the largest.
        busiest = torch.zeros(transport.size, dtype=torch.float64)
        busiest[transport.rank] = traffic.busiest
        status: dict[str, float | Tensor] = {
            "busiest": busiest,
            "exchanges": traffic.exchanges if transport.rank == 0 else 0,
            "counts": self.counts(solver),
            "stop_wishes": request.wants_stop,
        }
        if self._problem.network.is_asynchronous:
            rounds = torch.zeros_like(busiest)
            rounds[transport.rank] = solver.rounds
            status["rounds"] = rounds
        return status

    def sums(self, models: Sequence[Model], request: Request, **local: float | Tensor) -> Summing[dict[str, Tensor]]:
        """Sum `local` over the ranks, together with what `completed` needs for each model that may be stored.

        A fit that counts its passes gives the numbers of the rows that it has evaluated and that it holds, as `rows`.
        """
        # A rank that does not share its test sums can wait until it knows which model is stored.
        if request.with_test and self._shares_tests:
            local["tests"] = self.test_sums(models)
        return summing(Kind.MEASUREMENT, **local)

    def completed(
        self, measurement: Measurement, sums: Mapping[str, Tensor], request: Request, stored: int = 0
    ) -> Summing[Measurement]:
        """Add the shared metrics to a measurement. `stored` is its model's index among those given to `sums`."""
        problem = self._problem
        model = measurement.model
        row = dict(measurement.row)
        if request.with_test:
            test_sums = sums["tests"][stored] if "tests" in sums else self.test_sums([model])[0]
            row |= yield from self._tester.metrics(model, test_sums.numpy(), request.may_talk)
        row |= zip(COUNTS, sums["counts"].tolist(), strict=True)
        if "rows" in sums:
            evaluated, held = sums["rows"].tolist()
            row["passes"] = evaluated / held
        row["exchanges"] = int(sums["exchanges"])
        row["busiest_link_bytes"] = float(sums["busiest"].max())
        if "rounds" in sums:
            for rank, rounds in zip(problem.transport.links.job_ranks, sums["rounds"].tolist(), strict=True):
                row[f"{ROUNDS_OF_RANK}{rank}"] = rounds
        if problem.config.survive:
            row["active_agents"] = problem.network.size
        if problem.optimum:
            row["objective_gap"] = row["objective"] - problem.optimum.objective
        return measurement._replace(row=row, wants_stop=bool(sums["stop_wishes"]), is_tested=request.with_test)


def summed(transport: Transport, kind: Kind, **local: float | Tensor) -> dict[str, Tensor]:
    """Sum numbers and tensors over the ranks, in float64 and in one collective. The sums are on the host."""
    return result_of(summing(kind, **local), transport.sums)


def summing(kind: Kind, **local: float | Tensor) -> Summing[dict[str, Tensor]]:
    """Do what `summed` does, but leave the waiting to the caller."""
    parts = [torch.as_tensor(value, dtype=torch.float64, device="cpu") for value in local.values()]
    joined = yield Share(torch.cat([part.flatten() for part in parts]), kind)
    sums = joined.split([part.numel() for part in parts])
    return {name: total.view(part.shape) for name, total, part in zip(local, sums, parts, strict=True)}


def relative(squared_error: float | Tensor, squared_size: float | Tensor) -> float:
    """Return the ratio of two norms, given their squares. If the size is 0, return the norm of the error."""
    return math.sqrt(squared_error / (float(squared_size) or 1))
