"""A linear loss as one node of autograd's graph."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from dtrain.blocks import align, dots

if TYPE_CHECKING:
    from dtrain.losses.linear import LinearLoss


class Totals(torch.autograd.Function):
    """Through a sparse product of its own, torch would transpose in every backward pass.

    Unless its values are `wanted`, which cost a logarithm per row, it stands for their sum and returns 0.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, loss: "LinearLoss", wanted: bool) -> Tensor:
        ctx.loss, ctx.wanted = loss, wanted
        ridge = x * align(loss._ridge[None], x) if loss.l2 else None
        if not wanted:
            ctx.save_for_backward(loss._weighed(loss._slopes(loss.scores(x))), ridge)
            return x.new_zeros(())
        by_row, slopes = map(loss._weighed, loss._values_and_slopes(loss.scores(x)))
        totals = loss._by_agent(by_row).mul_(loss._share)
        ctx.save_for_backward(slopes, ridge)
        return totals if ridge is None else totals.add_(dots(ridge, x), alpha=0.5)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> Any:
        slopes, ridge = ctx.saved_tensors
        sums, share = ctx.loss.data.columns(slopes), ctx.loss._share
        gradient = sums.mul_(share) if ridge is None else ridge.add(sums, alpha=share)
        return gradient.mul_(align(upstream, gradient)) if ctx.wanted else gradient, None, None
