"""The sampler beside NUTS on the dense model, with correlated covariates and few rows."""

import jax
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import kmpjax as kmp
from tests.additive import cases, dense

pytestmark = pytest.mark.slow
LOCATED = ("gaussian", "student", "sigma", "three predictors")


def moments(first, second):
    """The mean of each of two statistics, and its Monte Carlo variance: from (chains, draws, m)."""
    both = np.concatenate([first, second], axis=2)
    return both.mean((0, 1)), both.var((0, 1)) / np.minimum(
        effective_sample_size(both), both[..., 0].size
    )


@pytest.mark.parametrize("case", [name for name in cases.SHAPES if name != "surface"])
def test_matches_nuts(case, x64):
    arguments = cases.SHAPES[case]
    data = cases.data(40, arguments.get("family"))
    if case in LOCATED:  # with strong signal, NUTS would need hours
        data["y"] += np.random.default_rng(1).normal(0, 0.7, 40)
    model = dense.host_model(data=data, **arguments)
    nuts = NUTS(lambda: dense.numpyro_model(model), target_accept_prob=0.9, max_tree_depth=7)
    run = MCMC(nuts, num_warmup=500, num_samples=3000, progress_bar=False)
    run.run(jax.random.key(0))
    found, (centre, factor) = run.get_samples(), model.rescalings[0]
    eta, chances = (
        np.asarray(found["eta"]) * factor + centre * (case in LOCATED),
        np.asarray(found["forms"]),
    )

    ours = kmp.gam(data=data, draws=1500, **arguments).curves(scale="link")[..., model.order]
    middle = ours.mean((0, 1))
    expect = lambda values: np.einsum("ds,dsn->dn", chances, values)[None]
    mean, variance = moments(ours, abs(ours - middle))
    theirs, noise = moments(expect(eta), expect(abs(eta - middle)))
    scores = (mean - theirs) / np.sqrt(variance + noise)
    assert abs(scores).max() < 4.2  # of 80
    # The errors must be small, or the test could not fail.
    assert np.sqrt(variance + noise)[:40].max() < 0.15 * ours.std((0, 1)).max()
