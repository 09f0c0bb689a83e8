"""Small seeded problems of every awkward kind, each with an objective and an optimum that share no code with dtrain."""

import warnings
from contextlib import suppress
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import special

PENALTIES = {  # settings, and the same for CVXPY on a matrix of features by outputs
    "l1": ({"l1": 0.03}, lambda w: 0.03 * cp.sum(cp.abs(w))),
    "fused": ({"fused_lasso": 0.03}, lambda w: 0.03 * cp.sum(cp.abs(w[1:] - w[:-1]))),
    "group": ({"group_lasso": 0.05, "groups": "0-1"}, lambda w: 0.05 * cp.norm(w[:2], "fro")),
    "linf": ({"linf": 0.05}, lambda w: 0.05 * cp.max(cp.abs(w))),
    "oscar": ({"oscar": 0.005}, lambda w: 0.005 * sum(cp.sum_largest(cp.abs(w), k) for k in range(1, w.size))),
    "nonnegative": ({"nonnegative": True}, None),
    "box": ({"box": (-0.3, 0.5)}, None),
    "ball": ({"ball": 0.8}, None),
}
_TIES_COLUMNS = {"fused", "group", "linf", "oscar", "ball"}


@dataclass
class Draw:
    x: np.ndarray
    y: np.ndarray
    penalties: list
    settings: dict

    @property
    def outputs(self):
        return len(set(self.y)) if self.settings["loss"] == "softmax" else 1

    def objective(self, w, b):
        """In extended precision, since an intercept may cancel an offset of twelve digits."""
        z, y = self.x.astype(np.longdouble) @ w + b, self.y[:, None]
        error, z = abs(z - y).astype(float), z.astype(float)
        by_row = {
            "logistic": lambda: np.logaddexp(0, (1 - 2 * y) * z),
            "softmax": lambda: special.logsumexp(z, 1) - z[range(len(z)), self.y.astype(int)],
            "squared": lambda: error**2 / 2,
            "huber": lambda: special.huber(self.settings["huber_delta"], error),
            "poisson": lambda: special.kl_div(y, np.exp(z)),
        }[self.settings["loss"]]()
        return by_row.mean() + float(self._penalty(cp.Constant(w)).value)

    def is_feasible(self, w):
        low, high = self._box()
        return low <= w.min() and w.max() <= high and np.linalg.norm(w) <= self.settings.get("ball", np.inf) + 1e-15

    def optimum(self):
        """CVXPY's weights and intercept, found in standardised columns and made feasible; None where it fails."""
        loss, intercept, rows = self.settings["loss"], self.settings["intercept"], len(self.y)
        means, y = self.x.mean(0) * intercept, self.y[:, None]
        sizes = np.sqrt(((self.x - means) ** 2).mean(0) + self.settings["l2"])[:, None]
        sizes[sizes == 0] = 1
        shift, unit = (y.mean() * intercept, y.std() or 1) if loss in ("squared", "huber") else (0, 1)
        u, c = cp.Variable((len(sizes), self.outputs)), cp.Variable((1, self.outputs))
        w, z = cp.multiply(u, unit / sizes), (self.x - means) / sizes.T @ u + intercept * np.ones((rows, 1)) @ c
        rate = max(y.mean(), 1) if intercept and loss == "poisson" else 1
        fit = {
            "logistic": lambda: cp.logistic(cp.multiply(1 - 2 * y, z)),
            "softmax": lambda: cp.log_sum_exp(z, 1) - z[np.arange(rows), self.y.astype(int)],
            "squared": lambda: cp.square(z - (y - shift) / unit) / 2,
            "huber": lambda: cp.huber(z - (y - shift) / unit, self.settings["huber_delta"] / unit) / 2,
            "poisson": lambda: cp.exp(z) - cp.multiply(y / rate, z),
        }[loss]()
        (low, high), radius = self._box(), self.settings.get("ball", np.inf)
        limits = {low: u >= low * sizes / unit, high: u <= high * sizes / unit}
        constraints = [limit for end, limit in limits.items() if np.isfinite(end)]
        constraints += [cp.norm(w, "fro") <= radius] if np.isfinite(radius) else []
        problem = cp.Problem(cp.Minimize(cp.sum(fit) / rows + self._penalty(w) / unit**2 / rate), constraints)
        with suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        if u.value is None:
            return None
        best = w.value.clip(low, high)
        best *= min(1, radius / (np.linalg.norm(best) or 1))
        return best, intercept * (unit * c.value[0] + shift + np.log(rate) - means.astype(np.longdouble) @ best)

    def is_separable(self):
        """Whether a linear program finds a direction in which some rows gain for ever and none loses."""
        if self.settings["loss"] in ("squared", "huber"):
            return False
        x = self.x - self.x.mean(0) * self.settings["intercept"]
        x = np.c_[x / np.where(abs(x).max(0) > 0, abs(x).max(0), 1), np.full(len(x), self.settings["intercept"])]
        d, y = cp.Variable((x.shape[1], self.outputs)), self.y[:, None]
        z, constraints = x @ d, [cp.abs(d) <= 1] + [d[:-1] >= 0] * ("nonnegative" in self.penalties)
        if self.settings["loss"] == "softmax":
            gains = cp.reshape(z[np.arange(len(y)), self.y.astype(int)], (len(y), 1), "C") @ np.ones((1, 3)) - z
        else:
            gains = cp.multiply(2 * (y > 0) - 1, z)
            constraints += [cp.multiply(y > 0, z) == 0] * (self.settings["loss"] == "poisson")
        return cp.Problem(cp.Maximize(cp.sum(gains)), [*constraints, gains >= 0]).solve() > 1e-6

    def by_features(self):
        """The nearest problem that a feature split takes."""
        kept = [name for name in self.penalties if name not in _TIES_COLUMNS]
        dropped = {key for name in _TIES_COLUMNS for key in PENALTIES[name][0]}
        settings = {key: value for key, value in self.settings.items() if key not in dropped}
        loss = "logistic" if settings["loss"] == "logistic" else "squared"
        return Draw(self.x, self.y, kept, settings | {"loss": loss, "partition": "features", "agents": 2})

    def _penalty(self, w):
        terms = (PENALTIES[name][1] for name in self.penalties)
        return self.settings["l2"] / 2 * cp.sum_squares(w) + sum(term(w) for term in terms if term)

    def _box(self):
        low, high = self.settings.get("box", (-np.inf, np.inf))
        return max(low, 0) if "nonnegative" in self.penalties else low, high


