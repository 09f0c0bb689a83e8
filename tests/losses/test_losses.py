import numpy as np
import pytest
import torch
from scipy import sparse

from dtrain import InputError
from dtrain.losses import Huber, Logistic, Poisson, Softmax, Squared
from tests.samples import classification, regression, shards

X, REAL = regression()
LOSSES = {  # the labels, and the loss of each row as a formula
    Logistic: (classification()[1], lambda z, y: torch.log1p(torch.exp(-(2 * y - 1) * z))),
    Squared: (REAL, lambda z, y: (z - y) ** 2 / 2),
    Huber: (REAL, lambda z, y: torch.where((z - y).abs() < 1, (z - y) ** 2 / 2, (z - y).abs() - 0.5)),
    Poisson: (np.abs(REAL).round(), lambda z, y: z.exp() - y * z),
    Softmax: (classification(classes=3)[1], lambda z, y: z.logsumexp(1) - z[range(len(y)), y]),
}


def set_up(kind):
    labels, formula = LOSSES[kind]
    parts = shards(X, labels)
    loss = kind([(sparse.csr_array(x), y) for x, y in parts], l2=0.3)
    weight = 0.2 * torch.randn(loss.weight.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def by_hand(agent, w):
        x, y = map(torch.from_numpy, parts[agent])
        return formula(x @ w[:-1] + w[-1], y).sum() * 4 / 80 + 0.15 * w[:-1].square().sum()

    return loss, weight.requires_grad_(), by_hand


@pytest.mark.parametrize("kind", LOSSES)
def test_values_and_gradients_follow_the_formula(kind):
    loss, weight, by_hand = set_up(kind)
    ours, theirs = loss(weight), torch.stack([by_hand(agent, w) for agent, w in enumerate(weight)])
    torch.testing.assert_close(ours, theirs, rtol=1e-12, atol=0)
    for factors in (torch.ones(1).expand(4), torch.arange(4.0)):
        gradients = (torch.autograd.grad(each, weight, factors.double(), retain_graph=True) for each in (ours, theirs))
        torch.testing.assert_close(*gradients, rtol=0, atol=1e-12)


@pytest.mark.parametrize("kind", LOSSES)
def test_smoothness_and_curvature_bound_the_hessian(kind):
    loss, weight, by_hand = set_up(kind)
    w = weight[0].detach()
    hessian = torch.autograd.functional.hessian(lambda w: by_hand(0, w), w).view(w.numel(), -1)
    for bound in (loss.curvature()[0], loss.curvature(weight.detach())[0]):
        assert torch.linalg.eigvalsh(torch.kron(bound, torch.eye(w[0].numel())) - hessian)[0] > -1e-12
    torch.testing.assert_close(loss.hessians(weight.detach())[0], hessian, rtol=0, atol=1e-12)
    largest = torch.linalg.eigvalsh(loss.curvature()[0])[-1]
    assert largest - 1e-12 <= loss.smoothness()[0] <= largest + 0.3


def test_wide_sparse_data_stays_sparse():
    x = sparse.random_array((500, 200_000), density=1e-4, rng=np.random.default_rng(0), format="csr")
    loss = Squared([(x, np.ones(500))], intercept=False)
    assert sum(b.values().numel() if b.is_sparse_csr else b.numel() for b in loss.buffers()) < 300_000
    assert float(loss.smoothness()) == pytest.approx(np.linalg.eigvalsh((x @ x.T).toarray())[-1] / 500)


def test_poisson_owns_up_when_its_cap_is_too_low():
    loss = Poisson([(np.ones((3, 1)), [4, 5, 6])], cap=2.0, intercept=False)
    assert loss.doubts(torch.tensor([[0.5]]).double()) is None
    assert "--poisson-cap" in loss.doubts(torch.tensor([[1.5]]).double())


@pytest.mark.parametrize(
    ("kind", "labels", "message"), [(Logistic, [0, 1, 2], "two classes"), (Poisson, [0, -1, 2], "needs counts")]
)
def test_labels_that_do_not_fit_are_refused(kind, labels, message):
    with pytest.raises(InputError, match=message):
        kind([(np.eye(3), labels)])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_logistic_loss_is_finite_at_huge_margins(dtype):
    loss = Logistic([([[1.0]], [0]), ([[1.0]], [1])], intercept=False).to(dtype)
    values, gradients = loss.value_and_gradient(torch.full((2, 1), 1e4, dtype=dtype))
    assert values.tolist() == pytest.approx([1e4, 0])
    assert gradients.flatten().tolist() == pytest.approx([1, 0])
