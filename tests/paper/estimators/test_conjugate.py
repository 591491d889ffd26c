import math

import numpy as np
import pytest
from scipy import stats

import kmpjax as kmp
from tests import dense, engine


@pytest.mark.parametrize(
    ("n", "p", "K", "kernel"),
    [
        (300, 1, 7, "bump"),
        (50_000, 1, 5, "bump"),
        (5000, 1, 4, "triangle"),
        (400, 1, 50, "bump"),
        (500, 2, 6, "bump"),
        (300, 3, 2, "bump"),
    ],
)
def test_matches_dense_algebra(n, p, K, kernel):
    rng = np.random.default_rng(0)
    x, z, w = rng.uniform(size=(n, p)), rng.normal(size=(n, 2)), rng.uniform(0.5, 2, n)
    y = np.sin(6 * x).sum(1) + z @ [1, -2] + 0.3 * rng.normal(size=n) / w**0.5
    post = kmp.fit_conjugate(
        x, y, z, weights=w, K=K, kernel=kernel, domain=(0, 1), prior=kmp.Prior.paper(noise=(2, 3))
    )

    columns = lambda x, z: np.column_stack(
        [dense.design(x, dense.centres(K, p), 2 / K, 2, kernel), z]
    )
    size = columns(x, z).shape[1]
    stacked = np.concatenate([columns(x, z) * w[:, None] ** 0.5, np.eye(size) / n])
    Q, R = np.linalg.qr(stacked)
    response = np.r_[y * w**0.5, np.zeros(size)]
    mean = np.linalg.solve(R, Q.T @ response)
    shape, scale = 2 + n / 2, 3 + ((response - stacked @ mean) ** 2).sum() / 2

    def student(rows, extra=0):
        variance = (np.linalg.solve(R.T, rows.T) ** 2).sum(0) + extra
        return stats.t(2 * shape, rows @ mean, np.sqrt(variance * scale / shape))

    close = lambda ours, law: np.testing.assert_allclose(
        ours, [law.mean(), *law.interval(0.9)], 1e-8, 1e-8
    )
    new_x, new_z = rng.uniform(size=(9, p)), rng.normal(size=(9, 2))
    close(post.band(new_x, 0.9), eta := student(columns(new_x, 0 * new_z)))
    close(post.predict_interval(new_x, new_z, 0.9, weights=4), student(columns(new_x, new_z), 0.25))
    np.testing.assert_allclose(post.predict(new_x, new_z), columns(new_x, new_z) @ mean, 1e-8, 1e-8)
    _, centre, sd, lower, upper = post.coefficients(0.9)
    close([centre, lower, upper], beta := student(np.eye(size)[-2:]))
    np.testing.assert_allclose(sd, beta.std(), 1e-8)

    noise = stats.invgamma(shape, scale=scale)
    assert stats.kstest(post.draws["sigma"].ravel() ** 2, noise.cdf).pvalue > 1e-3
    assert stats.kstest(eta.cdf(post.curves(new_x))[..., 0].ravel(), "uniform").pvalue > 1e-3


def test_smoothness_gives_the_theorems_K():
    x, y = dense.curve(500)
    expected = math.ceil((500 / math.log(500)) ** (1 / 3))
    assert (
        kmp.fit_conjugate(x, y, smoothness=1).K
        == kmp.sieve_mle(x, y, smoothness=1, starts=2).K
        == expected
    )
    with pytest.raises(ValueError, match="not both"):
        kmp.fit_conjugate(x, y, K=3, smoothness=1)


def test_another_candidate_equals_a_fit_at_that_K():
    x, y = dense.curve(200)
    np.testing.assert_array_equal(
        kmp.fit_conjugate(x, y).at(6).band(x), kmp.fit_conjugate(x, y, K=6).band(x)
    )


def test_fields_with_no_meaning_are_refused():
    with pytest.raises(ValueError, match=r"\['sigma'\] have no meaning"):
        kmp.fit_conjugate(*dense.curve(50), prior=kmp.Prior(sigma=1))


def test_the_compression_error_is_measured_and_kept_small():
    x, y = dense.curve(20_000, 0.01)
    error = lambda **options: kmp.fit_conjugate(x, y, K=2, **options)._search.finished[2].error
    assert 0 < error() < 1e-3
    assert error(exact=True) == 0


@pytest.mark.parametrize("p", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_default_is_an_equal_mixture_of_its_K(p, tmp_path, x64):
    rng = np.random.default_rng(0)
    x, z, grid = rng.uniform(size=(400, p)), rng.normal(size=400), rng.uniform(0.1, 0.9, (7, p))
    y = np.sin(9 * x).sum(1) + z + 0.3 * rng.normal(size=400)
    post = kmp.fit_conjugate(x, y, z, domain=[(0, 1)] * p)
    Ks, curves, band = np.unique(post.draws["K"]), post.curves(grid), post.band(grid)
    assert len(Ks) > 1
    np.testing.assert_allclose(band.mean, np.mean([post.at(K).band(grid).mean for K in Ks], 0))
    np.testing.assert_allclose(band.upper - band.mean, 1.965 * curves.std((0, 1)), 4 / 8000**0.5)
    for i in range(3):
        draw = (post.draws[name][0, i] for name in ("mu", "h", "xi"))
        np.testing.assert_allclose(kmp.evaluate(grid, *draw), curves[0, i], 1e-8)

    whole, options = post.band(grid, kind="simultaneous"), {"grid": grid, "domain": [(0, 1)] * p}
    post.save(tmp_path / "fit")
    np.testing.assert_array_equal(kmp.load(tmp_path / "fit").band(grid, kind="simultaneous"), whole)
    options |= {"method": "conjugate", "kind": "simultaneous"}
    for batch in engine.on_both_routes(kmp.fit_many, x, [y], z, **options):
        np.testing.assert_allclose(np.r_[batch.mean, batch.lower, batch.upper], whole, 1e-6)
