"""`help` and editors show every argument of a solver."""

import inspect

import pytest

from dtrain import optim
from dtrain.optim.base import Solver
from dtrain.optim.families.first_order import FirstOrder

# Curvature ADMM still collects its inner options.
NAMES = [pytest.param(n, marks=pytest.mark.xfail) if n == "CurvatureADMM" else n for n in optim.__all__]


def keywords_of(kind):
    arguments = inspect.signature(kind).parameters.values()
    return {each.name: each.default for each in arguments if each.kind is each.KEYWORD_ONLY}


@pytest.mark.parametrize("name", NAMES)
def test_a_solver_names_all_of_its_arguments(name):
    kind = getattr(optim, name)
    arguments = inspect.signature(kind).parameters.values()
    collecting = [each.name for each in arguments if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    shared = keywords_of(FirstOrder if issubclass(kind, FirstOrder) else Solver)
    if kind is optim.CustomSolver:
        assert collecting == ["settings"]
        assert keywords_of(kind).keys() == shared.keys()
    else:
        assert not collecting
        assert keywords_of(kind).items() >= shared.items()
