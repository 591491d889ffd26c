"""Families from NumPyro's laws, with kinks, with no cdf, and with integer responses."""

import copy
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from sklearn.base import clone

import kmpjax as kmp
from kmpjax.families.observations import Observations
from kmpjax.sklearn import GAMRegressor

POSITIVE, SHARE = dist.LogNormal(0, 1), dist.Beta(1, 3)


def weibull(eta, beta):
    return dist.Weibull(jnp.exp(eta), beta)


# Each has its function, and the prior and the true value of its one parameter.
LAWS = {
    "asymmetric Laplace": (
        lambda eta, u: dist.AsymmetricLaplaceQuantile(eta, u, 0.8),
        POSITIVE,
        0.1,
    ),
    "ordered logistic": (
        lambda eta, u: dist.OrderedLogistic(eta, jnp.array([-u, 0, u])),
        POSITIVE,
        1,
    ),
    "Laplace": (lambda eta, u: dist.Laplace(eta, u), POSITIVE, 0.3),
    "Gumbel": (lambda eta, u: dist.Gumbel(eta, u), POSITIVE, 0.3),
    "log-normal": (lambda eta, u: dist.LogNormal(eta, u), POSITIVE, 0.3),
    "Weibull": (lambda eta, u: weibull(eta, u), POSITIVE, 3),
    "von Mises": (lambda eta, u: dist.VonMises(eta, u), POSITIVE, 4),
    "Kumaraswamy": (lambda eta, u: dist.Kumaraswamy(jnp.exp(eta), u), POSITIVE, 2),
    "zero-inflated": (lambda eta, u: dist.ZeroInflatedPoisson(u, jnp.exp(eta + 1)), SHARE, 0.3),
    "beta-binomial": (lambda eta, u: dist.BetaBinomial(u * jnp.exp(eta), u, 12), POSITIVE, 3),
}


def simulated(name, n):
    function, prior, value = LAWS[name]
    x = np.random.default_rng(0).uniform(size=n)
    y = jax.jit(lambda eta: function(eta, value).sample(jax.random.key(0)))(np.sin(6 * x))
    return kmp.Family(function, {"u": prior}), {"x": x, "y": np.asarray(y)}, value


@pytest.mark.slow
@pytest.mark.parametrize("name", LAWS)
def test_a_law_fits_predicts_and_checks_its_residuals(name):
    family, data, value = simulated(name, 300)
    model = kmp.gam("y ~ s(x, K=21)", data, family)
    draws, truth = model.curves(scale="link"), np.sin(6 * data["x"])
    assert np.mean(((draws.mean((0, 1)) - truth) / draws.std((0, 1))) ** 2) < 4
    assert draws.std((0, 1)).mean() < 0.35
    assert abs(model.draws["u"].mean() - value) < 3.5 * model.draws["u"].std()
    mean, lower, upper = model.predict_interval()
    assert np.mean((lower <= data["y"]) & (data["y"] <= upper)) > 0.9
    assert np.corrcoef(mean, truth)[0, 1] > 0.85
    z = model.plot_check()[0].collections[0].get_offsets()[:, 1]
    assert stats.kstest(z, "norm").pvalue > 1e-3
    assert abs(z).max() < 4.5


@pytest.mark.brief
def test_a_kink_is_fitted():
    family, data, _ = simulated("asymmetric Laplace", 120)
    data["x"] = np.sin(6 * data["x"])
    _, slope, sd, _, _ = kmp.gam("y ~ x", data, family).coefficients()
    assert abs(slope - 1) < 3 * sd < 0.2


@pytest.mark.brief
def test_integers_with_no_cdf_have_normal_residuals():
    family, data, value = simulated("ordered logistic", 500)
    rows = Observations(1.0 * data["y"][:, None], 1, 1)
    arguments = [np.sin(6 * data["x"])[:, None], np.log([[value]])]
    assert family.coding.admits(np.array([0, 3, 4, 0.5]), 1).tolist() == [True, True, False, False]
    assert (
        stats.kstest(
            family.checks.quantile_residuals(rows, arguments, np.random.default_rng(0)), "norm"
        ).pvalue
        > 1e-3
    )
    np.testing.assert_allclose(family.mean(np.zeros((1, 1)), arguments[1]), 1.5)


@pytest.mark.brief
def test_a_copy_is_the_same_family_and_numpyros_setting_is_never_touched(monkeypatch):
    monkeypatch.setattr(dist.distribution, "enable_validation", pytest.fail)
    family = kmp.Family(weibull, {"beta": POSITIVE})
    with warnings.catch_warnings(action="error"):
        assert len(family.fingerprint()) == 3
    copies = (
        copy.deepcopy(family),
        pickle.loads(pickle.dumps(family)),
        clone(GAMRegressor(family=family)).family,
    )
    assert {family, *copies} == {family}
    assert family != kmp.Family(weibull, {"beta": dist.LogNormal(1, 1)})


@pytest.mark.slow
def test_a_parameter_named_beta_keeps_its_draws_and_a_copy_compiles_nothing(traces):
    _, data, value = simulated("Weibull", 120)
    data["x"], family = np.sin(6 * data["x"]), kmp.Family(weibull, {"beta": POSITIVE})
    draws = kmp.gam("y ~ x", data, family).draws
    assert abs(draws["family:beta"].mean() - value) < 3 * draws["family:beta"].std()
    assert abs(draws["beta"].mean() - 1) < 3 * draws["beta"].std()
    traces.clear()
    kmp.gam("y ~ x", data, clone(GAMRegressor(family=family)).family)
    assert not traces
