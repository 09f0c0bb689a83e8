"""Proximal Newton on sums over a spanning tree: the iterates of a pooled solver, without pooling the rows."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NoReturn, Self, Unpack

import torch
from torch import Tensor

from dtrain.errors import InputError, unknown
from dtrain.losses.base import Loss
from dtrain.network.network import Network
from dtrain.network.tree import Message, Party
from dtrain.optim.arguments import InnerOptions, with_solver_arguments
from dtrain.optim.base import Solver
from dtrain.optim.curvature.budget import MAX_FACTORED_SIZE
from dtrain.optim.interface.layout import Layout, Part
from dtrain.optim.start import Start
from dtrain.optim.summed.local_sums import means_of
from dtrain.optim.summed.parameter import ParameterGuard, agreed_start
from dtrain.optim.summed.state import Matrices, NewtonState
from dtrain.penalties.base import Penalty
from dtrain.penalties.splitting import Shared

_HESSIAN_COPIES = 7  # The root holds up to this many matrices of the Hessian's size.


class NewtonMethod(NewtonState):
    """The recursion of `ProximalNewton`, as a `Party` of the tree. `local_sums.py` lists the keys of a decision."""

    def contribution(self) -> Message:
        """This process's terms of the sums (f, g, H)."""
        return self.local.contribution()

    def decide(self, sums: Message) -> Message:
        means = means_of(sums)
        root = self.root
        root.certificate = None
        if self.local.trial is None:
            return self._minimise(means)
        # x = x + t (z - x), with a smaller t until the objective has fallen
        objective = root.objective(self.local.trial, means)
        if not root.search.accepts(objective):
            return self._evaluation(root.shortened(objective, means))
        root.move_to(self.local.trial, objective, means)
        return self._acceptance() | self._minimise(means)

    def _minimise(self, means: Message) -> Message:
        """Solve z = argmin_z g'(z - x) + (z - x)'H(z - x) / 2 + penalty(z), or ask for what that needs of H."""
        root = self.root
        root.subproblem.take_matrix(means)
        if root.descent.is_at_rest:
            return self._rest()
        if not self._knows_hessian(means):
            return self._hessian_request()
        solution = root.subproblem.solve(means)
        if solution is None:
            return {"direction": root.subproblem.direction}
        return self._evaluation(root.step_to(solution))

    def follow(self, decision: Message) -> None:
        self.local.follow(decision)


