"""After the experiments of the DJP-ADMM paper: the mean of 50 numbers, and a logistic regression."""

import networkx as nx
import numpy as np
import torch
from common import draw, errors, outcome, panels, save
from sklearn.linear_model import LogisticRegression

from dtrain import Network
from dtrain.losses import Quadratic, Smooth
from dtrain.optim import DJPADMM, JPADMM

AGENTS, ROUNDS, GOAL = 50, 3500, 1e-6
RIVALS = {"DJP-ADMM": DJPADMM, "JP-ADMM": JPADMM}
rng = np.random.default_rng(0)
numbers = rng.standard_normal((AGENTS, 1))
features, signs = rng.standard_normal((AGENTS, 20, 3)), rng.choice([-1.0, 1.0], (AGENTS, 20))
sizes = rng.integers(1, 21, (AGENTS, 1))
shares = (np.arange(20) < sizes) / sizes  # each agent takes the mean over its own samples


def network(connectivity):
    links = round(connectivity * AGENTS * (AGENTS - 1) / 2)
    graphs = (nx.gnm_random_graph(AGENTS, links, seed) for seed in range(100))
    return Network(next(filter(nx.is_connected, graphs)))


def mean_problem(kind, goal, connectivity=0.3, rho=0.1, gamma=1.0):
    loss = Quadratic(np.ones((AGENTS, 1, 1)), numbers)
    return errors(kind(loss, network(connectivity), rho=rho, gamma=gamma), loss, numbers.mean(), ROUNDS, goal)


def logistic_problem(kind, rho, gamma):
    margins, weights = torch.from_numpy(signs[..., None] * features), torch.from_numpy(shares)

    def value(x):
        losses = torch.nn.functional.softplus(-(margins @ x.unsqueeze(2)).squeeze(2))
        return (weights * losses).sum(1) + x.square().sum(1) / 2

    smoothness = 1 + torch.linalg.matrix_norm(weights.sqrt().unsqueeze(2) * margins, 2) ** 2 / 4
    loss = Smooth(value, torch.zeros(AGENTS, 3, dtype=torch.float64), smoothness)
    pooled = LogisticRegression(C=1 / AGENTS, fit_intercept=False, solver="newton-cg", tol=1e-14)
    pooled.fit(features.reshape(-1, 3), signs.ravel(), shares.ravel())
    return errors(kind(loss, network(0.3), rho=rho, gamma=gamma), loss, pooled.coef_, 1000, GOAL)


def sweep(axes, setting, values):
    print(f"mean, to {GOAL:g}, against {setting}")
    for name, kind in RIVALS.items():
        curves = [mean_problem(kind, GOAL, **{setting: value}) for value in values]
        for value, curve in zip(values, curves, strict=True):
            print(f"  {name:10}{value:<7}{outcome(curve, GOAL)}")
        axes.semilogy(values, [len(curve) for curve in curves], "o-", label=name)
    axes.axhline(ROUNDS, color="grey", linestyle=":", label="stopped here")
    axes.set(title="mean", xlabel=setting, ylabel=f"rounds to {GOAL:g}", xscale="log" if setting == "rho" else "linear")
    axes.legend(fontsize="small")


figure, axes = panels(2, 3)
curves = {f"connectivity {share}": mean_problem(DJPADMM, 1e-13, share, rho=1) for share in (0.1, 0.3, 0.5, 0.7, 1)}
draw(axes[0], "mean, DJP-ADMM, rho 1", curves, 1e-13)
sweep(axes[1], "rho", [0.005, 0.02, 0.1, 0.5, 2])
sweep(axes[2], "gamma", [0.5, 1, 1.5, 1.9])
sweep(axes[3], "connectivity", [0.1, 0.3, 0.6, 1])
for each, gamma in zip(axes[4:], (1, 1.5), strict=True):
    settings = [(name, rho) for rho in (0.01, 0.1, 1) for name in RIVALS]
    curves = {f"{name}, rho {rho}": logistic_problem(RIVALS[name], rho, gamma) for name, rho in settings}
    draw(each, f"logistic, gamma {gamma}", curves, GOAL)
save(figure, __file__)
