"""The sampler beside NUTS on the dense model, with correlated covariates and few rows."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import kmpjax as kmp
from kmpjax.additive.draws import adjusted
from kmpjax.additive.results.covariates import Covariates
from kmpjax.additive.sweep import target
from tests.additive import cases, dense, laws

pytestmark = pytest.mark.slow


def nuts(model):
    kernel = NUTS(model, target_accept_prob=0.9, max_tree_depth=7)
    run = MCMC(kernel, num_warmup=500, num_samples=3000, progress_bar=False)
    run.run(jax.random.key(0))
    return run.get_samples()


def moments(first, second):
    """The mean of each of two statistics, and its Monte Carlo variance: from (chains, draws, m)."""
    both = np.concatenate([first, second], axis=2)
    return both.mean((0, 1)), both.var((0, 1)) / np.minimum(
        effective_sample_size(both), both[..., 0].size
    )


@pytest.mark.parametrize("case", [name for name in cases.SHAPES if name != "surface"])
def test_matches_nuts(case, x64, crossed_apart, monkeypatch):
    # A quantile's draws are then those of the sampler, without the sandwich that NUTS lacks.
    monkeypatch.setattr(adjusted, "corrected", lambda linear, draws, rows: draws)
    arguments, data = cases.SHAPES[case], cases.data_of(case, 40)
    if arguments.get("family") in (None, "student") and case != "censored":
        data["y"] += np.random.default_rng(1).normal(0, 0.7, 40)  # or NUTS would need hours
    model = dense.host_model(data=data, **arguments)
    law, ceilings = laws.law_of(case, model), None
    if model.design.noise.linked is not None:
        priors = target.build(model, "float64", None, False)[1].predictors[0].constants
        ceilings = {"s(a)": priors[model.design.matrices[0].groups.index(["s(a)"])].log_ceilings[0]}
    found = nuts(lambda: dense.numpyro_model(model, law, ceilings))
    eta, chances = (np.asarray(found[name]) for name in ("eta", "forms"))
    eta = model.design.rescalings[0].centre + model.design.rescalings[0].factor * eta

    fit = kmp.gam(data=data, draws=1500, **arguments)
    if case == "cox":  # the log hazard of some episodes
        at = Covariates(model.design.values, len(model.design.order)).take(slice(None, None, 4))
        ours, eta = fit._evaluator.predictor(0, at).T.reshape(4, 1500, -1), eta[..., ::4]
    else:
        ours = fit.curves(scale="link")[:, :, model.design.order]
        ours = ours[..., 0] if case == "categorical" else ours
    if case == "ordinal":  # the dense model's middle threshold is zero
        ours = ours - fit.draws["thresholds"][..., 1:2]
    middle = ours.mean((0, 1))
    expect = lambda values: np.einsum("ds,dsn->dn", chances, values)[None]
    mean, variance = moments(ours, abs(ours - middle))
    theirs, noise = moments(expect(eta), expect(abs(eta - middle)))
    scores = (mean - theirs) / np.sqrt(variance + noise)
    assert abs(scores).max() < 4.2  # of about 80
    # The errors must be small, or the test could not fail.
    assert np.sqrt(variance + noise)[: len(middle)].max() < 0.15 * ours.std((0, 1)).max()


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_priors_are_in_the_users_units(family, x64):
    """With a prior for everything, the dense model needs nothing from the library."""
    data = cases.data(40, "gamma").assign(y=lambda d: 30 * d.y, b=lambda d: 100 + 20 * d.b)
    unit, own = (30, "sigma") if family == "gaussian" else (1, "shape")
    priors = {
        "intercept": dist.Normal(-2 * unit, unit),
        "b": dist.Normal(0.05 * unit, 0.01 * unit),
        "sd(site)": dist.Uniform(0.1 * unit, 0.6 * unit),
        own: dist.Gamma(20.0, 13 / unit),
    }

    def model():
        a, b, sd, other = (numpyro.sample(*each) for each in priors.items())
        eta = (
            a
            + b * data.b.values
            + sd * numpyro.sample("u", dist.Normal().expand([6]))[data.site.values]
        )
        law = dist.Normal(eta, other) if unit > 1 else dist.Gamma(other, other * np.e**-eta)
        numpyro.sample("y", law, obs=data.y.values)

    found = nuts(model)
    draws = kmp.gam("y ~ b + (1 | site)", data, family, priors=priors, draws=1500).draws
    ours = np.dstack([draws[name] for name in ("intercept", "beta", "sd(site)", own)])
    theirs, middle = np.dstack([found[name] for name in priors]), ours.mean((0, 1))
    (a, first), (b, second) = (moments(x, abs(x - middle)) for x in (ours, theirs))
    assert (abs(a - b) < 3.7 * np.sqrt(first + second)).all()
