"""What the linear tasks share: the centring, the residual, and what may keep a run from ending."""

import warnings
from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from dtrain.losses.linear import LinearLoss
from dtrain.problems.centring import Centring, Moments
from dtrain.problems.model import Model
from dtrain.problems.residual import Yardstick
from dtrain.problems.task import Obstacle, Task


class LinearTask(Task):
    _moments: Moments
    _centring: Centring
    _kind: tuple[object, ...] = ()
    """How `module` is centred, and whether it is uncapped and screened: solvers that agree on that share it."""

    @property
    def _is_screened(self) -> bool:
        """Whether the solver works on a set of the columns."""
        return False

    @property
    def _is_uncapped(self) -> bool:
        """A Newton step needs no smoothness constant, so the Poisson cap need not limit it."""
        return self.config.loss == "poisson" and self.config.solver == "curvature-admm"

    @property
    def _reference(self) -> Tensor | None:
        """The coefficients that relative errors are measured against."""
        return self.optimum.coefficients if self.optimum else None

    def _prepare(self) -> None:
        kind = self.config.center, self.config.center_columns, self._is_uncapped, self._is_screened
        if kind != self._kind:
            for name in {"solver", "module"} & vars(self).keys():
                delattr(self, name)  # so that the data is not held twice
            self._centring = centring = self._solver_centring()
            self._kind = kind
            self._yardstick = self._build_yardstick(centring, *self._build_module(centring))
        self._rounding = self._rounding_obstacle()
        if self._rounding:
            warnings.warn(self._rounding.message, stacklevel=2)

    @abstractmethod
    def _build_module(self, centring: Centring) -> tuple[float, float]:
        """Set `module`, and return a row's typical slope and curvature."""

    def _linear_model(self, weight: Tensor) -> Model:
        config, link = self.config, self.config.table.losses[self.config.loss].kind.link
        return Model.linear(weight.cpu().numpy(), self.dataset.schema, config.loss, config.target, link)

    @property
    def mean_target(self) -> float:
        return float(self._moments.means[-1])

    @property
    def target_deviation(self) -> float:
        return float(self._moments.deviations[-1])

    @property
    def curvatures(self) -> Tensor:
        """The typical one of the objective in each column."""
        return self._yardstick.curvatures

    def _solver_centring(self) -> Centring:
        """The coordinates in which the solver works."""
        config = self.config
        if not (config.center and config.intercept):
            return Centring(np.zeros(self.dataset.schema.width))
        if config.center_columns == "dense" or self._is_screened:
            return self._dense_centring()
        return self._full_centring()

    def _full_centring(self) -> Centring:
        return Centring(self._moments.means[:-1], self._dense_centring().target)

    def _dense_centring(self) -> Centring:
        """Of the columns, and the target, that are dense and far from 0. A method that uses Hessians needs no more."""
        means = self._moments.offsets() * self.config.intercept
        return Centring(means[:-1], float(means[-1]) * self.config.table.losses[self.config.loss].kind.is_of_errors)

    def _build_yardstick(self, centring: Centring, slope: float, curvature: float) -> Yardstick:
        moments, ones = self._moments, [centring.intercept_scale] * self.config.intercept
        is_number = self.dataset.schema.classes is None
        means = np.r_[moments.means[:-1] - centring.columns, ones, is_number * (moments.means[-1] - centring.target)]
        deviations = np.r_[moments.deviations[:-1], np.zeros(len(ones)), moments.deviations[-1]]
        ridge = np.r_[np.full(len(centring.columns), self.config.l2), np.zeros(len(ones))]
        return Yardstick(means, deviations, ridge, slope, curvature, self.dtype)

    def _rounding_obstacle(self) -> Obstacle | None:
        config, blur = self.config, self._yardstick.blur
        if not 0 < (config.tol or 0) < 2 * blur or blur < 100 * torch.finfo(self.dtype).eps:
            return None
        fixes = {
            "use --dtype float64": config.dtype == "float32",
            "add --center": config.intercept and not config.center,
            "fit an intercept": not config.intercept,
            "subtract the offset in the file": True,
        }
        return Obstacle(
            f"{config.dtype} cannot hold this data: beside the offset of a column or the target, its spread is good "
            f"to {blur:.0e} only; {', or '.join(fix for fix in fixes if fixes[fix])}"
        )


def no_optimum(loss: type[LinearLoss]) -> Obstacle:
    return Obstacle(f"{loss.unbounded}, so the coefficients grow without end: add --l2, such as 1e-4", is_certain=True)