@with_solver_arguments
class ProximalNewton(Solver):
    """Proximal Newton on sums over a spanning tree. It has the iterates of a solver that gets the pooled rows.

        (f, g, H) = the sum over all agents of the loss, its gradient and its Hessian at x
        z = argmin_z  g'(z - x) + (z - x)'H(z - x) / 2 + penalty(z)
        x = x + t (z - x)                  t = 1, or less if the next round's objective has not fallen

    All agents hold the same iterate `x`. In a round, the sums go up the tree, and its root sends the next `x` down. So
    the iterates do not depend on the graph or the partition, but every link of the tree must work in every round.

    A wide model with an l1 or group penalty is solved on a working set, whose Hessian takes a round of its own.

    Lee, Sun and Saunders (2014) give the method on pooled data.

    Args:
        penalty: a penalty or a constraint from `dtrain.penalties`. It must be the same for all agents.
        matrices: "whole" sums the Hessian. "diagonal" sums only its diagonal and its products with vectors, each of
            which takes a round. "auto" sums the whole Hessian for up to 1,200 coefficients in a step. For up to 4,096,
            it turns to that once the run has taken as many rounds as a step has coefficients.

    Examples:
        >>> import networkx as nx
        >>> from dtrain import Network, losses, optim, penalties
        >>> loss = losses.Squared([([[1.0]], [1.0]), ([[1.0]], [3.0])], intercept=False)
        >>> solver = optim.ProximalNewton(loss, Network(nx.path_graph(2)), penalties.L1(0.5))
        >>> while not solver.is_at_rest:
        ...     solver.step()
        >>> solver.solution()[0].round(decimals=4).tolist()  # the mean label, shrunk by 0.5
        [[1.5], [1.5]]
    """

    reads_gradient = False
    needs_smoothness = False
    is_safeguarded = True
    can_lose_agents = True
    sums_over_tree = True
    _sends_only_sums = True
    _gains_from_centring = False
    default_inner_tol = "1e-4*step"
    saved = ("_method",)

    def __init__(
        self,
        loss: Loss,
        network: Network,
        penalty: Penalty | None = None,
        *,
        matrices: Matrices = "auto",
        start: Start | None = None,
        **options: Unpack[InnerOptions],
    ) -> None:
        if not isinstance(loss, Loss):
            raise InputError("ProximalNewton differentiates the loss itself: give it the loss, not its parameters")
        kinds = ("auto", "whole", "diagonal")
        if matrices not in kinds:
            raise unknown("kind of matrices", matrices, kinds)
        super().__init__([loss.weight], network, None, **options)
        self._inner.warns = False  # The next round shows whether an inexact solution was good enough.
        self._weight = loss.weight
        shared_penalty = Shared(penalty) if penalty else penalty
        self._method = NewtonMethod(loss, shared_penalty, matrices, self._inner)
        self._guard = None
        if start is None:
            self._guard = ParameterGuard(loss, penalty, network, self._method)
            start = Start(agreed_start(loss, network, penalty))
        self._method.begin(start.x, start.is_near_optimum)
        self._count_from(start.counters)
        self._write_weights()

    @property
    def is_at_rest(self) -> bool:
        """Whether it has come as close to the optimum as rounding lets it. Further rounds change nothing."""
        return self._method.is_at_rest

    def solution(self) -> list[Tensor]:
        return [self._method.x.to(self._weight).expand_as(self._weight).clone()]

    def certificate(self) -> NoReturn:
        raise InputError("only the root of ProximalNewton's tree has a subgradient: use solution() and is_at_rest")

    def handover(self) -> Start:
        return Start(self._method.x.clone(), self._counters())

    def snapshot(self) -> dict[str, Tensor]:
        return super().snapshot() | (self._guard.signature() if self._guard else {})

    def restore(self, state: Mapping[str, Tensor]) -> None:
        state = {name: tensor.cpu() for name, tensor in state.items()}
        if self._guard:
            self._guard.check_signature(state)
        # The working set decides which parts there are, so it is restored first and the parts afterwards.
        super().restore(state)
        self._method.rebuild()
        super().restore(state)
        self._write_weights()

    @classmethod
    def matrix_bytes(cls, network: Network, entries: int, arguments: Mapping[str, Any]) -> int:
        is_forced = arguments.get("matrices") == "whole" and entries > MAX_FACTORED_SIZE
        return _HESSIAN_COPIES * 8 * entries**2 if is_forced else 0

    @classmethod
    def from_start(cls, start: Start, loss: Loss, network: Network, penalty: Penalty | None, **options: Any) -> Self:
        return cls.tuned(loss, network, penalty, start=start, **options)

    def _advance(self) -> None:
        _take_round([self])

    def _parties(self) -> list[Party]:
        parties: list[Party] = [self._method, *self._method.monitors]
        if self._guard:
            parties.append(self._guard)
        return parties

    def _write_weights(self) -> None:
        with torch.no_grad():
            self._weight.copy_(self._method.trial)

    def _agreed_layout(self, kept: Collection[int] = (), earlier: Sequence[Part] = ()) -> Layout:
        # This skips the collective of `Solver`, because `agreed_start` already compares the ranks' shapes.
        blocks = len(self.param_groups[0]["params"][0])
        return Layout(self.param_groups, 1 if blocks == 1 else len(self.network.agents))

    def _first_solution(self) -> tuple[Tensor, Tensor]:
        # Both tensors are empty and unused. The shape of the second lets `restore` refuse the state of another model.
        return torch.zeros(1, 0, dtype=torch.float64), torch.zeros(0, self._layout.width)


def method_of(solver: ProximalNewton) -> NewtonMethod:
    """The solver's internal state, for dtrain's fits. This is a function so that it is no part of the public class."""
    return solver._method


def advance_side_by_side(solvers: Sequence[ProximalNewton]) -> None:
    """Run one round of several solvers on one network. Their sums share the same messages."""
    for solver in solvers:
        solver._count_round()
    with torch.no_grad():
        _take_round(solvers)


def _take_round(solvers: Sequence[ProximalNewton]) -> None:
    for solver in solvers:
        if solver._method.evaluates:
            solver._count_gradients(None)
    solvers[0].network.sum_at_root([party for solver in solvers for party in solver._parties()])
    for solver in solvers:
        if solver._method.evaluates:
            solver._write_weights()
