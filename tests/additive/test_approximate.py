"""The approximate algorithm, against closed forms, quadrature, dense algebra and MCMC."""

import pickle

import numpy as np
import numpyro.distributions as dist
import pytest
from jax.random import key_data
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import expit, softmax

import kmpjax as kmp
from kmpjax.additive.approximate import algebra
from kmpjax.sklearn import GAMClassifier
from tests import engine
from tests.additive import cases, dense

DRAWS = 1000  # by default. They come in antithetic pairs, so an sd has half as many.


def approximate(*arguments, **options):
    return kmp.gam(*arguments, algorithm="approximate", **options)


@pytest.fixture(scope="module")
def counts():
    data = cases.columns(128, "poisson")
    return data, approximate(data=data, **cases.SHAPES["poisson"])


def test_a_line_has_students_posterior():
    """Both priors are nearly flat, and the half-Cauchy's is 1 / sigma**0 where the data put it."""
    rng, n = np.random.default_rng(0), 30
    x = rng.normal(size=n)
    line = stats.linregress(x, y := 5 * x + rng.normal(size=n))
    model = approximate("y ~ x", {"x": x, "y": y}, draws=20_000)
    exact = stats.t(n - 3, line.slope, line.stderr * ((n - 2) / (n - 3)) ** 0.5)
    assert stats.kstest(model.draws["beta"].ravel(), exact.cdf).statistic < 2 / 10_000**0.5
    assert model.diagnostics.error < 0.1


@pytest.mark.brief
def test_a_logistic_regression_is_near_its_quadrature():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    y = rng.random(60) < expit(1.5 * x - 1)
    priors = {"x": dist.Normal(0, 3), "intercept": dist.Normal(0, 3)}
    model = approximate("y ~ x", {"x": x, "y": y}, "binomial", priors=priors, draws=4000)
    grid = np.stack(np.meshgrid(*[np.linspace(-5, 5, 201)] * 2)).reshape(2, -1)
    chances = expit(grid[0] + x[:, None] * grid[1])
    weights = softmax(stats.bernoulli.logpmf(y[:, None], chances).sum(0) - (grid**2).sum(0) / 18)
    mean = grid @ weights
    sd = np.sqrt(grid**2 @ weights - mean**2)
    draws = np.array([model.draws["intercept"].ravel(), model.draws["beta"].ravel()])
    # The mode is a third of an sd from this mean.
    assert abs((draws.mean(1) - mean) / sd).max() < 0.1
    np.testing.assert_allclose(draws.std(1), sd, rtol=0.08)


