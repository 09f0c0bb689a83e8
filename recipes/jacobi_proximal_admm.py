"""After the experiments on Jacobi-proximal ADMM: a 10-block quadratic program, and resource allocation.

It checks its answers against CVXPY, which the dev extra installs.
"""

import cvxpy as cp
import networkx as nx
import numpy as np
import torch
from common import draw, errors, panels, save
from scipy.linalg import block_diag

from dtrain import Coupling, Network
from dtrain.losses import Quadratic, Smooth
from dtrain.optim import DualDecomposition, GaussSeidelADMM, JacobiADMM, JacobiProximalADMM

ROUNDS, GOAL = 400, 1e-6


def solved(x, objective, constraint):
    cp.Problem(cp.Minimize(objective), [constraint]).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    return x.value


def quadratic_program():
    rng = np.random.default_rng(0)
    roots, linear = rng.standard_normal((10, 8, 4)), rng.standard_normal((10, 4))
    hessians, matrices = roots.swapaxes(1, 2) @ roots + np.eye(4), rng.standard_normal((10, 6, 4)) / 6
    total, x = rng.standard_normal(6), cp.Variable(40)
    optimum = solved(
        x, cp.quad_form(x, block_diag(*hessians)) / 2 - linear.ravel() @ x, np.hstack(matrices) @ x == total
    )
    dual = sum(e @ np.linalg.solve(h, e.T) for e, h in zip(matrices, hessians, strict=True))
    return (
        lambda: Quadratic(hessians, linear),
        Coupling(matrices, total),
        optimum.reshape(10, 4),
        np.linalg.norm(dual, 2),
    )


def resource_allocation():
    rng = np.random.default_rng(0)
    a, b, c, d = numbers = [rng.uniform(*ends, 6) for ends in ((0, 2), (-2, 2), (-10, 10), (-10, 10))]
    x = cp.Variable(6)
    optimum = solved(x, a @ (x - c) ** 2 / 2 + cp.sum(cp.logistic(cp.multiply(b, x - d))), cp.sum(x) == 0)

    def value(x):
        a, b, c, d = map(torch.from_numpy, numbers)
        return a * (x[:, 0] - c) ** 2 / 2 + torch.nn.functional.softplus(b * (x[:, 0] - d), threshold=40)

    def loss():
        return Smooth(value, torch.zeros(6, 1, dtype=torch.float64), torch.from_numpy(a + b**2 / 4))

    return loss, Coupling(np.ones((6, 1, 1)), [0.0]), optimum[:, None], (1 / a).sum()


def experiment(title, axes, new_loss, coupling, optimum, dual_smoothness):
    def curve(kind, **settings):
        loss = new_loss()
        solver = kind(loss, Network(nx.complete_graph(len(optimum))), coupling, **settings)
        return errors(solver, loss, optimum, ROUNDS, GOAL)

    for each, rho in zip(axes, (0.1, 1, 5, 10), strict=False):
        curves = {f"gamma {gamma}": curve(JacobiProximalADMM, rho=rho, gamma=gamma) for gamma in (0.5, 1, 1.5, 1.9)}
        draw(each, f"{title}, rho {rho}", curves, GOAL)
    rivals = {
        "Jacobi-proximal, default rho": curve(JacobiProximalADMM),
        "Jacobi-proximal": curve(JacobiProximalADMM, rho=1),
        "Jacobi-proximal, linearized": curve(JacobiProximalADMM, rho=1, linearized=True),
        "Jacobi": curve(JacobiADMM, rho=1),
        "Gauss-Seidel": curve(GaussSeidelADMM, rho=1),
        "dual decomposition": curve(DualDecomposition, lr=1 / dual_smoothness),
    }
    draw(axes[-1], f"{title}, baselines at rho 1", rivals, GOAL)


figure, axes = panels(2, 5)
experiment("quadratic program", axes[:5], *quadratic_program())
experiment("resource allocation", axes[5:], *resource_allocation())
save(figure, __file__)
