"""What a user's subclass of a solver can rely on."""

import networkx as nx
import pytest
import torch

from dtrain import Network, Setting, optim
from dtrain.losses import Squared
from dtrain.optim.base import advance
from tests.samples import regression, shards


class Descent(optim.CustomSolver):
    def round(self, x):
        return self.mix(x - self.tau * self.gradient())


class Counting:
    steps = 0

    def step(self, closure=None):
        self.steps += 1
        return super().step(closure)


def ready(kind, **options):
    """A solver whose gradient is there."""
    loss = Squared(shards(*regression()))
    loss().sum().backward()
    return kind.tuned(loss, Network(nx.cycle_graph(4)), **options)


def test_advance_is_a_step_without_hooks():
    calls = []
    stepped = ready(Descent)
    advanced = ready(type("Child", (Descent,), {}))
    stepped.register_step_pre_hook(lambda *_: calls.append("stepped"))
    advanced.register_step_pre_hook(lambda *_: calls.append("advanced"))
    stepped.step()
    advance(advanced)
    assert calls == ["stepped"]
    assert torch.equal(advanced.solution()[0], stepped.solution()[0])


@pytest.mark.parametrize("how", ["itself", "by a parent", "by a mixin"])
def test_advance_runs_a_step_that_is_overridden(how):
    class Own(Descent):
        steps = 0

        def step(self, closure=None):
            self.steps += 1
            return super().step(closure)

    kinds = {
        "itself": Own,
        "by a parent": type("Child", (Own,), {}),
        "by a mixin": type("Mixed", (Counting, Descent), {}),
    }
    solver = ready(kinds[how])
    advance(solver)
    assert (solver.steps, solver.rounds) == (1, 1)


def test_a_solver_may_have_an_advance_of_its_own():
    solver = ready(type("Own", (Descent,), {"saved": ("advance",)}))
    solver.step()
    advance(solver)
    assert solver.rounds == 2


def test_a_setting_may_have_the_name_of_an_option_of_sgd():
    kind = type("Heavy", (Descent,), {"settings": {"momentum": Setting(float, "its own", 0.9)}})
    assert ready(kind).momentum == 0.9
    assert ready(kind, momentum=0.0).momentum == 0
    solver = ready(kind, momentum=0.5, weight_decay=0.1)
    assert solver.momentum == 0.5
    assert (solver.param_groups[0]["momentum"], solver.param_groups[0]["weight_decay"]) == (0, 0.1)
    with pytest.raises(TypeError, match="unexpected keyword argument 'mixing'"):
        ready(kind, mixing=0.5)
