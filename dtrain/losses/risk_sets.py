"""The partial likelihood of survival times as a function of the rows' scores, in time linear in the rows.

The events of one stratum at one time are a *tie*, even if there is only one. Ties are ordered by stratum and from the
latest time to the earliest, so each one's risk set is that of the tie before it and some more rows.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dtbtrs

from dtrain.data.rows import Features
from dtrain.limits import check_memory

_TERM_BYTES = 64  # for each event, in the arrays of Efron's rule


class RiskSets:
    """Who is at risk at each event. In the `counted` strata, a weight stands for so many tied rows.

    In the others, the weights are shared out evenly among the rows of a tie, as R does.
    """

    def __init__(
        self, times: np.ndarray, events: np.ndarray, strata: np.ndarray, weights: np.ndarray, counted: np.ndarray
    ) -> None:
        self.size = len(times)
        # Among equal times the censored rows come first, since they are at risk at that time's events.
        order = np.lexsort((events, -times, strata))
        order = order[weights[order] > 0]
        is_new_stratum = np.diff(strata[order], prepend=np.nan) != 0
        is_new_time = is_new_stratum | (np.diff(times[order], prepend=np.nan) != 0)
        is_last_of_time = np.append(is_new_time[1:], True)[: len(order)]
        ends = np.flatnonzero(is_last_of_time & (events[order] > 0))
        ties = np.searchsorted(ends, np.arange(len(order)))
        self.strata: np.ndarray = strata[order[ends]]
        """Of each tie."""
        is_at_risk = np.append(self.strata, np.nan)[ties] == strata[order]  # not if censored before every event
        self.rows: np.ndarray = order[is_at_risk]
        """Those that are ever at risk, in the order of `ties`."""
        self.ties: np.ndarray = ties[is_at_risk]
        """For each of `rows`, the first tie at which it is at risk. That of an event is its own."""
        self.count = len(ends)
        self.weights: np.ndarray = weights[self.rows]
        self.events: np.ndarray = events[self.rows]
        self.tie_weights = self.by_tie(self.weights * self.events)
        self._starts = np.searchsorted(self.ties, np.arange(self.count))
        self.continues: np.ndarray = np.diff(self.strata, prepend=np.nan) == 0
        """Whether a tie is in the stratum of the one before it."""

        terms = np.where(np.isin(self.strata, counted), self.tie_weights, self.by_tie(self.events))
        fix = "if they are sampling weights, use --robust; else divide them by a common factor"
        check_memory(_TERM_BYTES * terms.sum(), f"weights that count as {terms.sum():,.0f} events", fix)
        terms = terms.astype(int)
        # Efron's rule: a tie of d events has d terms, and the k-th lacks the share k / d of these events' risk.
        self.term_ties = np.repeat(np.arange(self.count), terms)
        self.term_shares = (np.arange(terms.sum()) - (terms.cumsum() - terms)[self.term_ties]) / terms[self.term_ties]
        self.term_weights = (self.tie_weights / terms)[self.term_ties]

    def by_tie(self, values: np.ndarray) -> np.ndarray:
        """The sums of a value for each of `rows`."""
        return np.bincount(self.ties, values, self.count).astype(float, copy=False)

    def over_terms(self, values: np.ndarray) -> np.ndarray:
        """For each tie, the weighted sum of a value for each term."""
        return np.bincount(self.term_ties, self.term_weights * values, self.count).astype(float, copy=False)

    def largest(self, values: np.ndarray) -> np.ndarray:
        """For each tie, the largest of a value for each of `rows` in its risk set, to rounding."""
        if not self.count:
            return np.zeros(0)
        own = np.maximum.reduceat(values, self._starts)
        lift = np.cumsum(~self.continues) * (np.ptp(own) + 1)  # so that no stratum sees those before it
        return np.asarray(np.maximum.accumulate(own + lift) - lift)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From a value, or a row of values, for each of `rows` to one for every row, with 0 for the others."""
        spread = np.zeros((self.size, *values.shape[1:]))
        spread[self.rows] = values
        return spread


class _Means(NamedTuple):
    """For each tie, a row of sums under each row's share of the tie's whole risk."""

    at_risk: np.ndarray
    of_events: np.ndarray


