"""A made-up study at three hospitals, with an outcome for each loss, and statsmodels' fits of it."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import dtrain

FAMILIES = {"logistic": sm.families.Binomial(), "squared": sm.families.Gaussian(), "poisson": sm.families.Poisson()}
FEATURES = "--features ward,age,dose"


def study(rows=240, seed=0):
    rng = np.random.default_rng(seed)
    patient = np.sort(rng.integers(0, rows // 3, rows))
    frame = pd.DataFrame(
        {
            "ward": rng.choice([*"abc"], rows),
            "age": rng.integers(20, 90, rows),
            "dose": rng.gamma(2, 1, rows).round(2),
            "patient": [f"P{each}" for each in patient],
            "hospital": np.array(["Oslo", "Bergen", "Tromsø"])[patient % 3],
            "w": rng.uniform(500, 3000, rows).round(1),
            "n": rng.integers(1, 6, rows),
        }
    )
    score = (frame.age - 55) / 40 + 0.5 * (frame.ward == "b") - 0.2 * frame.dose + rng.normal(0, 0.5, rows)[patient]
    event_time = rng.exponential(np.exp(-score)) * (1 + patient % 3)
    censoring = rng.exponential(4, rows)
    return frame.assign(
        squared=score + rng.standard_normal(rows) * (0.5 + frame.dose),
        logistic=1 * (score + rng.logistic(size=rows) > 0),
        softmax=np.digitize(score + rng.logistic(size=rows), [-1, 0.5]),
        poisson=rng.poisson(np.exp(score)),
        share=rng.binomial(frame.n, 1 / (1 + np.exp(-score))) / frame.n,
        time=np.minimum(event_time, censoring),
        cox=1 * (event_time < censoring),
    )


def design(frame, columns=("ward", "age", "dose"), intercept=True):
    """With dtrain's names."""
    parts = [pd.get_dummies(frame[[name]], prefix_sep="=", drop_first=True) for name in columns]
    ones = [pd.Series(1, frame.index, name="(intercept)")] if intercept else []
    return pd.concat([*ones, *parts], axis=1).astype(float)


def glm(frame, loss, x=None, weights=None, **covariance):
    """With `weights` as sampling weights."""
    x = design(frame) if x is None else x
    if loss == "squared":
        return sm.WLS(frame[loss], x, 1 if weights is None else weights).fit(use_t=True, **covariance)
    return sm.GLM(frame[loss], x, FAMILIES[loss], var_weights=weights).fit(tol=1e-13, **covariance)


def hazards(frame, x=None, groups=None, **options):
    x = design(frame, intercept=False) if x is None else x
    model = sm.PHReg(frame.time, x, frame.cox, strata=frame.hospital.to_numpy(), ties="efron", **options)
    return model.fit(groups=groups, tol=1e-13)


def table_of(run="run"):
    return pd.DataFrame(dtrain.load(run).coefficients).set_index("feature")


def assert_matches(fit, run="run"):
    """In each coefficient that the fit has."""
    found = table_of(run).loc[
        fit.model.exog_names, ["coefficient", "standard_error", "lower_95", "upper_95", "p_value"]
    ]
    np.testing.assert_allclose(found, np.c_[fit.params, fit.bse, fit.conf_int(), fit.pvalues], atol=1e-6)


def save_sites(frame):
    for agent, (_, part) in enumerate(frame.groupby("hospital")):
        part.to_csv(f"s{agent}.csv", index=False)
