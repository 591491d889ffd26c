"""Small models that the tests share, since each new shape of model is a compilation."""

import numpy as np
import numpyro.distributions as dist
from scipy import stats
from scipy.special import expit, ndtr

# Each has curves of the least capacity, under eight linear columns, and at most 128 rows.
_CURVE = "y ~ s(a, K=21) + b + g"
_CURVES = "y ~ s(a, K=21) + s(b, K=21) + g"
# A path and a triangle, an area with no rows, and an island
GRAPH = {0: [1], 1: [0, 2], 2: [1, 3, 6], 3: [2, 6], 6: [2, 3], 4: [], 5: [7], 7: [5]}
SHAPES = {
    "gaussian": {"formula": f"{_CURVES} + (1 | site) + (0 + a | site) + (1 | block)"},
    "binomial": {"formula": f"{_CURVES} + (1 | site)", "family": "binomial"},
    "poisson": {"formula": _CURVES, "family": "poisson"},
    "negative_binomial": {"formula": _CURVES, "family": "negative_binomial"},
    "gamma": {"formula": _CURVES, "family": "gamma"},
    "zero_inflated_poisson": {"formula": _CURVES, "family": "zero_inflated_poisson"},
    "zero_inflated_negative_binomial": {
        "formula": _CURVES,
        "family": "zero_inflated_negative_binomial",
    },
    "hurdle_poisson": {"formula": _CURVE, "family": "hurdle_poisson"},
    "hurdle_negative_binomial": {"formula": _CURVE, "family": "hurdle_negative_binomial"},
    "hurdle_gamma": {"formula": _CURVE, "family": "hurdle_gamma"},
    "zero_one_beta": {"formula": _CURVE, "family": "zero_one_beta"},
    "categorical": {"formula": "y ~ s(a, K=21) + g", "family": "categorical"},
    "cox": {"formula": "Surv(y, event) ~ s(a, K=21) + strata(g) + b + (1 | site)", "family": "cox"},
    "lags": {"formula": "y ~ lag(a, 3, along=step) + b", "family": "poisson"},
    "lag surface": {"formula": "y ~ s(lag(a, 2, along=step))", "family": "poisson"},
    "censored counts": {"formula": _CURVE, "family": "negative_binomial", "censored": "side"},
    "areas": {
        "formula": "y ~ s(a, K=21) + mrf(site)",
        "family": "poisson",
        "neighbours": {"site": GRAPH},
    },
    "student": {"formula": _CURVES, "family": "student"},
    "sigma": {"formula": "y ~ s(a, K=21) + (1 | site)", "sigma": "~ s(a, K=21)"},
    "beta": {"formula": "y ~ s(a, K=21) + g + (0 + b | site)", "family": "beta"},
    "three predictors": {
        "formula": "y ~ s(a, K=21)",
        "family": "student",
        "formulas": {"sigma": "~ b", "df": "~ g"},
    },
    "correlated": {"formula": "y ~ s(a, K=21) + (1 + b | site) + (a | block)", "family": "poisson"},
    "surface": {"formula": "y ~ s(a, b, K=3)"},
    "interaction": {"formula": "y ~ a + b + ti(a, b, K=2)"},
    "random curves": {"formula": "y ~ s(a, K=21) + (s(a, K=2) | site)"},
    "crossed": {"formula": "y ~ s(a, K=21) + (1 | site) + (1 | block)", "family": "poisson"},
    "series": {"formula": "y ~ s(a, K=21) + (1 | site)", "correlation": "ar1(day | site)"},
    "uneven times": {"formula": "y ~ s(a, K=21) + (1 | block)", "correlation": "ar1(b)"},
    "tweedie": {"formula": _CURVE, "family": "tweedie"},
    "ordinal": {"formula": _CURVE, "family": "ordinal"},
    "quantile": {"formula": _CURVE, "family": "quantile", "quantile": 0.8},
    "censored": {"formula": _CURVE, "censored": "side"},
    "probit": {"formula": _CURVE, "family": "binomial", "link": "probit"},
    "cloglog": {"formula": _CURVE, "family": "binomial", "link": "cloglog"},
    "log": {"formula": _CURVE, "link": "log"},
    "priors": {"formula": _CURVE, "priors": {"sigma": dist.LogNormal(-0.5, 0.3)}},
}


