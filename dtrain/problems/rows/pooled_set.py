"""The pooled optimum of a wide problem, found on working sets."""

import numpy as np
import torch
from torch import Tensor

from dtrain.network.network import Network
from dtrain.problems.reference import Optimum, PooledProblem, column_scaling
from dtrain.problems.rows.working_set import WorkingSet, carried

_ROUGH = 1e-3  # the accuracy while the set still changes


def optimum_on_sets(working: WorkingSet, deviations: np.ndarray, network: Network) -> Optimum:
    """`working` has the penalty of all agents, and `deviations` are the columns'. A collective."""
    x = _minimiser(working, 1 / column_scaling(torch.from_numpy(deviations**2)), network)
    in_file_units = working.centring.to_file(working.spread(x), working.columns)
    whole = x.new_zeros(working.width, *working.loss.outputs())
    whole[working.columns] = working.loss.canonical(in_file_units)[0]
    old = working.entries
    working.hold(working.with_ties(x[0]))
    shifts = working.centring.columns[working.features.numpy()]
    return _pooled(working, network).optimum(carried(x, old, working.entries)[0], whole, shifts)


def _minimiser(working: WorkingSet, units: Tensor, network: Network) -> Tensor:
    """On a set that is renewed until it lacks nothing."""
    working.hold(torch.zeros(0, dtype=torch.long))
    x = working.loss.weight.detach()[:1]
    accuracy = _ROUGH
    while True:
        old = working.entries
        x = _pooled(working, network).solve(x, accuracy)[None]
        entries = working.proposal(x[0], x[0, : len(old)] != 0, units, counted=False)
        if not torch.isin(entries, old).all():
            working.hold(entries)
            x = carried(x, old, entries)
        elif accuracy:
            accuracy = 0
        else:
            return x


def _pooled(working: WorkingSet, network: Network) -> PooledProblem:
    return PooledProblem(working.loss, working.penalty, network.size, network.transport, is_repeated=True)
