"""Each report in a summary goes away when its advice is followed."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit

import kmpjax as kmp

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")]
rng, N = np.random.default_rng(0), 400
X, SITE = rng.uniform(size=N), np.arange(N) % 4
F, KEPT = np.sin(6 * X), rng.random(N) > 0.3
DATA = pd.DataFrame(
    {"x": X, "site": SITE, "flag": SITE % 2, "row": np.arange(N), "w": 1 + (rng.random(N) < 0.5)}
)
SPREAD = rng.gamma(2, 0.5, N)


def reports(y, formula="y ~ s(x, K=21)", **options):
    summary = kmp.gam(formula, DATA.assign(y=y), chains=2, draws=100, **options).summary()
    return " ".join(line for line in summary.splitlines() if "residuals show" in line)


def advised(text):
    """The arguments that a report gives."""
    options = dict(re.findall(r'(family|sigma|correlation)="([^"]+)"', text))
    formulas = dict(re.findall(r'formulas=\{"(\w+)": "([^"]+)"', text))
    return options | ({"formulas": formulas} if formulas else {})


@pytest.mark.parametrize(
    ("y", "options", "said"),
    [
        (rng.normal(F, 0.1 + X), {}, "uneven"),
        (rng.normal(F, 0.2 + DATA.flag), {"formula": "y ~ s(x, K=21) + flag"}, "uneven"),
        (rng.normal(F, 0.2 + (SITE == 1)), {"formula": "y ~ s(x, K=21) + (1 | site)"}, "uneven"),
        (F + 0.2 * rng.standard_t(3, N), {}, "heavy tails"),
        (rng.poisson(8 * np.exp(F) * SPREAD), {"family": "poisson"}, "overdispersion"),
        (
            rng.poisson(8 * np.exp(F) * SPREAD),
            {"family": "poisson", "weights": "w"},
            "overdispersion",
        ),
        (rng.poisson(30, N) * KEPT, {"family": "negative_binomial"}, "excess zeros"),
        (rng.gamma(shape := 1 + 30 * X**3, np.exp(F) / shape), {"family": "gamma"}, "uneven"),
    ],
    ids=["curve", "flag", "groups", "tails", "counts", "weighted counts", "zeros", "gamma"],
)
def test_following_the_advice_ends_the_report(y, options, said):
    before = reports(y, **options)
    assert said in before
    assert not reports(y, **options | advised(before))


def test_an_intercept_for_each_row_ends_binomial_overdispersion():
    y, options = (
        rng.binomial(20, expit(F + rng.normal(size=N))),
        {"family": "binomial", "trials": 20},
    )
    assert "(1 | row)" in reports(y, **options)
    assert not reports(y, "y ~ s(x, K=21) + (1 | row)", **options)


def test_the_missing_season_ends_autocorrelation():
    y = rng.normal(F + np.sin(2 * np.pi * X / 0.02), 0.5)
    assert "season" in reports(y)
    assert not reports(y, "y ~ s(x, K=21) + s(x, period=0.02)")


def test_correlated_noise_ends_it_too():
    formula, noise = "y ~ s(row, K=21)", lfilter([0.6], [1, -0.8], rng.normal(size=N))
    assert advised(reports(y := np.sin(DATA.row / 60) + noise, formula)) == {
        "correlation": "ar1(row)"
    }
    assert not reports(y, formula, correlation="ar1(row)")
