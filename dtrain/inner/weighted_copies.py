"""One term `h(Dz)` of a penalty as a function of a copy `w = Dz`, under weights `S` that follow the solution.

A term that couples columns of very different units has no `S` that suits them all. A multiple of `|u| / |z|`, where `u`
is its subgradient, keeps the digits of both, and lets a multiplier reach its size in a few steps.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from scipy import sparse
from torch import Tensor

from dtrain.penalties.splitting import Splitting

NOISE = 8 * torch.finfo(torch.float64).eps
_LARGEST_OVER_Q = 1e3  # S over the quadratic's diagonal. Beyond this, rounding would show in the gradient
_MOST_ROUNDING = 1e-4  # a step ends before rounding has cost the subgradient this share of its size


class CopiedTerm:
    """For a flat `z` of so many `entries`, which begins with penalised ones of the shape of `like`."""

    def __init__(
        self, function: Splitting, matrix: sparse.csr_array | None, like: Tensor, entries: int, has_bounds: bool = False
    ) -> None:
        self._has_bounds = has_bounds
        self._function = function
        self._shape = (1, -1, *like.shape[2:])
        self._entries = entries
        self._penalised = like.numel()
        self._by_feature = matrix
        self._outputs = math.prod(like.shape[2:])
        self.size = self._penalised if matrix is None else matrix.shape[0] * self._outputs

    @cached_property
    def matrix(self) -> Tensor | None:
        """`D`. It is formed at the first use, since a model that is too wide for a Hessian is too wide for this."""
        if self._by_feature is None:
            return None
        return torch.from_numpy(sparse.kron(self._by_feature, sparse.eye_array(self._outputs)).toarray())

    def copy(self, m: Tensor, z: Tensor, diagonal: Tensor, least_curvatures: Tensor, rho: float) -> "Copy":
        """With the multipliers `m`, and with weights for a `z` near this one and a quadratic of these curvatures."""
        own = diagonal[: self._penalised]
        over_Q = min(rho, _LARGEST_OVER_Q)
        # A bound must also stop an entry that has no multiplier yet, against any push of the other terms.
        least = over_Q * self._softest(own if self._has_bounds else least_curvatures[: self._penalised])
        largest_multipliers = self._largest(m.abs())
        # S is a multiple of |m| / |z|, held between the same multiple of the least and of the largest curvature.
        wish = (rho * largest_multipliers / self.sizes(z)).nan_to_num(0)
        S = wish.clamp(max=over_Q * float(own.max())).maximum(least)
        # At its least, S does not depend on the size of z, and so suits a move of any length.
        sensitivity = (S / largest_multipliers).where(least < S, 0)
        return Copy(self, S, self._function.steps((1 / S).view(self._shape)), m, sensitivity)

    def lift(self, z: Tensor) -> Tensor:
        """`Dz`."""
        own = z[: self._penalised]
        return own if self.matrix is None else self.matrix @ own

    def lower(self, u: Tensor, *, unsigned: bool = False) -> Tensor:
        """`D'u`."""
        if self.matrix is not None:
            u = u @ (self.matrix.abs() if unsigned else self.matrix)
        return torch.nn.functional.pad(u, (0, self._entries - self._penalised))

    def magnitudes(self, z: Tensor) -> Tensor:
        """`|D||z|`: the size of the numbers from which each entry of the copy is made."""
        own = z[: self._penalised].abs()
        return own if self.matrix is None else self.matrix.abs() @ own

    def sizes(self, z: Tensor) -> Tensor:
        """The largest magnitude among the entries that share a weight."""
        return self._largest(self.magnitudes(z))

    def value(self, w: Tensor) -> float:
        return float(self._function.value(w.view(self._shape)))

    def prox(self, point: Tensor, steps: Tensor) -> Tensor:
        return self._function.prox_r(point.view(self._shape), steps).flatten()

    def add_curvature(self, hessian: Tensor, point: Tensor, steps: Tensor, S: Tensor, damping: float) -> None:
        """Add `D'S(I - J)D`, where `J` is the Jacobian of the prox, less the share `damping`."""
        J = self._function.jacobian_r(point.view(self._shape), steps)[0] * (1 - damping)
        corner = hessian[: self._penalised, : self._penalised]
        D = self.matrix
        if not self._function.separable:
            held = S.unsqueeze(1) * (torch.eye(len(S), dtype=S.dtype) - J)
            corner += held if D is None else D.T @ held @ D
        elif D is None:
            corner.diagonal().add_(S * (1 - J.flatten()))
        else:
            corner += D.T @ ((S * (1 - J.flatten())).unsqueeze(1) * D)

    def _softest(self, curvatures: Tensor) -> Tensor:
        """How firmly a quadratic holds each entry of the copy, at least. A row of `D` joins its entries in series."""
        if self.matrix is None:
            return self._least(curvatures)
        inverse = self.matrix.square() @ (1 / curvatures)
        return self._least(1 / inverse.where(inverse > 0, 1 / curvatures.max()))

    def _largest(self, values: Tensor) -> Tensor:
        return -self._least(-values)

    def _least(self, values: Tensor) -> Tensor:
        """Among the entries that must share a weight."""
        shaped = values.view(self._shape)
        return self._function.steps(shaped).expand_as(shaped).flatten()


class Copy(NamedTuple):
    term: CopiedTerm
    S: Tensor
    steps: Tensor
    """`1 / S`, as the prox takes it."""
    m: Tensor
    sensitivity: Tensor
    """The share of the subgradient that an error of 1 in the copy would cost."""

    def point(self, z: Tensor) -> Tensor:
        return self.term.lift(z) + self.m / self.S

    def w(self, point: Tensor) -> Tensor:
        return self.term.prox(point, self.steps)

    def u(self, point: Tensor) -> Tensor:
        return self.S * (point - self.w(point))

    def reach(self, move: Tensor) -> float:
        """The multiple of a move of the copy beyond which these weights would round `u` away."""
        return float(_MOST_ROUNDING / NOISE / (self.sensitivity * move.abs()).max())

    def rounding_error(self, z: Tensor, u: Tensor) -> Tensor:
        """How far rounding may have moved each entry of `D'u`."""
        return self.term.lower(NOISE * (self.S * self.term.magnitudes(z) + u.abs()) * (u != 0), unsigned=True)
