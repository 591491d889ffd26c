"""Ordered, censored and quantile responses, shapes, and the user's priors."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.optimize import isotonic_regression
from scipy.special import expit

import kmpjax as kmp
from kmpjax.additive.draws.cone import Cone
from kmpjax.model.splines import Cells
from kmpjax.sklearn import GAMRegressor
from kmpjax.terms.smooth import shapes
from tests.additive import cases

DATA, GAUSSIAN = cases.data(120), cases.SHAPES["gaussian"]["formula"]
GRID = pd.DataFrame({"a": np.linspace(0.02, 0.98, 200)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "I(1 * (y > 0) * a) ~ b", "family": "beta"}, "exactly 0 or 1"),
        ({"family": "tweedie"}, "at least 0"),
        ({"family": "ordinal"}, "whole numbers, or ordered"),
        ({"formula": "g ~ a", "family": "ordinal"}, "order of the labels"),
        ({"data": DATA[:50], "family": "quantile", "quantile": 0.99}, "about 0.5 lie beyond"),
        ({"family": "quantile", "quantile": 90}, "between 0 and 1"),
        ({"quantile": 0.9}, 'goes with family="quantile"'),
        ({"censored": np.arange(120) > 1}, "Only 2 of 120"),
        ({"censored": np.arange(120) % 2}, "status of 0 and 1"),
        ({"link": "probit"}, "link must be"),
        ({"priors": {"sigm": dist.HalfNormal()}}, "no such parameter.*sigma"),
        ({"priors": {"a": dist.Laplace()}}, "must be Normal"),
        ({"priors": {"sigma": dist.Uniform(-2, -1)}}, "sigma cannot be used"),
        ({"formula": 'y ~ s(a, shape="up")'}, "increasing"),
        ({"formula": 'y ~ s(a, period=1, shape="convex")'}, "shape"),
    ],
)
def test_what_cannot_be_fitted_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        kmp.gam(**{"formula": "y ~ a", "data": DATA} | options)


def cone_of(shape, cells, precision):
    level = np.ones(cells.size)
    return Cone(np.c_[shapes.generators(shape, cells), level, -level], precision)


@pytest.mark.parametrize("shape", shapes.SHAPES)
def test_a_projection_has_its_shape_and_keeps_a_curve_that_has_it(shape):
    rng = np.random.default_rng(0)
    cells, t = Cells(np.r_[0, np.sort(rng.uniform(size=8)), 1], False), np.linspace(0, 1, 400)
    cone = cone_of(shape, cells, cells.splines(t).T @ cells.splines(t))
    projected = cone.impose(rng.normal(size=(20, cells.size)))
    signs = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
    for order, sign in map(signs.get, shape.split()):
        assert (sign * cells.splines(t, order) @ projected.T).min() > -1e-8
    again, distances = cone.project(projected), cone.squares(cone.project(projected) - projected)
    assert np.ptp(projected) > 0.1
    np.testing.assert_allclose([np.ptp(again - projected, axis=1), distances], 0, atol=1e-7)


def test_with_independent_coefficients_it_is_isotonic_regression():
    cells, y = Cells(np.linspace(0, 1, 10), False), np.random.default_rng(0).normal(size=12)
    cone = cone_of("increasing", cells, np.eye(12))
    projected = cone.project([y + np.arange(12) / 4])
    assert np.ptp(projected - isotonic_regression(y + np.arange(12) / 4).x) < 1e-9
    rising = np.arange(12) + np.random.default_rng(0).normal(0, 0.01, (500, 12))
    assert np.ptp(cone.impose(rising) - rising, axis=1).max() < 1e-9


def test_every_draw_has_the_shape_and_a_wrong_one_is_reported():
    formula = GAUSSIAN.replace("s(a, K=21)", 's(a, K=21, shape="increasing")')
    model = kmp.gam(
        formula, DATA.assign(y=DATA.y - np.sin(6 * DATA.a) + 4 * (DATA.a - 0.5).clip(0))
    )
    curves = model.curves(GRID, term="s(a)")
    assert np.diff(curves).min() > -1e-9
    assert np.median(curves[..., 80] - curves[..., 20]) < 0.15  # where the truth is flat
    assert "contradict" not in model.summary()
    assert "s(a) is plainly not increasing" in kmp.gam(formula, DATA).summary()


@pytest.mark.brief
def test_ordered_labels_with_an_empty_level():
    labels, data = ["low", "fair", "unused", "good", "top"], cases.data(128, "ordinal")
    named = np.array(labels)[[0, 1, 3, 4]][data.y]
    data["y"] = pd.Categorical(named, labels, ordered=True)
    model = kmp.gam("y ~ a + b", data, "ordinal")
    chances, thresholds = model.predict(), model.draws["thresholds"]
    assert chances.shape == (128, 5)
    below = expit(thresholds[:, :, None] - model.curves(scale="link")[..., None]).mean((0, 1))
    np.testing.assert_allclose(chances.cumsum(1), np.c_[below, np.ones(128)])
    np.testing.assert_allclose(chances.mean(0), [np.mean(named == k) for k in labels], atol=0.02)
    np.testing.assert_allclose(
        np.exp(model.log_density(data)), chances[range(128), data.y.cat.codes]
    )


@pytest.mark.slow
def test_a_quantile_of_uneven_noise_has_the_sandwich_variance():
    """With two groups, each quantile's variance is known."""
    rng, g = np.random.default_rng(0), np.arange(4000) % 2
    data, scales = {"g": g, "y": (1 + 4 * g) * rng.exponential(size=4000)}, np.array([1, 5])
    model = kmp.gam("y ~ g", data, "quantile", quantile=0.9)
    draws, sd = model.curves({"g": [0, 1]}), scales * (0.9 / 0.1 / 2000) ** 0.5
    assert (abs(draws.mean((0, 1)) - scales * np.log(10)) < 3 * sd).all()
    np.testing.assert_allclose(draws.std((0, 1)), sd, rtol=0.2)
    with pytest.raises(ValueError, match="fit two quantiles"):
        model.predict_interval()
    regressor = GAMRegressor("g", "quantile", quantile=0.9).fit(pd.DataFrame({"g": g}), data["y"])
    np.testing.assert_allclose(regressor.predict(pd.DataFrame({"g": g})), model.predict())


