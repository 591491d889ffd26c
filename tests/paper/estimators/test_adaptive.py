import functools
from dataclasses import replace

import jax
import numpy as np
import pytest

import kmpjax as kmp
from experiments.data import SUITE
from kmpjax.model.adaptive import SIZE, Kind
from kmpjax.paper.posterior import adaptive, knots
from kmpjax.paper.samplers.adaptive import AdaptiveMarginal
from kmpjax.runtime import devices
from tests import dense, engine

GRID = np.linspace(0.02, 0.98, 97)


def test_is_an_ordinary_kernel_mixture_with_sound_coefficients():
    x, y, z = dense.curve(300, q=2)
    w = np.random.default_rng(1).uniform(0.5, 2, 300)
    post = kmp.fit(x, y, z, weights=w, prior="adaptive", domain=(0, 1))
    mu, h, xi = (post.draws[name][1, 7] for name in ("mu", "h", "xi"))
    np.testing.assert_allclose(
        dense.design(GRID, mu, h) @ xi.ravel(), post.curves(GRID)[1, 7], atol=1e-9
    )

    columns = (
        np.column_stack([z, np.polynomial.legendre.legvander(2 * x - 1, 6)]) * w[:, None] ** 0.5
    )
    beta, squares, *_ = np.linalg.lstsq(columns, y * w**0.5)
    error = np.sqrt(np.diag(np.linalg.inv(columns.T @ columns)) * squares / 291)[:2]
    assert (np.abs(post.coefficients().mean - beta[:2]) < 0.5 * error).all()
    np.testing.assert_allclose(post.coefficients().sd, error, rtol=0.15)
    slope = post.band(GRID, derivative=1)
    assert (
        (slope.lower < 6 * np.cos(6 * GRID)) & (6 * np.cos(6 * GRID) < slope.upper)
    ).mean() > 0.85


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.random.default_rng(0).uniform(size=(50, 3)), {}, "one column of x or two"),
        (np.arange(50), {"sampler": "gibbs"}, "no meaning"),
        (np.arange(50), {"select": "average"}, "no meaning"),
        (np.arange(50), {"K": 500}, "limit of 320"),
    ],
)
def test_what_has_no_meaning_is_refused(x, options, message):
    with pytest.raises(ValueError, match=message):
        kmp.fit(x, np.sin(np.arange(50)), prior="adaptive", **options)


@pytest.mark.parametrize("parallel", ["threads", "vmap"])
def test_a_fine_grid_has_knots_only_where_the_curve_needs_them(parallel):
    rng = np.random.default_rng(0)
    x, noise = rng.uniform(size=4000), 0.1 * rng.normal(size=4000)

    def choose(f):
        problem = engine.problem(x, f + noise, prior="adaptive", domain=(0, 1), parallel=parallel)
        K = engine.run(knots.default_K(problem))
        return K, engine.run(knots.latent_knots(problem, K)) / K

    K, places = choose(np.exp(-(((x - 0.3) / 0.003) ** 2)))
    assert K == 320
    assert len(places) < 80
    assert np.diff(places)[np.searchsorted(places, 0.3)] == pytest.approx(1 / K)
    assert np.diff(places).max() == pytest.approx(1 / 40)
    K, places = choose(np.sin(130 * x))
    assert len(places) > 0.9 * K > 40


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
@pytest.mark.parametrize("parallel", ["threads", "vmap"])
def test_few_knots_hold_a_narrow_peak(parallel):
    rng = np.random.default_rng(0)
    x = rng.uniform(size=2000)
    f = np.exp(-(((x - 0.3) / 0.01) ** 2))
    options = {"prior": "adaptive", "chains": 1, "warmup": 100, "draws": 50, "parallel": parallel}
    batch = kmp.fit_many(x, (f + 0.1 * rng.normal(size=2000))[None], grid=x, **options)
    assert batch.K[0] > 40
    # An unpenalised spline would have over 80 degrees of freedom.
    assert ((batch.mean[0] - f) ** 2).sum() < 40 * 0.1**2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["doppler", "chirp"])
