"""What all solvers share: the optimizer protocol, the proximal steps of the penalties, and named state."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, Unpack

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from dtrain.algebra.blocks import align, norms, select
from dtrain.docstrings import with_defaults
from dtrain.errors import InputError, listing
from dtrain.inner.loop import InnerLoop
from dtrain.inner.proximal import Proximal
from dtrain.inner.schedules import parse_schedule
from dtrain.losses.base import Loss, WithIntercept
from dtrain.network.faults import SIMULATED, refusal, warn_of_experiment
from dtrain.network.network import Network
from dtrain.optim.arguments import InnerOptions, SGDOptions, with_solver_arguments
from dtrain.optim.interface.layout import Layout, Part
from dtrain.optim.interface.protocol import NamedStateOptimizer
from dtrain.optim.interface.ranks import RankedOptimizer
from dtrain.optim.start import Counters, Extent, Start
from dtrain.penalties.base import Penalty
from dtrain.penalties.splitting import fingerprints
from dtrain.storage.state import Names
from dtrain.torch_internals import has_overflown
from dtrain.transport.ledger import Kind

# A solver must honour or refuse these options of SGD. The other two only choose between torch's implementations.
_SGD_OPTIONS = [name for name in SGDOptions.__annotations__ if name not in ("foreach", "fused")]
_SQRT_CONDITION_NUMBER = 20  # `default_rho` assumes that `L / mu` is 400, since `mu` is not known


class SolverConstants(NamedTuple):
    """What a paper states of a run, over all agents and in the solver's coordinates. None means that there is none."""

    smoothness: float | None = None
    """The largest Lipschitz constant of an agent's gradient."""
    strong_convexity: float | None = None
    """A constant with which every agent's loss is strongly convex."""
    smallest_step: float | None = None
    largest_step: float | None = None


