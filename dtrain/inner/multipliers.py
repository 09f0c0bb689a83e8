"""The minimiser of one quadratic plus any penalty, `g'(z - x) + (z - x)'Q(z - x) / 2 + sum_k h_k(D_k z)`, to rounding.

It is the method of `quadratic.py`, for a problem that is solved a few times exactly, not in every round roughly. Each
term has its own copy `w = Dz`, whose weight `S` follows the solution:

    w  = prox[h / S](Dz + m / S);      u = m + S (Dz - w);      J = the Jacobian of that prox
    z -= t (Q + sum D'S(I - J)D)^-1 (g + Q (z - x) + sum D'u);      after a whole step, t = 1:  m = u, and a new S

A term that ties columns of very different units has no `S` that suits them all. A multiple of `|u| / |z|` keeps the
digits of both `u` and `z`, and lets `m` reach its size in a few steps.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from dtrain.inner.quadratic import cholesky
from dtrain.penalties.base import Penalty, Sum
from dtrain.penalties.splitting import Splitting, separable_chain
from dtrain.state import Stateful

_FIRST_FIRMNESS = 10.0  # the multiple in S. It grows tenfold with each new m, since a soft S finds the kinks sooner
_FIRMEST = 1e6  # beyond this, rounding leaves u fewer than ten digits
_FIRMEST_OVER_Q = 1e3  # the same over Q's diagonal, where rounding would show in the gradient
_AGREEMENT = 1e-13  # the copies' relative distance. The objective errs in proportion to it, not to its square
_PATIENCE = 8  # so many new m without a new low in the error mean that only rounding is left
_LEVEL = 0.1  # a line search ends where the derivative is within this share of the first
_TRIALS = 60  # of a line search: a bound that only rounding reaches
_NOISE = 8 * torch.finfo(torch.float64).eps


class MultiplierSolution(NamedTuple):
    z: Tensor
    subgradient: Tensor
    disagreement: float
    """How far `z` is from where the subgradient holds, in columns that have a curvature of 1."""
    iterations: int


class _Term:
    """One function of a copy, on flat vectors."""

    def __init__(self, function: Splitting, matrix: sparse.csr_array | None, like: Tensor, entries: int) -> None:
        self._function = function
        self._shape = (1, -1, *like.shape[2:])
        self._entries = entries
        self._penalised = like.numel()
        self.matrix = None
        if matrix is not None:
            by_entry = sparse.kron(matrix, sparse.eye_array(math.prod(like.shape[2:])))
            self.matrix = torch.from_numpy(by_entry.toarray())
        self.size = self._penalised if self.matrix is None else len(self.matrix)

    def lift(self, z: Tensor) -> Tensor:
        """`Dz`."""
        own = z[: self._penalised]
        return own if self.matrix is None else self.matrix @ own

    def lower(self, u: Tensor, *, unsigned: bool = False) -> Tensor:
        """`D'u`."""
        if self.matrix is not None:
            u = u @ (self.matrix.abs() if unsigned else self.matrix)
        return torch.nn.functional.pad(u, (0, self._entries - self._penalised))

    def prox(self, point: Tensor, S: Tensor) -> Tensor:
        return self._function.prox_r(point.view(self._shape), self._steps(S)).flatten()

    def add_curvature(self, hessian: Tensor, point: Tensor, S: Tensor) -> None:
        """Add `D'S(I - J)D`."""
        J = self._function.jacobian_r(point.view(self._shape), self._steps(S))[0]
        corner = hessian[: self._penalised, : self._penalised]
        D = self.matrix
        if not self._function.separable:
            held = S.unsqueeze(1) * (torch.eye(len(S), dtype=S.dtype) - J)
            corner += held if D is None else D.T @ held @ D
        elif D is None:
            corner.diagonal().add_(S * (1 - J.flatten()))
        else:
            corner += D.T @ ((S * (1 - J.flatten())).unsqueeze(1) * D)

    def stiffness(self, diagonal: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the most firmly that a quadratic with this diagonal may hold each entry of the copy."""
        own = diagonal[: self._penalised]
        if self.matrix is None:
            return self._least(own), self.largest(own)
        give = self.matrix.square() @ (1 / own)  # a row joins its entries in series, and other rows join more to them
        softest = 1 / give.where(give > 0, 1 / own.max())
        return self._least(softest), self.largest(softest.clamp(min=float(own.max())))

    def sizes(self, z: Tensor) -> Tensor:
        """Those of the numbers from which each entry of the copy is made."""
        own = z[: self._penalised].abs()
        return self.largest(own if self.matrix is None else self.matrix.abs() @ own)

    def largest(self, values: Tensor) -> Tensor:
        """Among the entries that must share a weight."""
        return -self._least(-values)

    def _least(self, values: Tensor) -> Tensor:
        shaped = values.view(self._shape)
        return self._function.steps(shaped).expand_as(shaped).flatten()

    def _steps(self, S: Tensor) -> Tensor:
        return self._function.steps((1 / S).view(self._shape))