def draw(seed):
    rng = np.random.default_rng(seed)

    def chance(p):
        return rng.random() < p

    def pick(*options):
        return options[rng.integers(len(options))]

    loss, intercept = pick("logistic", "softmax", "squared", "huber", "poisson"), chance(0.8)
    rows, width = pick(8, 30, 80), pick(2, 3, 6)
    x = rng.standard_normal((rows, width)) * (rng.random((rows, width)) < pick(1, 1, 0.4))
    x[:, 1] += pick(0, 0, 3) * x[:, 0]
    z = x / (x.std(0) + 1e-9) @ rng.standard_normal((width, 3)) / np.sqrt(width)
    if loss in ("logistic", "softmax"):
        y = (z + rng.gumbel(size=z.shape))[:, : 2 + (loss == "softmax")].argmax(1)
        y[:3] = 0, 1, 1 + (loss == "softmax")
    elif loss == "poisson":
        y = rng.poisson(np.exp(z[:, 0] / 2) * pick(2, 50, 5000, 1e8 if intercept else 2))
    else:
        y = z[:, 0] + rng.standard_t(3, rows) / 2
    penalties = [str(name) for name in rng.choice(list(PENALTIES), pick(0, 1, 1, 2), replace=False)]
    digits = 2 if _TIES_COLUMNS & set(penalties) else 12
    unit = 10.0 ** rng.integers(-digits // 2, digits + 1) if loss in ("squared", "huber") and chance(0.3) else 1
    if loss in ("squared", "huber"):
        y = unit * (y + chance(0.4) * 10.0 ** rng.integers(13 if intercept else 2))
    if chance(0.6):
        x += (rng.random(width) < 0.6) * 10.0 ** rng.integers(13 if intercept else 3, size=width)
    if chance(0.6):
        x *= 10.0 ** rng.integers(-digits // 2, digits + 1, size=width)
    if chance(0.25):
        x = np.c_[x, pick(x[:, 0], x[:, 0], np.full(rows, 7.0), np.zeros(rows))]
    settings = {
        "loss": loss,
        "intercept": intercept,
        "huber_delta": unit * pick(0.1, 1.0),
        "l2": pick(0, 0, 1e-4, 0.1),
        "agents": pick(1, 2, 4, 8),  # 8 agents on 8 rows have one each
        "topology": pick("ring", "star", "path", "complete", "random:0.4"),
        "partition": pick("iid", "by-label", "dirichlet:0.2"),
        "seed": seed,
    }
    if chance(0.4):
        settings |= {"awake": pick(1, 0.5), "link_failure": pick(0, 0.4), "delay": pick(0, 3)}
    for name in penalties:
        settings |= PENALTIES[name][0]
    return Draw(x, y.astype(float), penalties, settings)
