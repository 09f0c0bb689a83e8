"""An optimizer that a release stored goes on to the iterates that the release reached."""

from pathlib import Path

import pytest
import torch

from tests.stored_optimizers import CASES, ROUNDS_AFTER, iterates_after

FOLDER = Path(__file__).parents[1] / "fixtures/version-2/optimizers"


def assert_goes_on(name, module, optimizer):
    expected = torch.load(FOLDER / f"{name}.state.pt")["later"]
    torch.testing.assert_close(iterates_after(module, optimizer, ROUNDS_AFTER), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", CASES)
def test_a_pickle_goes_on(name):
    module, optimizer = torch.load(FOLDER / f"{name}.pickle.pt", weights_only=False)
    assert_goes_on(name, module, optimizer)


@pytest.mark.parametrize("name", CASES)
def test_a_state_dict_goes_on(name):
    module, optimizer = CASES[name]()
    stored = torch.load(FOLDER / f"{name}.state.pt")
    module.load_state_dict(stored["module"])
    optimizer.load_state_dict(stored["optimizer"])
    assert_goes_on(name, module, optimizer)
