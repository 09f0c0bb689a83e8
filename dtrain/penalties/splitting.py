"""Any penalty as `r(x) + h(Dx)`, the form that inner solvers take, and the mean of it over agents."""

import copy
import hashlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from scipy import sparse
from torch import Tensor

from dtrain.blocks import BlockMatrix
from dtrain.errors import InputError
from dtrain.penalties.base import ClosedForm, Penalty, Stage, Term


class Block(NamedTuple):
    """A function with a closed-form prox."""

    prox: Callable[[Tensor, Tensor], Tensor]
    jacobian: Callable[[Tensor, Tensor], Tensor]
    separable: bool


class Splitting:
    """A penalty on tensors shaped as `like`. All that has a joint closed form is in `r`, the rest in `h`."""

    def __init__(self, penalty: Penalty, like: Tensor) -> None:
        agents, features = like.shape[:2]
        terms = penalty.terms(features)
        for term in terms:
            for count in _agent_counts(term) - {agents}:
                raise InputError(f"a penalty has values for {count} agents, but this process holds {agents}")
        self._chain, rest = _chain(terms)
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
        """As `ClosedForm.steps`, for `r`."""
        for function in self._chain:
            wish = function.steps(wish)
        return wish

    def prox_h(self, u: Tensor, step: Tensor) -> Tensor:
        if len(self._outer) == 1:
            return self._outer[0].prox(u, step)
        parts = zip(self._outer, u.split(self.heights, 1), strict=True)
        return torch.cat([function.prox(part, step) for function, part in parts], 1)

    def jacobian_r(self, v: Tensor, step: Tensor) -> Tensor:
        """As `ClosedForm.jacobian`. At most one function of the chain is not separable."""
        slopes, matrix = torch.ones_like(v), None
        for function in self._chain:
            if function.separable:
                slopes = slopes * function.jacobian(v, step)
            else:
                matrix = function.jacobian(v, step)
            v = function.prox(v, step)
        return slopes if matrix is None else matrix * slopes.flatten(1).unsqueeze(1)

    def blocks(self) -> list[Block]:
        """`r`, and then each function of `h`."""
        outer = (Block(each.prox, each.jacobian, each.separable) for each in self._outer)
        return [Block(self.prox_r, self.jacobian_r, self.separable), *outer]


def is_separable(penalty: Penalty | None, features: int) -> bool:
    """Whether the prox works entry by entry, so that each entry may have a step of its own."""
    chain, rest = _chain(penalty.terms(features) if penalty else [])
    return not rest and all(function.separable for function in chain)


def separable_chain(terms: Sequence[Term]) -> tuple[list[ClosedForm], list[Term]]:
    """The separable terms whose proxes compose to the prox of their sum, and all others."""
    chain, rest = _chain([term for term in terms if term.function.separable])
    return chain, rest + [term for term in terms if not term.function.separable]


def fingerprints(penalty: Penalty, features: int) -> list[str]:
    """One for each different penalty among the local agents."""
    terms = penalty.terms(features)

    def of(agent: int) -> str:
        digest = hashlib.sha256()
        for function, matrices in terms:
            values = [each[agent % len(each)] if each.ndim else each for each in function.parameters()]
            entries = [part for m in matrices[agent % max(len(matrices), 1) :][:1] for part in (m.indices, m.data)]
            digest.update(type(function).__name__.encode())
            digest.update(repr([each.tolist() for each in (*values, *entries)]).encode())
        return digest.hexdigest()

    return sorted({of(agent) for agent in range(max((n for term in terms for n in _agent_counts(term)), default=1))})


class Shared(Penalty):
    """A penalty that is the same for all agents, though it may list a value for each, as that of a single agent."""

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
        self._penalty, self._agents = penalty, agents

    def terms(self, features: int) -> list[Term]:
        return [self._pooled(term, features) for term in self._penalty.terms(features)]

    def _pooled(self, term: Term, features: int) -> Term:
        if not _agent_counts(term):
            return term
        stacked = sparse.vstack(_blocks(term, self._agents, features), format="csr")
        return Term(_MeanOfParts(term.function, self._agents), [stacked])


class _MeanOfParts(ClosedForm):
    """A function of a block of agents, applied to their arguments laid end to end."""

    def __init__(self, function: ClosedForm, agents: int) -> None:
        self._function, self._agents = function, agents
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
        return parts, (step.expand_as(v).reshape(parts.shape) if self.separable else step) / self._agents


def _agent_counts(term: Term) -> set[int]:
    """How many agents the term has values for; empty where all agents share them."""
    return {len(term.matrices), *(len(value) for value in term.function.parameters() if value.ndim)} - {0, 1}


def _chain(terms: Sequence[Term]) -> tuple[list[ClosedForm], list[Term]]:
    """The terms whose proxes compose to the prox of their sum, in order, and the others."""
    stages: dict[Stage, ClosedForm] = {}
    rest = []
    # A box claims its place first, so that the result lies inside it however rough the inner solve.
    for term in sorted(terms, key=lambda term: term.function.stage is not Stage.BOX):
        stage = term.function.stage
        if term.matrices or stage is None or stage in stages or (stage is Stage.NORM and Stage.BOX in stages):
            rest.append(term)
        else:
            stages[stage] = term.function
    if not stages and (plain := [index for index, term in enumerate(rest) if not term.matrices]):
        return [rest.pop(plain[0]).function], rest
    return [stages[stage] for stage in sorted(stages)], rest


def _blocks(term: Term, agents: int, features: int) -> list[sparse.csr_array]:
    """The term's matrix for each agent, padded with zero rows to one height."""
    matrices = term.matrices or [sparse.eye_array(features, format="csr")]
    height = max(matrix.shape[0] for matrix in matrices)
    padded = [matrix.copy() for matrix in matrices]
    for matrix in padded:
        matrix.resize((height, features))
    return padded * (agents // len(padded))
