"""Small seeded problems, and the loop that runs a solver on them."""

from pathlib import Path

import numpy as np
import torch


def classification(rows=80, features=5, classes=2, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, features))
    truth = rng.standard_normal((features, classes)) * (np.arange(features) % 2 == 0)[:, None]
    return x, (0.6 * x @ truth + rng.gumbel(size=(rows, classes)) + 0.5 * np.arange(classes)).argmax(1)


def regression(rows=80, features=5, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((rows, features))
    return x, x @ (np.linspace(1, -2, features) * (np.arange(features) % 2 == 0)) + 1 + rng.standard_normal(rows)


def shards(x, y, agents=4):
    """Shards of unequal size."""
    ends = np.cumsum(np.arange(agents) + agents)
    cuts = ends[:-1] * len(y) // ends[-1]
    return list(zip(np.split(x, cuts), np.split(y, cuts), strict=True))


def save_libsvm(path, x, y, base=1):
    lines = (
        [repr(label), *(f"{j}:{value!r}" for j, value in enumerate(row, base) if value)]
        for row, label in zip(x.tolist(), y.tolist(), strict=True)
    )
    Path(path).write_text("".join(" ".join(line) + "\n" for line in lines))


def advance(solver, loss, rounds=1):
    """The iterates after some more rounds."""

    def closure():
        solver.zero_grad()
        loss().sum().backward()

    for _ in range(rounds):
        solver.step(closure)
    return loss.weight.detach().clone()


def settle(solver, loss, most=3000):
    """Every agent's solution, once 20 rounds no longer move it."""
    before = advance(solver, loss)
    for _ in range(most // 20):
        after = advance(solver, loss, 20)
        if torch.dist(before, after) < 1e-9:
            break
        before = after
    return solver.solution()[0].numpy()
