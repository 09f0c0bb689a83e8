"""A penalty `r(z) + h(Dz)` as a function of the copies `w = Kz = (z, Dz)`, under a diagonal weight `S`."""

import torch
from torch import Tensor

from dtrain.penalties.base import Penalty
from dtrain.penalties.splitting import Splitting

_WIDEST_SPREAD = 1e5  # one weight for unlike entries exceeds their median by at most this, or it rounds them away


class Copies:
    """For a flat `z` per agent, which begins with penalised entries of the shape of `like`."""

    def __init__(self, penalty: Penalty, like: Tensor) -> None:
        splitting = Splitting(penalty, like)
        self._blocks, self._matrix, self._outputs = splitting.blocks(), splitting.matrix, like.shape[2:]
        self._sizes = [rows * self._outputs.numel() for rows in (like.shape[1], *splitting.heights)]
        self.penalised, self.size = self._sizes[0], sum(self._sizes)
        rows = like.new_zeros(len(like), 0, like.shape[1]) if self._matrix is None else self._matrix.dense()
        self._D = torch.kron(rows, torch.eye(self._outputs.numel()).to(like)[None])

    def lift(self, z: Tensor) -> Tensor:
        """`Kz`."""
        own = z[:, : self.penalised]
        return own if self._matrix is None else torch.cat([own, self._matrix.times(self._shaped(own)).flatten(1)], 1)

    def lower(self, w: Tensor, width: int) -> Tensor:
        """`K'w`, for a `z` of `width` entries."""
        own = w[:, : self.penalised]
        if self._matrix is not None:
            own = own + self._matrix.adjoint(self._shaped(w[:, self.penalised :])).flatten(1)
        return torch.nn.functional.pad(own, (0, width - self.penalised))

    def stiffness(self, diagonal: Tensor) -> Tensor:
        """How firmly a quadratic with this diagonal holds each copy. A row of `D` joins its entries in series."""
        own = diagonal[:, : self.penalised]
        give = (self._D.square() / own.unsqueeze(1)).sum(2)
        return torch.cat([own, 1 / give.where(give > 0, 1 / diagonal.amax(1, keepdim=True))], 1)

    def weights(self, wish: Tensor, *, at_most: bool = False) -> Tensor:
        """An `S` near `wish`, or `at_most` that. A function that is not separable takes one weight for all entries."""
        parts = list(wish.split(self._sizes, 1))
        for index, (block, part) in enumerate(zip(self._blocks, parts, strict=True)):
            if not block.separable:
                one = part.amin(1) if at_most else part.amax(1).minimum(_WIDEST_SPREAD * part.median(1).values)
                parts[index] = one.unsqueeze(1).expand_as(part)
        return torch.cat(parts, 1)

    def prox(self, w: Tensor, S: Tensor) -> Tensor:
        parts = [block.prox(*each).flatten(1) for block, each in zip(self._blocks, self._parts(w, S), strict=True)]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def jacobians(self, w: Tensor, S: Tensor) -> list[Tensor]:
        """The Jacobian `J` of `prox`, block by block."""
        return [block.jacobian(*each) for block, each in zip(self._blocks, self._parts(w, S), strict=True)]

    def add_curvature(self, matrix: Tensor, jacobians: list[Tensor], S: Tensor, agents: Tensor | slice) -> Tensor:
        """Add `K'S(I - J)K` of some agents to `matrix`. It is the Hessian of the penalty's Moreau envelope."""
        corner = matrix[:, : self.penalised, : self.penalised]
        rows = [None, *(self._D[agents].split(self._sizes[1:], 1) if self._matrix else ())]
        for block, J, weights, D in zip(self._blocks, jacobians, S[agents].split(self._sizes, 1), rows, strict=True):
            if not block.separable:
                held = weights.unsqueeze(2) * (torch.eye(weights.shape[1]).to(S) - J[agents])
                corner += held if D is None else D.mT @ held @ D
            elif D is None:
                corner.diagonal(dim1=1, dim2=2).add_(weights * (1 - J[agents].flatten(1)))
            else:
                corner += D.mT @ ((weights * (1 - J[agents].flatten(1))).unsqueeze(2) * D)
        return matrix

    def _parts(self, w: Tensor, S: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each block's argument and step."""
        parts = []
        for block, part, weights in zip(self._blocks, w.split(self._sizes, 1), S.split(self._sizes, 1), strict=True):
            one = weights[:, :1].view(len(w), -1, *[1] * len(self._outputs))
            parts.append((self._shaped(part), 1 / (self._shaped(weights) if block.separable else one)))
        return parts

    def _shaped(self, flat: Tensor) -> Tensor:
        return flat.unflatten(1, (-1, *self._outputs)) if self._outputs else flat
