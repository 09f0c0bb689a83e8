"""Harrell's concordance: of two rows whose order in time is known, how often the earlier event has the higher score."""

import numpy as np

from dtrain.data.rows import Rows


def concordance_sums(rows: Rows, scores: np.ndarray) -> np.ndarray:
    """The weight of the comparable pairs within sites, and of the concordant ones. Equal scores count as half."""
    assert rows.times is not None
    sites = np.zeros(len(scores), int) if rows.sites is None else rows.sites
    # A row that is censored at the time of an event has outlived it.
    order = 2 * _ranks(rows.times) + (rows.labels == 0)
    weights = rows.counts()
    of_events = weights * rows.labels
    comparable = of_events @ _weight_after(sites, order, weights)
    ranks = _ranks(scores)
    balance = 0.0
    # Two ranks that differ do so first in one bit, above which they are equal.
    for bit in range(int(ranks.max()).bit_length()):
        groups = _ranks(sites * len(scores) + (ranks >> (bit + 1)))
        is_higher = (ranks >> bit) % 2 == 1
        balance += (of_events * is_higher) @ _weight_after(groups, order, weights * ~is_higher)
        balance -= (of_events * ~is_higher) @ _weight_after(groups, order, weights * is_higher)
    return np.array([comparable, (comparable + balance) / 2])


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.unique(values, return_inverse=True)[1]


def _weight_after(groups: np.ndarray, order: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row, the weight of those in its group that come later in the order."""
    span = int(order.max()) + 1
    keys, inverse = np.unique(groups * span + order, return_inverse=True)
    up_to = np.cumsum(np.bincount(inverse, weights))
    last_of_group = np.searchsorted(keys, (keys // span + 1) * span) - 1
    return np.asarray((up_to[last_of_group] - up_to)[inverse])
