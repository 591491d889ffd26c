"""The calls of docs/from-mgcv.md, beside ours. Each pair must fit the same thing."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit

import kmpjax as kmp
from experiments.peers import mgcv

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::kmpjax.KMPWarning")]
rng, N = np.random.default_rng(0), 400
x, b, code = rng.uniform(size=N), rng.uniform(size=N), np.arange(N) % 3
site, effects = np.arange(N) % 20, rng.normal(size=20)
DATA = pd.DataFrame({"x": x, "b": b, "h": 24 * x, "code": code, "g": [f"l{i}" for i in code]})
DATA = DATA.assign(site=[f"l{i}" for i in site])
f, e = np.sin(2 * np.pi * x), 0.3 * rng.normal(size=N)
CYCLE = np.exp(f) + e  # for a single harmonic, our band would be far narrower than theirs
STEPS = f + (code == 1) + e
YES, COUNTS = 1 * (rng.random(N) < expit(2 * f)), rng.poisson(np.exp(1 + f))
AMOUNTS = rng.gamma(5, np.exp(f) / 5)
DATA["day"] = np.arange(N)


def ours(right, y, **options):
    return kmp.gam(f"y ~ {right}", DATA.assign(y=y), chains=2, draws=100, **options)


def assert_alike(mean, band):
    """Two smoothers of the same data differ by less than the error of either."""
    assert np.mean(((mean - band.mean) / (band.upper - band.lower) * 3.92) ** 2) < 1


def by_reml(right, more=""):
    return f'gam(y ~ {right}, data=data, method="REML"{more and ", "}{more})'


MGCV = [
    (by_reml("s(x) + factor(code)"), "s(x) + C(code)", STEPS, {}),
    ("bam(y ~ s(x) + g, data=data, discrete=TRUE)", "s(x) + g", STEPS, {}),
    (by_reml('s(x, bs="ad")'), "s(x)", f + e, {}),
    (by_reml("s(x, k=40)", "select=TRUE"), "s(x, K=40)", f + e, {}),
    (by_reml('s(h, bs="cc")', "knots=list(h=c(0, 24))"), "s(h, period=24)", CYCLE, {}),
    (by_reml("g + s(x, by=g)"), "s(x, by=g)", f * code + e, {}),
    (by_reml("te(x, b)"), "s(x, b)", np.sin(3 * x) * b + e, {}),
    (by_reml('s(site, bs="re")'), "(1 | site)", effects[site] + e, {}),
    (by_reml('s(x, site, bs="re")'), "(0 + x | site)", x * effects[site] + e, {}),
    (by_reml('s(x, site, bs="fs")'), "(s(x) | site)", f * effects[site] + e, {}),
    (by_reml("s(x) + s(b) + ti(x, b)"), "s(x) + s(b) + ti(x, b)", np.sin(3 * x) * b + e, {}),
    (
        "gamm(y ~ s(x), data=data, correlation=corCAR1(form=~day))$gam",
        "s(x)",
        f + lfilter([1], [1, -0.7], e),
        {"correlation": "ar1(day)"},
    ),
    (
        by_reml("s(x)", "family=tw"),
        "s(x)",
        np.random.default_rng(1).gamma(COUNTS),
        {"family": "tweedie"},
    ),
    (by_reml("s(x)", "family=binomial"), "s(x)", YES, {"family": "binomial"}),
    (by_reml("s(x)", "family=poisson"), "s(x)", COUNTS, {"family": "poisson"}),
    (
        by_reml("s(x)", "family=nb"),
        "s(x)",
        rng.poisson(3 * AMOUNTS),
        {"family": "negative_binomial"},
    ),
    (by_reml("s(x)", 'family=Gamma(link="log")'), "s(x)", AMOUNTS, {"family": "gamma"}),
    (
        by_reml("s(x)", "family=betar"),
        "s(x)",
        rng.beta(9 * expit(f), 9 * expit(-f)),
        {"family": "beta"},
    ),
    (by_reml("s(x)", "family=scat"), "s(x)", f + 0.2 * rng.standard_t(4, N), {"family": "student"}),
    (
        "gam(list(y ~ s(x), ~ s(x)), data=data, family=gaulss)",
        "s(x)",
        f + e * (0.3 + x),
        {"sigma": "~ s(x)"},
    ),
    (
        "gam(list(y ~ s(x), ~ s(x)), data=data, family=ziplss)",
        "s(x)",
        rng.poisson(np.exp(2 + f)) * (b > 0.3),
        {"family": "zero_inflated_poisson"},
    ),
]


def in_r(call, y):
    if not mgcv.available():
        pytest.skip("mgcv is missing")
    return mgcv.fit_frames(call, [(DATA.assign(y=y), DATA)])[0]


@pytest.mark.parametrize(("call", "right", "y", "options"), MGCV, ids=[row[0] for row in MGCV])
def test_a_model_of_mgcv(call, right, y, options):
    theirs, band = in_r(call, y), ours(right, y, **options).band(scale="link")
    assert_alike(theirs.mean, band)
    assert np.median(3.92 * theirs.sd / (band.upper - band.lower)) == pytest.approx(1, abs=0.35)


def test_ordered_categories_of_mgcv():
    y = 1 + np.digitize(np.random.default_rng(1).logistic(2 * f), [-1, 0, 1])
    theirs = in_r(by_reml("s(x)", "family=ocat(R=4)"), y).mean
    assert_alike(theirs - theirs.mean(), ours("s(x)", y, family="ordinal").band(scale="link"))


def test_the_questions_of_mgcv():
    """Each answer comes back as a regression on itself."""
    y = rng.poisson(np.exp(1 + f + effects[site] / 2))
    model, fit = (
        ours("s(x) + (1 | site)", y, family="poisson"),
        by_reml('s(x) + s(site, bs="re")', "family=poisson"),
    )

    def answer(question):
        looks = "pdf(NULL); plot(m); capture.output(summary(m), gam.check(m))"
        return in_r(
            f"{{m <- {fit}; {looks}; test$v <- test$w <- c({question}); lm(v ~ w, test)}}", y
        ).mean

    assert_alike(answer('predict(m, test, type="response")'), model.band())
    assert_alike(answer('predict(m, test, type="terms")[, 1]'), model.band(term="s(x)"))
    assert_alike(
        answer('predict(m, test, exclude="s(site)")'), model.band(scale="link", exclude="random")
    )
    assert answer("AIC(m) + test$x / 1e3")[0] == pytest.approx(-2 * model.loo().elpd, abs=8)
    share = answer("100 * summary(m)$dev.expl + test$x / 1e3")[0]
    assert float(model.summary().split("explained: ")[1].split("%")[0]) == pytest.approx(
        share, abs=0.5
    )


def test_the_calls_of_pygam():
    pygam = pytest.importorskip("pygam")
    s, search = pygam.s, lambda gam, X, y: gam.gridsearch(X, y, progress=False)
    X = np.column_stack([x, code])
    theirs, model = (
        search(pygam.LinearGAM(s(0) + pygam.f(1)), X, STEPS),
        ours("s(x) + C(code)", STEPS),
    )
    for ends, band in [
        (theirs.confidence_intervals(X), model.band()),
        (theirs.prediction_intervals(X), model.predict_interval()),
    ]:
        assert np.median(np.ptp(ends, axis=1) / (band.upper - band.lower)) == pytest.approx(
            1, abs=0.35
        )
    term = theirs.partial_dependence(0, X)
    assert_alike(term - term.mean(), model.band(term="s(x)"))
    assert theirs.statistics_["AIC"] == pytest.approx(-2 * model.loo().elpd, abs=10)

    X = np.column_stack([x, b, 24 * x, site, np.eye(3)[code]])
    levels = s(0, by=4) + s(0, by=5) + s(0, by=6)
    for gam, right, y, family in [
        (pygam.LinearGAM(s(0, n_splines=40)), "s(x, K=40)", f + e, "gaussian"),
        (
            pygam.LinearGAM(s(2, basis="cp", edge_knots=[0, 24])),
            "s(h, period=24)",
            CYCLE,
            "gaussian",
        ),
        (pygam.LinearGAM(levels), "s(x, by=g)", f * code + e, "gaussian"),
        (pygam.LinearGAM(pygam.te(0, 1)), "s(x, b)", np.sin(3 * x) * b + e, "gaussian"),
        (pygam.LinearGAM(pygam.f(3)), "(1 | site)", effects[site] + e, "gaussian"),
        (
            pygam.LinearGAM(s(0, constraints="monotonic_inc")),
            's(x, shape="increasing")',
            x**3 + e,
            "gaussian",
        ),
        (pygam.LogisticGAM(s(0)), "s(x)", YES, "binomial"),
        (pygam.PoissonGAM(s(0)), "s(x)", COUNTS, "poisson"),
        (pygam.GammaGAM(s(0)), "s(x)", AMOUNTS, "gamma"),
    ]:
        assert_alike(search(gam, X, y).predict_mu(X), ours(right, y, family=family).band())
