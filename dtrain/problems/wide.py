"""Rows with more columns than curvature ADMM should iterate on: it works on a set of them, renewed as it goes."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dtrain.optim.base import Solver
from dtrain.optim.curvature_admm import CurvatureADMM, Handover
from dtrain.penalties.splitting import Splitting
from dtrain.problems.centring import Centring
from dtrain.problems.matrices import NARROW, has_room_on_links, is_worth_factoring
from dtrain.problems.reference import Optimum, PooledProblem, column_scaling
from dtrain.problems.rows import RowSplit
from dtrain.problems.screening import Threshold
from dtrain.problems.working_set import WorkingSet, carried, threshold_of

_FIRST_GAP, _GROWTH = 5, 4  # a set is renewed after 5 rounds, or after a quarter more
_SETTLED = 100  # before this round, levelled gradients made agents run off; later, unlevelled ones undo digits
_ROUGH = 1e-3  # the pooled optimum's accuracy while its set still changes


class WideSplit(RowSplit):
    _set: WorkingSet | None = None
    _renewal = 0
    """The round after which the set is next renewed."""

    @property
    def _threshold(self) -> Threshold | None:
        """None where a working set is of no use."""
        size = (self.dataset.schema.width + self.config.intercept) * self.outputs
        is_small = size <= NARROW and has_room_on_links(self.network, size)
        return None if is_small else threshold_of(self.config, self.dataset.schema.width, self.outputs)

    @property
    def _is_screened(self) -> bool:
        return self._threshold is not None and self.config.solver == "curvature-admm"

    def step(self) -> None:
        if self._set and self.solver.rounds >= self._renewal:
            self._renewal = self.solver.rounds + max(_FIRST_GAP, self.solver.rounds // _GROWTH)
            with torch.no_grad():
                self._renew(self._set)
        super().step()

    def retune(self, model: Mapping[str, np.ndarray], **weights: float) -> None:
        self._renewal = 0
        super().retune(model, **weights)

    def snapshot(self) -> dict[str, Tensor]:
        if not self._set:
            return super().snapshot()
        own = {"entries": self._set.entries, "watched": self._set.watched, "renewal": torch.tensor(self._renewal)}
        return super().snapshot() | {f"set.{name}": value for name, value in own.items()}

    def shape_for(self, state: Mapping[str, Tensor]) -> None:
        if self._set:
            every = torch.arange(self.dataset.schema.width * self.outputs)  # format 1 has no set
            self._hold(self._set, state.get("set.entries", every))
            self._set.watched, self._renewal = state.get("set.watched", every), int(state.get("set.renewal", 0))
            self.solver = self._curvature_admm(
                self._own_penalty, "hessian.anchor" in state if "set.entries" in state else self._is_diagonal()
            )

    def _build_module(self, centring: Centring) -> tuple[float, float]:
        self._set, self._columns = None, slice(None)
        if not self._is_screened:
            return super()._build_module(centring)
        self._set = self._build_set(centring, self.dtype)
        self.module = self._set.loss
        return self.module.scales(self._moments.means[-1], self._moments.deviations[-1])

    def _build_set(self, centring: Centring, dtype: torch.dtype) -> WorkingSet:
        assert self._threshold
        shards = [centring.rows(shard) for shard in self.dataset.shards]
        bare = [shard._replace(features=shard.features[:, :0]) for shard in shards]
        loss = self._build_loss(bare, Centring(np.zeros(0)), uncapped=True).to(dtype)
        return WorkingSet(loss, shards, self._threshold, self.network, self.config)

    def _hold(self, working: WorkingSet, entries: Tensor) -> None:
        working.hold(entries)
        self._columns, self._own_penalty = working.columns, working.penalty(self.network.agents)
        self._splitting = Splitting(self._own_penalty, self.module.weight[:, : len(working.entries)].double())

    def _adopt(self, weight: Tensor) -> None:
        if self._set and self._threshold:
            entries, intercepts = weight.flatten().tensor_split([self.dataset.schema.width * self.outputs])
            self._hold(self._set, self._threshold.whole_groups(entries.nonzero().flatten()))
            self._set.watched, weight = self._set.entries, torch.cat([entries[self._set.entries], intercepts])
        super()._adopt(weight)

    def _reset(self) -> None:
        if self._set:
            self._hold(self._set, torch.zeros(0, dtype=torch.long))
            self._set.watched, self._renewal = self._set.entries, 0
        super()._reset()

    def _build_solver(self) -> Solver:
        return self._curvature_admm(self._own_penalty, self._is_diagonal()) if self._set else super()._build_solver()

    def _is_diagonal(self, round: int = 0) -> bool:
        if not self._set or self.config.matrices != "auto":
            return super()._is_diagonal()
        densities = self._moments.densities[(self._set.entries // self.outputs).numpy()]
        return super()._is_diagonal() or not is_worth_factoring(self.module.weight.shape[1], densities.mean(), round)

    def _renew(self, working: WorkingSet) -> None:
        network, solver, old = self.network, self.solver, working.entries
        assert isinstance(solver, CurvatureADMM)
        x = solver.solution()[0].double()
        sums = self._sums(weights=x.sum(0), users=(x[:, : len(old)] != 0).any(0))
        network.count_sum(sum(each.nbytes for each in sums.values()))
        common = sums["weights"] / network.size
        entries = working.proposal(common, sums["users"] > 0, self._yardstick.curvatures, counted=True)
        if torch.equal(entries, old) and self._is_diagonal(solver.rounds) == solver.is_diagonal:
            return
        self._hold(working, entries)
        carry = partial(carried, old=old, new=working.entries)
        self.module.weight.copy_(carry(x))
        successor = self._curvature_admm(self._own_penalty, self._is_diagonal(solver.rounds), Handover(solver, carry))
        if solver.rounds >= _SETTLED:
            successor.level(carry(torch.ones_like(x))[0] == 0)
        self.solver = successor

    def _spread(self, x: Tensor) -> Tensor:
        return self._set.spread(x) if self._set else super()._spread(x)

    def _slope_sums(self, mean: Tensor, subgradient: Tensor) -> dict[str, Tensor | float]:
        sums = super()._slope_sums(mean, subgradient)
        if self._set:
            sums["watched"], sums["unseen"] = self._set.outside(mean, self._yardstick.curvatures)
        return sums

    def _stationarity(self, means: Mapping[str, Tensor]) -> float:
        if not self._set:
            return super()._stationarity(means)
        whole = self._set.least_subgradient(means["watched"])
        whole[self._columns] += means["gradient"]
        return self._yardstick.gradient(whole) + float(means["unseen"])

    def _find_optimum(self) -> Optimum:
        if not self._threshold:
            return super()._find_optimum()
        centring = self._dense_centring()
        working = self._build_set(centring, torch.float64)
        x = self._solve_on_sets(working)
        whole = x.new_zeros(self.dataset.schema.width + self.config.intercept, *working.loss.outputs())
        whole[working.columns] = working.loss.canonical(centring.to_file(working.spread(x), working.columns))[0]
        old = working.entries
        working.hold(working.with_ties(x[0]))
        return self._pooled_problem(working).optimum(carried(x, old, working.entries)[0], whole)

    def _solve_on_sets(self, working: WorkingSet) -> Tensor:
        """A pooled minimiser, on a set that is renewed until it lacks nothing."""
        units = 1 / column_scaling(torch.from_numpy(self._moments.deviations[:-1] ** 2))
        working.hold(torch.zeros(0, dtype=torch.long))
        x = working.loss.weight.detach()[:1]
        accuracy = _ROUGH
        while True:
            old = working.entries
            x = self._pooled_problem(working).solve(x, accuracy)[None]
            entries = working.proposal(x[0], x[0, : len(old)] != 0, units, counted=False)
            if not torch.isin(entries, old).all():
                working.hold(entries)
                x = carried(x, old, entries)
            elif accuracy:
                accuracy = 0
            else:
                return x

    def _pooled_problem(self, working: WorkingSet) -> PooledProblem:
        agents = self.network.size
        return PooledProblem(working.loss, working.penalty(range(agents)), agents, self.transport, is_repeated=True)