@pytest.mark.slow
@pytest.mark.parametrize(("size", "noise"), [(1, 1e-3), (0, 0)])
def test_a_quantile_with_little_noise_or_none(size, noise):
    f = 3 + size * np.sin(6 * DATA.a)
    data = DATA.assign(y=np.random.default_rng(0).normal(f, noise))
    model = kmp.gam("y ~ s(a, K=21)", data, "quantile", quantile=0.9)
    assert np.mean(abs(model.predict() - f - 1.28 * noise)) < noise / 2 + 1e-6


@pytest.mark.slow
def test_zero_inflation_where_there_is_none():
    model = kmp.gam(data=cases.data(128, "poisson"), **cases.SHAPES["zero_inflated_poisson"])
    assert np.median(model.draws["zero"]) < 0.07


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "student"])
def test_nine_rows_in_ten_are_censored(family):
    data = cases.data(600)
    limit = data.y.quantile(0.9)
    data = data.assign(y=data.y.clip(limit), side=np.where(data.y < limit, "left", "none"))
    model = kmp.gam("y ~ s(a) + b + g", data, family, censored="side")
    (beta, _), (sd, _) = model.coefficients()[1:3]
    assert abs(beta - 1.5) < 3 * sd < 1.5


@pytest.mark.brief
def test_a_prior_on_a_coefficient_is_conjugate_and_a_contradicted_one_is_reported():
    data = DATA.assign(b=50 * DATA.b, y=100 * DATA.y)
    priors = {"b": dist.Normal(8, 0.3), "sigma": dist.Uniform(79.99, 80.01)}
    model = kmp.gam("y ~ b", data, priors=priors)
    x = (data.b - data.b.mean()) / 80
    precision = x @ x + 0.3**-2
    mean, sd = (x @ data.y / 80 + 8 / 0.3**2) / precision, precision**-0.5
    assert abs(model.coefficients().mean - mean) < 4 * sd / 400**0.5
    assert model.coefficients().sd == pytest.approx(sd, rel=4 / 800**0.5)
    assert "contradict the prior of b" in model.summary()
    assert "contradict the prior of sigma" not in model.summary()