class _Copy(NamedTuple):
    """A term with its weights `S` and its multipliers `m`."""

    term: _Term
    S: Tensor
    m: Tensor

    def point(self, z: Tensor) -> Tensor:
        return self.term.lift(z) + self.m / self.S

    def force(self, point: Tensor) -> Tensor:
        """`u`."""
        return self.S * (point - self.term.prox(point, self.S))


class MethodOfMultipliers(Stateful):
    """For a flat `z` of so many `entries`, which begins with penalised ones of the shape of `like`."""

    saved = ("_multipliers",)

    def __init__(self, penalty: Penalty, like: Tensor, entries: int) -> None:
        chain, others = separable_chain(penalty.terms(like.shape[1]))
        self._has_chain = bool(chain)
        self._terms = [_Term(Splitting(Sum(*chain), like), None, like, entries)] if chain else []
        for function, matrices in others:
            self._terms.append(_Term(Splitting(function, like), matrices[0] if matrices else None, like, entries))
        self._multipliers = torch.zeros(sum(term.size for term in self._terms), dtype=torch.float64)

    def solve(self, Q: Tensor, g: Tensor, x: Tensor, tolerance: float, size: float, cap: int) -> MultiplierSolution:
        """`tolerance` is on the gradient in columns that have a curvature of 1, and `size` that of `x` in those."""
        roots = Q.diagonal().sqrt()
        stiffnesses = [term.stiffness(Q.diagonal()) for term in self._terms]
        forces = list(self._multipliers.split([term.size for term in self._terms]))
        firmness = _FIRST_FIRMNESS
        z = x
        iterations = 0
        lowest = math.inf
        idle = 0
        while True:
            copies = [_reweighed(*each, z, firmness) for each in zip(self._terms, forces, stiffnesses, strict=True)]
            length = 0.0
            while length < 1 and iterations < cap:
                step, length = _newton_step(Q, g + Q @ (z - x), z, copies)
                z = z + length * step
                iterations += 1
            forces = [copy.force(copy.point(z)) for copy in copies]
            gradient = g + Q @ (z - x)
            subgradient = _balanced(gradient, z, copies, forces)
            imbalance = float(((gradient + subgradient) / roots).norm())
            disagreement = math.hypot(*(_disagreement(*each, z, size) for each in zip(copies, stiffnesses, strict=True)))
            error = max(imbalance / tolerance, disagreement / (_AGREEMENT * size))
            idle = 0 if error < lowest / 2 or firmness < _FIRMEST else idle + 1
            lowest = min(lowest, error)
            if not error > 1 or idle >= _PATIENCE or iterations >= cap:
                break
            firmness = min(10 * firmness, _FIRMEST)
        self._multipliers = torch.cat(forces)
        return MultiplierSolution(self._on_kinks(z, copies, roots, size), subgradient, disagreement, iterations)

    def _on_kinks(self, z: Tensor, copies: Sequence[_Copy], roots: Tensor, size: float) -> Tensor:
        """With the copies' exact zeros and bounds, which `z` only tends to."""
        exact = z.clone()
        for index, copy in enumerate(copies):
            if copy.term.matrix is not None:
                continue
            w = copy.term.prox(copy.point(z), copy.S)
            own = exact[: len(w)]
            if self._has_chain and not index:
                own.copy_(w)
            else:
                own[(w == 0) & (own.abs() * roots[: len(w)] <= 10 * _AGREEMENT * size)] = 0
        return exact


