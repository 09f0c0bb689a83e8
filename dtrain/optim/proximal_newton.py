"""Proximal Newton on sums over a spanning tree: the iterates of a pooled solver, without pooling the rows."""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, Self

import torch
from torch import Tensor

from dtrain.errors import InputError, unknown
from dtrain.inner.proximal import prox
from dtrain.inner.schedules import Tolerance
from dtrain.losses.base import Loss
from dtrain.network.network import Network
from dtrain.network.tree import Message, Party
from dtrain.optim.base import Solver
from dtrain.optim.curvature.budget import LARGEST
from dtrain.optim.interface.layout import Layout, Part
from dtrain.optim.start import Start
from dtrain.optim.summed.entries import Entries, working_threshold
from dtrain.optim.summed.local_sums import LocalSums, means_of
from dtrain.optim.summed.root import Certificate, Root
from dtrain.penalties.base import Penalty
from dtrain.penalties.splitting import Shared, fingerprints

_WHOLE = 1200  # entries. Beyond, a Hessian costs more to form and to factor than the products of a typical step
_COPIES = 7  # of a Hessian, at the root
_YES = torch.ones((), dtype=torch.long)


class ProximalNewton(Solver):
    """All agents hold one `x`. In a round, sums go up a spanning tree, and its root sends the next `x` down:

        (f, g, H) = the sum over all agents of the loss, its gradient and its Hessian at x
        z = argmin_z  g'(z - x) + (z - x)'H(z - x) / 2 + penalty(z)
        x = x + t (z - x)                  t = 1, or less if the next round's objective has not fallen

    The iterates do not depend on the graph or the partition, but every link of the tree must work in every round.
    All agents need the same `penalty`. It differentiates the loss itself, so `step` takes no `backward`.

    A wide model with an l1 or group penalty is solved on a working set, whose Hessian takes a round of its own.
    With `matrices="diagonal"`, and by default beyond 1,200 entries, no `H` is formed: each product with it takes a
    round. If `lazy`, the last `H` serves again while the error falls fast.

    `start` is for going on from an earlier fit, whose model all ranks have.
    """

    reads_gradient = False
    needs_smoothness = False
    is_safeguarded = True
    can_lose_agents = True
    sums_over_tree = True
    default_inner_tol = "1e-4*step"
    saved = ("is_at_rest", "error_at_rest", "_local", "_root")

    def __init__(
        self,
        loss: Loss,
        network: Network,
        penalty: Penalty | None = None,
        *,
        matrices: Literal["auto", "whole", "diagonal"] = "auto",
        lazy: bool = True,
        inner: str = "fista",
        inner_tol: Tolerance = None,
        inner_cap: int = 1000,
        start: Start | None = None,
    ) -> None:
        if matrices not in (kinds := ("auto", "whole", "diagonal")):
            raise unknown("kind of matrices", matrices, kinds)
        super().__init__([loss.weight], network, None, inner=inner, inner_tol=inner_tol, inner_cap=inner_cap)
        self._inner.warns = False  # the next round shows whether a rough answer was good enough
        self._own_loss = loss
        self._loss = loss.merged()
        self._penalty = penalty and Shared(penalty)
        self._matrices = matrices
        self._is_lazy = lazy
        self._is_managed = start is not None
        self.riders: list[Party] = []
        """Others whose sums travel with this solver's."""
        self.latest: Certificate | None = None
        """At the root, that of the point which the last round has accepted, if it has."""
        self.is_at_rest = False
        """Whether it has come as close to the optimum as it can. Further rounds change nothing."""
        self.error_at_rest = torch.inf
        """How far from optimal it is then, relative to the size of the weights and of the objective."""
        self._begin(self._agreed_start(penalty) if start is None else start.x, bool(start and start.is_near_optimum))
        self._count_from((start or Start(self._solution)).counters)

    def contribution(self) -> Message:
        sums = self._local.contribution()
        if "gradient" in sums:
            self._count_gradients(None)
        if not self._is_managed:
            self._refuse_other_terms()
            sums["moved"] = torch.tensor(float(self._is_moved()), dtype=torch.float64)
        return sums

    def decide(self, sums: Message) -> Message:
        self.latest = None
        if sums.get("moved"):
            return {"moved": _YES}
        root = self._root
        means = means_of(sums)
        decision: Message = {}
        if (trial := self._local.trial) is not None:
            objective = root.objective(trial, means)
            if not root.search.accepts(objective):
                return self._evaluation(root.shortened(objective, means))
            self.latest = root.move_to(trial, means)
            decision["accepted"] = _YES
            if not torch.equal(root.entries.chosen, self._local.entries.chosen):
                decision["entries"] = root.entries.chosen
        root.subproblem.take_matrix(means)
        if root.descent.is_at_rest:
            return decision | {"at_rest": torch.tensor(root.descent.relative_error, dtype=torch.float64)}
        if not means.keys() & {"matrix", "diagonal", "product"} and not self._keeps_matrix():
            return decision | self._curvature()
        if solution := root.subproblem.solve(means):
            trial = root.step_to(solution)
            self.latest = self.latest and self.latest._replace(outlook=root.outlook)
            return decision | self._evaluation(trial)
        return decision | {"direction": root.subproblem.direction}

    def follow(self, decision: Message) -> None:
        if "moved" in decision:
            self._begin(self._mean_weight(), is_near_optimum=False)
            return
        self._local.follow(decision)
        self.is_at_rest = "at_rest" in decision
        self.error_at_rest = float(decision.get("at_rest", torch.inf))
        if "trial" in decision:
            self._write_weights()

    @property
    def x(self) -> Tensor:
        """The last point that was accepted, as one agent's weights."""
        return self._local.entries.spread(self._local.x)[0]

    @property
    def evaluates(self) -> bool:
        """Whether the next round sums the loss and its gradient at a new point."""
        return self._local.trial is not None

    @property
    def trial(self) -> Tensor:
        """That point, or else `x`."""
        trial = self._local.trial
        return self.x if trial is None else self._local.entries.spread(trial)[0]

    @property
    def points(self) -> int:
        """How many have been accepted."""
        return self._local.points

    def last_hessian(self) -> Tensor | None:
        """That of the pooled loss at `x`, if the last round has brought it: a collective."""
        has_it = self._local.has_exact_matrix
        matrix = self._root.subproblem.matrix
        return self.network.from_root({"matrix": matrix})["matrix"] if has_it else None

    def solution(self) -> list[Tensor]:
        weight = self._own_loss.weight
        return [self.x.to(weight.dtype).expand_as(weight).clone()]

    def restore(self, state: Mapping[str, Tensor]) -> None:
        super().restore(state)
        self._local.rebuild()
        self._root.rebuild()
        super().restore(state)  # into the parts that have been built for the restored working set
        self._write_weights()

    @classmethod
    def matrix_bytes(cls, network: Network, entries: int, arguments: Mapping[str, Any]) -> int:
        is_forced = arguments.get("matrices") == "whole" and entries > LARGEST
        return _COPIES * 8 * entries**2 if is_forced else 0

    @classmethod
    def from_start(cls, start: Start, loss: Loss, network: Network, penalty: Penalty | None, **options: Any) -> Self:
        return cls.tuned(loss, network, penalty, start=start, **options)

    def _advance(self) -> None:
        self.network.sum_at_root([self, *self.riders])

    def _evaluation(self, trial: Tensor) -> Message:
        """The order to evaluate a point. The Hessian rides along, unless the set may change or the last one will do."""
        is_due = not len(self._root.entries.chosen) and not self._keeps_matrix()
        return {"trial": trial} | (self._curvature() if is_due else {})

    def _curvature(self) -> Message:
        """The order to sum the Hessian, or its diagonal. Where products are slow, a whole matrix gets its turn."""
        size = self._root.entries.size
        is_whole = self._matrices == "whole" or (
            self._matrices == "auto" and size <= min(max(_WHOLE, self.rounds), LARGEST)
        )
        return {"matrix" if is_whole else "diagonal": torch.tensor(self._root.search.caution, dtype=torch.float64)}

    def _keeps_matrix(self) -> bool:
        is_good_enough = self._loss.is_quadratic or (self._is_lazy and self._root.descent.is_fast)
        return bool(is_good_enough and len(self._root.subproblem.matrix))

    def _begin(self, weight: Tensor, is_near_optimum: bool) -> None:
        """At one agent's weights, or the nearest that the penalty allows."""
        loss = self._loss
        penalty = self._penalty
        weight = weight.detach().to(torch.float64, copy=True).view(loss.weight.shape)
        coefficients = weight[:, : loss.penalised]
        chosen = torch.zeros(0, dtype=torch.long)
        threshold = working_threshold(loss, penalty)
        if penalty:
            coefficients.copy_(prox(penalty, coefficients, torch.finfo(torch.float64).tiny ** 0.5))
        if threshold:
            chosen = threshold.support(coefficients.flatten())
        entries = Entries(loss, penalty, chosen)
        x = weight.flatten()[entries.places]
        self._root = Root(loss, penalty, threshold, entries, x, self._inner, is_near_optimum)
        self._local = LocalSums(loss, len(self._own_loss.weight), penalty, chosen, x)
        self.follow(self._evaluation(x))

    def _write_weights(self) -> None:
        with torch.no_grad():
            self._own_loss.weight.copy_(self.trial)

    def _is_moved(self) -> bool:
        """Whether the parameter was set from outside."""
        weight = self._own_loss.weight
        return not bool((weight == self.trial.to(weight)).all())

    def _refuse_other_terms(self) -> None:
        weight = self._own_loss.weight
        if weight.grad is not None and not torch.allclose(weight.grad, self._own_loss.value_and_gradient(weight)[1]):
            raise InputError(
                "the parameter has a gradient that is not that of the loss, and ProximalNewton would not see the "
                "difference: call step without backward, or use CurvatureADMM"
            )

    def _mean_weight(self) -> Tensor:
        weight = self._own_loss.weight.detach().double()
        sums = self.network.sum({"weight": weight.sum(0), "blocks": weight.new_tensor(len(weight))})
        return sums["weight"] / sums["blocks"]

    def _agreed_start(self, penalty: Penalty | None) -> Tensor:
        """The agents' weights, or their mean if they differ, once it is clear that all have one problem."""
        weight = self._own_loss.weight.detach()
        own = {
            "shape": f"{tuple(weight.shape[1:])} of {weight.dtype}",
            "penalties": fingerprints(penalty, self._loss.penalised) if penalty else [""],
            "weights": sorted({hashlib.sha256(row.numpy().tobytes()).hexdigest() for row in weight}),
        }
        ranks = self.network.transport.gather(own)
        if len(shapes := {rank["shape"] for rank in ranks}) > 1:
            raise InputError(f"the ranks' parameters differ: {', '.join(sorted(shapes))}; give all the same model")
        if len({each for rank in ranks for each in rank["penalties"]}) > 1:
            raise InputError(
                "ProximalNewton needs one penalty for all agents: give them the same, or use CurvatureADMM"
            )
        return weight[0] if len({each for rank in ranks for each in rank["weights"]}) == 1 else self._mean_weight()

    def _agreed_layout(self, kept: Collection[int] = (), earlier: Sequence[Part] = ()) -> Layout:
        blocks = len(self.param_groups[0]["params"][0])
        return Layout(self.param_groups, 1 if blocks == 1 else len(self.network.agents))

    def _first_solution(self) -> tuple[Tensor, Tensor]:
        # Neither is used, and neither takes memory. The second's shape lets `restore` refuse another model's state.
        return torch.zeros(1, 0, dtype=torch.float64), torch.zeros(0, self._layout.width)


def advance_side_by_side(solvers: Sequence[ProximalNewton]) -> None:
    """One round of several solvers on one network, in the same messages."""
    for solver in solvers:
        solver.rounds += 1
    with torch.no_grad():
        solvers[0].network.sum_at_root([party for solver in solvers for party in (solver, *solver.riders)])