def test_scattered_chains_agree(name):
    post = kmp.fit(*SUITE[name].simulate(np.random.default_rng(0)), prior="adaptive")
    assert post.diagnostics.rhat <= 1.02


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
def test_the_error_still_falls_at_large_n():
    """One data set's error varies by a third of its mean, so each n has three."""
    errors, case, grid = np.empty((2, 3)), SUITE["doppler"], np.linspace(0, 1, 1000)
    for i, seed in np.ndindex(errors.shape):
        n = 10 ** (4 + i)
        x, y = case._replace(n=n).simulate(np.random.default_rng(seed))
        post = kmp.fit(x, y, prior="adaptive", domain=(0, 1), chains=2, draws=50)
        errors[i, seed] = ((post.predict(grid) - case.f(grid)) ** 2).mean()
        # Twice the variance of an unpenalised spline. A stuck chain must not pass for a fall.
        assert errors[i, seed] < 2 * (post.K + 3) * case.sigma**2 / n
    assert post.K > 40
    assert errors[1].mean() < errors[0].mean() / 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
@pytest.mark.parametrize("name", ["doppler", "chirp"])
def test_a_sharp_posterior_converges_and_a_short_run_knows_its_error(name):
    """The scales of bumps and steps trade off on a long ridge, which 200 draws hardly cross."""
    x, y = SUITE[name]._replace(n=10**4).simulate(np.random.default_rng(0))
    fit = functools.partial(kmp.fit, x, y, prior="adaptive", domain=(0, 1))
    long, short = fit(), fit(draws=200, seed=1)
    assert long.diagnostics.rhat <= 1.02
    assert long.diagnostics.ess >= 400
    error = long.curves(GRID).std((0, 1)) * np.hypot(
        *(p.diagnostics.ess**-0.5 for p in (long, short))
    )
    assert (abs(short.predict(GRID) - long.predict(GRID)) < 4 * error).all()


def test_float32_is_smooth_where_a_warm_up_can_stray():
    """Where rounding moves the density, a chain shrinks its steps to nothing and never leaves."""
    rng = np.random.default_rng(0)
    x, y = SUITE["step"]._replace(sigma=0.3).simulate(rng)
    problem = engine.problem(x, y, prior="adaptive", domain=(0, 1), dtype="float32")
    marginal, target, *_ = engine.run(adaptive.prepare(problem, 40, 1))
    layout = marginal.layout
    with devices.settings("float32"):
        density = jax.jit(AdaptiveMarginal(layout).density)
        for position in 6 * rng.normal(size=(100, 1 + SIZE)):
            position[0] = 0
            near = np.float32(position + 1e-6 * rng.normal(size=(8, 1 + SIZE)))
            # More noise than this would hold the acceptance below its aim.
            assert np.std([density(target, None, at).log_density for at in near]) < 0.15


@pytest.mark.parametrize("sigma", [pytest.param(0.3, marks=pytest.mark.slow), 0.003])
def test_the_density_is_accurate_at_huge_scales_and_its_caps_spare_the_posterior(sigma):
    x, y = SUITE["step"]._replace(sigma=sigma).simulate(np.random.default_rng(0))
    problem = engine.problem(x, y, prior="adaptive", domain=(0, 1))
    marginal, target, *_ = engine.run(adaptive.prepare(problem, 40, 1))
    layout = marginal.layout
    assert not layout.stable
    with jax.enable_x64(True):
        cholesky, qr = (
            jax.jit(AdaptiveMarginal(replace(layout, stable=stable)).density)
            for stable in (False, True)
        )
        for position in 6 * np.random.default_rng(0).normal(size=(100, 1 + SIZE)):
            position[0] = 0  # sigma stays at the pilot's
            found, exact = (f(target, None, position).log_density for f in (cholesky, qr))
            assert abs(found - exact) < 0.1  # too little to hold a chain in place
        free = target._replace(cap=np.full_like(target.cap, np.inf))
        jumps = np.linspace(-3, 7, 41)[:, None] * np.eye(1 + SIZE)[1 + Kind.JUMP]
        scan = [[qr(each, None, at).log_density for each in (target, free)] for at in jumps]
    capped, uncapped = np.exp(np.transpose(scan) - np.max(scan))
    np.testing.assert_allclose(capped, uncapped, atol=1e-6)
