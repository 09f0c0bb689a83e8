"""The minimiser of one quadratic plus any penalty, `g'(z - x) + (z - x)'Q(z - x) / 2 + sum_k h_k(D_k z)`, to rounding.

It is the method of `quadratic.py`, for a problem that is solved a few times exactly and not in every round roughly.
Each term has its own copy `w = Dz`, with multipliers `m` and weights `S`:

    w  = prox[h / S](Dz + m / S);      u = m + S (Dz - w);      J = the Jacobian of that prox
    z -= t (Q + sum D'S(I - J)D)^-1 (g + Q (z - x) + sum D'u);      once that is nearly 0:  m = u, and a new S
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dtrain.inner.quadratic import cholesky
from dtrain.inner.weighted_copies import NOISE, CopiedTerm, Copy
from dtrain.penalties.base import Penalty, Stage, Sum
from dtrain.penalties.splitting import Splitting, separable_chain
from dtrain.state import Stateful

_FIRST_RHO = 10.0  # the multiple in S. It grows tenfold with each new m, since a soft S finds the kinks sooner
_LARGEST_RHO = 1e6  # beyond this, rounding leaves u fewer than ten digits
_AGREEMENT = 1e-13  # the copies' relative distance. The objective errs in proportion to it, not to its square
_SETTLED = 0.1  # m is renewed when the gradient is this share of the change that it is about to make,
_MOST_STEPS = 30  # after so many Newton steps,
_ROUNDING = 1e-6  # or when a whole step has hardly changed a gradient of this relative size. A larger one is at a kink
_UNDAMPED = 3  # after so many steps that a kink has cut short, J is lowered, which keeps the next ones from zigzagging,
_FIRST_DAMPING = 1e-6  # by this share at first
_PATIENCE = 8  # so many new m without a new low in the error mean that only rounding is left
_LEVEL = 1e-3  # a line search ends where the derivative is within this share of the first
_TRIALS = 120  # of a line search: a bound that only rounding reaches


class Solution(NamedTuple):
    z: Tensor
    subgradient: Tensor
    disagreement: float = 0.0
    """How far `z` is from where the subgradient holds, in columns that have a curvature of 1."""


class _Quadratic(NamedTuple):
    Q: Tensor
    g: Tensor
    x: Tensor
    size: float
    least_curvatures: Tensor

    def gradient(self, z: Tensor) -> Tensor:
        return self.g + self.Q @ (z - self.x)

    def length(self, gradient: Tensor) -> float:
        """In columns that have a curvature of 1."""
        return float((gradient.square() / self.Q.diagonal()).sum().sqrt())


class MethodOfMultipliers(Stateful):
    """For a flat `z` of so many `entries`, which begins with penalised ones of the shape of `like`."""

    saved = ("_multipliers",)

    def __init__(self, penalty: Penalty, like: Tensor, entries: int) -> None:
        chain, others = separable_chain(penalty.terms(like.shape[1]))
        self._penalised = like.numel()
        self._has_chain = bool(chain)
        self._terms = []
        if chain:
            has_bounds = any(function.stage is Stage.BOX for function in chain)
            self._terms.append(CopiedTerm(Splitting(Sum(*chain), like), None, like, entries, has_bounds))
        for function, matrices in others:
            self._terms.append(CopiedTerm(Splitting(function, like), matrices[0] if matrices else None, like, entries))
        self._multipliers = torch.zeros(sum(term.size for term in self._terms), dtype=torch.float64)

    def solve(self, Q: Tensor, g: Tensor, x: Tensor, tolerance: float, size: float, cap: int) -> tuple[Solution, int]:
        """Return it with the number of Newton steps.

        `tolerance` is on the gradient in columns that have a curvature of 1, and `size` is that of `x` in those.
        """
        quadratic = _Quadratic(Q, g, x, size, _least_curvatures(Q))
        duals = list(self._multipliers.split([term.size for term in self._terms]))
        rho = _FIRST_RHO
        z = x
        iterations = 0
        lowest = math.inf
        idle = 0
        while True:
            z, copies, steps = self._minimise(quadratic, z, duals, rho, tolerance)
            iterations += steps
            duals = [copy.u(copy.point(z)) for copy in copies]
            exact = self._on_kinks(z, copies, Q.diagonal(), size)
            gradient = quadratic.gradient(exact)
            subgradient = _subgradient(gradient, z, copies, duals)
            disagreement = sum(_disagreement(copy, z, exact, float(Q.diagonal().max()), size) for copy in copies)
            error = max(quadratic.length(gradient + subgradient) / tolerance, disagreement / (_AGREEMENT * size))
            idle = 0 if error < lowest / 2 or rho < _LARGEST_RHO else idle + 1
            lowest = min(lowest, error)
            if not error > 1 or idle >= _PATIENCE or iterations >= cap:
                self._multipliers = torch.cat(duals)
                return Solution(exact, subgradient, disagreement), iterations
            # A larger S makes the multipliers converge faster, but the Newton steps for each of them harder.
            was_too_hard = steps == _MOST_STEPS
            rho = max(rho / 10, 1) if was_too_hard else min(10 * rho, _LARGEST_RHO)

    def _minimise(
        self, quadratic: _Quadratic, z: Tensor, multipliers: Sequence[Tensor], rho: float, tolerance: float
    ) -> tuple[Tensor, list[Copy], int]:
        """Newton steps for fixed multipliers. Return the last point, the copies and the number of steps."""

        def copies_at(z: Tensor) -> list[Copy]:
            each = zip(self._terms, multipliers, strict=True)
            return [term.copy(m, z, quadratic.Q.diagonal(), quadratic.least_curvatures, rho) for term, m in each]

        copies = copies_at(z)
        steps = 0
        before = math.inf
        damping = 0.0
        short = 0
        while steps < _MOST_STEPS:
            steps += 1
            step, length, reach = _newton_step(quadratic, z, copies, damping)
            z = z + length * step
            short += length < 1
            if length == 1:
                damping /= 10
            elif length < 0.5 and short > _UNDAMPED:
                damping = min(max(10 * damping, _FIRST_DAMPING), 1)
            if reach < 1 and length == reach:
                copies = copies_at(z)
            elif length == 1:
                gradient = quadratic.gradient(z)
                duals = [copy.u(copy.point(z)) for copy in copies]
                left = quadratic.length(gradient + _subgradient(gradient, z, copies, duals))
                changes = (((u - copy.m).square() / copy.S).sum() for copy, u in zip(copies, duals, strict=True))
                is_settled = left <= max(tolerance, _SETTLED * math.sqrt(sum(changes)))
                is_rounding = before / 2 < left < 2 * before and left < _ROUNDING * quadratic.size
                if is_settled or is_rounding:
                    break
                before = left
        return z, copies, steps

    def _on_kinks(self, z: Tensor, copies: Sequence[Copy], diagonal: Tensor, size: float) -> Tensor:
        """With the copies' exact zeros, bounds and ties, which `z` only tends to."""
        exact = z.clone()
        own = exact[: self._penalised]
        for index, copy in enumerate(copies):
            if copy.term.matrix is not None:
                continue
            w = copy.w(copy.point(z))
            is_negligible = (own - w).abs() * diagonal[: self._penalised].sqrt() <= 10 * _AGREEMENT * size
            if (self._has_chain and not index) or (len(copies) == 1 and is_negligible.all()):
                own.copy_(w)
            else:
                own[is_negligible & (w == 0)] = 0
        return exact


