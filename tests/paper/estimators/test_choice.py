"""The criteria for K, and the posterior over K."""

import arviz
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import kmpjax as kmp
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::kmpjax.SelectionWarning")


@pytest.mark.parametrize("sampler", ["collapsed", "gibbs"])
@pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
def test_dic_is_that_of_the_draws(sampler):
    x, y, z = dense.curve(80, q=2)
    w = np.linspace(1, 5, 80)
    post = kmp.fit(x, 3 * y, z, weights=w, K=[1, 5], draws=300, sampler=sampler)
    for K, score in post.scores.items():
        at = post.at(K)
        mean, sd = at.curves(x) + at.draws["beta"] @ z.T, at.draws["sigma"][..., None] / w**0.5
        deviance = -2 * stats.norm.logpdf(3 * y, mean, sd).sum(-1)
        assert score == pytest.approx(deviance.mean() + deviance.var(ddof=1) / 2, abs=1e-3)
    assert post.K == 5


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("select", [pytest.param("waic", marks=pytest.mark.slow), "loo"])
def test_waic_and_loo_match_arviz(select):
    x, y, z = dense.curve(80, q=2)
    # The tail has 3 sqrt(draws) points, which some versions of ArviZ round up and others down.
    post = kmp.fit(x, y, z, weights=np.linspace(1, 5, 80), K=[2, 5], draws=400, select=select)
    data = post.to_arviz()
    if select == "loo":
        found = arviz.loo(data, reff=1)
        elpd = found.elpd if hasattr(found, "elpd") else found.elpd_loo
    elif hasattr(arviz, "waic"):
        elpd = arviz.waic(data).elpd_waic
    else:  # ArviZ 1 has no WAIC
        values = data.log_likelihood["y"].to_numpy().reshape(-1, 80)
        elpd = (logsumexp(values, 0, 1 / len(values)) - values.var(0)).sum()
    assert post.scores[post.K] == pytest.approx(-2 * elpd, abs=0.02)


@pytest.mark.slow
def test_loo_warns_of_an_outlier():
    x, y = dense.curve(40)
    with pytest.warns(kmp.SelectionWarning, match="Pareto k"):
        kmp.fit(x, y + 30 * (x == x.max()), K=1, select="loo")


@pytest.mark.parametrize(
    "prior",
    [
        kmp.Prior.paper(coef_scale=1, beta_scale=0.5, noise=(3, 2)),
        kmp.Prior.paper(coef_scale=3, coef_bound=1, beta_scale=0.5, noise=(3, 2), sigma=(0.6, 1.5)),
        kmp.Prior.paper(coef_scale=1, coef_bound=1.5, beta_scale=0.5, sigma=0.9),
    ],
    ids=["loose", "binding", "fixed"],
)
@pytest.mark.slow
def test_evidence_matches_averaging_over_the_prior(prior):
    rng, size = np.random.default_rng(0), 200_000
    x, z = rng.uniform(size=8), rng.normal(size=(8, 2))
    y = 4 * (x - 0.5) + 0.5 * rng.normal(size=8)
    post = kmp.fit(x, y, z, K=[1, 2, 3], prior=prior, domain=(0, 1), select="average", draws=1000)

    noise = stats.invgamma(prior.noise[0], scale=prior.noise[1])
    ends = noise.cdf(np.square(prior.sigma if isinstance(prior.sigma, tuple) else (0, np.inf)))
    sigma = (
        prior.sigma
        if isinstance(prior.sigma, float)
        else noise.ppf(rng.uniform(*ends, (size, 1))) ** 0.5
    )
    for K, ours in post.log_evidence.items():
        f = dense.prior_curves(x, K, prior, size, rng)
        likelihood = stats.norm.pdf(y, f + 0.5 * rng.normal(size=(size, 2)) @ z.T, sigma).prod(1)
        errors = likelihood.std() / likelihood.mean() / size**0.5, post._search.scores[K].mcse / 2
        assert max(errors) < 0.07
        assert abs(ours - np.log(likelihood.mean())) < 4 * np.hypot(*errors)


@pytest.mark.slow
def test_results_average_over_K():
    x, y = dense.curve(60, 0.6)
    post = kmp.fit(
        x,
        y,
        K=[2, 3, 4],
        select="average",
        chains=2,
        warmup=100,
        draws=400,
        prior=kmp.Prior(K_prior=("poisson", 3)),
    )
    chances = post.K_probabilities
    weights = {K: np.exp(post.log_evidence[K]) * stats.poisson.pmf(K, 3) for K in chances}
    assert chances == pytest.approx(
        {K: weight / sum(weights.values()) for K, weight in weights.items()}
    )
    assert 0 < max(post.K_errors.values()) < 0.05
    assert (post.draws["K"] == 3).mean() == pytest.approx(chances[3], abs=1e-3)
    mixed = sum(chance * post.at(K).predict(x) for K, chance in chances.items())
    assert (np.abs(post.predict(x) - mixed) < 0.15 * post.curves(x).std((0, 1))).all()


@pytest.mark.slow
def test_mass_at_an_end_warns():
    with pytest.warns(kmp.SelectionWarning, match="K = 2 is at an end.*larger"):
        kmp.fit(*dense.curve(60, 0.4), K=[1, 2], select="average")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
def test_probabilities_agree_between_seeds(volterra):
    fits = [kmp.fit(*volterra, K=range(4, 13), select="average", seed=seed) for seed in (0, 1)]
    first, second = (np.array(list(post.K_probabilities.values())) for post in fits)
    assert np.abs(first - second).sum() / 2 < 0.1
