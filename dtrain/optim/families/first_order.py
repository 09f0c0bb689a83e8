"""The base class of the solvers that use one gradient per round and a step size."""

import warnings
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any, ClassVar, Self, Unpack

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from dtrain.devices import beside
from dtrain.docstrings import with_defaults
from dtrain.errors import InputError
from dtrain.losses.base import Loss
from dtrain.network.network import Network
from dtrain.optim.arguments import FirstOrderOptions, SGDOptions, with_solver_arguments
from dtrain.optim.base import Solver, nonzero_smoothness
from dtrain.optim.interface.layout import Part
from dtrain.optim.interface.ranks import frozen_difference
from dtrain.penalties.base import Penalty
from dtrain.torch_internals import StepsOnOverflow, gradient_scale, has_overflown
from dtrain.transport.ledger import Kind

_COMPARE_EVERY = 50  # the number of rounds between checks that all ranks still have the same step size
_TINY_STEP = 1e-3  # With a lower `tau L`, even an easy problem takes more than the default number of rounds.


@with_solver_arguments
class FirstOrder(Solver, StepsOnOverflow):
    """The base class of the solvers that take parameters, a gradient from `backward`, and a step size.

    `lr` is one step size for all agents, or a tensor with one for each local agent. In the second case, a group's
    "lr" shows the largest of them.

    Parameter groups and schedulers multiply the step sizes by a factor, so that `tau = lr * factor`. Where the
    penalty is separable, `scaling` may add a factor for each coefficient. Dual step sizes are divided by the highest
    factor that any rank has had so far. So the ranks must raise a factor together, but each may lower it on its own.

    The arguments from `momentum` to `fused` are those of `torch.optim.SGD`. A solver refuses those that it does not
    honour, except `foreach` and `fused`, which have no effect.

    Parameters may be frozen, unfrozen and added, and a group's penalty may be replaced, if all ranks do so in the
    same round. A rank whose gradient overflows under a GradScaler still takes the round, since the others wait for it.
    """

    honours = frozenset({"weight_decay", "maximize"})
    _is_first_order = True
    has_common_step: ClassVar[bool] = False
    """Whether all agents must have the same step size, because the method would otherwise miss the optimum."""
    _share_of_bound: ClassVar[float] = 0.95
    """The default step size, as a share of the bound under which the method converges."""

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float | Tensor,
        penalty: Penalty | None = None,
        **options: Unpack[FirstOrderOptions],
    ) -> None:
        others: dict[str, Any] = dict(with_defaults(options, FirstOrderOptions, self))
        self._scaling: Tensor | None = others.pop("scaling")
        defaults = {"lr": lr} | {name: others.pop(name) for name in SGDOptions.__annotations__}
        super().__init__(params, network, penalty, defaults, **others)
        steps = self._per_agent(lr)
        if not (steps.isfinite() & (steps > 0)).all():
            raise InputError(f"lr must be positive and finite, not {lr}")
        self._steps = steps  # each local agent's step size at a factor of 1, in float64 and on the host
        self._lr = steps.to(self._solution)  # the same, in the dtype and on the device of the state
        largest = float(network.max(steps))
        self._unit = largest if torch.as_tensor(lr).ndim else float(lr)  # a group's "lr" at a factor of 1
        self.defaults["lr"] = self._unit
        self._is_even = bool((steps == self._unit).all())  # whether every local agent has that step size
        self._factors = [self._factor(group["lr"]) for group in self.param_groups]
        for group, factor in zip(self.param_groups, self._factors, strict=True):
            if isinstance(group["lr"], Tensor | np.ndarray | list):
                group["lr"] = factor * self._unit
            else:
                group["lr"] = float(group["lr"])
        self._update_peak_factors()
        self._apply_group_settings()
        self._followed = self._group_settings()
        self._allocate_state()
        # This is only a warning, since weights that were frozen after an earlier stage of training differ a little.
        if difference := frozen_difference(self.param_groups, network):
            warnings.warn(difference, stacklevel=2)

    @classmethod
    def tuned(
        cls,
        loss: Loss,
        network: Network,
        penalty: Penalty | None = None,
        *,
        step: float | None = None,
        common_step: bool = False,
        smoothness: Tensor | None = None,
        **options: Any,
    ) -> Self:
        """Make the solver for a loss, with step sizes from the Lipschitz constants `L_i` of its gradients.

        Args:
            loss: the local agents' losses.
            network: the agents and their links.
            penalty: a penalty or a constraint from `dtrain.penalties`.
            step: each agent's step size, as a multiple of `1 / L_i`. The default is 0.95 of the method's bound, or 1
                for `FastDIPGM` and `DAPG`.
            common_step: whether all agents take the largest `L_i` as theirs. They always do in a method that needs it.
            smoothness: the local agents' `L_i`, in place of `loss.smoothness()`.
            **options: other keyword arguments of the solver's constructor.

        Returns:
            The solver, on the parameters of the loss.
        """
        constants = nonzero_smoothness(loss.smoothness() if smoothness is None else smoothness, network)
        if common_step or cls.has_common_step:
            constants = network.max(constants).expand_as(constants)
        options = cls._with_defaults(constants, network, options)
        bound = cls._step_bound(constants, network, options)
        limit = -float(network.max(-bound * constants))  # the lowest bound of any agent, as a multiple of 1 / L_i
        if step is not None and step >= limit:
            warnings.warn(
                f"a step of {step:g}/L is beyond {cls.__name__}'s bound of {limit:.3g}/L here: it may diverge",
                stacklevel=2,
            )
        if step is None and limit < _TINY_STEP and network.mixing.is_directed:
            warnings.warn(
                f"the default step is only {limit:.1g}/L, since the directed graph mixes slowly or unevenly, so expect "
                "very many rounds: add arrows, or try a larger step",
                stacklevel=2,
            )
        lr = cls._share_of_bound * bound if step is None else step / constants
        return cls(loss.parameters(), network, lr, penalty, **options)

    @classmethod
    def _with_defaults(cls, smoothness: Tensor, network: Network, options: dict[str, Any]) -> dict[str, Any]:
        """Return `options`, completed with the defaults that depend on the loss."""
        return options

    @classmethod
    def _step_bound(cls, smoothness: Tensor, network: Network, options: dict[str, Any]) -> Tensor:
        """For each agent, the step size below which the method converges."""
        return 2 / smoothness

    def _allocate_state(self) -> None:
        """Create a subclass's own state. A subclass that adds no arguments then needs no constructor of its own."""

    def _insist_on_one_step_and_penalty(self) -> None:
        """Refuse step sizes or penalties that differ between the agents. This is a collective."""
        name = type(self).__name__
        if self.network.max(self._steps) != -self.network.max(-self._steps):
            raise InputError(f"{name} needs one step for all agents: pass the smallest, or use {name}.tuned")
        if not self._has_common_penalty():
            raise InputError(f"{name} needs the same penalty at all agents: give them one, or use D-iPGM or NIDS")

    def _group_settings(self) -> list[Any]:
        return [*super()._group_settings(), [group.get("penalty_dim") for group in self.param_groups]]

    def _apply_group_settings(self) -> None:
        parameters = [parameter for group in self.param_groups for parameter in group["params"]]
        in_layout = {part.number for part in self._layout.parts}
        if any(parameter.requires_grad and number not in in_layout for number, parameter in enumerate(parameters)):
            self._widen(in_layout)
        self._update_proximals()
        if self._scaling is not None and not all(proximal.separable for proximal in self._proximals):
            raise InputError("scaling needs a penalty that works entry by entry, such as l1, l2 or a box")

        old_factors = self._factors
        self._factors = [self._factor(group["lr"]) for group in self.param_groups]
        has_new_group = len(old_factors) < len(self._factors)
        if has_new_group or any(new > old for new, old in zip(self._factors, old_factors, strict=False)):
            self._update_peak_factors()

        self._frozen = [part.columns for part in self._layout.parts if not part.parameter.requires_grad]
        for cached in ("_tau", "_unscale"):  # they are computed again when they are next used
            vars(self).pop(cached, None)

    def _factor(self, rate: Any) -> float:
        """The factor by which a group with this "lr" multiplies the solver's step sizes."""
        if torch.as_tensor(rate).ndim == 0:
            factors = torch.tensor([float(rate) / self._unit], dtype=torch.float64)
        else:
            factors = self._per_agent(rate) / self._steps
            if not torch.allclose(factors, factors[0]):
                raise InputError("a group's lr must be one number, or the solver's lr times one factor for all agents")
        if not 0 <= factors[0] < torch.inf:
            raise InputError(f"a group's lr must be finite and at least 0, not {rate}")
        return float(factors[0])

    def _update_peak_factors(self) -> None:
        """Record in each group the highest factor that it has had at any rank.

        This is a collective. All ranks reach it together if their schedules rise in the same rounds.
        """
        own = [
            max(group.get("peak_factor", 0), factor)
            for group, factor in zip(self.param_groups, self._factors, strict=True)
        ]
        peaks = self.network.transport.sums.reduce(
            torch.tensor(own, dtype=torch.float64), "max", kind=Kind.SOLVER_SET_UP
        )
        for group, peak in zip(self.param_groups, peaks.tolist(), strict=True):
            group["peak_factor"] = peak

    @cached_property
    def _tau(self) -> Tensor:
        """The step sizes, with a row for each local agent, and either one column or one for each coefficient."""
        return torch.outer(self._lr, self._per_coefficient(self._factors))

    @cached_property
    def _unscale(self) -> Tensor | None:
        """The factors on a dual step, which are the inverses of the peak factors. It is None if all of them are 1."""
        peaks = self._per_coefficient([group["peak_factor"] for group in self.param_groups])
        return None if (peaks == 1).all() else (1 / peaks).where(peaks > 0, 0)

    def _per_coefficient(self, by_group: list[float]) -> Tensor:
        """Give each coefficient its group's factor times its `scaling`.

        If all groups have the same factor and there is no `scaling`, the result has a single entry.
        """
        factors = self._lr.new_tensor(by_group)
        if len(set(by_group)) > 1:
            parts = self._layout.parts
            factors = torch.cat([factors[part.group].expand(part.width) for part in parts])
        else:
            factors = factors[:1]
        return factors if self._scaling is None else factors * beside(self._scaling, factors).flatten()

    def _dual(self, values: Tensor) -> Tensor:
        """Divide a dual step in place by the peak factor of the primal step, and return it."""
        return values if self._unscale is None else values.mul_(self._unscale)

    def _per_agent(self, lr: Any) -> Tensor:
        steps = torch.as_tensor(lr, dtype=torch.float64).detach().flatten().to("cpu", copy=True)
        agents = len(self.network.agents)
        if len(steps) not in (1, agents):
            raise InputError(
                f"lr has {len(steps)} values, but this process holds {agents} agents: give one value, or one for each"
            )
        return steps.expand(agents)

    def _take_step(self, closure: Callable[[], Any] | None) -> Any:
        value = super()._take_step(closure)
        self._compare_steps()  # Only in a user's own loop can the ranks have schedules of their own.
        return value

    def _advance(self) -> None:
        # A round changes all columns of the state, so those of frozen parameters are put back afterwards.
        frozen_state = [
            (name, columns, state[:, columns].clone())
            for columns in self._frozen
            for name, state in self._state_matrices()
        ]
        super()._advance()
        for name, columns, values in frozen_state:
            getattr(self, name)[:, columns] = values

    def _compare_steps(self) -> None:
        """Warn if the method needs a common step size and the ranks' differ. When it checks, this is a collective."""
        is_due = self.has_common_step and self.network.transport.size > 1 and self.rounds % _COMPARE_EVERY == 0
        if not is_due:
            return
        factors = torch.tensor(self._factors, dtype=torch.float64)
        # The maximum of the negated factors gives their minimum in the same message.
        maxima = self.network.transport.sums.reduce(torch.stack([factors, -factors]), "max", kind=Kind.SOLVER_SET_UP)
        highest = maxima[0]
        lowest = -maxima[1]
        if not torch.allclose(highest, lowest):
            warnings.warn(
                f"the ranks' schedules give different step sizes, so {type(self).__name__} weighs their data "
                "unequally: give each scheduler the same numbers, such as network.mean of the losses",
                stacklevel=2,
            )

    def _gradient(self) -> Tensor:
        """The gradients as one matrix, with zeros for the parameters that have none."""
        gradients = [
            torch.zeros_like(part.parameter) if gradient is None else gradient
            for part, gradient in zip(self._layout.parts, self._gradients(), strict=True)
        ]
        return self._layout.join(gradients)

    def _gradients(self) -> list[Tensor | None]:
        """The gradient of each part, or None for a part that is frozen or has no gradient.

        All are None if this rank idles in `join`, or if its gradients have overflowed under a GradScaler.
        """
        if self._is_idle:
            return [None] * len(self._layout.parts)
        self._count_gradients(self._awake)
        trained = [part.parameter for part in self._layout.parts if part.parameter.requires_grad]
        if trained and all(parameter.grad is None for parameter in trained):
            raise InputError("there is no gradient: call backward() before step(), or pass a closure that does")
        if has_overflown(self):
            return [None] * len(self._layout.parts)
        return [self._gradient_of(part) for part in self._layout.parts]

    def _gradient_of(self, part: Part) -> Tensor | None:
        """A parameter's dense gradient, without a GradScaler's factor and with its group's options applied."""
        parameter = part.parameter
        gradient = parameter.grad
        if gradient is None or not parameter.requires_grad:
            return None
        if gradient.is_sparse:
            gradient = gradient.to_dense()
        scale = gradient_scale(self)
        if scale is not None:
            gradient = gradient / scale
        group = self.param_groups[part.group]
        if group["maximize"]:
            gradient = -gradient
        if group["weight_decay"]:
            gradient = gradient.add(parameter, alpha=group["weight_decay"])
        return gradient

    def _state_matrices(self) -> list[tuple[str, Tensor]]:
        """The solver's own saved attributes that have a column for each coefficient, with their names."""
        matrices = []
        for _, owner, name, _ in self._leaves():
            if owner is not self:
                continue
            value = getattr(self, name)
            if isinstance(value, Tensor) and value.shape[1:] == (self._layout.width,):
                matrices.append((name, value))
        return matrices

    def _widen(self, kept: Collection[int]) -> None:
        """Add columns to the state for parameters that were added or unfrozen. Their state starts at 0.

        The parameters whose numbers are in `kept` have columns even if they are frozen.
        """
        if self._scaling is not None:
            raise InputError(
                "scaling has values only for the coefficients that were trained at first: make a new optimizer"
            )
        old_layout = self._layout
        matrices = self._state_matrices()
        self._layout = self._agreed_layout(kept, old_layout.parts)
        new_columns = {part.number: part.columns for part in self._layout.parts}
        for name, state in matrices:
            if name == "_solution":
                wider = self._layout.values().clone()
            else:
                wider = state.new_zeros(len(state), self._layout.width)
            for part in old_layout.parts:
                if part.number in new_columns:
                    wider[:, new_columns[part.number]] = state[:, part.columns]
            setattr(self, name, wider)

    def _stored_state(self) -> dict[str, Any]:
        return super()._stored_state() | {"parameters": [part.number for part in self._layout.parts]}

    def _load(self, stored: dict[str, Any]) -> None:
        in_layout = {part.number for part in self._layout.parts}
        if "parameters" not in stored:
            stored["state"] = self._upgraded_from_format_1(stored["state"])
        elif not in_layout.issuperset(stored["parameters"]):
            self._widen(stored["parameters"])
            self._update_proximals()
        super()._load(stored)
        for group in self.param_groups:
            if isinstance(group["lr"], Tensor):
                group["lr"] = self._factor(group["lr"]) * self._unit
        self._followed = []  # so that the next step applies the settings that were loaded

    def _upgraded_from_format_1(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """Format 1 stored the proximal warm starts of a layer's weights transposed. Replace those by our own."""
        upgraded = dict(state)
        for name, current in self.snapshot().items():
            if name.startswith("proximals") and name in state and state[name].shape != current.shape:
                upgraded[name] = current
        return upgraded
