"""Any penalty in the form `r(x) + h(Dx)` that inner solvers take, and the mean of a penalty over agents."""

import copy
import hashlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from scipy import sparse
from torch import Tensor

from dtrain.algebra.blocks import BlockMatrix
from dtrain.errors import InputError
from dtrain.penalties.base import ClosedForm, Penalty, Stage, Term


class Block(NamedTuple):
    """A function with a closed-form prox."""

    prox: Callable[[Tensor, Tensor], Tensor]
    jacobian: Callable[[Tensor, Tensor], Tensor]
    separable: bool


class Splitting:
    """A penalty as `r(x) + h(Dx)`, for tensors of the shape of `like`.

    `r` is the *chain*: the terms whose proxes compose to the prox of their sum. `h` holds all other terms, and `matrix`
    is `D`, which stacks their matrices. `heights` gives the number of rows of each.
    """

    def __init__(self, penalty: Penalty, like: Tensor) -> None:
        agents, features = like.shape[:2]
        terms = penalty.terms(features)
        for term in terms:
            wrong_counts = _agent_counts(term) - {agents}
            if wrong_counts:
                count = wrong_counts.pop()
                raise InputError(f"a penalty has values for {count} agents, but this process holds {agents}")
        self._chain, rest = _chain([Term(_on_device_of(function, like), matrices) for function, matrices in terms])
        self.separable = all(function.separable for function in self._chain)
        self._outer = [term.function for term in rest]
        blocks = [_blocks(term, agents, features) for term in rest]
        self.heights = [each[0].shape[0] for each in blocks]
        stacks = [sparse.vstack(own, format="csr") for own in zip(*blocks, strict=True)]
        self.matrix = BlockMatrix(stacks).to(like) if rest else None

    def value(self, x: Tensor) -> Tensor:
        pairs = [(function, x) for function in self._chain]
        if self.matrix is not None:
            pairs += zip(self._outer, self.matrix.times(x).split(self.heights, 1), strict=True)
        return sum((function.value(argument) for function, argument in pairs), x.new_zeros(len(x)))

    def prox_r(self, v: Tensor, step: Tensor) -> Tensor:
        for function in self._chain:
            v = function.prox(v, step)
        return v

    def steps(self, wish: Tensor) -> Tensor:
        """Return the largest step sizes up to `wish` that `prox_r` accepts, as `ClosedForm.steps` does."""
        for function in self._chain:
            wish = function.steps(wish)
        return wish

    def prox_h(self, u: Tensor, step: Tensor) -> Tensor:
        if len(self._outer) == 1:
            return self._outer[0].prox(u, step)
        parts = zip(self._outer, u.split(self.heights, 1), strict=True)
        return torch.cat([function.prox(part, step) for function, part in parts], 1)

    def jacobian_r(self, v: Tensor, step: Tensor) -> Tensor:
        """Return the Jacobian of `prox_r`, in the form of `ClosedForm.jacobian`.

        At most one function of the chain is not separable.
        """
        diagonal = torch.ones_like(v)
        matrix = None
        for function in self._chain:
            if function.separable:
                diagonal = diagonal * function.jacobian(v, step)
            else:
                matrix = function.jacobian(v, step)
            v = function.prox(v, step)
        return diagonal if matrix is None else matrix * diagonal.flatten(1).unsqueeze(1)

    def blocks(self) -> list[Block]:
        """Return `r`, followed by each function of `h`."""
        outer = (Block(each.prox, each.jacobian, each.separable) for each in self._outer)
        return [Block(self.prox_r, self.jacobian_r, self.separable), *outer]


def is_separable(penalty: Penalty | None, features: int) -> bool:
    """Return whether the prox acts on each coefficient separately, so that each may have its own step size."""
    chain, rest = _chain(penalty.terms(features) if penalty else [])
    return not rest and all(function.separable for function in chain)


def separable_chain(terms: Sequence[Term]) -> tuple[list[ClosedForm], list[Term]]:
    """Split the terms into the separable ones whose proxes compose to the prox of their sum, and all others."""
    chain, rest = _chain([term for term in terms if term.function.separable])
    return chain, rest + [term for term in terms if not term.function.separable]


def fingerprints(penalty: Penalty, features: int) -> list[str]:
    """Return one hash for each distinct penalty among the local agents, in sorted order."""
    terms = penalty.terms(features)

    def fingerprint(agent: int) -> str:
        digest = hashlib.sha256()
        for function, matrices in terms:
            arrays = [each[agent % len(each)] if each.ndim else each for each in function.parameters()]
            if matrices:
                matrix = matrices[agent % len(matrices)]
                arrays += [matrix.indices, matrix.data]
            digest.update(type(function).__name__.encode())
            digest.update(repr([each.tolist() for each in arrays]).encode())
        return digest.hexdigest()

    agents = max((count for term in terms for count in _agent_counts(term)), default=1)
    return sorted({fingerprint(agent) for agent in range(agents)})


