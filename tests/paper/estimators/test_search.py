"""The plan of a default fit, on data that are awkward for it."""

from types import SimpleNamespace

import numpy as np
import pytest

import kmpjax as kmp
from experiments.data import SUITE
from kmpjax.mcmc import chains
from kmpjax.paper.posterior import criteria, search
from kmpjax.paper.posterior.candidate import Candidate, Tally
from kmpjax.paper.problem import candidates
from tests import engine


@pytest.mark.parametrize("slope", [0, 3])
@pytest.mark.slow
def test_one_cell_holds_a_polynomial_with_no_noise(slope):
    x = np.linspace(0, 1, 300)
    assert list(kmp.fit(x, 4 + slope * x).scores) == [1]


@pytest.mark.filterwarnings("ignore::kmpjax.KMPWarning")
def test_a_single_stray_row_is_no_polynomial():
    x = np.linspace(0, 1, 300)
    assert len(kmp.fit(x, x + (x == x[101]), chains=1, draws=4).scores) > 1


def test_candidates_widen_to_half_the_distinct_x():
    size = candidates.Dimensions(n=50_000, p=1, q=0, distinct=270, degree=2)
    assert candidates.wider(size, {64: 1.0, 80: 0.0}) == [96, 128]
    assert candidates.wider(size, {96: 1.0, 128: 0.0}) == []


def widens_after(problem, deviances):
    """Whether a race goes on, given the draws of each K's deviance."""
    race = search._Race(problem)
    for K, each in deviances.items():
        race.candidates[K] = candidate = Candidate(problem, K, K)
        candidate.tally = Tally(criteria.dic(each), each.mean(), True, 0, 0)
        candidate.chains = SimpleNamespace(window=SimpleNamespace(size=chains.Size(*each.shape)))
        candidate.model = SimpleNamespace(units=SimpleNamespace(deviance=0))
        race.scores[K] = criteria.Score(candidate.dic)
    return bool(race.wider(list(deviances)))


@pytest.mark.parametrize(
    ("p", "select", "lead", "widens"),
    [(2, "dic", 2, False), (2, "dic", 20, True), (2, "average", 2, True), (1, "dic", 2, True)],
)
def test_a_surface_widens_only_on_a_clear_lead(p, select, lead, widens):
    rng, exact = np.random.default_rng(0), np.zeros((1, 100))
    problem = engine.problem(rng.uniform(size=(2000, p)), rng.normal(size=2000), select=select)
    assert widens_after(problem, {3: exact + lead, 4: exact}) == widens


@pytest.mark.parametrize(
    ("p", "gain", "least", "most"), [(2, 0, 0, 0.07), (2, 80, 0.92, 1), (1, 0, 0.35, 0.65)]
)
def test_a_surface_seldom_widens_on_monte_carlo_error(p, gain, least, most):
    """Two candidates have 90 effective parameters and 100 draws each, as on Franke's function.

    The chances are about 0.03, 0.97 and 0.5, and the limits lie 3 or 4 errors from them.
    """
    rng = np.random.default_rng(0)
    problem = engine.problem(rng.uniform(size=(2000, p)), rng.normal(size=2000))
    pairs = rng.chisquare(90, (200, 2, 1, 100))
    widened = [widens_after(problem, {3: first, 4: second - gain}) for first, second in pairs]
    assert least <= np.mean(widened) <= most


@pytest.mark.filterwarnings("ignore::kmpjax.KMPWarning")
@pytest.mark.slow
def test_chains_in_modes_of_no_mass_start_afresh(monkeypatch):
    rng = np.random.default_rng(0)
    x = 10 ** rng.uniform(-3, 2, 400)
    y = np.log10(x + x**2 / 2) + rng.normal(0, 0.1, 400)

    def noise_levels():
        return kmp.fit(x, y, K=32).draws["sigma"].mean(1)

    # A gap of 100 in deviance is an eighth of sigma here.
    assert np.ptp(np.log(noise_levels())) < 0.125
    monkeypatch.setattr("kmpjax.paper.posterior.candidate._RESTARTS", 0)
    assert np.ptp(np.log(noise_levels())) > 0.125


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kmpjax.KMPWarning")
def test_cheap_chains_that_cross_slowly_between_modes_draw_on():
    """About one seed in five reaches an ESS of 400 early. The ESS that they report is honest."""
    x, y = SUITE["three_peaks"].simulate(np.random.default_rng(0))
    fits = [kmp.fit(x, y, prior="adaptive", domain=(0, 1), seed=seed) for seed in range(2)]
    (a, b), variance = (post.curves(x) for post in fits), sum(1 / p.diagnostics.ess for p in fits)
    short = [post for post, curves in zip(fits, (a, b), strict=True) if curves.shape[1] < 1000]
    assert len(short) < 2
    assert all(post.diagnostics.ess >= 400 for post in short)
    assert (abs(a.mean((0, 1)) - b.mean((0, 1))) < 4 * variance**0.5 * b.std((0, 1))).all()
