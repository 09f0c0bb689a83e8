"""The base class for a user's own method."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from dtrain.errors import InputError
from dtrain.inner.schedules import Tolerance
from dtrain.network.network import Network
from dtrain.optim.families.first_order import FirstOrder
from dtrain.penalties.base import Penalty
from dtrain.setting import Setting
from dtrain.state import Names


class CustomSolver(FirstOrder):
    """Write `round` from `gradient`, `mix`, `prox` and `tau`; every tensor has a row per local agent.

    `rounds` counts from 1. All agents take one step, by default 0.95 of `step_bound / max L_i`. Checkpoints,
    counters and the transport come with the base class. The keyword arguments are those of every first-order
    solver, where None stands for the default, and the class's own `settings`.
    """

    name: ClassVar[str]
    """What `--solver` calls it, where it is in a plug-in."""
    saved: ClassVar[Names] = ()
    """The attributes that last from round to round. They start as zeros in the shape of `x`."""
    settings: ClassVar[Mapping[str, Setting]] = {}
    """Each is a keyword argument, an attribute and, in a plug-in, a flag."""
    step_bound: ClassVar[float] = 2.0
    has_common_step = True
    _is_ready_to_use = False
    _is_tuned_to_one_step = True

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float | Tensor,
        penalty: Penalty | None = None,
        *,
        scaling: Tensor | None = None,
        inner: str | None = None,
        inner_tol: Tolerance = None,
        inner_cap: int | None = None,
        momentum: float | None = None,
        dampening: float | None = None,
        nesterov: bool | None = None,
        weight_decay: float | None = None,
        maximize: bool | None = None,
        foreach: bool | None = None,
        differentiable: bool | None = None,
        fused: bool | None = None,
        **settings: Any,
    ) -> None:
        named: dict[str, Any] = {
            "scaling": scaling,
            "inner": inner,
            "inner_tol": inner_tol,
            "inner_cap": inner_cap,
            "momentum": momentum,
            "dampening": dampening,
            "nesterov": nesterov,
            "weight_decay": weight_decay,
            "maximize": maximize,
            "foreach": foreach,
            "differentiable": differentiable,
            "fused": fused,
        }
        given = {name: value for name, value in named.items() if value is not None} | settings
        # A setting comes first, also where it has the name of one of the arguments above.
        own = {}
        for key, setting in self.settings.items():
            name = setting.argument or key
            own[name] = given.pop(name, setting.default)
        super().__init__(params, network, lr, penalty, **given)
        self._laplacian = network.laplacian(network.weights.to(self._lr))
        self._has_prox = False
        kinds = [kind for kind in type(self).__mro__ if issubclass(kind, CustomSolver)]
        own |= {name: torch.zeros_like(self._solution) for kind in kinds for name in kind.saved}
        for name, value in own.items():
            if name in dir(CustomSolver) or name in vars(self) or name in ("solution", "subgradient"):
                raise InputError(f"{type(self).__name__} cannot have a {name!r} of its own: choose another name")
            setattr(self, name, value)

    def round(self, x: Tensor) -> Tensor:
        """The next iterate."""
        raise NotImplementedError

    @property
    def tau(self) -> Tensor:
        """The step, to multiply with a gradient."""
        return self._tau

    def gradient(self) -> Tensor:
        """Each agent's gradient at the `x` that the round began with."""
        return self._gradient().clone()

    def mix(self, v: Tensor) -> Tensor:
        """`W v`, the Metropolis average with the neighbours. One exchange."""
        return v - self._laplacian(v)

    def prox(self, v: Tensor, tau: Tensor | None = None) -> Tensor:
        """`prox[tau g](v)`. The last one of a round is the model that is measured and stored."""
        self._has_prox = True
        return self._prox(v.clone(), self._tau if tau is None else tau).clone()

    @classmethod
    def _step_bound(cls, smoothness: Tensor, network: Network, options: dict[str, Any]) -> Tensor:
        return cls.step_bound / smoothness

    def _round(self, x: Tensor) -> Tensor:
        new = self.round(x.clone())
        if not self._has_prox:
            if self._penalised:
                raise InputError(f"{type(self).__name__} never calls prox, so it ignores the penalty: drop that")
            self._solution = new.clone()
        return new