def test_the_cavities_and_the_posterior_are_those_of_dense_algebra():
    rng, data = np.random.default_rng(0), cases.columns(128)
    formula = "y ~ s(a, K=21) + s(b, K=21) + (1 | block) + (1 + b | site)"
    (matrix,) = dense.host_model(formula, data).design.matrices
    layout, y = matrix.layout, rng.normal(size=128)
    X = np.hstack([rows.matrix.toarray() for rows in matrix.rows])
    surrogate = matrix.surrogate(np.ones(128), y, np.zeros(layout.size))
    sides = {name: p.prior.width or p.rows.size for name, p in matrix.parts.items()}
    own = {name: np.tril(rng.normal(size=(d, d))) / d for name, d in sides.items()}
    whole = [np.kron(own[n], np.eye(p.rows.size // sides[n])) for n, p in matrix.parts.items()]
    roots = [np.stack([own[name] for name in names]) for names in matrix.groups]
    eye = np.eye(layout.size)
    found, _ = algebra.condition(layout, False, (surrogate, roots, eye, eye[:1]), None)

    root = block_diag(np.eye(layout.linear), *whole)
    covariance = root @ np.linalg.solve(eye + root.T @ X.T @ X @ root, root.T)
    np.testing.assert_allclose(found.mean, covariance @ X.T @ y, atol=1e-6)
    np.testing.assert_allclose(found.deviations.T @ found.deviations, covariance, atol=1e-6)
    np.testing.assert_allclose(found.shifts[0], covariance[0], atol=1e-6)
    assert found.edf == pytest.approx(np.trace(X @ covariance @ X.T))
    places = list(matrix.by_part(np.arange(layout.size)).values())
    for at, ((columns, residual), mean) in zip(places[:-1], found.cavities, strict=False):
        others = np.delete(X @ root, at, axis=1)
        seen = X[:, at].T @ np.linalg.inv(np.eye(128) + others @ others.T)
        np.testing.assert_allclose(columns @ columns.T, seen @ X[:, at], atol=1e-6)
        np.testing.assert_allclose(columns @ (residual + mean @ columns), seen @ y, atol=1e-6)


def assert_near(ours, theirs):
    """The limits are those of the manual, widened by two of MCMC's own errors."""
    a, b = (np.concatenate(model.curves(scale="link")) for model in (ours, theirs))
    miss, noise = (a.mean(0) - b.mean(0)) / b.std(0), 2 * theirs.diagnostics.error
    assert np.sqrt((miss**2).mean()) < 0.15 + noise
    assert abs(miss).max() < max(2 * ours.diagnostics.error, 0.3) + noise
    assert np.sqrt((np.log(a.std(0) / b.std(0)) ** 2).mean()) < 0.08 + noise
    np.testing.assert_allclose(ours.terms().not_flat, theirs.terms().not_flat, atol=0.15)


def test_counts_are_near_mcmc(counts):
    data, model = counts
    assert_near(model, kmp.gam(data=data, **cases.SHAPES["poisson"]))


@pytest.mark.slow
@pytest.mark.parametrize("case", list(cases.SHAPES))
def test_every_model_is_near_mcmc_on_both_routes(case):
    arguments = cases.SHAPES[case] | {"data": cases.columns_of(case, 128)}
    reference = kmp.gam(**arguments)
    assert_near(approximate(**arguments), reference)
    assert_near(approximate(**arguments, parallel="vmap", dtype="float32"), reference)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
@pytest.mark.parametrize("size", [2, 5])
@pytest.mark.parametrize("sd", [0.7, 1.5, 3])
def test_a_binary_y_in_small_groups_is_near_mcmc_or_warns(size, sd):
    rng, g = np.random.default_rng(0), np.arange(600) // size
    x = rng.normal(size=600)
    data = {"x": x, "g": g, "y": rng.random(600) < expit(x + sd * rng.normal(size=600)[g])}
    ours, theirs = (fit("y ~ x + (1 | g)", data, "binomial") for fit in (approximate, kmp.gam))
    miss = [
        (ours.draws[k].mean() - theirs.draws[k].mean()) / theirs.draws[k].std()
        for k in ("beta", "sd(g)")
    ]
    assert max(np.abs(miss)) < 0.75 or ours.diagnostics.error > 0.5


def test_a_new_formula_compiles_nothing(counts, traces):
    data, _ = counts
    for right in (
        "s(b, K=21)",
        "s(a, K=21) + b + C(site)",
        "s(a, K=21) + s(b, by=g, K=21) + g",
        "1",
    ):
        approximate(f"y ~ {right}", data, "poisson")
    assert not traces


def test_the_result_says_that_it_is_approximate(counts, tmp_path):
    data, model = counts
    error, *chains = model.diagnostics
    assert chains == [None] * 3
    assert DRAWS**-0.5 <= error < 0.5
    headline = model.summary().splitlines()[2]
    assert "1000 approximate draws" in headline
    assert f"{error:.2f}" in headline
    assert "R-hat" not in model.summary()
    assert (
        model.to_arviz().posterior["eta"].shape[:2] == model.draws["intercept"].shape == (1, DRAWS)
    )
    model.save(tmp_path / "model")
    for copy in (kmp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert (copy.summary(), copy.diagnostics) == (model.summary(), model.diagnostics)
    few = approximate(data=data, draws=7, **cases.SHAPES["poisson"])
    assert few.curves().shape == (1, 7, 128)


@pytest.mark.brief
def test_a_poor_approximation_names_its_term_and_the_remedy():
    """Most of these pairs of counts are zero, so their effects' posteriors are far from normal."""
    rng, g = np.random.default_rng(0), np.arange(128) // 2
    data = {"g": g, "y": rng.poisson(np.exp(-2 + 2.5 * rng.normal(size=64)[g]))}
    options = {"formula": "y ~ (1 | g)", "family": "poisson", "algorithm": "approximate"}
    with pytest.warns(kmp.ConvergenceWarning, match=r'in \(1 \| g\) .* algorithm="mcmc"'):
        assert kmp.gam(data=data, **options).diagnostics.error > 0.5
    assert not kmp.fit_many([data], grid={"g": [0]}, **options).converged[0]


@pytest.mark.brief
def test_a_study_under_vmap_is_that_of_threads(calls, tmp_path):
    simulate = lambda key: cases.columns(128, "poisson", np.asarray(key_data(key)))
    options = {"formula": "y ~ s(a, K=21) + b + g", "family": "poisson", "algorithm": "approximate"}
    options |= {"replicates": 2, "grid": {"a": [0.3, 0.6], "b": [0.5, 0.5], "g": ["p", "q"]}}
    study = lambda **more: kmp.study(simulate, lambda _: np.ones(2), **options | more)
    ours, theirs = engine.on_both_routes(study)
    assert ours.mse[0] != ours.mse[1]
    assert calls("under_sets")
    np.testing.assert_allclose(ours.mse, theirs.mse, rtol=1e-4)

    study(checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="algorithm was 'approximate' and is now 'mcmc'"):
        study(checkpoint=tmp_path / "run", algorithm="mcmc")


@pytest.mark.brief
def test_the_estimators_take_the_algorithm():
    data = cases.columns(128, "binomial")
    fitted = GAMClassifier("x0", algorithm="approximate").fit(data["a"][:, None], data["y"])
    assert fitted.result_.diagnostics.rhat is None
    with pytest.raises(ValueError, match=r"algorithm must be .*approximate"):
        kmp.gam("y ~ a", data, "binomial", algorithm="laplace")
