"""The minimiser of `g'(z - x) + (z - x)'Q(z - x) / 2 + sum_j strengths_j |z_j|`, by an active-set method.

While no entry changes its sign, that is a quadratic, and one Newton step minimises it. An entry that would cross 0
stops there, and one at 0 is set free when the gradient exceeds its strength. It is written in NumPy, whose calls cost
a fraction of torch's.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dtrain.inner.quadratic import RIDGES

_HALVINGS = 8  # of a step that crosses several zeros, before it goes only to the first


class LassoSolution(NamedTuple):
    z: np.ndarray
    subgradient: np.ndarray
    iterations: int


def solve_lasso(
    Q: np.ndarray, g: np.ndarray, x: np.ndarray, strengths: np.ndarray, tolerance: float, cap: int
) -> LassoSolution:
    """`Q` is positive definite. `tolerance` is on the least subgradient, in columns that have a curvature of 1."""
    roots = np.sqrt(Q.diagonal())
    z = x
    gradient = g
    iterations = 0
    while iterations < cap:
        imbalance = gradient + _least_subgradient(z, gradient, strengths)
        if not np.linalg.norm(imbalance / roots) > tolerance:
            break
        iterations += 1
        signs = np.where(z != 0, np.sign(z), -np.sign(imbalance)) * (strengths > 0)
        step = _newton_step(Q, z, imbalance, signs, (signs != 0) | (strengths == 0))
        new, is_whole = _descend(Q, z, gradient, strengths, signs, step)
        gradient = gradient + Q @ (new - z)
        has_same_signs = np.array_equal(np.sign(new), np.sign(z))
        z = new
        if is_whole and has_same_signs and not (abs(gradient) > strengths)[z == 0].any():
            break  # what is left is rounding
    return LassoSolution(z, _least_subgradient(z, gradient, strengths), iterations)


def _least_subgradient(z: np.ndarray, gradient: np.ndarray, strengths: np.ndarray) -> np.ndarray:
    """The penalty's subgradient at `z` that comes nearest to balancing the gradient."""
    return np.asarray(np.where(z != 0, strengths * np.sign(z), np.clip(-gradient, -strengths, strengths)))


def _newton_step(
    Q: np.ndarray, z: np.ndarray, imbalance: np.ndarray, signs: np.ndarray, is_free: np.ndarray
) -> np.ndarray:
    """In the free entries. One that is at 0 and would leave it on the wrong side stays there.

    Those at 0 come last in the factor, so leaving some of them out changes only its last block.
    """
    staying = np.flatnonzero(is_free & ((z != 0) | (signs == 0)))
    entering = np.flatnonzero(is_free & (z == 0) & (signs != 0))
    step = np.zeros_like(z)
    factor = _cholesky(Q.take(staying, 0).take(staying, 1))
    halves = _forward(factor, np.c_[imbalance[staying], Q.take(entering, 0).take(staying, 1).T])
    half = halves[:, 0]
    coupling = halves[:, 1:]
    complement = Q.take(entering, 0).take(entering, 1) - coupling.T @ coupling
    remaining = imbalance[entering] - coupling.T @ half
    kept = np.arange(len(entering))
    while len(kept):
        corner = _cholesky(complement.take(kept, 0).take(kept, 1), Q.diagonal()[entering[kept]])
        moves = -_backward(corner, _forward(corner, remaining[kept]))
        is_right = moves * signs[entering[kept]] > 0
        if is_right.all():
            step[entering[kept]] = moves
            break
        kept = kept[is_right]
    step[staying] = -_backward(factor, half + coupling @ step[entering])
    return step


def _descend(
    Q: np.ndarray, z: np.ndarray, gradient: np.ndarray, strengths: np.ndarray, signs: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, bool]:
    """The next point along the step, with entries that would cross 0 left there; and whether none would."""
    is_crossing = (z + step) * signs < 0
    if not is_crossing.any():
        return z + step, True
    reaches = np.full_like(z, np.inf)
    reaches[is_crossing] = -z[is_crossing] / step[is_crossing]
    first = reaches.min()
    for length in (0.5**halvings for halvings in range(_HALVINGS)):
        if length <= first:
            break
        new = np.where(reaches <= length, 0, z + length * step)
        move = new - z
        if move @ (gradient + Q @ move / 2) + strengths @ (abs(new) - abs(z)) < 0:
            return new, False
    return np.where(reaches <= first, 0, z + first * step), False


def _cholesky(matrix: np.ndarray, diagonal: np.ndarray | None = None) -> np.ndarray:
    """The lower factor. Where rounding has left the matrix indefinite, ever more of a `diagonal` is added."""
    diagonal = matrix.diagonal().copy() if diagonal is None else diagonal
    for raised in RIDGES:  # only NaN outlasts them, and the line search then refuses the step
        factor, failure = lapack.dpotrf(matrix.T, lower=True, clean=False)
        if not failure:
            break
        matrix[np.diag_indices_from(matrix)] += raised * diagonal
    return np.asarray(factor)


def _forward(factor: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(lapack.dtrtrs(factor, b, lower=True)[0]) if len(b) else b


def _backward(factor: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(lapack.dtrtrs(factor, b, lower=True, trans=1)[0]) if len(b) else b
