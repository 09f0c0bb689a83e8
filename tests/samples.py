"""Small seeded problems, and the loop that runs a solver on them."""

from pathlib import Path

import numpy as np
import pandas as pd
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


def one_hot(rows=200, levels=(8, 6, 10), seed=0):
    """Categories with all of their levels, so that each one's columns sum to the intercept's."""
    rng = np.random.default_rng(seed)
    x = np.hstack([np.eye(count)[rng.permutation(rows) % count] for count in levels])
    return x, (x @ rng.standard_normal(x.shape[1]) + rng.logistic(size=rows) > 0).astype(int)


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


def patients(rows=120, seed=0):
    """A table as sites have it: numbers, categories, truths and gaps."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.integers(20, 90, rows).astype(float),
            "ward": rng.choice(["north", "south, upper", "é=1"], rows),
            "dose": rng.gamma(2, 400, rows).round(2),
            "smoker": rng.random(rows) < 0.4,
            "stage": rng.choice(["=1+1", "II", "III"], rows),
        }
    )
    score = (frame.age - 55) / 30 + (frame.ward == "north") - frame.smoker + rng.logistic(size=rows)
    frame["outcome"] = np.where(score > 0, "well", "ill")
    for name in ("age", "stage"):
        frame[name] = frame[name].mask(rng.random(rows) < 0.1)
    return frame


def encoded(frame, like=None, baselines=False):
    """The features of `patients` as pandas encodes them, with the levels and means of `like`."""
    like, parts = frame if like is None else like, []
    for name in ("age", "ward", "dose", "smoker", "stage"):
        if name in ("ward", "stage"):
            levels = sorted(like[name].dropna().unique())[baselines:]
            parts += [frame[name] == level for level in levels] + [frame[name].isna()] * int(like[name].isna().any())
        else:
            parts.append(frame[name].fillna(like[name].mean()))
    return np.column_stack(parts).astype(float)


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
