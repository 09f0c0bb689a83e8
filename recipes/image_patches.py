"""After the experiment of the randomized DC-ADMM paper: which of two pictures is a patch from?

100 patches of 100 x 100 pixels are the rows, and each of 50 agents holds 200 of the columns.
"""

import warnings

import numpy as np
from common import draw, panels, save
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.datasets import load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d

from dtrain import DecentralizedClassifier

WEIGHT, BOX, GOAL, EVERY = 0.05, 10, 1e-4, 10
NETWORKS = {
    "perfect network": {},
    "links fail half the time": {"link_failure": 0.5},
    "agents awake half the time": {"awake": 0.5},
}

pictures = [picture.mean(2) / 255 for picture in load_sample_images().images]
x = np.concatenate([extract_patches_2d(each, (100, 100), max_patches=50, random_state=0) for each in pictures])
x, y = x.reshape(100, -1), np.repeat([-1, 1], 50)
x = (x - x.mean(0)) / np.linalg.norm(x - x.mean(0), axis=0)


def pooled_optimum():
    """By L-BFGS-B on the positive and the negative part of the weights."""
    margins = y[:, None] * np.hstack([x, -x])

    def objective(parts):
        z = margins @ parts
        return np.logaddexp(0, -z).sum() + WEIGHT * parts.sum(), WEIGHT - expit(-z) @ margins

    options = {"ftol": 1e-15, "gtol": 1e-9}
    return minimize(objective, np.zeros(20_000), jac=True, bounds=[(0, BOX)] * 20_000, options=options).fun / 100


def objective_errors(optimum, **faults):
    """Until the error stays below the goal."""
    # Neighbouring pixels are nearly the same column: full inner solves are slow, and the default c is too small.
    options = {"box": (-BOX, BOX), "c": 400, "inner_cap": 10, "check_every": EVERY}
    problem = {"l1": WEIGHT / 100, "fit_intercept": False, "agents": 50, "partition": "features"}
    model = DecentralizedClassifier(**problem, **faults, tol=1e-5, max_rounds=20_000, options=options).fit(x, y)
    errors = np.array([row["objective"] for row in model.history_[1:]]) / optimum - 1
    return errors[: np.flatnonzero(errors > GOAL)[-1] + 2]


warnings.filterwarnings("ignore", "an inner solver reached its cap")
figure, (axes,) = panels(1, 1)
optimum = pooled_optimum()
curves = {name: objective_errors(optimum, **faults) for name, faults in NETWORKS.items()}
draw(axes, "image patches", curves, GOAL, "relative error of the objective", EVERY)
save(figure, __file__)
