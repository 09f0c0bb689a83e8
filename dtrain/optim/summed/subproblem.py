"""The root's subproblem, `min g'(z - x) + (z - x)'H(z - x) / 2 + penalty(z)`, on one set of entries."""

import torch
from torch import Tensor

from dtrain.inner.lasso import solve_lasso
from dtrain.inner.loop import InnerLoop
from dtrain.inner.multipliers import MethodOfMultipliers, Solution
from dtrain.inner.proximal import Proximal
from dtrain.network.tree import Message
from dtrain.optim.curvature.hessians import FLAT_RIDGE_POWER, flat_directions
from dtrain.optim.summed.entries import Entries
from dtrain.optim.summed.iterations import ConjugateGradients, Fista, Iteration
from dtrain.optim.summed.local_sums import unpacked
from dtrain.penalties.base import Sum
from dtrain.state import Stateful

_RIDGE = 1e-13  # of a column's typical curvature; it keeps the matrix definite in spite of rounding
_SET_RIDGE = 1e-10  # the same on a working set and for products, where flat directions are not looked for
_HOLDING = 1e-3  # a ridge that takes up this share of the error holds a step back
_YIELDING = 1e-3  # and is then multiplied by this
_NOISE = 500  # roundings, in a sum of gradients
_LEAST_DIAGONAL = 1e-4  # of the typical curvature; an entry of less would be given a wild step
_FORCING = 0.1  # products go on until this share of the error is left
_FIRST_PRODUCTS = 100  # the most for one step; it doubles whenever that was not enough


class Subproblem(Stateful):
    """`curvatures` holds each entry's typical curvature."""

    saved = (
        "x",
        "gradient",
        "_curvatures",
        "_error",
        "size",
        "matrix",
        "_flat",
        "_products",
        "_most_products",
        "_general",
        "_proximal",
        "_iteration",
    )
    has_fixed_shapes = False

    def __init__(self, entries: Entries, curvatures: Tensor, loop: InnerLoop, dtype: torch.dtype) -> None:
        self._entries = entries
        self._curvatures = curvatures
        self._loop = loop
        self._eps = torch.finfo(dtype).eps
        nothing = torch.zeros(0, dtype=torch.float64)
        self.x = self.gradient = nothing
        self._error = self.size = 0.0
        self.matrix = nothing
        """The last whole Hessian."""
        self._flat = nothing
        self._products = 0
        self._most_products = _FIRST_PRODUCTS
        self._general = MethodOfMultipliers(entries.penalty or Sum(), entries.like, entries.size)
        self._proximal = Proximal(entries.penalty or Sum(), entries.like, loop.method, loop)
        self._iteration: Iteration = Fista(self._prox, self._steps) if entries.penalty else ConjugateGradients()

    def move_to(self, x: Tensor, gradient: Tensor, error: float, size: float) -> None:
        """`error` is how far `x` is from optimal, and `size` what that is relative to."""
        self.x = x
        self.gradient = gradient
        self._error = min(error, size)
        self.size = size

    def gradient_step(self, x: Tensor, gradient: Tensor) -> Solution:
        """The minimiser with the typical curvatures in place of the Hessian."""
        steps = self._steps(1 / self._curvatures)
        downhill = x - steps * gradient
        self._set_tolerance(self.length(gradient), self._curvatures)
        z = self._prox(downhill, steps)
        return Solution(z, (downhill - z) / steps, self._prox_error())

    def length(self, gradient: Tensor) -> float:
        """In a norm that the columns' units do not change."""
        return float((gradient.square() / self._curvatures).sum().sqrt())

    def take_matrix(self, means: Message) -> None:
        if "matrix" in means:
            self.matrix = unpacked(means["matrix"], len(self.x))

    def solve(self, means: Message) -> Solution | None:
        """By the diagonal or the product in `means`, or else by the last matrix. None if it needs another product."""
        if "diagonal" in means:
            diagonal = means["diagonal"] + _LEAST_DIAGONAL * self._curvatures
            self.matrix = self.matrix.new_zeros(0)
            self._set_tolerance(self._error, diagonal)
            self._iteration.begin(self.x, self.gradient, diagonal)
            self._products = 0
            return None
        if "product" in means:
            return self._iterate(means["product"])
        return self._solve_whole()

    @property
    def direction(self) -> Tensor:
        """The vector whose product with the Hessian it needs."""
        return self._iteration.direction

    def _solve_whole(self) -> Solution:
        """Where the loss is flat, a ridge keeps rounding from moving `x`. It yields to a penalty that leads there."""
        definite = self.matrix.clone()
        if len(self._entries.chosen):
            definite.diagonal().add_(self._curvatures, alpha=_SET_RIDGE)
            return self._minimise(definite)
        definite.diagonal().add_(self._curvatures, alpha=_RIDGE)
        if self._flat.ndim == 1:  # they are those of the data, and so the same at every point
            self._flat = flat_directions(self.matrix, self._curvatures)
        ridge = self._eps**FLAT_RIDGE_POWER
        while True:
            solution = self._minimise(definite.addmm(self._flat, self._flat.T, alpha=ridge))
            held_back = ridge * float(((solution.z - self.x) @ self._flat).norm())
            if held_back <= max(_HOLDING * self._error, _NOISE * self._eps * self.size) or ridge < _RIDGE:
                return solution
            ridge *= _YIELDING

    def _minimise(self, definite: Tensor) -> Solution:
        loop = self._loop
        self._set_tolerance(self._error, self._curvatures)
        tolerance = float(loop.tolerance * self._curvatures.mean().sqrt())
        if (strengths := self._entries.l1_strengths) is None:
            solution, iterations = self._general.solve(definite, self.gradient, self.x, tolerance, self.size, loop.cap)
        else:
            z, subgradient, iterations = solve_lasso(
                definite.numpy(), self.gradient.numpy(), self.x.numpy(), strengths.numpy(), tolerance, loop.cap
            )
            solution = Solution(torch.from_numpy(z), torch.from_numpy(subgradient))
        loop.iterations += iterations
        loop.capped += iterations == loop.cap
        return solution

    def _iterate(self, product: Tensor) -> Solution | None:
        iteration = self._iteration
        iteration.take(product.addcmul(self._curvatures, iteration.direction, value=_SET_RIDGE))
        self._products += 1
        if self.length(iteration.imbalance) > _FORCING * self._error:
            if self._products < self._most_products:
                return None
            self._most_products *= 2
        return Solution(iteration.z, iteration.subgradient, self._prox_error())

    def _set_tolerance(self, error: float, diagonal: Tensor) -> None:
        """An inner solver's is a share of the last step's length. Here that is the step that is to come."""
        self._loop.movement = (error / diagonal.mean().sqrt())[None]

    def _prox_error(self) -> float:
        """What the last prox without a closed form has left undone."""
        return float(self._loop.error * self._curvatures.mean().sqrt())

    def _steps(self, wish: Tensor) -> Tensor:
        steps = wish.clone()
        self._entries.penalised(steps).copy_(self._proximal.steps(self._entries.penalised(wish)))
        return steps

    def _prox(self, v: Tensor, steps: Tensor) -> Tensor:
        penalised = self._entries.penalised
        z = v.clone()
        if self._entries.penalty:
            penalised(z).copy_(self._proximal(penalised(v), self._proximal.steps(penalised(steps))))
        return z
