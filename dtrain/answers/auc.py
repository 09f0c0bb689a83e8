"""The area under the ROC curve. With more than two classes, it is the mean over each against the rest."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_ERROR = 1e-4
_BINS = 2**12  # in each pass
_PASSES = 5  # scores that these do not part are as good as tied
_REACH = 1e9  # log-odds beyond this are tied


class Ranking(NamedTuple):
    """The scores of the rows in a class, or outside it, in order; and the weight below each.

    All classes share one axis, on which class k has the stretch from k to k + 1.
    """

    places: np.ndarray
    below: np.ndarray

    def weight_below(self, edges: np.ndarray, side: str = "left") -> np.ndarray:
        return self.below[np.searchsorted(self.places, edges, side)]  # type: ignore[call-overload]


def rankings(
    log_odds: np.ndarray, labels: np.ndarray, weights: np.ndarray | None, totals: np.ndarray
) -> tuple[Ranking, Ranking]:
    """`totals` is each class's weight among all rows that are ranked together; each side's shares sum to 1."""
    classes = np.flatnonzero((totals > 0) & (totals < totals.sum()))[-log_odds.shape[1] :]
    odds = log_odds.T[classes % log_odds.shape[1]].clip(-_REACH, _REACH)
    places = odds / (2 + 2 * abs(odds)) + (np.arange(len(classes)) + 0.5)[:, None]
    is_in, sides = labels == classes[:, None], []
    for chosen, total in (is_in, totals[classes]), (~is_in, totals.sum() - totals[classes]):
        own, shares = np.compress(chosen.ravel(), places), np.repeat(1 / total, np.count_nonzero(chosen, axis=1))
        if weights is not None:
            shares = (shares * np.compress(chosen.ravel(), np.tile(weights, len(classes))))[np.argsort(own)]
        sides.append(Ranking(np.sort(own), np.r_[0, shares.cumsum()]))
    return sides[0], sides[1]


def exact_auc(inside: Ranking, outside: Ranking) -> float:
    """Where one site has all the rows."""
    beaten = (outside.weight_below(inside.places) + outside.weight_below(inside.places, "right")) / 2
    return _mean_area((np.diff(inside.below) * beaten).sum(), round(inside.below[-1]))


def binned_auc(sites: list[tuple[Ranking, Ranking]], classes: int, summed: Callable[[np.ndarray], np.ndarray]) -> float:
    """Only `summed` counts leave a site. Bins that hold both sides are cut finer until they leave little in doubt."""
    edges = np.linspace(0, classes, _BINS + 1)
    below = _counts(sites, edges, summed)
    for _ in range(_PASSES):
        doubts = np.diff(below).prod(0) / 2
        if doubts.sum() <= _ERROR * round(below[0, -1]):
            break
        mixed = np.flatnonzero(doubts > 0)
        cuts = np.linspace(edges[mixed], edges[mixed + 1], max(_BINS // len(mixed), 4) + 1)[1:-1].ravel()
        order = np.argsort(edges := np.r_[edges, cuts])
        edges, below = edges[order], np.c_[below, _counts(sites, cuts, summed)][:, order]
    return _mean_area((np.diff(below[0]) * (below[1, 1:] + below[1, :-1])).sum() / 2, round(below[0, -1]))


def _counts(
    sites: list[tuple[Ranking, Ranking]], edges: np.ndarray, summed: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    own = np.zeros((2, len(edges)))
    for sides in sites:
        own += [side.weight_below(edges) for side in sides]
    return summed(own)


def _mean_area(total: float, classes: int) -> float:
    # Each class also beats all that the classes before it have on the axis.
    return float(total / classes - (classes - 1) / 2) if classes else np.nan
