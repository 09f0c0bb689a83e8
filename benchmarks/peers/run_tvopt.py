"""tvopt's NIDS: for each number of rounds on standard input, the seconds and the iterates."""

import json
import sys
import time

import numpy as np
from tvopt import costs, distributed_solvers, networks

problem = np.load(sys.argv[1])
features, labels = problem["features"], problem["labels"]
agents, rows, width = features.shape
# Its losses are sums over the rows, and its logistic one adds the column of ones itself.
if problem["loss"] == "logistic":
    losses = [costs.LogisticRegression(a[:, 1:], y.copy()) for a, y in zip(features, labels, strict=True)]
else:
    losses = [costs.Quadratic(a.T @ a, -a.T @ y) for a, y in zip(features, labels, strict=True)]
parts = {
    "f": costs.SeparableCost(losses),
    "g": costs.SeparableCost([costs.Norm_1(width, rows * float(problem["l1"]))] * agents),
    "network": networks.Network(problem["adjacency"]),
}

for line in sys.stdin:
    began = time.perf_counter()
    x = distributed_solvers.nids(parts, float(problem["step"]) / rows, num_iter=int(line))
    print(json.dumps([time.perf_counter() - began, x[:, 0].T.tolist()]), flush=True)