def _least_curvatures(Q: Tensor) -> Tensor:
    """The curvature in each entry when all others give way. With more entries than rows, it is far below `Q`'s."""
    return 1 / torch.cholesky_inverse(cholesky(Q[None])[0], upper=True).diagonal()


def _disagreement(copy: Copy, z: Tensor, exact: Tensor, stiffest: float, size: float) -> float:
    """The error that it makes to take the copy at `z` for `D exact`, in columns that have a curvature of 1."""
    point = copy.point(z)
    w = copy.w(point)
    lifted = copy.term.lift(exact)
    values = copy.term.value(lifted), copy.term.value(w)
    if any(values):
        return (abs(values[0] - values[1]) + float(copy.u(point).abs() @ (lifted - w).abs())) / size
    # A constraint has no values to go by. Its distance counts in the stiffest column's unit, or relative to its size.
    return float(((lifted - w) * (size / copy.term.sizes(exact)).clamp(max=math.sqrt(stiffest))).norm())


def _subgradient(gradient: Tensor, z: Tensor, copies: Sequence[Copy], duals: Sequence[Tensor]) -> Tensor:
    """`sum D'u`, moved towards `-gradient` as far as rounding has left it in doubt."""
    subgradient = torch.zeros_like(z)
    rounding_error = torch.zeros_like(z)
    for copy, u in zip(copies, duals, strict=True):
        subgradient += copy.term.lower(u)
        rounding_error += copy.rounding_error(z, u)
    return subgradient - (gradient + subgradient).clamp(-rounding_error, rounding_error)