class Shared(Penalty):
    """The single-agent form of a penalty that is the same for all agents, even if it lists a value for each."""

    def __init__(self, penalty: Penalty) -> None:
        self._penalty = penalty

    def terms(self, features: int) -> list[Term]:
        return [Term(_of_first_agent(function), matrices[:1]) for function, matrices in self._penalty.terms(features)]


def _of_first_agent(function: ClosedForm) -> ClosedForm:
    first = copy.copy(function)
    for name, value in vars(function).items():
        if any(value is parameter and parameter.ndim for parameter in function.parameters()):
            setattr(first, name, value[0] if value.ndim == 1 else value[:1])
    return first


class Pooled(Penalty):
    """The mean of the agents' penalties, as the penalty of a single agent."""

    def __init__(self, penalty: Penalty, agents: int) -> None:
        self._penalty = penalty
        self._agents = agents

    def terms(self, features: int) -> list[Term]:
        return [self._pooled(term, features) for term in self._penalty.terms(features)]

    def _pooled(self, term: Term, features: int) -> Term:
        if not _agent_counts(term):
            return term
        stacked = sparse.vstack(_blocks(term, self._agents, features), format="csr")
        return Term(_MeanOfParts(term.function, self._agents), [stacked])


class _MeanOfParts(ClosedForm):
    """The mean of the agents' functions, as one function of their concatenated arguments."""

    def __init__(self, function: ClosedForm, agents: int) -> None:
        self._function = function
        self._agents = agents
        self.separable = function.separable  # type: ignore[misc]

    def value(self, x: Tensor) -> Tensor:
        return self._function.value(x[0].unflatten(0, (self._agents, -1))).mean(0, keepdim=True)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return self._function.prox(*self._by_agent(v, step)).reshape(v.shape)

    def jacobian(self, v: Tensor, step: Tensor) -> Tensor:
        parts = self._function.jacobian(*self._by_agent(v, step))
        return parts.reshape(v.shape) if self.separable else torch.block_diag(*parts)[None]

    def _by_agent(self, v: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        parts = v[0].unflatten(0, (self._agents, -1))
        if self.separable:
            step = step.expand_as(v).reshape(parts.shape)
        return parts, step / self._agents


def _on_device_of(function: ClosedForm, like: Tensor) -> ClosedForm:
    """Return the function, or a copy of it whose tensors are on that device."""
    moved = {
        name: value.to(like.device)
        for name, value in vars(function).items()
        if isinstance(value, Tensor) and value.device != like.device
    }
    if not moved:
        return function
    twin = copy.copy(function)
    vars(twin).update(moved)
    return twin


def _agent_counts(term: Term) -> set[int]:
    """Return the numbers of agents that the term's matrices and parameters are for, except for shared ones."""
    return {len(term.matrices), *(len(value) for value in term.function.parameters() if value.ndim)} - {0, 1}


def _chain(terms: Sequence[Term]) -> tuple[list[ClosedForm], list[Term]]:
    """Split the terms into those whose proxes compose to the prox of their sum, in that order, and the others."""
    stages: dict[Stage, ClosedForm] = {}
    rest = []
    # A box joins the chain first, so that the result lies inside it even after an inexact inner solve.
    for term in sorted(terms, key=lambda term: term.function.stage is not Stage.BOX):
        stage = term.function.stage
        is_norm_with_box = stage is Stage.NORM and Stage.BOX in stages
        if term.matrices or stage is None or stage in stages or is_norm_with_box:
            rest.append(term)
        else:
            stages[stage] = term.function
    if not stages:
        # Any single function without a matrix is a chain, even if it has no stage.
        for index, term in enumerate(rest):
            if not term.matrices:
                return [term.function], rest[:index] + rest[index + 1 :]
    return [stages[stage] for stage in sorted(stages)], rest


def _blocks(term: Term, agents: int, features: int) -> list[sparse.csr_array]:
    """Return the term's matrix for each agent, padded with rows of zeros to a common height."""
    matrices = term.matrices or [sparse.eye_array(features, format="csr")]
    height = max(matrix.shape[0] for matrix in matrices)
    padded = [matrix.copy() for matrix in matrices]
    for matrix in padded:
        matrix.resize((height, features))
    return padded * (agents // len(padded))
