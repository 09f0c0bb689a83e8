"""skglm: for each tolerance on standard input, the seconds and the coefficients, with the intercept last."""

import json
import sys
import time

import numpy as np
from scipy import sparse
from skglm import GeneralizedLinearEstimator
from skglm.datafits import Logistic
from skglm.penalties import L1_plus_L2
from skglm.solvers import ProxNewton

problem = dict(np.load(sys.argv[1]))
features = sparse.csc_matrix((problem["data"], problem["indices"], problem["indptr"]), tuple(problem["shape"]))
labels = 2.0 * problem["labels"] - 1
l1 = float(problem["l1"])
alpha = l1 + float(problem["l2"])

for line in sys.stdin:
    solver = ProxNewton(tol=float(line), max_iter=100, fit_intercept=True)
    model = GeneralizedLinearEstimator(Logistic(), L1_plus_L2(alpha, l1 / alpha), solver)
    began = time.perf_counter()
    model.fit(features, labels)
    seconds = time.perf_counter() - began
    print(json.dumps([seconds, np.append(model.coef_, model.intercept_).tolist()]), flush=True)
