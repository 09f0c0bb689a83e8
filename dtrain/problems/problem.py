"""What is to be solved, and by which solver. A problem never changes, so one serves a whole comparison."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import torch
from torch import nn

from dtrain.devices import device_named, explaining_full
from dtrain.losses.linear import LinearLoss
from dtrain.network.network import Network
from dtrain.optim.base import Solver
from dtrain.problems.dataset import Dataset
from dtrain.problems.disclosure import Disclosure, disclosure_of
from dtrain.problems.objective import with_groups
from dtrain.problems.optimum import Optimum
from dtrain.problems.solvers import choose_solver
from dtrain.settings.config import Config, built_in_value
from dtrain.transport.launcher import local_rank
from dtrain.transport.transport import Transport

ModuleT = TypeVar("ModuleT", bound=nn.Module)

_MANY_OPTIMA = (
    "the optimum is not unique, so the objective gap F - F* takes the place of the relative error; "
    "for one optimum, {}, such as 1e-4"
)
_STOPS_ON_RESIDUAL = ". Without it, --stop-at-error applies to the residual"


@dataclass(frozen=True)
class Problem(ABC):
    config: Config
    dataset: Dataset
    network: Network
    """It counts the traffic of the latest fit."""
    optimum: Optimum | None = field(default=None, kw_only=True)
    """If it is set, a measurement has the objective gap and, for a unique optimum, the relative error."""

    @classmethod
    @abstractmethod
    def of(cls, config: Config, dataset: Dataset, network: Network) -> Self:
        """Build the problem. This is a collective."""

    @property
    def transport(self) -> Transport:
        return self.network.transport

    @property
    def disclosure(self) -> Disclosure:
        return disclosure_of(self.config)

    @property
    def dtype(self) -> torch.dtype:
        return getattr(torch, self.config.dtype or "float64")  # type: ignore[no-any-return]

    @property
    def device(self) -> torch.device:
        return device_of(self.config)

    def placed(self, module: ModuleT) -> ModuleT:
        """Move a loss or a network to the run's dtype and device. All ranks call this, and learn if one's is full."""

        def move() -> ModuleT:
            with explaining_full(self.device):
                return module.to(self.dtype).to(self.device)

        return self.transport.agreement.locally(move)

    @property
    def loss_kind(self) -> type[LinearLoss]:
        return self.config.loss_kind

    @property
    def solver_kind(self) -> type[Solver]:
        """The solver's class, which is known only after `with_solver`."""
        return self.config.solver_kind

    @property
    def is_separable(self) -> bool:
        """Whether the penalty's prox acts on each coefficient separately."""
        return True

    def with_solver(self, config: Config) -> tuple[Self, str | None]:
        """Return the problem with the solver and the stopping rule of `config`, and the reason if `auto` chose."""
        config = with_groups(config, self.dataset.schema).changed(agents=len(self.network.graph))
        chosen, reason = choose_solver(config, self.network, self.is_separable)
        return replace(self, config=chosen), reason

    def with_optimum(self) -> Self:
        """Return the problem with its centralized solution, to measure errors against. This is a collective."""
        optimum = self._find_optimum()
        if optimum.coefficients is None:
            message = _MANY_OPTIMA.format(self.config.advice_to_add_l2)
            if self.config.stop_at_error:
                message += _STOPS_ON_RESIDUAL
            warnings.warn(message, stacklevel=2)
        return replace(self, optimum=optimum)

    @abstractmethod
    def _find_optimum(self) -> Optimum: ...


def device_of(config: Config) -> torch.device:
    """Return this process's device, or refuse one that its host lacks."""
    return device_named(built_in_value(config, "device"), local_rank())
