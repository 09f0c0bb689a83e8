"""Which entries of a wide model a penalty keeps at 0, and the working set that follows from that."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dtrain.errors import InputError
from dtrain.network.network import Network
from dtrain.penalties.base import ClosedForm, Penalty

_FIRST_SIZE = 100  # a renewal adds this many entries, or as many as are not 0
_IDLE = 0.1  # a set is changed for the sake of dropping entries only if this share would go
_JUST_WITHIN = 1 - 1e-6  # this share of a subgradient at 0 is one too, in spite of rounding


class Growth(NamedTuple):
    """How a working set is renewed."""

    enters: float
    stays: float
    """The shares of the threshold at which an entry that is 0 is taken in, and kept."""
    most: int
    """So many may join at a time."""


@dataclass(frozen=True)
class Threshold:
    """The slopes that a penalty balances at 0. An entry is numbered `feature * outputs + class`."""

    low: float
    high: float
    """With `low`, the range of the entrywise terms' subgradients."""
    group_strength: float
    groups: Tensor | None
    """Each feature's group; a feature without one has a negative number of its own."""
    outputs: int

    def beyond_entrywise(self, gradient: Tensor, share: float) -> Tensor:
        """In place, by how much the slopes exceed a share of what the entrywise terms can balance."""
        if self.low == -self.high:  # the usual case needs no second tensor, which for many classes is large
            return gradient.abs_().sub_(share * self.high).clamp_(min=0)
        return gradient.sub_(gradient.clamp(-share * self.high, -share * self.low)).abs_()

    def beyond_groups(self, excess: Tensor, entries: Tensor, share: float, agents: Tensor | int = 0) -> Tensor:
        """What is left of that after a share of the group LASSO, for each of the `agents` apart."""
        if self.groups is None:
            return excess
        groups = self.groups[entries // self.outputs]
        keys, places = (groups + 2 * len(self.groups) * agents).unique(return_inverse=True)
        lengths = excess.new_zeros(len(keys)).index_add_(0, places, excess.square()).sqrt()[places]
        return excess * (1 - share * self.group_strength * (groups >= 0) / lengths).nan_to_num(0).clamp(min=0)

    def excess(self, gradient: Tensor, entries: Tensor, share: float = 1.0) -> Tensor:
        """The size of the least subgradient at 0, for the entries of whole groups."""
        return self.beyond_groups(self.beyond_entrywise(gradient.clone(), share), entries, share)

    def whole_groups(self, entries: Tensor) -> Tensor:
        """Some distinct entries, with all that share a group with them, in order."""
        if self.groups is None:
            return entries.sort().values
        features = torch.isin(self.groups, self.groups[entries // self.outputs]).nonzero()
        return (features * self.outputs + torch.arange(self.outputs)).flatten()

    def beyond(self, gradient: Tensor, share: float = 1.0) -> Tensor:
        """Whole groups, among which are all entries where the gradient of the whole model exceeds this share."""
        is_beyond = (gradient < -share * self.high) | (gradient > -share * self.low)
        return self.whole_groups(is_beyond.nonzero().flatten())

    def support(self, coefficients: Tensor) -> Tensor:
        """The least set for flat coefficients. It is never empty, since a solver needs something to iterate on."""
        entries = coefficients.nonzero().flatten()
        return self.whole_groups(entries if len(entries) else entries.new_zeros(1))

    def next_set(
        self, entries: Tensor, is_used: Tensor, watched: Tensor, gradient: Tensor, units: Tensor, growth: Growth
    ) -> Tensor:
        """The used `entries` and the worst violators, or `entries` if that gains nothing.

        `gradient` is on `watched`, which holds `entries` and all violators. `units` holds each feature's curvature.
        """
        inside = torch.searchsorted(watched, entries)
        scores = self.excess(gradient, watched, growth.enters) / units[watched // self.outputs].sqrt()
        scores[inside] = 0
        room = min(max(_FIRST_SIZE, int(is_used.sum())), growth.most)
        best = scores.float().argsort(descending=True, stable=True)[:room]
        new = watched[best[scores[best] > 0]]
        kept = entries[is_used | (self.excess(gradient, watched, growth.stays)[inside] > 0)]
        renewed = self.whole_groups(torch.cat([kept, new]))
        is_needed = (self.excess(gradient, watched)[best] * (scores[best] > 0)).any()
        return renewed if is_needed or len(renewed) < (1 - _IDLE) * len(entries) else entries


def threshold_of(penalty: Penalty, features: int, outputs: int, network: Network | None = None) -> Threshold | None:
    """None unless it keeps entries at 0 one by one, or by groups.

    With a `network`, it is that of the agents' mean penalty, and a collective if each has values of its own.
    """
    agents = len(network.agents) if network else 1

    def mean(values: Tensor) -> float:
        return float(network.mean(values.expand(agents)) if network and values.ndim else values)

    low = high = group_strength = 0.0
    groups = None
    for function, matrices in penalty.terms(features):
        if matrices:
            return None
        if ends := _subgradients_at_zero(function, agents):
            low += mean(ends[0])
            high += mean(ends[1])
        elif groups is None and (group_norms := function.group_norms()):
            group_strength, groups = mean(group_norms.strength), group_norms.groups
        else:
            return None
    return Threshold(low, high, group_strength, groups, outputs) if low < 0 < high or group_strength else None


def _subgradients_at_zero(function: ClosedForm, agents: int) -> list[Tensor] | None:
    """Those that it declares, if its prox agrees. Too wide a range would keep coefficients at 0 unnoticed."""
    name = type(function).__name__
    try:
        if not function.separable or (declared := function.subgradients_at_zero()) is None:
            return None
        least, greatest = (torch.as_tensor(end, dtype=torch.float64) for end in declared)
        ends = torch.stack([least.expand(agents), greatest.expand(agents)], 1)
        within = function.prox(_JUST_WITHIN * ends.nan_to_num(), torch.ones_like(ends))
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{name}'s subgradients_at_zero fail ({error}): they are a method that returns two numbers, or two with "
            "one per agent, for a penalty that treats all coefficients alike; else leave them out"
        ) from error
    if within.any():
        raise InputError(f"{name}'s prox is not 0 within its subgradients_at_zero: correct them, or leave them out")
    return [least, greatest]


def carried(values: Tensor, old: Tensor, new: Tensor) -> Tensor:
    """Rows of values by entry, and then by intercept, moved from one set to another. New entries get 0."""
    moved = values.new_zeros(len(values), values.shape[1] + len(new) - len(old))
    moved[:, len(new) :] = values[:, len(old) :]
    moved[:, torch.isin(new, old).nonzero().flatten()] = values[:, torch.isin(old, new).nonzero().flatten()]
    return moved