def positive_poisson(rng, rate):
    return stats.poisson.isf(rng.random(len(rate)) * -np.expm1(-rate), rate).clip(1)


def positive_counts(rng, eta, log_concentration):
    r = np.exp(log_concentration)
    uncut = stats.nbinom(r, r / (r + np.exp(eta)))
    return uncut.isf(rng.random(len(eta)) * uncut.sf(0)).clip(1)


def frame(columns):
    import pandas as pd  # which the tests of the vectorised route do without

    return pd.DataFrame(columns)


def data_of(case, n, seed=0):
    return frame(columns_of(case, n, seed))


def data(n, family=None, seed=0):
    return frame(columns(n, family, seed))


def columns_of(case, n, seed=0):
    arguments = SHAPES[case]
    rows = columns(n, arguments.get("family"), seed)
    if case == "censored counts":
        return rows | {"side": rows["y"] >= 3, "y": rows["y"].clip(None, 3)}
    if "censored" in arguments:
        return rows | {"side": rows["y"] > 0.8, "y": rows["y"].clip(None, 0.8)}
    if case == "log":
        return rows | {"y": np.exp(rows["eta"]) + rows["y"] - rows["eta"]}
    return rows


def columns(n, family=None, seed=0):
    """a and b are correlated. `eta` is the true predictor."""
    rng = np.random.default_rng(seed)
    a, b = ndtr(rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], n).T)
    g, site = np.array(list("pq"))[np.arange(n) % 2], rng.permutation(n) % 6
    eta = np.sin(6 * a) + 1.5 * (b - 0.5) + 0.5 * (g == "q")
    y = {
        None: lambda: rng.normal(eta, 0.3),
        "student": lambda: eta + 0.3 * rng.standard_t(3, n),
        "binomial": lambda: rng.random(n) < expit(eta),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "hurdle_poisson": lambda: (rng.random(n) > 0.3) * positive_poisson(rng, np.exp(eta)),
        "hurdle_negative_binomial": lambda: (rng.random(n) > 0.3) * positive_counts(rng, eta, 1.0),
        "hurdle_gamma": lambda: (rng.random(n) > 0.3) * rng.gamma(5, np.exp(eta) / 5),
        "zero_one_beta": lambda: np.choose(
            np.digitize(rng.random(n), [0.2, 0.35]),
            [0, 1, rng.beta(20 * expit(eta), 20 * expit(-eta))],
        ),
        "categorical": lambda: (np.c_[eta, -eta, b] + rng.gumbel(size=(n, 3))).argmax(1),
        "cox": lambda: rng.exponential(np.exp(-eta)).clip(None, 1.5),
        "negative_binomial": lambda: rng.poisson(rng.gamma(3, np.exp(eta) / 3)),
        "beta": lambda: rng.beta(20 * expit(eta), 20 * expit(-eta)),
        "gamma": lambda: rng.gamma(5, np.exp(eta) / 5),
        "tweedie": lambda: rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2),
        "ordinal": lambda: np.digitize(eta + rng.logistic(size=n), [-1, 0.3, 1.5]),
        "quantile": lambda: eta + 0.3 * (rng.exponential(size=n) - np.log(5)),
    }[family and family.removeprefix("zero_inflated_")]()
    if family and family.startswith("zero"):
        y *= rng.random(n) > 0.25
    rows = {"a": a, "b": b, "g": g, "site": site, "block": rng.permutation(n) % 4}
    visit = (site[:, None] == np.arange(6)).cumsum(0)[np.arange(n), site] - 1
    rows |= {"step": np.arange(n)} | ({"event": y < 1.5} if family == "cox" else {})
    return rows | {"eta": eta, "y": y, "day": visit + visit // 3}
