"""Intervals cover, and chains converge, in the designs where that is hardest."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import expit, log_expit, log_ndtr, logsumexp, ndtri

import kmpjax as kmp
from experiments import intervals
from experiments.studies.coverage import study_of
from tests.additive import cases

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::kmpjax.ExtrapolationWarning")]


def assert_near_its_level(value, error):
    assert 0.92 - 2 * error < value < 0.98 + 2 * error


@pytest.mark.parametrize("name", ["80% zeros", "uneven noise", "sampling weights"])
def test_a_quantiles_slope_is_covered(name):
    assert_near_its_level(*study_of(intervals.QUANTILES[name], 200, 1).measures["beta coverage"])


def test_a_median_on_an_atom_holds_it():
    for rng in map(np.random.default_rng, range(10)):
        x, y = rng.uniform(size=400), rng.exponential(size=400) * (rng.uniform(size=400) > 0.7)
        _, lower, upper = kmp.gam("y ~ x", {"x": x, "y": y}, "quantile").band({"x": [0.2, 0.8]})
        assert ((lower <= 0) & (upper >= 0) & (upper - lower < 0.1)).all()


@pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")  # a mean over rows needs few draws
def test_a_quantile_is_unbiased_beside_a_second_large_factor():
    rng = np.random.default_rng(0)
    g, h = rng.permutation(6000) % 300, np.arange(6000) % 257
    centre = rng.normal(size=300)[g] + rng.normal(size=257)[h]
    rows = {"g": g, "h": h, "y": centre + 0.5 * rng.normal(size=6000)}
    model = kmp.gam("y ~ (1 | g) + (1 | h)", rows, "quantile", quantile=0.9, draws=100)
    assert abs((model.predict() - centre).mean() - 0.5 * ndtri(0.9)) < 0.1


@pytest.mark.parametrize("name", intervals.SHAPES)
def test_a_true_shape_does_no_harm(name):
    design = intervals.SHAPES[name]
    rows, formula = design.simulate(np.random.default_rng(0)), design.options["formula"]
    shaped, free = (
        kmp.gam(f, rows) for f in (formula, formula.replace(', shape="increasing"', ""))
    )
    gain = shaped.log_density(rows) - free.log_density(rows)
    assert gain.sum() > -3 - 2 * len(gain) ** 0.5 * gain.std()
    assert abs(shaped.predict() - free.predict()).max() < free.draws["sigma"].mean()


def test_a_conjugate_band_covers_a_peak():
    case = intervals.SMOOTH["peak"]
    grid, fine = np.linspace(0.02, 0.98, 49), np.linspace(0.2, 0.6, 401)
    covered, placed = [], []
    for rng in map(np.random.default_rng, range(100)):
        fit = kmp.fit_conjugate(*case.simulate(rng), domain=(0, 1), draws=100)
        _, lower, upper = fit.band(grid)
        covered.append((lower <= case.f(grid)) & (case.f(grid) <= upper))
        low, high = np.quantile(fit.curves(fine).argmax(2), [0.025, 0.975])
        placed.append(low <= case.f(fine).argmax() <= high)
    assert np.mean(covered) > 0.92
    assert min(*np.mean(covered, 0), np.mean(placed)) > 0.8 - 2 * 0.4 / 10


def test_a_simultaneous_band_holds_a_cusp():
    x, held = np.linspace(0, 1, 1000), []
    f = np.sqrt(abs(x - 0.37))
    for rng in map(np.random.default_rng, range(40)):
        model, grid = kmp.gam("y ~ s(x)", {"x": x, "y": f + 0.2 * rng.normal(size=1000)}), x[5::10]
        _, lower, upper = model.band({"x": grid}, kind="simultaneous")
        held.append(((lower <= f[5::10]) & (f[5::10] <= upper)).all())
    assert np.mean(held) > 0.92 - 2 * 0.27 / 40**0.5


def assert_matches(model, names, grids, log_posterior):
    """Means and sds are those of quadrature, within 4 Monte Carlo errors."""
    weights, error = np.exp(log_posterior - log_posterior.max()), model.diagnostics.ess**-0.5
    assert model.diagnostics.rhat <= 1.02
    for draws, values in zip(names, grids, strict=True):
        mean = np.average(values, weights=weights)
        sd = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert abs(draws.mean() - mean) < 4 * error * sd
        assert abs(np.log(draws.std() / sd)) < 4 * error


def test_a_binary_response_in_small_groups_is_that_of_quadrature():
    rng, g = np.random.default_rng(0), np.arange(450) // 3
    x = rng.normal(size=450)
    y = rng.uniform(size=450) < expit(-4 + x + 4 * rng.normal(size=150)[g])
    priors = {"intercept": dist.Normal(0, 5), "x": dist.Normal(0, 3), "sd(g)": dist.HalfNormal(5)}
    model = kmp.gam("y ~ x + (1 | g)", {"x": x, "y": y, "g": g}, "binomial", priors=priors)
    axes = np.linspace(-13, -1, 30), np.linspace(-0.5, 3.5, 20), np.linspace(1, 12, 30)
    grids, u = np.meshgrid(*axes), np.linspace(-5, 5, 121)[:, None]

    def at(a, b, sd):
        groups = log_expit((2 * y - 1) * (a + b * x + sd * u)).reshape(121, 150, 3).sum(2)
        return logsumexp(groups - u**2 / 2, 0).sum() - (a**2 + sd**2) / 50 - b**2 / 18

    draws = [model.draws[name] for name in ("intercept", "beta", "sd(g)")]
    assert_matches(model, draws, grids, np.vectorize(at)(*grids))


def test_a_few_uncensored_rows_are_those_of_quadrature():
    rng = np.random.default_rng(0)
    x = rng.normal(size=1000)
    y = 0.5 * x + rng.normal(size=1000)
    censored = y >= (limit := np.sort(y)[11])
    priors = {"intercept": dist.Normal(0, 3), "x": dist.Normal(0, 3), "sigma": dist.HalfNormal(3)}
    rows = {"x": x, "y": y.clip(None, limit)}
    model = kmp.gam("y ~ x", rows, censored=censored, priors=priors)
    # The axes are the intercept's and the slope's in sds, along which the posterior is round.
    place, slope, sd = np.meshgrid(*np.linspace([1.8, -0.2, 0.3], [3.8, 1.3, 4], 40).T)
    grids = limit + place * sd, slope * sd, sd

    def at(a, b, sd):
        z = (rows["y"] - a - b * x) / sd
        rest = log_ndtr(-z[censored]).sum() - (a**2 + b**2 + sd**2) / 18 + 2 * np.log(sd)
        return rest - (z[~censored] ** 2 / 2 + np.log(sd)).sum()

    draws = [model.draws[name] for name in ("intercept", "beta", "sigma")]
    assert_matches(model, draws, grids, np.vectorize(at)(*grids))


def test_a_prior_on_one_sd_leaves_the_others_alone():
    rng, g, year = np.random.default_rng(0), np.arange(200) // 10, 2000 + np.arange(200) % 10
    level, slope = rng.normal(size=(2, 20))[:, g]
    rows = {"g": g, "year": year, "y": level + 0.3 * slope * (year - 2004) + rng.normal(size=200)}
    plain, given = (
        kmp.gam("y ~ year + (year | g)", rows, priors=priors).curves({"year": [2004], "g": [-1]})
        for priors in (None, {"sd(year | g)": dist.HalfNormal(1)})
    )
    assert abs(np.log(given.std() / plain.std())) < 0.15


def test_an_interval_for_a_new_group_does_not_depend_on_its_label():
    rows = cases.data(120, "tweedie")
    rows["y"] *= np.exp(1.5 * np.random.default_rng(0).normal(size=6))[rows.site]
    model = kmp.gam("y ~ b + (1 | site)", rows, "tweedie")
    ends = [model.predict_interval({"b": [0.5], "site": [label]}).upper for label in range(10, 16)]
    new = model.simulate({"b": 0.5, "site": np.arange(10, 60)})
    assert np.ptp(ends) < 1e-6 * ends[0]
    assert abs((new > ends[0]).mean() - 0.025) < 4 * (0.025 / 1600) ** 0.5
