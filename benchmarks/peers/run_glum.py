"""glum: for each tolerance on standard input, the seconds and the coefficients, with the intercept last.

If the problem has folds, it is cross-validated, and the answer is the mean held-out loss at each strength.
"""

import json
import sys
import time

import numpy as np
from glum import GeneralizedLinearRegressor, GeneralizedLinearRegressorCV
from scipy import sparse
from sklearn.model_selection import PredefinedSplit

problem = dict(np.load(sys.argv[1]))
features = sparse.csc_matrix((problem["data"], problem["indices"], problem["indptr"]), tuple(problem["shape"]))
labels = problem["labels"].astype(float)


def timed_fit(model):
    began = time.perf_counter()
    model.fit(features, labels)
    return time.perf_counter() - began


def solve(tolerance):
    l1 = float(problem["l1"])
    alpha = l1 + float(problem["l2"])
    model = GeneralizedLinearRegressor(family="binomial", alpha=alpha, l1_ratio=l1 / alpha, gradient_tol=tolerance)
    seconds = timed_fit(model)
    return seconds, [*model.coef_, model.intercept_]


def cross_validate(tolerance):
    folds = PredefinedSplit(problem["folds"])
    model = GeneralizedLinearRegressorCV(
        family="binomial", l1_ratio=1, alphas=problem["strengths"], cv=folds, gradient_tol=tolerance
    )
    seconds = timed_fit(model)
    losses = model.deviance_path_.mean(0).ravel() / 2
    return seconds, losses.tolist()


run = cross_validate if "folds" in problem else solve
for line in sys.stdin:
    print(json.dumps(run(float(line))), flush=True)
