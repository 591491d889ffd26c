"""The samplers against NUTS, against each other, and across their paths."""

import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import kmpjax as kmp
from experiments import data
from kmpjax.paper.samplers.active_set import truncated_normal
from tests import dense, smc

GRID = np.linspace(0.02, 0.98, 25)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("sampler", "draws", "options"),
    [
        pytest.param("collapsed", 1500, {}, marks=slow),
        pytest.param("gibbs", 30_000, {}, marks=slow),
        pytest.param("tempered", 1000, {}, marks=slow),
        pytest.param("collapsed", 2000, {"dtype": "float32"}, marks=slow),
        pytest.param("collapsed", 1500, {"parallel": "vmap"}, marks=slow),
    ],
)
def test_matches_nuts_on_the_volterra_data(volterra, reference, sampler, draws, options):
    ref = reference("volterra_posterior")
    post = kmp.fit(
        *volterra,
        K=10,
        prior=kmp.Prior.paper(),
        domain=(0, 1),
        sampler=sampler,
        draws=draws,
        **options,
    )
    ours = {
        "f": post.curves(ref["grid"]),
        "sigma": post.draws["sigma"][..., None],
        "Kh": 10 * post.draws["h"][..., None],
    }
    for name, values in ours.items():
        mean, error, sd, sd_error = dense.moments(values)
        allowed = 0.1 * np.array(ref[name]["sd"]) + 3 * np.hypot(error, ref[name]["mcse"])
        assert (np.abs(mean - ref[name]["mean"]) < allowed).all(), name
        # Kh has a little mass far below its bulk. Its sd turns on a few visits there, so it alone
        # is allowed its Monte Carlo error.
        slack = 3 * np.hypot(sd_error, ref[name]["sd_mcse"]).item() if name == "Kh" else 0
        np.testing.assert_allclose(sd, ref[name]["sd"], rtol=0.1, atol=slack, err_msg=name)


@pytest.mark.slow
def test_wage_data_match_a_spline_fit():
    post = kmp.fit(*data.wages())
    beta = np.array([-0.1464, 0.0152, 0.0797, 0.0169])
    error = np.array([0.0181, 0.0208, 0.0068, 0.0029])
    table = post.coefficients()
    assert table.names == ["female", "married", "educ", "tenure"]
    assert (np.abs(table.mean - beta) < 0.6 * error).all()
    np.testing.assert_allclose(table.sd, error, rtol=0.2)
    assert post.diagnostics.rhat <= 1.01


@pytest.mark.parametrize(("low", "high"), [(-1, 2), (0.5, 0.6), (-40, -7), (60, 60.1)])
def test_truncated_normal(low, high, x64):
    rng, exact = np.random.default_rng(0), stats.truncnorm(low, high)
    current = exact.rvs(20_000, random_state=rng)
    proposal, log_ratio = truncated_normal(
        jax.numpy.asarray(rng.uniform(size=20_000)), low, high, current
    )
    accepted = np.log(rng.uniform(size=20_000)) < log_ratio
    assert accepted.mean() > 0.95
    assert stats.kstest(np.where(accepted, proposal, current), exact.cdf).pvalue > 1e-3


@pytest.mark.slow
def test_sigma_can_be_fixed_or_truncated():
    for sampler in ("collapsed", "gibbs"):
        fit = lambda sigma, sampler=sampler: kmp.fit(
            *dense.curve(200), K=1, sampler=sampler, prior=kmp.Prior.paper(sigma=sigma)
        ).draws["sigma"]
        np.testing.assert_allclose(fit(0.37), 0.37)
        above = fit((0.9, 2))
        assert 0.9 <= above.min() < above.max() < 1


def test_candidates_share_one_program(traces, monkeypatch):
    monkeypatch.setenv("KMPJAX_CACHE", "off")
    options = {"degree": 1, "draws": 400, "sampler": "gibbs", "chains": 2}
    with pytest.warns(kmp.ConvergenceWarning):
        kmp.fit(*dense.curve(150), K=range(3, 15), **options)
    assert sum("advance" in name for name in traces) == 1
    traces.clear()
    with pytest.warns(kmp.ConvergenceWarning):
        kmp.fit(*dense.curve(150, seed=1), K=[5, 9], prior=kmp.Prior.paper(), **options)
    assert traces == []


@pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
@pytest.mark.slow
def test_draws_do_not_depend_on_the_other_candidates():
    fit = lambda K, **options: (
        kmp.fit(*dense.curve(100), K=K, draws=50, **options).at(4).draws["xi"]
    )
    np.testing.assert_array_equal(fit([4]), fit([2, 4, 9]))
    np.testing.assert_array_equal(fit([4], seed=3), fit([4], seed=jax.random.key(3)))
    assert not np.allclose(fit([4]), fit([4], seed=1))


def test_a_fit_that_has_not_converged_says_what_to_change():
    with pytest.warns(kmp.ConvergenceWarning, match="raise warmup and draws"):
        kmp.fit(*dense.curve(100), K=6, warmup=5, draws=10)


def test_modes_that_give_one_curve_end_a_default_fit_early_and_are_named(calls):
    x = np.linspace(0, 1, 200)
    y = np.sin(6 * x) + 1e-4 * np.random.default_rng(0).normal(size=200)
    with pytest.warns(kmp.KMPWarning) as caught:
        post = kmp.fit(x, y, K=8)
    assert "So the mean is sound" in str(caught[-1].message)
    assert np.ptp(post.curves(x).mean(1), axis=0).max() < 0.005
    assert post.draws["sigma"].shape[1] < 1000
    assert {call.arguments[0].levels for call in calls("advance")} == {1}


