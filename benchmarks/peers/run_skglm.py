"""`python run_skglm.py FILE`: the seconds that skglm, once compiled, takes to a relative error of `goal`."""

import sys
import time
from statistics import median

import numpy as np
from scipy import sparse
from skglm import GeneralizedLinearEstimator
from skglm.datafits import Logistic
from skglm.penalties import L1_plus_L2
from skglm.solvers import ProxNewton

problem = dict(np.load(sys.argv[1]))
features = sparse.csr_matrix((problem["data"], problem["indices"], problem["indptr"]), tuple(problem["shape"])).tocsc()
l1, l2, optimum = float(problem["l1"]), float(problem["l2"]), problem["optimum"]


def fit(tol):
    solver = ProxNewton(tol=tol, max_iter=100, fit_intercept=True)
    model = GeneralizedLinearEstimator(Logistic(), L1_plus_L2(l1 + l2, l1 / (l1 + l2)), solver)
    began = time.perf_counter()
    model.fit(features, problem["labels"])
    taken = time.perf_counter() - began
    return taken, np.linalg.norm(np.append(model.coef_, model.intercept_) - optimum) / np.linalg.norm(optimum)


tol = next(tol for tol in np.logspace(-5, -12, 8) if fit(tol)[1] <= problem["goal"])
print(median(fit(tol)[0] for _ in range(3)))
