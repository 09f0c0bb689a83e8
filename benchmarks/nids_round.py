"""One NIDS round against the peers

a9a at 50 agents of 651 rows on `random:0.3`, with l1 = 1e-3, a common step of `1 / L`, and a leading column
of ones, which tvopt always adds. dtrain's round is `zero_grad`, the loss, `backward` and `step`. Both sides may
use all cores, and then one; a figure is the median of 15 turns. Before any timing, each peer's iterates after 5 rounds
must equal dtrain's to 1e-10. decent-bench 0.3.0 has no prox, so it is checked and timed without the l1 penalty.
The SciPy loop has a gradient written by hand, one block-diagonal CSR matrix and its stored transpose; it computes
no loss value, and its products use one core whatever it is given.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import networkx as nx
import numpy as np
import torch
from scipy import sparse, special
from threadpoolctl import threadpool_limits

from benchmarks.measuring import Row, configure, interleaved, prepared, speed_up
from benchmarks.peers import Runner, peer
from dtrain import Network
from dtrain.losses import LinearLoss, Logistic, Squared
from dtrain.optim import NIDS
from dtrain.penalties import L1

_AGENTS, _ROWS, _L1 = 50, 651, 1e-3


def measure() -> Iterator[Row]:
    task = prepared(configure(data="a9a", agents=_AGENTS))
    graph, shards = task.network.graph, task.dataset.shards
    features = np.stack([np.hstack([np.ones((_ROWS, 1)), a[:_ROWS].toarray()]) for a, _ in shards])
    labels = np.stack([2.0 * y[:_ROWS] - 1 for _, y in shards])
    logistic, squared = (kind([*zip(features, labels, strict=True)], intercept=False) for kind in (Logistic, Squared))

    with tempfile.TemporaryDirectory() as folder:

        def saved(name: str, loss: LinearLoss) -> Path:
            path, adjacency = Path(folder, f"{name}.npz"), nx.to_numpy_array(graph, range(_AGENTS))
            np.savez(path, features=features, labels=labels, adjacency=adjacency, loss=name, l1=_L1, step=_step(loss))
            return path

        def races(threads: int) -> Iterator[Row]:
            ours = _dtrain(logistic, graph, _L1)
            with peer("decent-bench", saved("logistic", logistic), threads) as theirs:
                yield _race("logistic, against decent-bench", ours, theirs, 30, 10, _dtrain(logistic, graph, 0))
            with peer("tvopt", saved("logistic", logistic), threads) as theirs:
                yield _race("logistic, against tvopt", ours, theirs, 3, 200)
            theirs = _scipy(features, labels, graph, _step(logistic))
            yield _race("logistic, against a SciPy loop", ours, theirs, 300, 1)
            with peer("tvopt", saved("squared", squared), threads) as theirs:
                yield _race("squared, against tvopt", _dtrain(squared, graph, _L1), theirs, 50, 10)

        for cores, threads in (("all cores", torch.get_num_threads()), ("one core", 1)):
            with threadpool_limits(threads):
                yield from (row._replace(measure=f"{row.measure}, {cores}") for row in races(threads))


def _race(name: str, ours: Runner, theirs: Runner, rounds: int, target: float, twin: Runner | None = None) -> Row:
    np.testing.assert_allclose(theirs(5)[1], (twin or ours)(5)[1], rtol=0, atol=1e-10)
    times = interleaved({"ours": lambda: ours(300)[0] / 300, "theirs": lambda: theirs(rounds)[0] / rounds}, 15)
    return speed_up(name, times["ours"], times["theirs"], target)


def _step(loss: LinearLoss) -> float:
    return 1 / float(loss.smoothness().max())


def _dtrain(loss: LinearLoss, graph: nx.Graph, l1: float) -> Runner:
    step = _step(loss)

    def run(rounds: int) -> tuple[float, np.ndarray]:
        loss.weight.data.zero_()
        optimizer = NIDS(loss.parameters(), Network(graph), step, L1(l1))
        began = time.perf_counter()
        for _ in range(rounds):
            optimizer.zero_grad()
            loss().sum().backward()
            optimizer.step()
        return time.perf_counter() - began, loss.weight.detach().numpy().copy()

    return run


def _scipy(features: np.ndarray, labels: np.ndarray, graph: nx.Graph, step: float) -> Runner:
    margins = sparse.block_diag([sparse.csr_array(block) for block in -labels[..., None] * features], "csr")
    transpose = (margins.T * (step / _ROWS)).tocsr()
    weighted = nx.Graph((i, j, {"weight": 1 / (1 + max(graph.degree[i], graph.degree[j]))}) for i, j in graph.edges)
    mixing = sparse.csr_array(sparse.eye_array(_AGENTS) - nx.laplacian_matrix(weighted, range(_AGENTS)) / 2)

    def run(rounds: int) -> tuple[float, np.ndarray]:
        x = z = last = np.zeros((_AGENTS, features.shape[2]))
        began = time.perf_counter()
        for round in range(rounds):
            descent = x - (transpose @ special.expit(margins @ x.ravel())).reshape(x.shape)
            z = z - x + mixing @ (x + descent - last) if round else descent
            x, last = z - z.clip(-step * _L1, step * _L1), descent
        return time.perf_counter() - began, x

    return run
