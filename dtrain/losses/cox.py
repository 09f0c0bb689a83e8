"""The Cox loss for survival times."""

from collections.abc import Callable
from typing import Any, Self, Unpack

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dtrain.algebra.blocks import align, to_scipy
from dtrain.data.rows import DENSE, Features, stacked_features
from dtrain.errors import InputError
from dtrain.losses.arguments import OptionsWithoutIntercept, with_loss_arguments
from dtrain.losses.linear import LinearLoss
from dtrain.losses.risk_sets import PartialLikelihood, RiskSets, with_near_ties_merged
from dtrain.losses.shards import Shards


@with_loss_arguments
class Cox(LinearLoss):
    """The negative log partial likelihood of Cox's proportional hazards model, with Efron's rule for ties.

    A shard's labels have two columns: the time, and 1 for an event or 0 for censoring. Each shard is a stratum with a
    baseline hazard of its own, and a third column of labels may divide it into several. Times that differ only by
    rounding are tied.

    Args:
        counts_rows: whether a weight of k stands for k rows with tied times, in each stratum whose weights are all
            whole numbers. Otherwise weights are sampling weights.
        intercept: must be false, since the baseline hazards take its place.
    """

    # This is roughly a row's expected number of events. It is not a true bound, so `smoothness` derives its own.
    bound = 1.0
    is_of_times = True
    is_likelihood = True
    ratio = "hazard_ratio"
    unbounded = "some rows have their events before all others, or none at all"

    def __init__(
        self,
        shards: Shards,
        *,
        counts_rows: bool = True,
        intercept: bool = False,
        **options: Unpack[OptionsWithoutIntercept],
    ) -> None:
        if intercept:
            raise InputError("the baseline hazard takes the place of an intercept: leave that out")
        labels = [_checked_labels(shard[1]) for shard in shards]
        strata = [np.unique(own[:, 2:].sum(1), return_inverse=True)[1] for own in labels]
        centred = [
            (_centred(features, stratum), own[:, 1], *others)
            for (features, _, *others), own, stratum in zip(shards, labels, strata, strict=True)
        ]
        options["shifts"] = None  # The centring would undo them.
        super().__init__(centred, intercept=False, **options)
        # The strata are numbered consecutively across the shards.
        first_strata = np.cumsum([0, *(own.max(initial=0) + 1 for own in strata[:-1])])
        self._strata = np.concatenate([first + own for first, own in zip(first_strata, strata, strict=True)])
        self._times = with_near_ties_merged(np.concatenate([own[:, 0] for own in labels]), self._strata)
        # `_counted` lists the strata whose weights are frequencies.
        fractional_strata = self._strata[self._row_weights().numpy() % 1 != 0]
        self._counted = np.setdiff1d(self._strata, fractional_strata) if counts_rows else np.zeros(0, int)
        self._sets = self._risk_sets(self.weights)

    def reweighted(self, weights: Tensor | None, share: float) -> Self:
        copy = super().reweighted(weights, share)
        copy._sets = self._risk_sets(weights)
        return copy

    def pointwise(self, z: Tensor, y: Tensor) -> Tensor:
        """Return each event's term, which depends on the scores of its whole risk set."""
        return _tensor_like(self._likelihood(z).values(), z)

    def held_out_total(self, x: Tensor, held_out: Tensor) -> Tensor:
        """Return what the held-out rows add to the loss of the others. A fold's own risk sets would be too small."""
        all_weights = held_out.cpu() + self._row_weights()
        scores = self.scores(x).double().cpu().numpy()
        of_all = PartialLikelihood(self._risk_sets(all_weights), scores).values()
        of_others = PartialLikelihood(self._sets, scores).values()
        return all_weights @ torch.from_numpy(of_all) - self._row_weights() @ torch.from_numpy(of_others)

    def scales(self, mean: float, deviation: float) -> tuple[float, float]:
        return mean**0.5, mean

    def smoothness(self, scaling: Tensor | None = None) -> Tensor:
        """Return a Lipschitz constant of each agent's gradient.

        Each event adds a covariance of its risk set's rows to the Hessian, which is at most their largest squared norm.
        """
        sets = self._sets
        factors = np.ones(self.data.width) if scaling is None else scaling.double().cpu().numpy()
        squared_norms = np.concatenate([(block * block) @ factors for block in self._blocks()])
        largest_at_risk = sets.largest(squared_norms[sets.rows])[sets.ties]
        by_row = sets.spread(sets.weights * sets.events * largest_at_risk)
        ridge = self.l2 if scaling is None else (self._ridge * scaling).max()
        return self._share * self._by_agent(_tensor_like(by_row, self.weight)) + ridge

    def row_curvature(self, x: Tensor) -> Tensor:
        return _tensor_like(self._likelihood(self.scores(x.detach())).expected_events(), x)

    def hessians(self, x: Tensor, caution: float = 0.0) -> Tensor:
        x = x.detach()
        likelihood = self._likelihood(self.scores(x))
        weights = self._diagonal_weights(likelihood, caution)
        hessians = self.data.grams(weights, torch.float64)
        starts = self.data.starts.tolist()
        for hessian, block, start in zip(hessians, self._blocks(), starts, strict=False):
            coupling = likelihood.coupling(block, range(start, start + block.shape[0]))
            hessian.sub_(_tensor_like(coupling + coupling.T, hessian), alpha=self._share * (1 - caution) / 2)
        return hessians.add_(self._ridge.diag())

    def hessian_products(self, x: Tensor, caution: float = 0.0) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Return an upper bound on the Hessian's diagonal, and a function that multiplies by the Hessian.

        The exact diagonal would cost a pass over the risk sets for each column.
        """
        x = x.detach()
        likelihood = self._likelihood(self.scores(x))
        weights = self._diagonal_weights(likelihood, caution)
        data = self.data
        ridge = align(self._ridge[None], x)
        coupling_factor = self._share * (1 - caution)

        def product(v: Tensor) -> Tensor:
            moves = data.rows(v)
            coupled = _tensor_like(likelihood.coupling_times(moves.double().cpu().numpy()), moves)
            return data.columns(weights * moves - coupling_factor * coupled).addcmul_(ridge, v)

        return data.squared_columns(weights) + ridge, product

    def design_gram(self) -> tuple[Tensor, Tensor]:
        """Return the Gram matrix of the differences within risk sets, and the squared norms of the columns.

        In the norms, each row is weighted by its expected number of events at a score of 0.
        """
        at_risk = PartialLikelihood(self._sets, np.zeros(len(self.targets)))
        row_factors = self._weighted(_tensor_like(at_risk.expected_events(), self.weight))
        gram = self.data.grams(row_factors, torch.float64).sum(0)
        coupling = at_risk.coupling(stacked_features(self._blocks()), range(len(self.targets)))
        return gram - _tensor_like(coupling, gram), gram.diagonal().clone()

    def row_gradients(self, x: Tensor) -> Features:
        features = stacked_features(self._blocks())
        dense = features if isinstance(features, np.ndarray) else features.toarray()
        residuals = self._likelihood(self.scores(x)).score_residuals(dense)
        return np.asarray(self._row_weights().numpy()[:, None] * residuals)

    def _separation_terms(self, moves: Tensor) -> tuple[Tensor, Tensor]:
        """An event's term keeps decreasing only if no score in its risk set rises by more than its own."""
        sets = self._sets
        own = moves.double().cpu().numpy()[sets.rows]
        highest = sets.largest(own)[sets.ties]
        lowest = -sets.largest(-own)[sets.ties]
        harmful = sets.spread(sets.events * (highest - own))
        ranges = sets.spread(sets.events * (highest - lowest))
        return _tensor_like(harmful, moves), _tensor_like(ranges, moves)

    def _safe_curvature(self, x: Tensor) -> Tensor:
        # As in the Poisson loss, a row's expected number of events moves towards the observed one.
        return self.row_curvature(x).maximum(self.targets)

    def _values_and_derivatives(self, z: Tensor) -> tuple[Tensor, Tensor]:
        likelihood = self._likelihood(z)
        return _tensor_like(likelihood.values(), z), _tensor_like(likelihood.expected_events(), z) - self.targets

    def _derivatives(self, z: Tensor) -> Tensor:
        return _tensor_like(self._likelihood(z).expected_events(), z) - self.targets

    def _diagonal_weights(self, likelihood: PartialLikelihood, damping: float) -> Tensor:
        """Return the diagonal part of the Hessian in the scores, moved towards a safe curvature by `damping`."""
        expected = _tensor_like(likelihood.expected_events(), self.weight)
        return self._weighted(expected.lerp(expected.maximum(self.targets), damping)) * self._share

    def _likelihood(self, z: Tensor) -> PartialLikelihood:
        with np.errstate(all="ignore"):  # A diverging run has infinite scores.
            return PartialLikelihood(self._sets, z.detach().double().cpu().numpy())

    def _risk_sets(self, weights: Tensor | None) -> RiskSets:
        counts = np.ones(len(self._times)) if weights is None else weights.double().cpu().numpy()
        events = self.targets.double().cpu().numpy()
        return RiskSets(self._times, events, self._strata, counts, self._counted)

    def _row_weights(self) -> Tensor:
        """Return each row's weight, in float64 and on the host, where the risk sets are."""
        if self.weights is None:
            return torch.ones(len(self.targets), dtype=torch.float64)
        return self.weights.to("cpu", torch.float64)

    def _blocks(self) -> list[Features]:
        return self.data.chosen_columns(np.arange(self.data.width))


