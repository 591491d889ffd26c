"""A single fit under vmap, whose chains are populations of short subchains."""

import numpy as np
import pytest

import kmpjax as kmp
from tests import dense, engine

GRID = np.linspace(0.02, 0.98, 13)


@pytest.mark.slow
def test_a_default_fit_goes_wide_and_gives_the_posterior_of_threads(calls, traces, tmp_path):
    post = kmp.fit(*dense.curve(100, 0.4), K=[1, 2, 4], parallel="vmap")
    assert post.diagnostics.rhat <= 1.01
    assert post.diagnostics.ess >= 400
    threaded = engine.on_threads(kmp.fit, *dense.curve(100, 0.4), K=post.K, draws=600)
    dense.assert_same_law(dense.monitored(post, GRID), dense.monitored(threaded, GRID), 400)

    # One program holds every K, and each K's 16 chains share one step size and one metric.
    adapted = calls("advance_population")[-1].arguments[-1].tuning.adaptation
    assert adapted.step_size.shape == (3, 16, 1)
    assert not np.ptp(adapted.step_size, axis=1).any()
    assert not np.ptp(adapted.variance, axis=1).any()

    post.save(tmp_path / "fit")
    assert kmp.load(tmp_path / "fit").summary() == post.summary()
    assert "nested R-hat" in post.summary()

    traces.clear()
    with pytest.warns(kmp.ConvergenceWarning):
        other = kmp.fit(*dense.curve(90, seed=1), K=[1, 2, 4], warmup=0, draws=83, parallel="vmap")
    assert other.draws["sigma"].shape == (4, 83)
    assert traces == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"K": 4, "chains": 1, "draws": 2000},
        {"K": 4, "sampler": "tempered", "dtype": "float32", "warmup": 100, "draws": 400},
        {"prior": "adaptive", "draws": 400},
        {"K": 3, "prior": kmp.Prior.paper(coef_bound=2), "draws": 800},
    ],
    ids=["one chain", "tempered float32", "adaptive", "binding"],
)
def test_other_options_give_the_posterior_of_threads(options):
    data = dense.curve(60, 0.6, q=2)
    wide, threaded = engine.on_both_routes(kmp.fit, *data, **options)
    dense.assert_same_law(dense.monitored(wide, GRID), dense.monitored(threaded, GRID))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
def test_gibbs_chains_stay_whole_and_equal_those_of_threads():
    options = {"K": [2, 5], "sampler": "gibbs", "draws": 300}
    fits = engine.on_both_routes(kmp.fit, *dense.curve(100, 0.5), **options)
    for K in (2, 5):
        np.testing.assert_allclose(*(dense.monitored(p.at(K), GRID) for p in fits), atol=1e-6)
