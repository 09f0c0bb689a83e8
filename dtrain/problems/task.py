"""What the training loop needs of a problem."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np
import torch
from torch import Tensor, nn

from dtrain.errors import InputError
from dtrain.network.network import Network
from dtrain.network.transport import Transport
from dtrain.optim.base import Solver, advance
from dtrain.problems.dataset import Dataset
from dtrain.problems.model import Model
from dtrain.problems.reference import Optimum
from dtrain.problems.solvers import choose_solver
from dtrain.problems.testing import Tester
from dtrain.settings.config import Config

COUNTS = ("inner_iterations", "inner_capped", "bytes_sent", "gradient_evaluations")
SHARED_COUNTS = ("exchanges", "busiest_link_bytes")
_MANY_OPTIMA = (
    "the optimum is not unique, so the objective gap F - F* takes the place of the relative error; "
    "for one optimum, add --l2, such as 1e-4"
)
_STOPS_ON_RESIDUAL = ". Without it, --stop-at-error applies to the residual"


class Obstacle(NamedTuple):
    """What may keep a run from converging, with the fix."""

    message: str
    is_certain: bool = False


class Task(ABC):
    """A problem on a network. `start` gives it a fresh solver, so one task serves a whole comparison."""

    module: nn.Module
    solver: Solver
    model: Model
    """The agents' common model, as of the last `measure`."""
    obstacle: Obstacle | None = None
    """What may keep the run from converging, as of the last `measure`."""
    stop_wishes = 0
    """Set before a `measure`, it is the sum over all ranks afterwards, which saves a collective."""
    separable = True
    optimum: Optimum | None = None
    """With it, `measure` gives the objective gap, and the relative error if there is one."""

    def __init__(self, config: Config, graph: nx.Graph, dataset: Dataset, transport: Transport) -> None:
        self.dataset = dataset
        self.config = self._with_groups(config)
        self.network = Network(
            graph,
            awake=config.awake,
            link_failure=config.link_failure,
            delay=config.delay,
            seed=config.seed,
            group=transport,
        )
        self.transport = transport
        self._tester = Tester(dataset, self.network, "{agent}" in (config.test or ""))
        self.dtype: torch.dtype = getattr(torch, config.dtype or "float64")

    def start(self, config: Config) -> str | None:
        """Go to round 0 with the solver of `config`. If that is `auto`, return the reason for the choice."""
        self.config, reason = choose_solver(
            self._with_groups(config).changed(agents=len(self.network.graph)), self.network, self.separable
        )
        self.network.traffic.go_on_from(0, 0, 0)
        self._prepare()
        self.module.zero_grad()
        with torch.no_grad():
            self._reset()
        self.solver = self._build_solver()
        return reason

    def step(self) -> None:
        if self.solver.reads_gradient:
            self.solver.zero_grad()
            with torch.enable_grad():
                self._differentiate()
        advance(self.solver)

    def measure(self, with_test: bool = True) -> dict[str, float]:
        """How things stand over all ranks, and on the test rows if asked: a collective."""
        with torch.no_grad(), np.errstate(all="ignore"):  # a diverging run overflows
            measures = self._measure(with_test)
        if self.optimum:
            measures["objective_gap"] = measures["objective"] - self.optimum.objective
        return measures

    def snapshot(self) -> dict[str, Tensor]:
        parameters = {f"parameter.{name}": tensor for name, tensor in self.module.state_dict().items()}
        traffic = {f"traffic.{name}": tensor for name, tensor in self.network.traffic.snapshot().items()}
        return self.solver.snapshot() | parameters | traffic | {"bytes_sent": torch.tensor(self.network.bytes_sent)}

    def shape_for(self, state: Mapping[str, Tensor]) -> None:  # noqa: B027
        """Get ready to `restore` a state whose size the settings do not decide: a collective."""

    def restore(self, state: Mapping[str, Tensor]) -> None:
        self.solver.restore(state)
        self.module.load_state_dict({name: state[f"parameter.{name}"] for name in self.module.state_dict()})
        traffic, sent = self.network.traffic, int(state["bytes_sent"])
        traffic.go_on_from(sent, self.solver.rounds, sent // max(len(self.network.tails), 1))  # all that format 1 tells
        if "traffic.exchanges" in state:
            traffic.restore({name: state[f"traffic.{name}"] for name in traffic.snapshot()})

    def solve_reference(self) -> None:
        """Find the centralized solution, to measure against: a collective."""
        self.optimum = self._find_optimum()
        if self.optimum.coefficients is None:
            warnings.warn(_MANY_OPTIMA + (_STOPS_ON_RESIDUAL if self.config.stop_at_error else ""), stacklevel=2)

    def doubts(self) -> str | None:
        """Why the model may not be what the user asked for, if there is a reason."""
        return None

    @abstractmethod
    def _find_optimum(self) -> Optimum: ...

    @abstractmethod
    def _build_solver(self) -> Solver: ...

    @abstractmethod
    def _measure(self, with_test: bool) -> dict[str, float]:
        """Set `model`, and return its objective and errors, followed by `_reports`."""

    def _with_groups(self, config: Config) -> Config:
        """A group LASSO without groups takes a category's columns as one, and every other column alone."""
        if not config.group_lasso or config.groups is not None:
            return config
        design = self.dataset.schema.table
        if not (design and any(each.levels for each in design.inputs)):
            raise InputError("--group-lasso needs --groups, since the data has no categories: add it")
        return config.changed(groups=design.groups)

    def _prepare(self) -> None:  # noqa: B027
        """Make `module` ready for the solver of `config`."""

    def _reset(self) -> None:
        for parameter in self.module.parameters():
            parameter.zero_()

    @property
    def mean_target(self) -> float:
        return 0.0

    def _differentiate(self) -> None:
        self.module.backward()  # type: ignore[operator]

    def _sums(self, **local: float | Tensor) -> dict[str, Tensor]:
        """Numbers and tensors summed over the ranks, in float64 and by one collective."""
        parts = [torch.as_tensor(value, dtype=torch.float64) for value in local.values()]
        sums = self.transport.reduce(torch.cat([part.flatten() for part in parts])).split([p.numel() for p in parts])
        return {name: total.view(part.shape) for name, total, part in zip(local, sums, parts, strict=True)}

    def _last_sums(self, models: Sequence[Model], with_test: bool, **local: float | Tensor) -> dict[str, Tensor]:
        """A measurement's last `_sums`, with what `_reports` needs on each model that may be stored."""
        solver = self.solver
        counts = solver.inner_iterations, solver.inner_capped, self.network.bytes_sent, solver.gradient_evaluations
        if with_test and self.transport.size > 1:  # alone, it can wait until it knows which model is stored
            sums = [self._tester.sums(model, self.mean_target) for model in models]
            local["tests"] = torch.from_numpy(np.array(sums))
        busiest = self.network.traffic.busiest * (torch.arange(self.transport.size) == self.transport.rank)
        return self._sums(**local, busiest=busiest, counts=torch.tensor(counts), stop_wishes=self.stop_wishes)

    def _reports(self, sums: Mapping[str, Tensor], with_test: bool, stored: int = 0) -> dict[str, float]:
        counts = dict(zip(COUNTS, sums["counts"].tolist(), strict=True))
        counts |= {"exchanges": self.network.traffic.exchanges, "busiest_link_bytes": float(sums["busiest"].max())}
        counts |= {"active_agents": self.network.size} if self.config.survive else {}
        self.stop_wishes = int(sums["stop_wishes"])
        if not with_test:
            return counts
        tests = sums["tests"][stored].numpy() if "tests" in sums else self._tester.sums(self.model, self.mean_target)
        return self._tester.figures(self.model, tests) | counts


def relative(squared_error: float | Tensor, squared_size: float | Tensor) -> float:
    """The ratio of two norms; the error itself where the size is 0."""
    return math.sqrt(squared_error / (float(squared_size) or 1))
