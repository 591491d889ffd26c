import numpy as np
import optax
import pytest
from scipy.optimize import lsq_linear, minimize

import kmpjax as kmp
from tests import dense


def least_squares(x, y, mu, h, bound=None, z=None, w=None):
    basis = dense.design(x, mu, h)
    columns = basis if z is None else np.column_stack([basis, z])
    root = np.ones(len(y)) if w is None else w**0.5
    Q, R = np.linalg.qr(columns * root[:, None])
    limit = np.r_[
        np.full(basis.shape[1], bound or np.inf), np.full(len(R) - basis.shape[1], np.inf)
    ]
    solution = lsq_linear(R, Q.T @ (root * y), (-limit, limit), "bvls", max_iter=500).x
    return (((y - columns @ solution) * root) ** 2).sum()


@pytest.mark.parametrize(
    ("K", "bound", "q", "starts"),
    [
        (3, None, 0, 8),
        pytest.param(3, 2, 2, 6, marks=pytest.mark.slow),
        pytest.param(6, None, 2, 40, marks=pytest.mark.slow),
        pytest.param(5, 2, 0, 30, marks=pytest.mark.slow),
    ],
)
def test_is_as_good_as_many_scipy_starts(K, bound, q, starts):
    x, y, z = (*dense.curve(200, q=q), None)[:3]
    rng = np.random.default_rng(0)
    w = rng.uniform(0.5, 2, 200)
    est = kmp.sieve_mle(x, y, z, weights=w, K=K, coef_bound=bound, domain=(0, 1))
    mu, h, xi = (est.params[name] for name in ("mu", "h", "xi"))
    assert est.converged
    assert np.abs(mu - dense.centres(K)[:, 0]).max() <= 0.5 / K + 1e-12
    assert 1.2 - 1e-12 <= K * h <= 2 + 1e-12
    assert bound is None or np.abs(xi).max() == pytest.approx(bound, abs=1e-9)

    fitted = dense.design(x, mu, h) @ xi.ravel() + (z @ est.beta if q else 0)
    np.testing.assert_allclose(est.predict(x, z), fitted, atol=1e-8)
    ours = (w * (y - fitted) ** 2).sum()
    assert est.sigma == pytest.approx((ours / 200) ** 0.5)

    profile = lambda v: least_squares(
        x, y, dense.centres(K)[:, 0] + v[1:] / K, v[0] / K, bound, z, w
    )
    assert ours == pytest.approx(least_squares(x, y, mu, h, bound, z, w), rel=1e-4)
    assert all(ours <= profile(np.r_[width, np.zeros(K)]) for width in (1.2, 1.6, 2))
    box = np.array([(1.2, 2)] + [(-0.5, 0.5)] * K)
    assert ours <= 1.001 * min(
        minimize(profile, rng.uniform(*box.T), bounds=box).fun for _ in range(starts)
    )


@pytest.mark.slow
def test_recovers_a_noiseless_member():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=300)
    mu, xi = dense.centres(4)[:, 0] + rng.uniform(-0.1, 0.1, 4), rng.normal(size=12)
    est = kmp.sieve_mle(x, dense.design(x, mu, 0.4) @ xi, K=4, domain=(0, 1))
    grid = np.linspace(0, 1, 101)
    assert est.converged
    np.testing.assert_allclose(est.predict(grid), dense.design(grid, mu, 0.4) @ xi, atol=1e-5)
    np.testing.assert_allclose(est.params["mu"], mu, atol=1e-3)


@pytest.mark.parametrize(
    "optimizer", [optax.adam(0.05), pytest.param(optax.lbfgs(), marks=pytest.mark.slow)]
)
def test_takes_any_optimiser(optimizer):
    fit = lambda **options: kmp.sieve_mle(*dense.curve(200), K=2, starts=32, **options)
    assert fit(optimizer=optimizer).sigma == pytest.approx(fit().sigma, rel=1e-3)


def test_says_when_it_has_not_converged():
    with pytest.warns(kmp.ConvergenceWarning):
        est = kmp.sieve_mle(*dense.curve(200), K=4, starts=2, optimizer=optax.sgd(1e-12))
    assert not est.converged


def test_chooses_K_by_the_least_bic():
    x = np.linspace(0, 1, 400)
    noise = 0.1 * np.random.default_rng(0).normal(size=400)
    assert kmp.sieve_mle(x, x**2 + noise).K == 1
    wavy = kmp.sieve_mle(x, np.sin(30 * x) + noise)
    assert wavy.K == min(wavy.scores, key=wavy.scores.get) > 2


def test_two_covariates():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(300, 2))
    y = np.sin(4 * x[:, 0]) * x[:, 1] + 0.1 * rng.normal(size=300)
    est = kmp.sieve_mle(x, y, K=2, domain=(0, 1))
    basis = dense.design(x, est.params["mu"], est.params["h"])
    np.testing.assert_allclose(est.predict(x), basis @ np.linalg.lstsq(basis, y)[0], atol=1e-3)
    assert 300 * est.sigma**2 < least_squares(x, y, dense.centres(2, 2), 0.8)


@pytest.mark.filterwarnings("ignore::kmpjax.DataWarning")
@pytest.mark.parametrize("estimator", [kmp.sieve_mle, kmp.fit_conjugate])
def test_a_point_in_a_gap_gets_a_warning(estimator):
    x, y = dense.curve(120)
    fit = estimator(x[abs(x - 0.5) > 0.15], y[abs(x - 0.5) > 0.15], K=2)
    with pytest.warns(kmp.ExtrapolationWarning, match="1 of 2 points lie in a gap"):
        fit.predict([0.2, 0.5])
