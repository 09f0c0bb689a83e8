"""Every optimizer on a small problem, stored in the middle of a run by a release.

With a release's `dtrain` on the path, `python -P tests/stored_optimizers.py FOLDER` writes its fixtures.
"""

import sys
from functools import partial
from pathlib import Path

import networkx as nx
import numpy as np
import torch
from torch import nn

from dtrain import Coupling, Network, Replicas, optim
from dtrain.losses import Logistic, Quadratic
from dtrain.penalties import L1, FusedLasso

ROUNDS_BEFORE = 10
ROUNDS_AFTER = 8  # they include round 16, in which curvature ADMM renews its matrices


def on_rows(kind, penalty, faults=None, **options):
    rng = np.random.default_rng(0)
    loss = Logistic([(rng.standard_normal((8, 3)), np.arange(8) % 2) for _ in range(3)], l2=0.1)
    network = Network(nx.path_graph(3), **(faults or {}))
    return loss, kind.tuned(loss, network, penalty, **options)


def on_a_coupling(kind, **options):
    rng = np.random.default_rng(0)
    loss = Quadratic([np.eye(2) + 0.3] * 3, list(rng.standard_normal((3, 2))))
    coupling = Coupling(list(rng.standard_normal((3, 2, 2))), [1.0, -2.0])
    return loss, kind(loss, Network(nx.path_graph(3)), coupling, L1(0.1), **options)


def on_a_layer(kind, agents, **options):
    layer = nn.Linear(4, 3).double()
    rng = np.random.default_rng(0)
    layer.load_state_dict({name: torch.tensor(rng.random(each.shape)) for name, each in layer.state_dict().items()})
    model = layer if agents == 1 else Replicas(layer, agents)
    return model, kind(model.parameters(), Network(nx.path_graph(agents)), 0.05, FusedLasso(0.1), **options)


SPARSE = L1(0.02)
FUSED = L1(0.02) + FusedLasso(0.01)
CASES = {
    "curvature-admm": partial(on_rows, optim.CurvatureADMM, FUSED),
    "curvature-admm-lossy": partial(on_rows, optim.CurvatureADMM, SPARSE, {"awake": 0.8, "delay": 2}),
    "curvature-admm-common": partial(on_rows, optim.CurvatureADMM, SPARSE, common=True),
    "curvature-admm-diagonal": partial(on_rows, optim.CurvatureADMM, FUSED, diagonal=True),
    "dipgm": partial(on_rows, optim.DIPGM, FUSED, inner="cv"),
    "nids": partial(on_rows, optim.NIDS, FUSED),
    "pg-extra": partial(on_rows, optim.PGExtra, SPARSE),
    "pg-admm": partial(on_rows, optim.PGADMM, SPARSE),
    "prox-lead": partial(on_rows, optim.ProxLEAD, SPARSE, compress="4bit", exchange_chance=0.7),
    "edge-split": partial(on_rows, optim.EdgeSplit, SPARSE, {"awake": 0.7}),
    "tripd": partial(on_rows, optim.TriPD, SPARSE),
    "djp-admm": partial(on_rows, optim.DJPADMM, SPARSE),
    "jp-admm": partial(on_rows, optim.JPADMM, SPARSE),
    "dsgd": partial(on_rows, optim.DSGD, SPARSE, momentum=0.5),
    "gradient-tracking": partial(on_rows, optim.GradientTracking, FUSED, momentum=0.5),
    "dc-admm": partial(on_a_coupling, optim.DCADMM),
    "dual-decomposition": partial(on_a_coupling, optim.DualDecomposition, lr=0.1),
    "jacobi-proximal-admm": partial(on_a_coupling, optim.JacobiProximalADMM),
    "jacobi-admm": partial(on_a_coupling, optim.JacobiADMM, rho=0.05),
    "gauss-seidel-admm": partial(on_a_coupling, optim.GaussSeidelADMM),
    "layer-nids": partial(on_a_layer, optim.NIDS, 1),
    "layer-dsgd": partial(on_a_layer, optim.DSGD, 1, momentum=0.5, nesterov=True, weight_decay=0.1),
    "replicas-gradient-tracking": partial(on_a_layer, optim.GradientTracking, 2, momentum=0.5),
}


def iterates_after(module, optimizer, rounds):
    for _ in range(rounds):
        optimizer.zero_grad()
        objective_of(module).backward()
        optimizer.step()
    return nn.utils.parameters_to_vector(module.parameters()).detach()


def objective_of(module):
    if isinstance(module, Logistic | Quadratic):
        return module().sum()
    x = torch.arange(16, dtype=torch.float64).sin().view(2, 2, 4)
    return (module(x) - 1).square().mean()


def store(folder):
    for name, build in CASES.items():
        module, optimizer = build()
        iterates_after(module, optimizer, ROUNDS_BEFORE)
        torch.save((module, optimizer), folder / f"{name}.pickle.pt")
        module_state = {key: value.clone() for key, value in module.state_dict().items()}
        stored = {"module": module_state, "optimizer": optimizer.state_dict()}
        stored["later"] = iterates_after(module, optimizer, ROUNDS_AFTER)
        torch.save(stored, folder / f"{name}.state.pt")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
