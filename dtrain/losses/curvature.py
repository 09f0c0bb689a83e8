"""The second derivatives of a linear loss and their bounds, for step sizes, Newton steps and standard errors."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from dtrain.algebra.blocks import Matrix, align
from dtrain.losses.chain_rule import gradients_by_row, hessian_times, hessians_in_coefficients, hessians_in_scores
from dtrain.losses.entries import EntryMatrix
from dtrain.losses.row_sum import RowSum


class WithCurvature(RowSum):
    """The part of `LinearLoss` that gives its curvature, and the other matrices that standard errors need."""

    bound: float

    def smoothness(self, scaling: Tensor | None = None) -> Tensor:
        """Return a Lipschitz constant of each agent's gradient.

        With `scaling`, the constants hold for a step that is multiplied by it, feature by feature.
        """
        ridge = self.l2 if scaling is None else (self._ridge * scaling).max()
        return self.bound * self._share * self.data.squared_norms(scaling, self.weights) + ridge

    def diagonal(self) -> Tensor:
        """Return the diagonal of `curvature()` without forming the matrices."""
        return self.bound * self._share * self.data.squared_columns(self.weights) + self._ridge

    def curvature(self, x: Tensor | None = None) -> Tensor:
        if x is None:
            grams = self.bound * self.data.grams(self.weights)
        else:
            grams = self.data.grams(self._weighted(self.row_curvature(x)))
        return self._share * grams + self._ridge.diag()

    def row_curvature(self, x: Tensor) -> Tensor:
        """Return for each row a bound on the largest eigenvalue of its Hessian in its scores."""
        return self._second_derivatives(x)[:, 0, 0]

    def typical_curvatures(self, x: Tensor) -> Tensor:
        by_row = self._weighted(self._safe_curvature(x).expand(len(self.targets)).contiguous())
        if isinstance(self.data, EntryMatrix):
            by_row = by_row.unsqueeze(1).expand(-1, *self.outputs())
        return self._share * self.data.squared_columns(by_row)[0] + self._ridge

    def hessians(self, x: Tensor, caution: float = 0.0) -> Tensor:
        if isinstance(self.data, EntryMatrix):
            return self.data.hessians(*self._row_hessians(x, caution)).add_(self._ridge.diag())
        in_scores = self._second_derivatives(x)
        if caution:
            in_scores.mul_(1 - caution)
            in_scores.diagonal(dim1=1, dim2=2).add_(self._safe_curvature(x).view(-1, 1), alpha=caution)
        hessians = hessians_in_coefficients(self.data, in_scores, self._weighted).mul_(self._share)
        outputs = in_scores.shape[1]
        return hessians.add_(self._ridge.repeat_interleave(outputs).diag())

    def hessian_products(self, x: Tensor, caution: float = 0.0) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        weights, coupling = self._row_hessians(x, caution)
        ridge = align(self._ridge[None], x)
        product = partial(hessian_times, self.data, weights, coupling, ridge)
        row_diagonals = weights if coupling is None else weights - coupling.square()
        return self.data.squared_columns(row_diagonals) + ridge, product

    def hessian(self, x: Tensor) -> Tensor:
        """Return the sum of the local agents' Hessians, in the flat coefficients of one agent."""
        return self.hessians(x).sum(0).to(x)

    def design_gram(self) -> tuple[Tensor, Tensor]:
        """Return the Gram matrix of the local rows, and the squared norms of the columns.

        The matrix is singular if the columns are linearly dependent.
        """
        gram = self.data.grams(self.weights, torch.float64).sum(0)
        return gram, gram.diagonal()

    def row_gradients(self, x: Tensor) -> Matrix:
        """Return each row's contribution to the gradient of the summed loss, in the flat coefficients.

        The loss must have a single block, as that from `merged` has.
        """
        (features,) = self.data.chosen_columns(np.arange(self.data.width))
        derivatives = self._weighted(self._derivatives(self.scores(x))).reshape(len(self.targets), -1).cpu().numpy()
        return gradients_by_row(features, derivatives)

    def _row_hessians(self, x: Tensor, damping: float) -> tuple[Tensor, Tensor | None]:
        """Return `w` and `c` for each row, such that its damped Hessian in its scores is `diag(w) - cc'`.

        That Hessian includes the row's weight and the factor `_share`. A `c` of None stands for 0.
        """
        weights = self._weighted(self.row_curvature(x).lerp(self._safe_curvature(x), damping)) * self._share
        singletons = [1] * len(self.outputs())
        return weights.view(-1, *singletons).expand(-1, *self.outputs()), None

    def _safe_curvature(self, x: Tensor) -> Tensor:
        """Return a curvature, for each row or for all, under which a step from `x` does not overshoot."""
        return x.new_tensor(self.bound)

    def _second_derivatives(self, x: Tensor) -> Tensor:
        """Return the Hessian of each row's loss in its scores."""
        return hessians_in_scores(self.pointwise, self.scores(x.detach()), self.targets)