def test_candidates_widen_while_the_best_is_at_the_top():
    x = np.linspace(0, 1, 200)
    y = np.sin(45 * x) + 0.3 * np.random.default_rng(0).normal(size=200)
    first, widened = kmp.fit_conjugate(x, x + y - np.sin(45 * x)), kmp.fit_conjugate(x, y)
    assert max(first.scores) <= widened.draws["K"].min() < max(widened.scores)


def nuts(x, y, K, prior, grid, degree=2, draws=1500):
    """Draws of f on a grid and of sigma, by NUTS on the dense model."""

    def model():
        f = kmp.numpyro.kmp_prior("f", np.concatenate([x, grid]), K, degree, prior)
        variance = numpyro.sample("variance", dist.InverseGamma(*prior.noise))
        numpyro.sample("y", dist.Normal(f[: len(x)], variance**0.5), obs=y)

    with jax.enable_x64(True):
        kernel = numpyro.infer.NUTS(model, target_accept_prob=0.9, max_tree_depth=8)
        mcmc = numpyro.infer.MCMC(
            kernel, num_warmup=400, num_samples=draws, num_chains=1, progress_bar=False
        )
        mcmc.run(jax.random.key(0))
        found = jax.device_get(mcmc.get_samples(group_by_chain=True))
    return np.concatenate([found["f"][..., len(x) :], found["variance"][..., None] ** 0.5], -1)


@slow
@pytest.mark.parametrize("sampler", ["collapsed", "gibbs"])
def test_two_covariates_match_nuts(sampler):
    rng = np.random.default_rng(0)
    x, grid, prior = rng.uniform(size=(80, 2)), dense.centres(4, 2), kmp.Prior.paper(coef_scale=1)
    y = np.sin(4 * x[:, 0]) * x[:, 1] + 0.3 * rng.normal(size=80)
    post = kmp.fit(
        x,
        y,
        K=3,
        degree=1,
        prior=prior,
        domain=(0, 1),
        sampler=sampler,
        draws=1000 if sampler == "collapsed" else 6000,
    )
    dense.assert_same_law(dense.monitored(post, grid), nuts(x, y, 3, prior, grid, 1))


@slow
@pytest.mark.parametrize(("height", "pace", "K"), [(1.5, 7, 8), (1, 10, 10)])
def test_chains_mix_where_the_bound_binds_hard(height, pace, K):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=300)
    y = height * np.sin(pace * x) + 0.2 * rng.normal(size=300)
    post = kmp.fit(x, y, K=K, prior=kmp.Prior.paper(coef_bound=2), draws=3000)
    assert 1.99 < np.abs(post.draws["xi"]).max() <= 2
    assert post.diagnostics.rhat <= 1.02


@slow
@pytest.mark.parametrize(
    ("sampler", "draws"), [("collapsed", 1000), ("tempered", 1000), ("gibbs", 5000)]
)
def test_a_binding_bound_matches_weighted_draws_from_the_prior(sampler, draws):
    """With so few rows, importance sampling is accurate, and sees every mode."""
    rng, size, grid = np.random.default_rng(1), 500_000, GRID[::4]
    x, prior = rng.uniform(size=16), kmp.Prior.paper(coef_bound=2, sigma=1)
    y = 1.5 * np.sin(7 * x) + rng.normal(size=16)
    post = kmp.fit(x, y, K=3, prior=prior, domain=(0, 1), sampler=sampler, draws=draws)
    mean, error, sd, sd_error = dense.moments(post.curves(grid))

    f = dense.prior_curves(np.r_[x, grid], 3, prior, size, rng)
    weights = stats.norm.pdf(y, f[:, :16]).prod(1)
    weights /= weights.sum()
    expected = weights @ f[:, 16:]
    spread, own = np.sqrt(weights @ (f[:, 16:] - expected) ** 2), np.linalg.norm(weights)
    assert max(own, (error / sd).max()) < 0.05
    assert (np.abs(mean - expected) < 4 * np.hypot(error, own * spread)).all()
    assert (np.abs(sd - spread) < 4 * np.hypot(sd_error, own * spread)).all()


def test_the_comparison_of_laws_sees_a_small_fault():
    first, second = np.random.default_rng(0).normal(size=(2, 4, 300, 5))
    dense.assert_same_law(first, second)
    for wrong in (
        second + np.array([0, 0, 0.3, 0, 0]),
        second * [1, 1.25, 1, 1, 1],
        second[:, :90],
    ):
        with pytest.raises(AssertionError):
            dense.assert_same_law(first, wrong)


@slow
def test_far_outside_the_bound_a_chain_is_right_or_the_fit_warns():
    """These data have a local mode of no mass, which traps some chains of NUTS too."""
    rng, grid, prior = np.random.default_rng(0), GRID[::2], kmp.Prior.paper(coef_bound=2, sigma=0.3)
    x = rng.uniform(size=40)
    y = 3 * np.sin(7 * x) + 0.2 * rng.normal(size=40)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        post = kmp.fit(x, y, K=4, prior=prior, domain=(0, 1), draws=1500)
    expected = np.concatenate([smc.sample(x, y, 4, prior, grid, 500, rng) for _ in range(2)])
    deviance = post._search.finished[4].sample.deviance.mean(1)
    trapped, f = deviance > deviance.min() + 100, post.curves(grid)
    dense.assert_same_law(f[~trapped], expected.reshape(2, 500, -1)[:, rng.permutation(500)])
    assert trapped.any() == any(each.category is kmp.ConvergenceWarning for each in caught)
