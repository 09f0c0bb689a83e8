"""decent-bench's NIDS: for each number of rounds on standard input, the seconds and the iterates."""

import json
import sys
import time

import networkx as nx
import numpy as np
from decent_array import interoperability as arrays
from decent_bench.agents import Agent
from decent_bench.algorithms.p2p import NIDS
from decent_bench.costs import LogisticRegressionCost
from decent_bench.networks import P2PNetwork

problem = np.load(sys.argv[1])
classes = (problem["labels"] > 0).astype(int)[..., None]
arrays.set_backend("numpy")
losses = [
    LogisticRegressionCost([*zip(map(arrays.from_numpy, a), map(arrays.from_numpy, y), strict=True)])
    for a, y in zip(problem["features"], classes, strict=True)
]

for line in sys.stdin:
    agents = [Agent(loss, state_snapshot_period=int(line)) for loss in losses]
    network = P2PNetwork(nx.from_numpy_array(problem["adjacency"]), agents)
    began = time.perf_counter()
    NIDS(step_size=float(problem["step"])).run(network, int(line))
    print(
        json.dumps([time.perf_counter() - began, [arrays.to_numpy(agent.x).tolist() for agent in agents]]), flush=True
    )
