"""The plan of a default fit, on data that are awkward for it."""

import numpy as np
import pytest

import kmpjax as kmp
from experiments.data import SUITE
from kmpjax.estimators.posterior import chains
from kmpjax.estimators.posterior.priors import PaperFamily
from kmpjax.problem import candidates
from tests import engine


@pytest.mark.parametrize("slope", [0, 3])
def test_one_cell_holds_a_polynomial_with_no_noise(slope):
    x = np.linspace(0, 1, 300)
    assert list(kmp.fit(x, 4 + slope * x).scores) == [1]


@pytest.mark.filterwarnings("ignore::kmpjax.KMPWarning")
def test_a_single_stray_row_is_no_polynomial():
    x = np.linspace(0, 1, 300)
    assert len(kmp.fit(x, x + (x == x[101]), chains=1, draws=4).scores) > 1


def test_candidates_widen_to_half_the_distinct_x():
    size = candidates.Size(n=50_000, p=1, q=0, distinct=270, degree=2)
    assert candidates.wider(size, {64: 1.0, 80: 0.0}) == [96, 128]
    assert candidates.wider(size, {96: 1.0, 128: 0.0}) == []


@pytest.mark.parametrize(
    ("p", "select", "lead", "widens"),
    [(2, "dic", 2, False), (2, "dic", 20, True), (2, "average", 2, True), (1, "dic", 2, True)],
)
def test_a_surface_widens_only_on_a_clear_lead(p, select, lead, widens):
    rng = np.random.default_rng(0)
    problem = engine.problem(rng.uniform(size=(2000, p)), rng.normal(size=2000), select=select)
    assert bool(PaperFamily().wider(problem, {3: lead, 4: 0.0})) == widens


@pytest.mark.filterwarnings("ignore::kmpjax.KMPWarning")
def test_chains_in_modes_of_no_mass_start_afresh(monkeypatch):
    rng = np.random.default_rng(0)
    x = 10 ** rng.uniform(-3, 2, 400)
    y = np.log10(x + x**2 / 2) + rng.normal(0, 0.1, 400)

    def noise_levels():
        return kmp.fit(x, y, K=32).draws["sigma"].mean(1)

    # A gap of 100 in deviance is an eighth of sigma here.
    assert np.ptp(np.log(noise_levels())) < 0.125
    monkeypatch.setattr(chains, "_RESTARTS", 0)
    assert np.ptp(np.log(noise_levels())) > 0.125


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kmpjax.KMPWarning")
def test_cheap_chains_that_cross_slowly_between_modes_draw_on():
    x, y = SUITE["three_peaks"].simulate(np.random.default_rng(0))
    post = kmp.fit(x, y, prior="adaptive", domain=(0, 1))
    assert post.diagnostics.ess >= 400 or post.draws["sigma"].shape[1] >= 800