@with_solver_arguments
class Solver(NamedStateOptimizer):
    """The base class of all solvers. For a method of your own, subclass `CustomSolver`.

    `penalty` applies to every parameter, unless its group has a "penalty" of its own. Where its proximal operator has
    no closed form, the `inner` solver runs until its step is below `inner_tol`, or for `inner_cap` iterations. A
    penalty that is not separable acts along a layer's inputs, or along the dimension that its group names as
    "penalty_dim".
    """

    tolerates: ClassVar[frozenset[str]] = frozenset()
    """The faults of the network under which the method is known to converge."""
    honours: ClassVar[frozenset[str]] = frozenset()
    """The options of `torch.optim.SGD` that a parameter group may set. The solver refuses the others."""
    default_inner_tol: ClassVar[str] = "exact"
    needs_smoothness: ClassVar[bool] = True
    """Whether its step sizes come from a smoothness constant. Otherwise they adapt to the loss and its scale."""
    is_safeguarded: ClassVar[bool] = False
    """Whether it shortens a step that overshoots, and so recovers from a huge residual."""
    reaches_optimum: ClassVar[bool] = True
    """Whether it converges to the exact optimum with a constant step size."""
    takes_working_sets: ClassVar[bool] = False
    """Whether it can continue from its `handover` on another working set of coefficients."""
    can_lose_agents: ClassVar[bool] = False
    """Whether it can continue on another graph from a model alone, as it must after a site is lost."""
    sums_over_tree: ClassVar[bool] = False
    """Whether all agents share one iterate, and so one penalty. Its fit then needs a subclass of `ProximalNewton`."""
    _sends_only_sums: ClassVar[bool] = False
    """Whether an agent's values leave it only as terms of a sum over all agents, so that masks can hide them."""
    _is_first_order: ClassVar[bool] = False
    """Whether it needs only gradients of the loss, and `tuned` takes their `smoothness`. These may then be sampled."""
    _is_accelerated: ClassVar[bool] = False
    """Whether its momentum tends to 1, and so adds up the noise of sampled gradients."""
    _gains_from_centring: ClassVar[bool] = True
    """Whether centred columns save it rounds. If not, only the dense ones are centred, against rounding errors."""
    saved: ClassVar[Names] = ("rounds", "gradient_evaluations", "_solution", "_subgradient", "_inner", "_proximals")
    _is_ready_to_use: ClassVar[bool] = True
    """False for a public class that a user must complete."""
    _overrides_step: ClassVar[bool] = False
    """Whether a user's subclass has a `step` of its own, which `advance` must then call."""
    _has_read_gradient = True
    """Whether the last round has read the gradient at its `x`. A user's method need not."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        # This must be decided now, since torch adds a wrapper of `step` to each class when it gets its first instance.
        owner = next(base for base in cls.__mro__ if "step" in vars(base))
        if owner is RankedOptimizer:
            cls._overrides_step = False
        elif owner is not cls and issubclass(owner, Solver):
            cls._overrides_step = owner._overrides_step
        else:
            cls._overrides_step = True

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        penalty: Penalty | None,
        defaults: dict[str, Any] | None = None,
        **options: Unpack[InnerOptions],
    ) -> None:
        options = with_defaults(options, InnerOptions, self)
        faults = network.faults.kinds
        unproven = faults - self.tolerates
        if refused := unproven - self._attempts:
            proven = _solvers_that(lambda solver: solver.tolerates >= faults)
            others = proven or _solvers_that(lambda solver: solver.tolerates | solver._attempts >= faults)
            fix = f"use {listing(others)}" if others else "use a network without faults"
            raise InputError(f"{refusal(type(self).__name__, refused)}: {fix}")
        warn_of_experiment(type(self).__name__, unproven)
        super().__init__(params, {"penalty": penalty, **(defaults or {})})
        self.network = network
        self._layout = self._agreed_layout()
        self.rounds = 0
        self.gradient_evaluations = 0
        self._solution, self._subgradient = self._first_solution()
        tolerance = self.default_inner_tol if options["inner_tol"] is None else options["inner_tol"]
        self._inner = InnerLoop(parse_schedule(tolerance), options["inner_cap"], self._solution, options["inner"])
        # The parameters that have a penalty, and the proximal operator of each.
        self._penalised: list[Part] = []
        self._proximals: list[Proximal] = []
        self._update_proximals()
        self._awake: Tensor | None = None  # which local agents are awake in this round; None means all
        self._check_options()
        self._followed = self._group_settings()  # the settings of the groups that were last applied

    @classmethod
    def tuned(cls, loss: Loss, network: Network, penalty: Penalty | None = None, **options: Any) -> Self:
        """Make the solver for a loss, and derive every setting that is not given from that loss and the graph.

        Args:
            loss: the local agents' losses.
            network: the agents and their links.
            penalty: a penalty or a constraint from `dtrain.penalties`.
            **options: keyword arguments of the solver's constructor.

        Returns:
            The solver.
        """
        build: Callable[..., Self] = cls
        return build(loss, network, penalty, **options)

    @classmethod
    def arguments_for(cls, settings: dict[str, Any], network: Network, extent: Extent) -> dict[str, Any]:
        """Turn the user's settings into the options of `from_start`, for a model of this size."""
        return settings

    @classmethod
    def matrix_bytes(cls, network: Network, entries: int, arguments: Mapping[str, Any]) -> int:
        """The bytes that the local agents' matrices would take for `entries` coefficients, or 0 if they surely fit."""
        return 0

    @classmethod
    def from_start(cls, start: Start, loss: Loss, network: Network, penalty: Penalty | None, **options: Any) -> Self:
        """Make the solver as `tuned` does, and continue from `start`. The loss must already hold its iterate."""
        solver = cls.tuned(loss, network, penalty, **options)
        if start.state:
            solver.restore(solver.snapshot() | dict(start.state))
        solver._count_from(start.counters)
        return solver

    def handover(self) -> Start:
        """The `Start` from which another solver of the same class can continue."""
        # The warm starts of the proximal operators are left out, since each is valid for one penalty only.
        state = {name: value for name, value in self.snapshot().items() if not name.startswith("proximals")}
        solution = self.certificate()[0]
        return Start(solution.double(), self._counters(), state=state)

    def rounds_on_a_set(self) -> int:
        """The number of rounds to take from now until the working set is renewed."""
        return 1

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_inner_method" in state:  # a pickle of format 2 keeps the method outside the inner loop
            state["_inner"].method = state.pop("_inner_method")
        super().__setstate__(state)

    def solution(self) -> list[Tensor]:
        """Give the model, as the last proximal step has left it.

        Returns:
            A tensor for each parameter. It is exactly sparse and feasible, which the parameter itself need not be.
        """
        return self._layout.split(self._solution)

    def certificate(self) -> tuple[Tensor, Tensor, Tensor]:
        """The solution as a matrix, a subgradient of the penalty at it, and each agent's last inner step length."""
        return self._solution, self._subgradient, self._inner.error

    @property
    def inner_iterations(self) -> int:
        """The inner solver's iterations, summed over the local agents and all rounds."""
        return self._inner.iterations

    @property
    def inner_capped(self) -> int:
        """How many of the local agents' inner solves ended at the cap."""
        return self._inner.capped

    def _constants_on(
        self, loss: Loss | None, smoothness: Tensor | None = None, scaling: Tensor | None = None
    ) -> SolverConstants:
        """The constants of this solver on its `loss`, if it has one. This is a collective, and is not counted.

        `smoothness` and `scaling` are those that `tuned` was given. With them, the constants are of the scaled columns.
        """
        constants = {}
        if loss is not None:
            # The l2 term leaves the intercept out.
            convexity = 0.0 if isinstance(loss.weight, WithIntercept) else getattr(loss, "l2", 0.0)
            constants["strong_convexity"] = convexity if scaling is None else convexity * float(scaling.min())
            if self.needs_smoothness:
                smoothness = loss.smoothness() if smoothness is None else smoothness
                constants["smoothness"] = float(self.network.max(smoothness).max())
        if (steps := self._step_sizes()) is not None:
            constants["smallest_step"] = -float(self.network.max(-steps).max())
            constants["largest_step"] = float(self.network.max(steps).max())
        return SolverConstants(**constants)

    def _step_sizes(self) -> Tensor | None:
        """The step sizes before any schedule, with a row for each local agent, if the method has step sizes."""
        return getattr(self, "_steps", None)

    def _last_logged_values(self) -> dict[str, list[float]]:
        """What a user's method has last logged under each name, for each local agent."""
        return {}

    def _has_common_penalty(self) -> bool:
        """Whether all agents have the same penalties. This is a collective."""
        own = [
            fingerprints(proximal.penalty, part.penalised_view(self._solution).shape[1])
            for part, proximal in zip(self._penalised, self._proximals, strict=True)
        ]
        by_rank = self.network.transport.agreement.gather(own, kind=Kind.SETTINGS)
        return all(of_rank == own for of_rank in by_rank) and all(len(of_part) == 1 for of_part in own)

    def _counters(self) -> Counters:
        return Counters(
            self.rounds,
            gradient_evaluations=self.gradient_evaluations,
            inner_iterations=self._inner.iterations,
            inner_capped=self._inner.capped,
        )

    def _count_round(self) -> None:
        self.rounds += 1
        self._inner.round = self.rounds

    def _count_from(self, counters: Counters) -> None:
        self.rounds = counters.round + counters.lead
        self.gradient_evaluations = counters.gradient_evaluations
        self._inner.iterations = counters.inner_iterations
        self._inner.capped = counters.inner_capped

    def _take_step(self, closure: Callable[[], Any] | None) -> Any:
        value = None
        if closure is not None:
            with torch.enable_grad():
                value = closure()
        self._before_exchange()
        self._step_without_hooks()
        return value

    def _step_without_hooks(self) -> None:
        with torch.no_grad():
            settings = self._group_settings()
            if settings != self._followed:
                self._check_options()
                self._apply_group_settings()
                self._followed = settings
            # After an overflow, only a single process may skip the round. Other ranks would wait for this one.
            if has_overflown(self) and self.network.transport.size == 1:
                return
            self._count_round()
            if self.network.faults.kinds & SIMULATED:
                self._awake, _ = self.network.awake(self.rounds)
            self._advance()

    def _agreed_layout(self, kept: Collection[int] = (), earlier: Sequence[Part] = ()) -> Layout:
        """Lay out the parameters, and check in a collective that all ranks have the same size and dtype."""
        layout = Layout(self.param_groups, len(self.network.agents), kept, earlier)
        description = f"{layout.width} entries of {layout.dtype}"
        descriptions = set(self.network.transport.agreement.gather(description, kind=Kind.SETTINGS))
        if len(descriptions) > 1:
            raise InputError(f"the ranks' parameters differ: {listing(sorted(descriptions))}; give all the same model")
        return layout

    def _first_solution(self) -> tuple[Tensor, Tensor]:
        """The solution and the subgradient before the first round."""
        x = self._layout.values().clone()
        return x, torch.zeros_like(x)

    def _update_proximals(self) -> None:
        """Give each penalised parameter a proximal operator. One whose penalty is unchanged keeps its warm start."""
        known = {
            (part.number, part.coupled_dim, id(proximal.penalty)): proximal  # a penalty need not be hashable
            for part, proximal in zip(self._penalised, self._proximals, strict=True)
        }
        parts = []
        proximals = []
        for part in self._layout.parts:
            group = self.param_groups[part.group]
            penalty = group["penalty"]
            if not isinstance(penalty, Penalty | None):
                raise InputError(
                    f"a penalty cannot be {penalty!r}: give one of dtrain.penalties, such as L1(0.01), or None"
                )
            if not penalty:
                continue
            part = part.for_penalty(penalty, group.get("penalty_dim"))
            proximal = known.get((part.number, part.coupled_dim, id(penalty)))
            if proximal is None:
                if part.is_in_doubt:
                    warnings.warn(part.doubt_message(), stacklevel=2)
                proximal = Proximal(penalty, part.penalised_view(self._solution), self._inner.method, self._inner)
            parts.append(part)
            proximals.append(proximal)
        self._penalised = parts
        self._proximals = proximals
        # Whether a round runs an inner solver, whose tolerance may depend on the length of the last outer step.
        self._iterates = not all(proximal.closed_form for proximal in self._proximals)

    def _group_settings(self) -> list[Any]:
        """All that a user or a scheduler may change in the groups between steps, in a form that `==` can compare."""
        settings = []
        for group in self.param_groups:
            is_trained = [parameter.requires_grad for parameter in group["params"]]
            sgd_options = [group.get(option) for option in _SGD_OPTIONS]
            lr = group.get("lr")
            if isinstance(lr, Tensor):
                lr = lr.tolist()
            settings.append((is_trained, group["penalty"], *sgd_options, lr))
        return settings

    def _check_options(self) -> None:
        for option in _SGD_OPTIONS:
            if option not in self.honours and any(group.get(option) for group in self.param_groups):
                raise self._refusal_of(option)

    def _refusal_of(self, option: str) -> InputError:
        fixes = ["leave it out"]
        if option == "momentum":
            fixes.append("give the scheduler cycle_momentum=False")
        if others := _solvers_that(lambda solver: option in solver.honours):
            fixes.append(f"use {listing(others, most=3)}")
        return InputError(f"{type(self).__name__} has no {option}: {', or '.join(fixes)}")

    def _apply_group_settings(self) -> None:
        """Apply a change that was made to the parameter groups. Only the first-order solvers allow one."""
        raise InputError(
            f"{type(self).__name__} is built on one loss and penalty, and has no step to schedule: leave its "
            "param_groups and requires_grad as they are, or use a first-order solver such as DIPGM"
        )

    def _advance(self) -> None:
        """Take one round, and write its result into the parameters. Sleeping agents keep their iterates."""
        x = self._layout.values()
        new = select(self._awake, self._round(x), x)
        if self._iterates:
            self._inner.record_step(self._length(new - x), self._awake)
        self._layout.write(new)

    def _round(self, x: Tensor) -> Tensor:
        """Return the next iterate. A subclass writes this.

        `x` has a row for each local agent. It may be the parameter itself, so clone it in order to keep it.
        """
        raise NotImplementedError

    def _count_gradients(self, active: Tensor | None) -> None:
        self.gradient_evaluations += len(self.network.agents) if active is None else int(active.sum())

    def _length(self, step: Tensor) -> Tensor:
        """The length of each agent's step, in the norm in which inner tolerances are measured."""
        return norms(step)

    def _prox(self, v: Tensor, tau: Tensor, active: Tensor | None = None) -> Tensor:
        """Compute `prox[tau g](v)`, record it as the solution, and return it. This overwrites `v`.

        `tau` has one column, or one for each coefficient. Agents outside `active` keep their last solution.
        """
        y = v.clone()
        for part, proximal in zip(self._penalised, self._proximals, strict=True):
            part_tau = tau[:, part.columns] if tau.shape[1] > 1 else tau
            part_y = y[:, part.columns] if len(self._layout.parts) > 1 else y
            self._prox_of(part, proximal, part_y, part_tau, active)
        subgradient = v.sub_(y).div_(tau)
        self._subgradient = select(active, subgradient, self._subgradient)
        self._solution = select(active, y, self._solution)
        return self._solution

    @staticmethod
    def _prox_of(part: Part, proximal: Proximal, rows: Tensor, tau: Tensor, active: Tensor | None = None) -> None:
        """Apply one parameter's proximal operator in place to `rows`, which holds that parameter's columns."""
        view = part.penalised(rows)
        if tau.shape[1] > 1:
            tau = part.penalised(tau) if proximal.separable else tau[:, 0]
        if not part.parameter.requires_grad or not (proximal.closed_form or tau.any()):
            return
        y = proximal(view, align(tau, view), active)
        # With steps of 0 nothing moves. `where` sees to that without waiting for a device.
        view.copy_(y if proximal.separable else y.where(tau.any(), view))