def _newton_step(
    quadratic: _Quadratic, z: Tensor, copies: Sequence[Copy], damping: float
) -> tuple[Tensor, float, float]:
    """The step, how much of it to take, and the most that the copies' weights allow."""
    points = [copy.point(z) for copy in copies]
    duals = [copy.u(point) for copy, point in zip(copies, points, strict=True)]
    hessian = quadratic.Q.clone()
    downhill = -quadratic.gradient(z)
    for copy, point, u in zip(copies, points, duals, strict=True):
        copy.term.add_curvature(hessian, point, copy.steps, copy.S, damping)
        downhill -= copy.term.lower(u)
    step = torch.cholesky_solve(downhill.unsqueeze(1), cholesky(hessian[None])[0], upper=True).squeeze(1)
    descent = float(step @ downhill)
    curvature = float(step @ quadratic.Q @ step)
    moves = [copy.term.lift(step) for copy in copies]
    parts = list(zip(copies, points, duals, moves, strict=True))

    def derivative(t: float) -> float:
        of_terms = sum(float(move @ (copy.u(point + t * move) - u)) for copy, point, u, move in parts)
        return of_terms + t * curvature - descent

    rounding = NOISE * sum(float(move.abs() @ (copy.S * point.abs())) for copy, point, _, move in parts)
    reach = min(1.0, *(copy.reach(move) for copy, _, _, move in parts))
    return step, _lowest_point(derivative, descent, reach, _LEVEL * abs(descent) + rounding), reach


def _lowest_point(derivative: Callable[[float], float], descent: float, most: float, level: float) -> float:
    """`most`, or where that climbs past a kink, a `t` at which the rising `derivative` is within `level` of 0."""
    at_most = derivative(most)
    if not at_most > level:
        return most
    low = 0.0
    high, other = (most, at_most), (0.0, -descent)
    for trial in range(_TRIALS):
        # The derivative is steep beyond a kink, and a secant through two points there is exact. Between secants,
        # the bracket is halved: by its digits, if it is wide.
        t = high[0] - high[1] * (other[0] - high[0]) / ((other[1] - high[1]) or math.nan)
        if trial % 2 or not low < t < high[0]:
            t = math.sqrt(low * high[0]) if 0 < 4 * low < high[0] else (low + high[0]) / 2
        if not low < t < high[0]:
            break
        value = derivative(t)
        if abs(value) <= level:
            return t
        if value < 0:
            low = t
        else:
            high, other = (t, value), high
    return high[0]  # just past the kink, so that the next step knows of it