class PartialLikelihood:
    """At some scores. Each risk set is measured against its largest score, so no exponential overflows."""

    def __init__(self, sets: RiskSets, scores: np.ndarray) -> None:
        self._sets = sets
        self._scores = scores[sets.rows]
        shifts = sets.largest(self._scores)
        risks = np.exp(self._scores - shifts[sets.ties])
        steps = np.where(sets.continues, -np.diff(shifts, prepend=0), -np.inf)
        totals = _accumulated(np.exp(steps), sets.by_tie(sets.weights * risks))
        self._log_totals = shifts + np.log(totals)
        self._risks = risks / totals[sets.ties]
        """Each row's share of the risk at its first tie, for a weight of 1."""
        self._carried = np.exp(steps) * np.roll(totals, 1) / totals
        """The share of each tie's risk that the tie before it has too."""
        of_events = sets.by_tie(sets.weights * sets.events * self._risks)
        self._left = 1 - sets.term_shares * of_events[sets.term_ties]
        """The share of its tie's risk that each term keeps."""

    def values(self) -> np.ndarray:
        """For each row, its part of the negative log-likelihood for a weight of 1. Only events have one."""
        sets = self._sets
        means = self._log_totals + sets.over_terms(np.log(self._left)) / sets.tie_weights
        return sets.spread(sets.events * (means[sets.ties] - self._scores))

    def expected_events(self) -> np.ndarray:
        """For each row and a weight of 1. Less the row's event, it is the derivative in its score."""
        sets = self._sets
        return sets.spread(
            self._to_rows(sets.over_terms(1 / self._left), sets.over_terms(sets.term_shares / self._left))
        )

    def coupling_times(self, moves: np.ndarray) -> np.ndarray:
        """The Hessian in the scores is diagonal, with the expected events, less a matrix. This multiplies with that."""
        sets = self._sets
        shares = sets.weights * self._risks * moves[sets.rows]
        means = _Means(_accumulated(self._carried, sets.by_tie(shares)), sets.by_tie(shares * sets.events))
        return sets.spread(sets.weights * self._to_rows(*self._coupled(means)))

    def coupling(self, features: Features, rows: range) -> np.ndarray:
        """That matrix between the columns of `features`, which are some `rows` that make up whole strata."""
        ties, means = self._means(features, rows)
        coupled = self._coupled(means, ties)
        return np.asarray(means.at_risk.T @ coupled.at_risk - means.of_events.T @ coupled.of_events)

    def score_residuals(self, features: np.ndarray) -> np.ndarray:
        """For each row and a weight of 1, its part of the gradient, with what it changes in the others' risk sets."""
        sets = self._sets
        _, means = self._means(features, range(sets.size))
        plain = sets.over_terms(1 / self._left)[:, None]
        shared = sets.over_terms(sets.term_shares / self._left)[:, None]
        tie_means = (plain * means.at_risk - shared * means.of_events) / sets.tie_weights[:, None]
        own = features[sets.rows]
        observed = sets.events[:, None] * (own - tie_means[sets.ties])
        expected = self.expected_events()[sets.rows, None] * own - self._to_rows(*self._coupled(means))
        return sets.spread(expected - observed)

    def _means(self, features: Features, rows: range) -> tuple[np.ndarray, _Means]:
        """The ties of some rows, and the columns' means at these."""
        sets = self._sets
        own = np.flatnonzero((sets.rows >= rows.start) & (sets.rows < rows.stop))
        ties, tie_of_row = np.unique(sets.ties[own], return_inverse=True)

        def summed(shares: np.ndarray) -> np.ndarray:
            adder = sparse.csr_array((shares, (tie_of_row, sets.rows[own] - rows.start)), (len(ties), len(rows)))
            sums = adder @ features
            return np.asarray(sums.toarray() if sparse.issparse(sums) else sums, dtype=float)

        shares = sets.weights[own] * self._risks[own]
        return ties, _Means(_accumulated(self._carried[ties], summed(shares)), summed(shares * sets.events[own]))

    def _coupled(self, means: _Means, ties: np.ndarray | slice = slice(None)) -> _Means:
        """For each tie, the sum of its terms' means over their risk; and the same times the terms' shares."""
        sets = self._sets
        shape = (-1, *[1] * (means.at_risk.ndim - 1))
        plain, shared, squared = (
            sets.over_terms(sets.term_shares**power / self._left**2)[ties].reshape(shape) for power in range(3)
        )
        return _Means(
            plain * means.at_risk - shared * means.of_events, shared * means.at_risk - squared * means.of_events
        )

    def _to_rows(self, at_risk: np.ndarray, of_events: np.ndarray) -> np.ndarray:
        """Each row's shares of the ties at which it is at risk, less that of `of_events` at its own event."""
        sets = self._sets
        shape = (-1, *[1] * (at_risk.ndim - 1))
        later = _accumulated(self._carried, at_risk, backwards=True)
        return np.asarray(
            self._risks.reshape(shape) * (later[sets.ties] - sets.events.reshape(shape) * of_events[sets.ties])
        )


def _accumulated(carried: np.ndarray, values: np.ndarray, backwards: bool = False) -> np.ndarray:
    """`sums[i] = carried[i] sums[i - 1] + values[i]`, or its transpose. That is a triangular system of two bands."""
    if not values.size:
        return values
    bands = np.array([np.ones(len(carried)), -np.roll(carried, -1)])
    sums, _ = dtbtrs(bands, values.reshape(len(values), -1), uplo="L", trans="T" if backwards else "N", diag="U")
    return np.asarray(sums.reshape(values.shape))
