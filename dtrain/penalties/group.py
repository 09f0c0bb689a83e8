"""The group LASSO."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dtrain.algebra.blocks import align
from dtrain.devices import beside
from dtrain.errors import InputError
from dtrain.penalties.base import ClosedForm, GroupNorms, Penalty, Stage, Sum, Term, Values, non_negative


class GroupLasso(Penalty):
    """The group LASSO `weight sum_g |x_g|_2`, which sets whole groups `g` of coefficients to 0.

    Args:
        weight: the strength: one number, or one for each local agent.
        groups: each group's features, numbered from 0. Groups may overlap, and then take an inner solver.
    """

    def __init__(self, weight: Values, groups: Sequence[Sequence[int]]) -> None:
        self._weight = non_negative("the group LASSO strength", weight)
        self._groups = [sorted(set(group)) for group in groups]
        if not self._groups or not all(self._groups):
            raise InputError("the group LASSO needs groups, each with at least one feature")

    def terms(self, features: int) -> list[Term]:
        members = np.concatenate(self._groups)
        if members.min() < 0 or members.max() >= features:
            out_of_range = members.min() if members.min() < 0 else members.max()
            raise InputError(f"a group names feature {out_of_range}, but they are numbered 0 to {features - 1}")
        count = len(self._groups)
        owners = torch.from_numpy(np.repeat(np.arange(count), [len(group) for group in self._groups]))
        if len(np.unique(members)) < len(members):
            # Copies of the shared features make the groups disjoint.
            copies = sparse.eye_array(features, format="csr")[members]
            return [Term(_DisjointGroups(self._weight, owners, count), [copies])]
        by_feature = torch.full((features,), count).index_put_((torch.from_numpy(members),), owners)
        return [Term(_DisjointGroups(self._weight, by_feature, count))]


class _DisjointGroups(ClosedForm):
    """A group LASSO without overlaps. `owners` gives each feature's group, or `count` if it is in none."""

    stage = Stage.NORM

    def __init__(self, weight: Tensor, owners: Tensor, count: int) -> None:
        self._weight = weight
        self._owners = owners
        self._count = count

    def value(self, x: Tensor) -> Tensor:
        total = self._norms(x)[:, :-1].sum(1)
        return align(self._weight, total) * total

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return v * align(self._shrink_factors(self._norms(v), step), v)

    def steps(self, wish: Tensor) -> Tensor:
        by_feature = wish.reshape(*wish.shape[:2], -1).amin(2)
        # All features of a group must share one step size.
        of_group = self._by_group(by_feature)[:, self._owners]
        return align(of_group.where(self._owners < self._count, by_feature), wish)

    def jacobian(self, v: Tensor, step: Tensor) -> Tensor:
        group_norms = self._norms(v)
        outputs = v[0, 0].numel()
        factors = self._shrink_factors(group_norms, step).repeat_interleave(outputs, 1)
        owners = self._owners.repeat_interleave(outputs)
        is_shrunk = (factors > 0) & (factors < 1)
        radial = (v.flatten(1) / group_norms[:, owners] * (1 - factors).sqrt()).where(is_shrunk, 0)
        is_same_group = owners == owners.unsqueeze(1)
        return factors.diag_embed() + radial.unsqueeze(1) * radial.unsqueeze(2) * is_same_group

    def group_norms(self) -> GroupNorms:
        unique_negatives = -1 - torch.arange(len(self._owners))
        return GroupNorms(self._weight, self._owners.where(self._owners < self._count, unique_negatives))

    def on_features(self, features: Tensor) -> Penalty:
        numbers, owners = self._owners[features].unique(return_inverse=True)
        count = int((numbers < self._count).sum())
        return _DisjointGroups(self._weight, owners, count) if count else Sum()

    def _shrink_factors(self, group_norms: Tensor, step: Tensor) -> Tensor:
        is_step_per_feature = step.ndim > 1 and step.shape[1] > 1
        steps = self._by_group(step.flatten(1)) if is_step_per_feature else step.reshape(-1, 1)
        threshold = steps * align(self._weight, group_norms)
        factors = torch.where(group_norms > threshold, 1 - threshold / group_norms, 0)
        factors[:, -1].fill_(1)  # The features that are in no group are not shrunk.
        return factors[:, self._owners]

    def _by_group(self, values: Tensor) -> Tensor:
        """Return the smallest value in each group."""
        least = values.new_full((len(values), self._count + 1), torch.inf)
        return least.scatter_reduce_(1, self._owners.expand_as(values), values, "amin")

    def _norms(self, x: Tensor) -> Tensor:
        """Return the norm of each group, followed by that of the features that are in no group."""
        squares = x.square().reshape(*x.shape[:2], -1).sum(2)
        return x.new_zeros(len(x), self._count + 1).index_add_(1, beside(self._owners, x), squares).sqrt()
