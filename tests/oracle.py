"""Independent answers from CVXPY."""

import warnings

import cvxpy as cp


def minimise(objective, variable, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # it is asked for all that it can give
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    assert problem.status.startswith("optimal")
    return variable.value