def _checked_labels(labels: Any) -> np.ndarray:
    labels = np.asarray(labels, dtype=np.float64)
    if labels.ndim != 2 or labels.shape[1] not in (2, 3):
        raise InputError(f"the Cox loss needs a time and an event for each row, not labels of shape {labels.shape}")
    if not (np.isfinite(labels).all() and np.isin(labels[:, 1], (0, 1)).all()):
        raise InputError("the Cox loss needs finite times, and then 1 for an event or 0 for censoring: correct them")
    return labels  # type: ignore[no-any-return]


def _centred(features: Any, strata: np.ndarray) -> Features:
    """Subtract each stratum's column means, which leaves the loss unchanged and improves the conditioning.

    A sparse matrix keeps its zeros in the columns that are mostly zero.
    """
    rows = len(strata)
    matrix = features if isinstance(features, np.ndarray) else to_scipy(features)
    if matrix.ndim != 2 or matrix.shape[0] != rows or not rows:
        return matrix  # `LinearLoss` reports the wrong shape.
    membership = sparse.csr_array((np.ones(rows), strata, np.arange(rows + 1)))
    averager = sparse.diags_array(1 / np.bincount(strata)) @ membership.T
    if not isinstance(matrix, np.ndarray) and matrix.nnz >= DENSE * rows * matrix.shape[1]:
        matrix = matrix.toarray()
    if isinstance(matrix, np.ndarray):
        _, first_rows = np.unique(strata, return_index=True)
        # Subtracting each stratum's first row beforehand makes a constant column exactly 0.
        matrix = matrix - matrix[first_rows][strata]
        return np.asarray(matrix - (averager @ matrix)[strata])
    is_filled = (averager @ (matrix != 0)) > 0.5
    return sparse.csr_array(matrix - membership @ (averager @ matrix).multiply(is_filled))


def _tensor_like(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(values).to(device=like.device, dtype=like.dtype)
