"""Compression and float32 leave the posterior as it is, on a curve that the kernels matter for.

Where the noise is small the posterior has modes that no chain joins, and two runs can differ for
that reason alone. There the densities are compared, over the draws of a chain.
"""

import jax
import numpy as np
import pytest
from scipy import stats

import kmpjax as kmp
from kmpjax.paper.gaussian.target import Draw
from kmpjax.paper.samplers.marginal import PaperMarginal
from kmpjax.runtime import devices
from tests import dense, engine

pytestmark = pytest.mark.slow
GRID, K = np.linspace(0.02, 0.98, 25), 5
UNCONVERGED = pytest.mark.filterwarnings("ignore::kmpjax.KMPWarning")


def make_data(design, n, noise):
    """A wave, which five quadratics can only follow by where they are joined."""
    rng = np.random.default_rng(0)
    u = rng.uniform(size=n)
    x = {
        "even": u,
        "tied": (u * 200).round() / 200,
        "skewed": u**2,
        "gap": np.where(u < 0.5, 0.6 * u, 0.4 + 0.6 * u),
    }[design]
    # With no more distinct x in a cell than there are nodes, compression would be exact.
    assert np.histogram(np.unique(x), K, (0, 1))[0].max() > 24
    return x, np.sin(9 * x) + noise * rng.normal(size=n)


@pytest.mark.parametrize(
    ("design", "options", "change"),
    [
        ("tied", {}, {"exact": True}),
        ("skewed", {}, {"exact": True}),
        ("tied", {"kernel": "epanechnikov", "draws": 1400}, {"exact": True}),  # h is slow
        ("tied", {"kernel": "triangle"}, {"exact": True}),
        ("gap", {}, {"dtype": "float32"}),
        ("even", {"degree": 3}, {"dtype": "float32"}),
        # With so little noise, up to 5% of paths diverge in float64 too. The chains stay exact.
        # The gap's tails are so heavy that an sd from 5000 draws can be out by a third.
        pytest.param(
            "gap",
            {"prior": "adaptive", "K": 40, "draws": 6000},
            {"dtype": "float32"},
            marks=UNCONVERGED,
        ),
        ("even", {"sampler": "gibbs", "draws": 20_000}, {"dtype": "float32"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*lie in a gap")
def test_the_law_is_unchanged(design, options, change):
    x, y = make_data(design, 300, 1e-2 if "prior" in options else 0.3)
    options = {"K": K, "draws": 700, "domain": (0, 1)} | options
    first, second = kmp.fit(x, y, **options), kmp.fit(x, y, seed=1, **options | change)
    dense.assert_same_law(dense.monitored(first, GRID), dense.monitored(second, GRID))


def log_densities(post, x, y, **options):
    """The engine's log density at the kernels and sigma of a posterior's draws."""
    problem, sample = engine.problem(x, y, **options), post._search.finished[K].sample
    parts = engine.run(problem.parts_needed(sample, K, 1, K)).parts
    layout, target, units = engine.run(problem.prepare(K, K, parts))
    slots = lambda a: np.pad(a, ((layout.lead, layout.slots - K - layout.lead), (0, 0)))
    draws = (
        Draw(slots(shift), width, np.log(sigma / units.sigma), 0 * target.pilot, None, None)
        for shift, width, sigma in zip(
            sample.shift[0], sample.width[0], sample.sigma[0], strict=True
        )
    )
    positions = [engine.probits(target, draw).astype(problem.options.dtype) for draw in draws]
    with devices.settings(problem.options.dtype):
        density, none = jax.jit(PaperMarginal(layout).density), np.zeros(target.pilot.shape, bool)
        return np.array([density(target, none, at).log_density for at in positions], float)


@UNCONVERGED
@pytest.mark.parametrize(
    ("design", "n", "noise", "options", "change"),
    [
        *(
            (design, 1000, noise, {"kernel": kernel}, {"exact": True})
            for kernel in dense.KERNELS
            for design, noise in [("tied", 0.3), ("skewed", 0.3), ("even", 1e-3)]
        ),
        ("even", 10**6, 1.0, {}, {"dtype": "float32"}),
        ("even", 500, 1e-3, {}, {"dtype": "float32"}),
        ("gap", 500, 1e-3, {"degree": 3}, {"dtype": "float32"}),
    ],
)
def test_the_density_is_unchanged(design, n, noise, options, change):
    (x, y), options = make_data(design, n, noise), options | {"K": K, "domain": (0, 1)}
    post = kmp.fit(x, y, chains=1, draws=64, **options)
    first, second = (
        log_densities(post, x, y, **options),
        log_densities(post, x, y, **options | change),
    )
    assert np.std(first - second) < 0.2

    # The kernels matter: with the same xi at the cell centres, the fit is plainly worse.
    mu, h, xi, sigma = (post.draws[name][0, -1] for name in ("mu", "h", "xi", "sigma"))
    basis = lambda mu: dense.design(
        x[:20_000], mu, h, xi.shape[1] - 1, options.get("kernel", "bump")
    )
    moved = (basis(mu) - basis(dense.centres(K))) @ xi.ravel()
    assert (moved**2).sum() / sigma**2 > 10


@UNCONVERGED
@pytest.mark.parametrize(
    ("n", "noise", "options"),
    [
        *((5000, 1e-3, {"kernel": kernel}) for kernel in dense.KERNELS),
        (5000, 1e-3, {"dtype": "float32"}),
        (10**6, 1.0, {"dtype": "float32", "sampler": "gibbs"}),
    ],
)
def test_the_likelihood_is_accurate_under_severe_lack_of_fit(n, noise, options):
    x, y = make_data("even", n, noise)
    post = kmp.fit(x, y, K=4, chains=1, warmup=100, draws=32, domain=(0, 1), **options)
    draws, kernel = {name: a[0] for name, a in post.draws.items()}, options.get("kernel", "bump")
    exact = [
        -2 * stats.norm.logpdf(y, dense.design(x, mu, h, 2, kernel) @ xi.ravel(), sigma).sum()
        for mu, h, xi, sigma in zip(*map(draws.get, ("mu", "h", "xi", "sigma")), strict=True)
    ]
    assert np.std(post._search.finished[4].sample.deviance[0] - exact) / 2 < 0.25
