"""What every loss is: a smooth convex function of one parameter, `weight`, with a row per agent."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from dtrain.algebra.blocks import times
from dtrain.errors import InputError


class WithIntercept(nn.Parameter):
    """Coefficients followed by an intercept along dimension 1. No penalty touches the intercept."""

    def __reduce_ex__(self, protocol: object) -> tuple[type, tuple[Tensor, bool]]:
        # By default, torch would rebuild a plain parameter.
        return type(self), (self.data, self.requires_grad)


def penalised_rows(weight: Tensor) -> int:
    """Return the number of features that a penalty acts on, which is all but the intercept."""
    features = weight.shape[1]
    return features - 1 if isinstance(weight, WithIntercept) else features


class Loss(nn.Module):
    """The base class of all losses: a smooth convex function for each local agent.

    `loss()` gives each agent's value at its own row of `weight`, and `loss(x)` the same at another point.

    Attributes:
        weight: the only parameter. Its first dimension is the agent.
    """

    weight: nn.Parameter
    is_quadratic = False
    can_choose_entries = False
    """Whether the loss implements `on_entries`, which a working set needs."""
    least_caution = 0.0
    """The smallest damping (`caution`) at which `hessians` still models the loss well over the next steps."""

    def forward(self, x: Tensor | None = None) -> Tensor:
        """Compute the loss of each local agent.

        Args:
            x: the agents' models, in the shape of `weight`. The default is `weight` itself.

        Returns:
            A vector with one value per agent.
        """
        return self.value(self.weight if x is None else x)

    @property
    def penalised(self) -> int:
        """The number of leading features of an agent's `weight` that a penalty acts on."""
        return penalised_rows(self.weight)

    def observations(self) -> Tensor:
        """Return the number of scores that each agent fits, which bounds the rank of its Hessian."""
        return torch.full((len(self.weight),), torch.inf)

    def shaped(self, flat: Tensor) -> Tensor:
        """Give rows of flat coefficients the shape, the dtype and the device of `weight`."""
        return flat.reshape(-1, *self.weight.shape[1:]).to(self.weight)

    def value(self, x: Tensor) -> Tensor:
        """Evaluate the loss. A subclass writes this.

        Args:
            x: a point in the shape of `weight`.

        Returns:
            One value for each local agent.
        """
        raise NotImplementedError

    def backward(self) -> None:
        """Do what `loss().sum().backward()` does. A subclass may skip computing the values."""
        self().sum().backward()

    def smoothness(self) -> Tensor:
        """Return a Lipschitz constant of each agent's gradient."""
        raise NotImplementedError

    def curvature(self, x: Tensor | None = None) -> Tensor:
        """Return for each agent a matrix over the features that bounds the Hessian at `x`, or by default everywhere."""
        raise InputError(f"{type(self).__name__} has no Hessian bound: choose a solver that needs none")

    def hessians(self, x: Tensor, caution: float = 0.0) -> Tensor:
        """Return each agent's Hessian in its flat coefficients.

        Args:
            x: a point in the shape of `weight`.
            caution: the damping `c`, from 0 to 1. The result is `(1 - c) H + c H_bound`, where `H` is the Hessian at
                `x` and `H_bound` is a curvature under which a step does not overshoot.
        """
        matrices = self.curvature(x).lerp(self.curvature(), caution).contiguous()
        return torch.kron(matrices, torch.eye(x[0, 0].numel()).to(matrices)[None])

    def hessian_products(self, x: Tensor, caution: float = 0.0) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Return the diagonal of `hessians`, and a function that multiplies by them. Both use the shape of `x`."""
        matrices = self.hessians(x, caution).to(x)

        def product(v: Tensor) -> Tensor:
            return times(matrices, v.flatten(1)).view_as(x)

        return matrices.diagonal(dim1=1, dim2=2).reshape(x.shape), product

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return each agent's value and gradient at `x`, detached from autograd."""
        with torch.enable_grad():
            point = x.detach().requires_grad_()
            values = self.value(point)
            (gradient,) = torch.autograd.grad(values.sum(), point)
        return values.detach(), gradient

    def _gradient_at(self, x: Tensor) -> Tensor:
        """Return each agent's gradient at `x`. A subclass may skip computing the values."""
        _, gradient = self.value_and_gradient(x)
        return gradient

    def precise_value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the value and gradient of a single-block loss, with the value as precise as possible.

        A line search needs the extra digits to compare nearby points.
        """
        return self.value_and_gradient(x)

    def typical_curvatures(self, x: Tensor) -> Tensor:
        """Return the fully damped curvature near `x` in each feature, for a single-block loss."""
        diagonals, _ = self.hessian_products(x, 1.0)
        diagonal = diagonals[0]
        return diagonal.reshape(len(diagonal), -1).mean(1)

    def merged(self) -> "Loss":
        """Return the mean of the local agents' losses at common coefficients, as a single-block loss."""
        return self if len(self.weight) == 1 else _Mean(self)

    def on_entries(self, entries: Tensor) -> "Loss":
        """Return the loss as a function of some coefficients, with all others fixed at 0.

        Args:
            entries: the indices of these coefficients in an agent's flattened `weight`. Those of the intercepts come
                last.
        """
        raise NotImplementedError


class _Mean(Loss):
    """The mean of the local agents' losses, all evaluated at the same point."""

    def __init__(self, loss: Loss) -> None:
        super().__init__()
        self._loss = loss
        self.weight = type(loss.weight)(loss.weight.detach()[:1].clone())
        self.is_quadratic = loss.is_quadratic
        self.least_caution = loss.least_caution

    def value(self, x: Tensor) -> Tensor:
        return self._loss.value(x.expand_as(self._loss.weight)).mean(0, keepdim=True)

    def hessians(self, x: Tensor, caution: float = 0.0) -> Tensor:
        return self._loss.hessians(x.expand_as(self._loss.weight), caution).mean(0, keepdim=True)


class Smooth(Loss):
    """A smooth convex function of your own, as a loss.

    Args:
        function: it takes a tensor in the shape of `start`, and gives one value for each local agent.
        start: the first iterate. Its first dimension is the agent.
        smoothness: a Lipschitz constant of the gradient: one number, or one for each local agent.
    """

    def __init__(self, function: Callable[[Tensor], Tensor], start: Tensor, smoothness: float | Tensor) -> None:
        super().__init__()
        self._function = function
        self._smoothness = smoothness
        self.weight = nn.Parameter(start.clone())

    def value(self, x: Tensor) -> Tensor:
        return self._function(x)

    def smoothness(self) -> Tensor:
        return torch.as_tensor(self._smoothness, dtype=self.weight.dtype).to(self.weight).expand(len(self.weight))

    def hessians(self, x: Tensor, caution: float = 0.0) -> Tensor:
        point = x.detach().clone().requires_grad_()
        with torch.enable_grad():
            (gradient,) = torch.autograd.grad(self.value(point).sum(), point, create_graph=True)
            # An agent's value depends on its own coefficients alone, so one pass gives a row of every agent's Hessian.
            # Adding `0 * point` keeps a constant gradient differentiable.
            sums = (gradient + 0 * point).flatten(1).sum(0)
            rows = [torch.autograd.grad(each, point, retain_graph=True)[0].flatten(1) for each in sums]
        bounds = self.smoothness().view(-1, 1, 1) * torch.eye(len(rows)).to(x)
        return torch.stack(rows, 1).lerp(bounds, caution)