def _reweighed(term: _Term, u: Tensor, stiffness: tuple[Tensor, Tensor], z: Tensor, firmness: float) -> _Copy:
    least, most = (min(firmness, _FIRMEST_OVER_Q) * each for each in stiffness)
    wish = (firmness * term.largest(u.abs()) / term.sizes(z)).nan_to_num(0)
    return _Copy(term, wish.clamp(least, most), u)


def _newton_step(Q: Tensor, gradient: Tensor, z: Tensor, copies: Sequence[_Copy]) -> tuple[Tensor, float]:
    """The step, and how much of it to take. `gradient` is the quadratic's."""
    points = [copy.point(z) for copy in copies]
    forces = [copy.force(point) for copy, point in zip(copies, points, strict=True)]
    hessian = Q.clone()
    downhill = -gradient
    for copy, point, u in zip(copies, points, forces, strict=True):
        copy.term.add_curvature(hessian, point, copy.S)
        downhill = downhill - copy.term.lower(u)
    step = torch.cholesky_solve(downhill.unsqueeze(1), cholesky(hessian[None])[0], upper=True).squeeze(1)
    descent = float(step @ downhill)
    curvature = float(step @ Q @ step)
    moves = [copy.term.lift(step) for copy in copies]

    def derivative(t: float) -> float:
        changes = zip(copies, points, forces, moves, strict=True)
        of_terms = sum(float(move @ (copy.force(point + t * move) - u)) for copy, point, u, move in changes)
        return of_terms + t * curvature - descent

    each = zip(copies, points, moves, strict=True)
    rounding = _NOISE * sum(float(move.abs() @ (copy.S * point.abs())) for copy, point, move in each)
    return step, _lowest_point(derivative, descent, _LEVEL * abs(descent) + rounding)


def _lowest_point(derivative: Callable[[float], float], descent: float, level: float) -> float:
    """1, or where that climbs past a kink, a `t` at which the rising `derivative` is within `level` of 0."""
    low, at_low = 0.0, -descent
    high, at_high = 1.0, derivative(1.0)
    if not at_high > level:
        return 1.0
    for trial in range(_TRIALS):
        # The secant is exact within one linear piece. Between secants, the bracket is halved, if wide by its digits.
        secant = low - at_low * (high - low) / (at_high - at_low)
        middle = math.sqrt(low * high) if 0 < 4 * low < high else (low + high) / 2
        t = middle if trial % 2 or not low < secant < high else secant
        value = derivative(t)
        if abs(value) <= level or not low < t < high:
            break
        if value < 0:
            low, at_low = t, value
        else:
            high, at_high = t, value
    return min(t, float(np.nextafter(1, 0)))


def _balanced(gradient: Tensor, z: Tensor, copies: Sequence[_Copy], forces: Sequence[Tensor]) -> Tensor:
    """The subgradient `sum D'u`, moved towards `-gradient` as far as rounding has left it in doubt."""
    subgradient = torch.zeros_like(z)
    doubt = torch.zeros_like(z)
    for copy, u in zip(copies, forces, strict=True):
        subgradient += copy.term.lower(u)
        sizes = z[: len(u)].abs() if copy.term.matrix is None else copy.term.sizes(z)
        doubt += copy.term.lower(_NOISE * (copy.S * sizes + u.abs()) * (u != 0), unsigned=True)
    return subgradient - (gradient + subgradient).clamp(-doubt, doubt)


def _disagreement(copy: _Copy, stiffness: tuple[Tensor, Tensor], z: Tensor, size: float) -> float:
    """The distance of a copy from `Dz`: in the quadratic's norm, or relative to the copy's own size if that is less."""
    apart = copy.term.lift(z) - copy.term.prox(copy.point(z), copy.S)
    return float((apart * stiffness[1].sqrt().minimum(size / copy.term.sizes(z))).norm())
