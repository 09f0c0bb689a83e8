"""The gradients that a first-order solver gets, exact or sampled, and the count of the rows that they take."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from dtrain.limits import check_memory
from dtrain.losses.linear import LinearLoss
from dtrain.losses.sampling import Minibatch, Saga
from dtrain.optim.base import Solver
from dtrain.optim.start import Counters
from dtrain.problems.measurement import Obstacle
from dtrain.problems.rows.problem import RowProblem
from dtrain.transport.ledger import Kind

_ROWS_KEY = "rows-evaluated"  # No attribute of a plug-in's state can have this name.
_SAMPLERS = {"minibatch": Minibatch, "saga": Saga}
_BYTES_PER_ENTRY = 36  # A sampler keeps a sparse copy of the rows, and holds about three while it makes that.
# A sampled run is measured once its rounds have cost this many measurements, which so take under a tenth of its time.
# The costs come from the sizes and not from a clock, so that a run repeats. Their unit is the measurement of one score.
# They were timed on sparse and dense rows with 1 and 20 scores.
_CHECK_RATIO = 15
_ENTRY_COST = 1 / 25  # for each score and each nonzero of its row
_DRAW_COST = 4  # for taking a row out of the matrix
_ROUND_COST = 10_000  # for the part of a round that does not depend on the batch
_CHECK_UNIT = 100  # On few rows a measurement costs up to ten rounds, so the interval is a multiple of this.
_NOISE = Obstacle(
    "with a constant step, the noise of --gradients minibatch keeps it from the optimum: use --gradients saga, or "
    "come closer with a larger --batch-size, a smaller --step or, if columns differ in scale, --scale-columns"
)


class Gradients:
    """It runs a solver's rounds on the exact gradients of `loss`."""

    check_interval: int | None = None
    """The number of rounds between measurements, if the usual schedule does not suit."""
    batch_size: int | None = None
    obstacle: Obstacle | None = None

    def __init__(self, loss: LinearLoss) -> None:
        self._heights = np.diff(loss.data.starts)
        self._held = len(loss.targets)
        self._evaluated = 0

    @property
    def rows(self) -> Tensor:
        """The numbers of the local rows that were evaluated, and that are held."""
        return torch.tensor([self._evaluated, self._held], dtype=torch.float64)

    def count_from(self, counters: Counters, solver: Solver) -> None:
        """Add the passes of an earlier fit, and the gradients that the solver has taken to start from its model."""
        self._evaluated += math.ceil(counters.passes * self._held)
        self._count_exact(solver.gradient_evaluations - counters.gradient_evaluations, None)

    def run_round(self, solver: Solver, advance: Callable[[], None]) -> None:
        """Call `advance`, which takes one round of the solver."""
        before = solver.gradient_evaluations
        advance()
        self._count_exact(solver.gradient_evaluations - before, solver._awake)

    def snapshot(self) -> dict[str, Tensor]:
        return {_ROWS_KEY: torch.tensor(self._evaluated)}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        if _ROWS_KEY in state:
            self._evaluated = int(state[_ROWS_KEY])
        else:  # Format 3 lacks the count. This gives it exactly, unless agents of unequal sizes have slept.
            self._count_exact(int(state["gradient_evaluations"]), None)

    def _count_exact(self, evaluations: int, awake: Tensor | None) -> None:
        """Count exact gradients, which the agents that are awake have taken in equal numbers."""
        if awake is None:
            self._evaluated += evaluations * self._held // len(self._heights)
        elif heights := self._heights[awake.numpy()].tolist():
            self._evaluated += evaluations * sum(heights) // len(heights)


class SampledGradients(Gradients):
    """Within a round, `loss.backward` gives an estimate. The constructor is a collective."""

    def __init__(self, problem: RowProblem, loss: LinearLoss, smoothness: Tensor, scaling: Tensor | None) -> None:
        super().__init__(loss)
        needed = _BYTES_PER_ENTRY * loss.data.stored
        problem.transport.agreement.locally(lambda: check_memory(needed, "sampled gradients", "drop --gradients"))
        config = problem.config
        sampler = _SAMPLERS[config.gradients](loss, problem.network, config.batch_size, smoothness, scaling)
        self._loss = loss
        self._sampler = sampler
        self.smoothness = sampler.smoothness
        self._evaluated = sampler.set_up_rows
        self.batch_size = sampler.batch_size
        self.obstacle = None if sampler.reaches_optimum else _NOISE
        own_rows = torch.tensor([self._held, sampler.sizes.sum()], dtype=torch.float64)
        held, drawn = problem.transport.sums.reduce(own_rows, kind=Kind.SET_UP_SUMS).tolist()
        row_cost = problem.outputs * (1 + _ENTRY_COST * problem.moments.densities[:-1].sum())
        rounds = _CHECK_RATIO * held * row_cost / (_ROUND_COST + drawn * (row_cost + _DRAW_COST))
        self.check_interval = _CHECK_UNIT * math.ceil(rounds / _CHECK_UNIT)

    def run_round(self, solver: Solver, advance: Callable[[], None]) -> None:
        sampler = self._sampler
        before = solver.gradient_evaluations
        sampler.draw(solver.rounds + 1)
        self._loss._gradient_estimate = sampler.gradient
        try:
            advance()
        finally:
            self._loss._gradient_estimate = None
        awake = solver._awake
        sampler.end_round(awake)
        sizes = sampler.sizes if awake is None else sampler.sizes[awake.numpy()]
        estimates = sampler.evaluations
        if solver.reads_gradient and not solver._has_read_gradient:
            estimates -= 1  # Like an exact one, a gradient counts only if the solver reads it.
        self._evaluated += estimates * int(sizes.sum())
        # A plug-in may also have asked the loss itself for exact gradients.
        exact = solver.gradient_evaluations - before - estimates * len(sizes)
        self._count_exact(max(exact, 0), awake)

    def snapshot(self) -> dict[str, Tensor]:
        return super().snapshot() | {f"sampler.{name}": tensor for name, tensor in self._sampler.snapshot().items()}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        super().restore(state)
        own = [name for name in state if name.startswith("sampler.")]
        self._sampler.restore({name.removeprefix("sampler."): state[name] for name in own})
