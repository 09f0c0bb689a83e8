"""Sparse matrices that act as if their columns were centred, without filling in any zeros."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from torch import Tensor

from dtrain.algebra.blocks import BlockMatrix, align, dots, gram_operator, largest_eigenvalue
from dtrain.losses.split import SplitMatrix


class CentredMatrix(BlockMatrix):
    """A matrix that stores `A` and acts as `A - 1 means'`.

    The last column of `A` is the intercept's, and holds `scale` in every row. The products do the centring through that
    column: the scores are `A w + (scale b - means'w)`, and the gradient is `A'u - means sum(u)`.
    """

    _multiples: Tensor
    """How many times the last column is subtracted from each column."""

    def __init__(self, blocks: Sequence[sparse.csr_array], means: np.ndarray, scale: float, *parts: Any) -> None:
        super().__init__(blocks, *parts)
        self._scale = scale
        self.register_buffer("_multiples", torch.from_numpy(np.append(means / scale, 0)), persistent=False)

    def rows(self, x: Tensor) -> Tensor:
        return super().rows(self.for_stored_columns(x))

    def columns(self, u: Tensor) -> Tensor:
        return self.from_stored_columns(super().columns(u))

    def squared_columns(self, weights: Tensor | None = None) -> Tensor:
        if weights is None:
            weights = self._multiples.new_ones(int(self.starts[-1]))
        squares = super().squared_columns(weights)
        products_with_last = self._scale * super().columns(weights)
        multiples = align(self._multiples[None], squares)
        return (squares - 2 * multiples * products_with_last + multiples.square() * squares[:, -1:]).clamp_(min=0)

    def _grams_on_host(self, weights: Tensor | None, dtype: torch.dtype | None) -> Tensor:
        centred_on_the_left = self.from_stored_columns(super()._grams_on_host(weights, dtype))
        return self.from_stored_columns(centred_on_the_left.mT).contiguous()

    def _squared_norms_by_block(self, scaling: Tensor | None, weights: Tensor | None) -> Tensor:
        multiples = self._multiples.expand(self.agents, -1)
        if scaling is not None:
            multiples = multiples * (scaling / scaling[..., -1:]).sqrt()
        pairs = zip(self._scaled_blocks(scaling, weights), multiples.double().cpu().numpy(), strict=True)
        return self._tensor([_squared_norm(block, block[:, [-1]].toarray()[:, 0], own) for block, own in pairs])

    def merged(self) -> BlockMatrix:
        stacked = sparse.vstack([*self._blocks()], format="csr")
        return CentredMatrix([stacked], self.deferred_shifts()[:-1], self._scale)

    def chosen_columns(self, columns: np.ndarray) -> list[Any]:
        means = self.deferred_shifts()[columns]
        return [block.toarray() - means for block in super().chosen_columns(columns)]

    def deferred_shifts(self) -> np.ndarray:
        return (self._scale * self._multiples.double()).cpu().numpy()

    def for_stored_columns(self, x: Tensor) -> Tensor:
        uncentred = x.clone()
        uncentred.select(1, -1).sub_(x.movedim(1, -1) @ self._multiples)
        return uncentred

    def from_stored_columns(self, products: Tensor) -> Tensor:
        return products.addcmul_(align(self._multiples[None], products), products[:, -1:].clone(), value=-1)


class CentredSplitMatrix(CentredMatrix, SplitMatrix):
    """A `SplitMatrix` that acts as if its columns were centred. It takes that class's further arguments last."""

    def merged(self) -> BlockMatrix:
        blocks, dense, positions = self._merged_parts()
        return CentredSplitMatrix(blocks, self.deferred_shifts()[:-1], self._scale, dense, positions)

    def for_device(self) -> BlockMatrix:
        return CentredMatrix([*self._blocks()], self.deferred_shifts()[:-1], self._scale).to(self.matrix.dtype)


class CentredColumns(BlockMatrix):
    """Centred blocks of equal height without an intercept column. Agent i's block acts as `A_i - 1 means_i'`."""

    _means: Tensor

    def __init__(self, blocks: Sequence[sparse.csr_array], means: np.ndarray) -> None:
        super().__init__(blocks)
        self._ones = np.ones(blocks[0].shape[0])
        self.register_buffer("_means", torch.from_numpy(means), persistent=False)

    def rows(self, x: Tensor) -> Tensor:
        shifts = dots(self._means, x).unsqueeze(1)
        return (super().rows(x).view(self.agents, -1) - shifts).flatten()

    def columns(self, u: Tensor) -> Tensor:
        return super().columns(u) - self._means * u.view(self.agents, -1).sum(1, keepdim=True)

    def grams(self, weights: Tensor | None = None, dtype: torch.dtype | None = None) -> Tensor:
        raise NotImplementedError("a feature split forms no Gram matrix")

    def squared_columns(self, weights: Tensor | None = None) -> Tensor:
        assert weights is None
        return (super().squared_columns() - len(self._ones) * self._means.square()).clamp_(min=0)

    def squared_norms(self, scaling: Tensor | None = None, weights: Tensor | None = None) -> Tensor:
        assert weights is None
        means = self._means if scaling is None else self._means * scaling.sqrt()
        pairs = zip(self._scaled_blocks(scaling, None), means.double().cpu().numpy(), strict=True)
        return self._tensor([_squared_norm(block, self._ones, own) for block, own in pairs])


def _squared_norm(block: sparse.csr_array, left: np.ndarray, right: np.ndarray) -> float:
    """Return the largest squared singular value of `block - left right'`."""
    if not block.data.any():
        return 0.0
    if block.shape[0] < block.shape[1]:
        return _squared_norm(block.T.tocsr(), right, left)
    # The Gram matrix is that of `block` minus the rank-two correction `overlap right' + right overlap'`.
    overlap = block.T @ left - right * (left @ left) / 2
    correction = aslinearoperator(np.stack([overlap, right], 1)) @ aslinearoperator(np.stack([right, overlap]))
    return largest_eigenvalue(gram_operator(block) - correction)