def advance(solver: Solver) -> None:
    """Take one round without torch's hooks and profiler, which cost a tenth of a small round.

    If a subclass overrides `step`, that is called instead. This is not a method, since a user's solver may have an
    `advance` of its own.
    """
    if solver._overrides_step:
        solver.step()
    else:
        solver._step_without_hooks()


def _solvers_that(is_suitable: Callable[[type[Solver]], bool]) -> list[str]:
    """The names of the built-in solvers that a message may suggest."""
    from dtrain import optim  # imported late, since the package imports this module

    names = []
    for name in optim.__all__:
        exported = getattr(optim, name)
        if issubclass(exported, Solver) and exported._is_ready_to_use and is_suitable(exported):
            names.append(name)
    return sorted(names)


def positive(name: str, value: float, below: float = torch.inf) -> float:
    """Return the value of the argument `name` if it is in `(0, below)`, and otherwise raise an `InputError`."""
    if not 0 < value < below:
        requirement = f"positive and below {below:g}" if below < torch.inf else "positive"
        raise InputError(f"{name} must be {requirement}, not {value}")
    return value


def positive_up_to(name: str, value: float, most: float) -> float:
    """Return the value of the argument `name` if it is in `(0, most]`, and otherwise raise an `InputError`."""
    if not 0 < value <= most:
        raise InputError(f"{name} must be in (0, {most:g}], not {value}")
    return value


def nonzero_smoothness(smoothness: Tensor, network: Network) -> Tensor:
    """Make smoothness constants safe to divide by. A 0 becomes the mean over all agents, or 1 if that is 0 too."""
    mean = float(network.mean(smoothness))
    return smoothness.where(smoothness > 0, mean or 1.0)


def default_rho(smoothness: Tensor, network: Network) -> float:
    """Estimate ADMM's best `rho`, which is near `sqrt(mu L / (lambda_2 lambda_max))`.

    `mu` and `L` are the strong convexity and the smoothness of the losses, and the `lambda` are eigenvalues of the
    graph's Laplacian.
    """
    return float(network.mean(smoothness)) / _SQRT_CONDITION_NUMBER / network.connectivity
