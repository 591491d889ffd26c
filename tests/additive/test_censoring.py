"""Censored rows in every family with a distribution function."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, special, stats

import kmpjax as kmp
from kmpjax.families import tails
from kmpjax.families.base import FAMILIES
from kmpjax.families.censoring import Censorable
from tests.additive import cases, dense

pytestmark = pytest.mark.brief
WEIBULL = kmp.Family(
    lambda eta, k: dist.Weibull(jax.numpy.exp(eta), k), {"k": dist.LogNormal(0, 1)}
)


def test_the_tails_are_scipys(x64):
    rng = np.random.default_rng(0)
    a, b = np.exp(rng.uniform(-2.5, 8, (2, 2000)))
    share = special.expit(rng.uniform(-12, 12, 2000))
    x, p = stats.gamma.ppf(share, a), stats.beta.ppf(share, a, b)
    ours = jax.jit(tails.gamma_tails)(a, np.log(x / a))
    np.testing.assert_allclose(ours, [np.log(share), np.log1p(-share)], atol=2e-3)
    inside = p < 1 - 1e-9
    ours = jax.jit(tails.beta_tails)(a[inside], b[inside], special.logit(p[inside]))
    np.testing.assert_allclose(ours, np.log([share, 1 - share])[:, inside], atol=2e-3)


CENSORABLE = [name for name, family in FAMILIES.items() if isinstance(family, Censorable)]


@pytest.mark.parametrize(
    ("name", "included"),
    [(name, False) for name in (*CENSORABLE, "own")] + [("poisson", True), ("ordinal", True)],
)
def test_the_fitted_tail_is_that_of_the_predictive_distribution(name, included, x64):
    """The first is written in JAX for the sampler's units, and the second is SciPy's."""
    data = cases.data(60, "gamma" if name == "own" else name)
    family, rng = WEIBULL if name == "own" else name, np.random.default_rng(0)
    if name == "binomial":
        data["y"] = rng.binomial(9, 0.4, 60)
    left = "cbind(y, 9 - y)" if name == "binomial" else "y"
    inner = (data.y > data.y.min()) & (data.y < data.y.max())
    data["side"] = np.where(inner, rng.choice(["left", "right", "none"], 60), "none")
    checked = dense.prepared(f"{left} ~ a", data, family, censored="side")
    family, rows = checked.likelihood.family, checked.rows._replace(weights=rng.uniform(1, 2, 60))
    family = family.changed(includes_limits=included)
    standard, _, rescalings = family.coding.standardise(rows, np.zeros(60))
    arguments = list(rng.normal(0.3, 0.6, (len(family.arguments), 60)))
    total = lambda arguments: family.log_likelihood(standard, *arguments).sum()
    ours = jax.jit(family.log_likelihood)(standard, *arguments) + family.log_normaliser(
        standard, *arguments[1:]
    )
    drawn = [one[:, None] for one in family.coding.unstandardise(arguments, rescalings)]
    theirs = family.log_density(jax.tree.map(lambda one: one[:, None], rows), *drawn)[:, 0]
    censored = rows.censored != 0
    theirs = theirs * family.coding.repeats(rows.weights)
    np.testing.assert_allclose(ours[censored], theirs[censored], atol=2e-3)
    assert np.isfinite(jax.jit(jax.grad(total))(arguments)).all()


@pytest.mark.parametrize("flag", [np.greater, np.greater_equal])
def test_top_coded_counts_give_the_likelihoods_maximum_however_they_are_flagged(flag):
    counts = np.random.default_rng(0).poisson(4, 500)
    y, side = counts.clip(None, 4), flag(counts, 4)
    model = kmp.gam("y ~ 1", {"y": y}, "poisson", censored=side, algorithm="approximate")
    last = 3 if flag is np.greater_equal else 4
    loss = lambda r: -np.where(side, stats.poisson.logsf(last, r), stats.poisson.logpmf(y, r)).sum()
    rate = np.exp(model.draws["intercept"])
    assert abs(rate.mean() - optimize.minimize_scalar(loss, bounds=(1, 9)).x) < 0.25 * rate.std()
    assert ("at or beyond" in model.summary()) == (flag is np.greater_equal)


@pytest.mark.parametrize(
    ("family", "side", "message"),
    [
        ("poisson", "left", "beyond the most extreme value"),
        ("categorical", "right", "censored has no meaning with categorical"),
        (kmp.Family(lambda eta: dist.VonMises(eta, 1.0)), "right", "needs a cdf"),
    ],
)
def test_censoring_with_no_meaning_is_refused(family, side, message):
    data = {"y": [0, 0, 1, 2, 1], "side": [side, "none", "none", "none", "none"]}
    with pytest.raises(ValueError, match=message):
        dense.prepared("y ~ 1", data, family, censored="side")


@pytest.mark.slow
def test_a_censored_family_of_ones_own_is_fitted_and_saved(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    time = np.exp(0.5 * x) * rng.weibull(2, 400)
    data = {"x": x, "y": time.clip(None, 1), "side": time > 1}
    model = kmp.gam("y ~ x", data, WEIBULL, censored="side")
    for name, true in (("beta", 0.5), ("k", 2), ("intercept", 0)):
        assert abs(model.draws[name].mean() - true) < 3.5 * model.draws[name].std() < 0.5
    model.save(tmp_path / "fit")
    loaded = kmp.load(tmp_path / "fit", family=WEIBULL)
    np.testing.assert_array_equal(loaded.log_density(data), model.log_density(data))


@pytest.mark.parametrize("name", ["hurdle_negative_binomial", "hurdle_gamma", "zero_one_beta"])
def test_a_hurdles_draws_mean_cdf_and_interval_agree(name):
    family, count = FAMILIES[name], 40_000
    arguments = [np.full((1, count), a) for a in (0.4, 0.2, -1.0, -0.5)[: len(family.arguments)]]
    rows = dense.prepared("y ~ 1", cases.data(9, name), name).rows.take(np.s_[:1, None])
    frozen = family.distribution(rows, *arguments)
    y = frozen.rvs(size=(1, count), random_state=np.random.default_rng(1))
    assert abs(y.mean() - family.mean(*arguments)[0, 0]) < 4 * y.std() / count**0.5
    for at in (0, 0.5, 1, 3):
        assert abs(np.mean(y <= at) - frozen.cdf(np.array(at))[0, 0]) < 2 / count**0.5
    _, lower, upper = family.interval(rows, [a[:, :50] for a in arguments], 0.4)
    for end, share in ((lower, 0.3), (upper, 0.7)):
        assert np.mean(y < end) - 2 / count**0.5 <= share <= np.mean(y <= end) + 2 / count**0.5
