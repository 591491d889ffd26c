import arviz
import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import kmpjax as kmp
from kmpjax.mcmc.diagnostics import rhat_and_ess
from kmpjax.paper.problem.convergence import Monitor, diagnose
from tests import dense


def autoregressive(correlation, shape, seed=0):
    normal = np.random.default_rng(seed).normal(size=shape)
    normal[..., 1:] *= (1 - correlation**2) ** 0.5
    return lfilter([1], [1, -correlation], normal)


def dyadic(values):
    """With exact arithmetic, ArviZ sees that the middle two draws are as far from their median."""
    return np.round(values * 2.0**40) / 2.0**40


@pytest.mark.parametrize(("chains", "draws"), [(4, 1001), (2, 9), (3, 50)])
def test_equal_arviz_in_numpy_and_under_jit(chains, draws, x64):
    series = [autoregressive(r, (chains, draws), i) for i, r in enumerate([0, 0.5, 0.99, -0.8])]
    wider = series[0] * np.arange(1, chains + 1)[:, None]
    series = dyadic(np.array([*series, np.exp(3 * series[1]), series[1].round(), wider]))
    expected = [[arviz.rhat(each), arviz.ess(each)] for each in series]
    for function in (rhat_and_ess, jax.jit(rhat_and_ess)):
        np.testing.assert_allclose(np.transpose(function(series[:, :, None])), expected, 1e-9)


def test_slow_chains_get_their_true_ess():
    ess = rhat_and_ess(autoregressive(0.99, (40, 4, 1, 5000)))[1]
    assert np.median(ess) == pytest.approx(20_000 * 0.01 / 1.99, rel=0.2)


def test_nested_rhat_passes_short_chains_only_once_they_have_forgotten_their_start():
    settled = autoregressive(0.7, (20, 4, 32, 20))
    assert rhat_and_ess(settled)[0].max() < 1.02
    assert rhat_and_ess(settled.reshape(20, -1, 1, 20))[0].min() > 1.1  # the plain one cannot
    starts = np.array([-2, -1, 1, 2])[:, None, None]
    assert rhat_and_ess(settled + starts * 0.85 ** np.arange(20))[0].min() > 1.05
    assert rhat_and_ess(settled + np.linspace(1, 0, 20))[0].min() > 1.015  # a drift that all share


def test_chains_that_never_move_have_not_converged():
    assert rhat_and_ess(np.ones((1, 4, 1, 50))) == (np.inf, 1)


def test_a_fit_reports_arvizs_figures_and_warns_of_a_poor_bandwidth():
    x, y, z = dense.curve(100, 0.5, q=2)
    post = kmp.fit(x, y, z - z.mean(0), K=3, domain=(0, 1))
    series = np.moveaxis(dense.monitored(post, dense.centres(64)), -1, 0)
    assert post.diagnostics.rhat == pytest.approx(max(map(arviz.rhat, dyadic(series))), abs=1e-9)
    assert post.diagnostics.ess == pytest.approx(min(map(arviz.ess, series)), rel=1e-9)

    # With K = 1 the bandwidth has no effect on f, so only its own R-hat can see it.
    post = kmp.fit(*dense.curve(100, 0.5, q=2), K=1)
    sample = post._search.finished[1].sample
    apart = sample._replace(width=1.5 + 0.1 * np.arange(4)[:, None] + sample.width / 100)
    _, post._convergence = diagnose(Monitor.of(post._problem.evaluation, 1, None), apart)
    assert post.diagnostics.rhat <= 1.01
    with pytest.warns(kmp.ConvergenceWarning, match="for the bandwidth h"):
        post._warn()
