"""The stand-in must refuse what a GPU does, and wait where a GPU does. On a GPU, these tests check that very claim."""

import copy
import pickle
from unittest import mock

import pytest
import torch
from scipy import sparse

from dtrain.algebra.blocks import multiply, to_torch
from dtrain.losses.base import WithIntercept
from tests.stand_in import waits

ROWS = torch.tensor([0, 2])
MASK = torch.tensor([True, False, True])


@pytest.mark.parametrize(
    "refused",
    [
        lambda x: x.numpy(),
        lambda x: x + torch.ones(3),
        lambda x: torch.ones(()).add_(x[0]),
        lambda x: torch.stack([x[0], torch.ones(())]),
        lambda x: torch.ones(3)[ROWS.to(x.device)],
        lambda x: x.index_select(0, ROWS),
        lambda x: x.index_put_((ROWS,), torch.ones(2)),
        lambda x: torch.where(MASK, x, 0),
        lambda x: x.normal_(generator=torch.Generator()),
    ],
)
def test_the_device_refuses(device, refused):
    with pytest.raises((RuntimeError, TypeError), match="device"):
        refused(torch.ones(3, device=device))


@pytest.mark.parametrize(
    ("operation", "has_to_wait"),
    [
        (lambda x: x * torch.tensor(2.0) + x.new_full((), 2), False),
        (lambda x: x[x.argsort()].clamp(max=x[0]), False),
        (lambda x: float(x[0]), True),
        (lambda x: x.cpu(), True),
        (lambda x: x.new_tensor(2), True),
        (lambda x: x[ROWS], True),
        (lambda x: x[x > 0], True),
        (lambda x: torch.linalg.cholesky(x.diag()), True),
    ],
)
def test_waits_are_counted(device, operation, has_to_wait):
    x = torch.ones(3, device=device)
    with waits() as places:
        operation(x)
    assert bool(places) == has_to_wait


def test_a_parameter_keeps_its_class_and_its_attributes(device):
    module = torch.nn.Module()
    module.weight = weight = WithIntercept(torch.ones(2))
    weight.note = "kept"
    for target in (device, torch.float64, "cpu", device):
        assert module.to(target).weight is weight
        assert isinstance(weight, WithIntercept)
        assert weight.note == "kept"
    for other in (copy.deepcopy(weight), pickle.loads(pickle.dumps(weight)), type(weight)(weight.detach())):
        assert isinstance(other, WithIntercept)
        assert other.device == device


@pytest.mark.parametrize("columns", [1, 3])
def test_a_sparse_product_ignores_what_its_output_held(device, columns):
    matrix = to_torch(sparse.csr_array([[0.0, 0.0], [1.0, 2.0]])).to(device)
    x = torch.ones(2, columns, dtype=torch.float64, device=device)
    with mock.patch.object(torch.Tensor, "new_empty", lambda like, shape: like.new_full(shape, torch.nan)):
        assert multiply(matrix, x).tolist() == [[0] * columns, [3] * columns]
