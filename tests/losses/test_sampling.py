"""Sampled gradients against a NumPy loop and against the exact gradient."""

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.special import expit

from dtrain import Network, losses
from dtrain.losses.centred import CentredMatrix, CentredSplitMatrix
from dtrain.losses.dense import DenseBlocks
from dtrain.losses.sampling import _NOISE_WEIGHT, Minibatch, Saga
from tests.samples import classification

NETWORK = Network(nx.path_graph(3))


def sampler_of(kind, loss, batch_size, network=NETWORK, scaling=None):
    return kind(loss, network, batch_size, loss.smoothness(scaling), scaling)


def uneven_shards(classes=2):
    """Sites of 3, 17 and 40 rows, with a long row, weights of which some are 0, and offsets."""
    rng = np.random.default_rng(0)
    x, y = classification(60, 4, classes)
    x[30] *= 8
    weights = rng.integers(0, 4, 60).astype(float)
    offsets = rng.normal(size=(60, classes) if classes > 2 else 60)
    return list(zip(*(np.split(each, [3, 20]) for each in (x, y, weights, offsets)), strict=True))


def point(loss, seed):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=loss.weight.shape)) / 3


def test_saga_equals_a_numpy_loop_while_agents_sleep():
    shards = uneven_shards()
    loss = losses.Logistic(shards, l2=0.1)
    saga = sampler_of(Saga, loss, 6)
    x, y, weights, offsets = map(np.concatenate, zip(*shards, strict=True))
    rows = np.c_[x, np.ones(60)]
    owners = np.repeat([0, 1, 2], [3, 17, 40])

    def derivative(j, w):
        return weights[j] * (expit(rows[j] @ w + offsets[j]) - y[j]) / (weights.sum() / 3)

    table = np.array([derivative(j, np.zeros(5)) for j in range(60)])
    has_repeated = False
    for round in range(1, 30):
        saga.draw(round)
        drawn = saga._rows
        has_repeated |= len(set(drawn)) < len(drawn)
        for w in point(loss, round).numpy(), point(loss, 100 + round).numpy():
            expected = 0.1 * w * [1, 1, 1, 1, 0]
            for j in range(60):
                expected[owners[j]] += rows[j] * table[j]
            for j in drawn:
                expected[owners[j]] += rows[j] * (derivative(j, w[owners[j]]) - table[j]) * saga._factors[j]
            np.testing.assert_allclose(saga.gradient(torch.from_numpy(w)), expected, atol=1e-13)
        saga.end_round(torch.arange(3) != round % 3)
        for j in drawn[owners[drawn] != round % 3]:
            table[j] = derivative(j, w[owners[j]])
    assert has_repeated


@pytest.mark.parametrize(("kind", "loss_kind", "classes"), [(Minibatch, losses.Logistic, 2), (Saga, losses.Softmax, 3)])
def test_an_estimate_is_unbiased(kind, loss_kind, classes):
    loss = loss_kind(uneven_shards(classes), l2=0.1)
    sampler = sampler_of(kind, loss, 4)
    x = point(loss, 0)
    estimates = []
    for round in range(2000):
        sampler.draw(round)
        estimates.append(sampler.gradient(x))
    estimates = torch.stack(estimates)
    errors = (estimates.mean(0) - loss.value_and_gradient(x)[1]).abs()
    standard_errors = estimates.std(0) / 2000**0.5
    assert (errors <= 4 * standard_errors + 1e-12).all()
    assert standard_errors[0].max() < 1e-12 < standard_errors[1:].min()  # The first site is smaller than the batch.


@pytest.mark.parametrize(
    ("densities", "storage"),
    [([1] * 8, DenseBlocks), ([0.05] * 8, CentredMatrix), ([1] * 8 + [0.02] * 30, CentredSplitMatrix)],
)
def test_each_storage_gives_the_gradient_and_the_constants_of_its_centred_rows(densities, storage):
    rng = np.random.default_rng(0)
    x = rng.normal(2, 1, (6000, len(densities))) * (rng.random((6000, len(densities))) < densities)
    shards = [(sparse.csr_array(part), rng.integers(3, size=2000)) for part in np.split(x, 3)]
    loss = losses.Softmax(shards, shifts=x.mean(0), intercept_scale=0.5, l2=0.1)
    assert type(loss.data) is storage
    scaling = rng.random(len(densities) + 1)
    sampler = sampler_of(Minibatch, loss, 10**9, scaling=torch.from_numpy(scaling))
    sampler.draw(1)
    torch.testing.assert_close(sampler.gradient(point(loss, 0)), loss.value_and_gradient(point(loss, 0))[1])
    torch.testing.assert_close(sampler.smoothness, loss.smoothness(torch.from_numpy(scaling)))
    centred = np.c_[x - x.mean(0), np.full(6000, 0.5)]
    np.testing.assert_allclose(sampler._squared_row_norms(torch.from_numpy(scaling)), centred**2 @ scaling)


def test_the_step_follows_the_mean_row_and_not_the_longest():
    x, y = classification(3000, 4)
    x[0] *= 30
    loss = losses.Logistic(list(zip(np.split(x, 3), np.split(y, 3), strict=True)), intercept=False)
    noise = sampler_of(Saga, loss, 10).smoothness - loss.smoothness()
    constants = loss.bound * (x[:1000] ** 2).sum(1)
    # A ticket stands for at most sqrt(2) mean constants, and a row has at most 1 + 1 / sqrt(2) tickets on average.
    assert constants.mean() <= noise[0] * 10 / _NOISE_WEIGHT <= (1 + 2**0.5) * constants.mean() < constants.max() / 10


def test_draws_depend_on_the_seed_and_the_round():
    loss = losses.Logistic(uneven_shards())

    def drawn(seed, *rounds):
        sampler = sampler_of(Minibatch, loss, 5, Network(nx.path_graph(3), seed=seed))
        for round in rounds:
            sampler.draw(round)
        return sampler._rows.tolist()

    assert drawn(0, 7) == drawn(0, 3, 9, 7)
    assert drawn(0, 8) != drawn(0, 7) != drawn(1, 7)
