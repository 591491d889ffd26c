import pickle
import tracemalloc

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import kmpjax as kmp
from kmpjax.results import bands
from tests import dense

U, Y, Z = dense.curve(150, 0.4, q=2)
X, GRID = 10 + 20 * U, np.linspace(11, 29, 40)
seeded = settings(max_examples=8, deadline=None, derandomize=True, database=None)


@pytest.fixture(scope="module")
def post():
    x, y = pd.Series(X, name="cost in $ or $"), pd.Series(5 + 3 * Y, name=r"$\bad{y}$")
    return kmp.fit(x, y, pd.DataFrame(Z + 1, columns=["<b>a</b>", "b"]), K=[1, 6], domain=(10, 30))


def test_draws_rebuild_the_curves(post):
    mu, h, xi = (post.draws[name][2, 5] for name in ("mu", "h", "xi"))
    assert (mu.shape, xi.shape) == ((6,), (6, 3))
    np.testing.assert_allclose(
        dense.design((GRID - 10) / 20, mu, h) @ xi.ravel(), post.curves(GRID)[2, 5], atol=1e-9
    )


def test_predict_is_the_mean_of_the_draws(post):
    expected = (post.curves(X) + post.draws["beta"] @ (Z + 1).T).mean((0, 1))
    np.testing.assert_allclose(post.predict(X, Z + 1), expected)
    assert np.std(expected - 5 - 3 * Y) == pytest.approx(1.2, rel=0.15)


@pytest.mark.parametrize("order", [1, 2])
def test_derivatives_match_finite_differences(post, order):
    lower = lambda x: post.curves(x, order - 1)
    np.testing.assert_allclose(
        post.curves(GRID, order), (lower(GRID + 1e-5) - lower(GRID - 1e-5)) / 2e-5, 1e-4, 1e-6
    )


def test_bands_follow_their_definitions(post):
    f = post.curves(GRID).reshape(-1, 40)
    np.testing.assert_allclose(post.band(GRID, 0.8), [f.mean(0), *np.quantile(f, [0.1, 0.9], 0)])
    _, lower, upper = post.band(GRID, 0.8, "simultaneous")
    assert ((lower <= f) & (f <= upper)).all(1).mean() == pytest.approx(0.8, abs=0.005)

    at_data = post.curves(X).reshape(len(f), -1)
    distance = ((at_data - at_data.mean(0)) ** 2).mean(1)
    inner, outer = (f[distance <= np.quantile(distance, level)] for level in (0.77, 0.83))
    _, lower, upper = post.band(GRID, 0.8, "l2")
    assert ((outer.min(0) <= lower + 1e-9) & (lower <= inner.min(0) + 1e-9)).all()
    assert ((inner.max(0) <= upper + 1e-9) & (upper <= outer.max(0) + 1e-9)).all()


def test_one_wild_draw_hardly_widens_a_simultaneous_band():
    f = np.random.default_rng(0).normal(size=(5, 4000))

    def width():
        request = bands.BandRequest(0.95, ("simultaneous",))
        band = bands.credible(request, lambda _: f, 4000, np.zeros((5, 1)), None)["simultaneous"]
        return band.upper - band.lower

    sidak = 2 * stats.norm.ppf((1 + 0.95**0.2) / 2)
    np.testing.assert_allclose(width(), sidak, 4 / 4000**0.5)
    f[0, 0] = 100  # the sd is now 1.9, and the cap on it 1.16
    assert width()[0] < 1.2 * sidak


@seeded
@given(
    st.floats(0.01, 0.99),
    st.floats(0.01, 0.99),
    st.sampled_from(["pointwise", "simultaneous", "l2"]),
)
def test_a_higher_level_contains_a_lower(post, first, second, kind):
    narrow, wide = (post.band(GRID, level, kind) for level in sorted([first, second]))
    assert (wide.lower <= narrow.lower).all()
    assert (narrow.upper <= wide.upper).all()


@seeded
@given(st.floats(-8, 8), st.floats(-100, 100), st.permutations(range(150)))
def test_results_follow_units_and_ignore_row_order(exponent, shift, order):
    scale = 10**exponent
    plain = kmp.fit_conjugate(X, Y, Z, K=4).band(GRID)
    other = kmp.fit_conjugate((X[order] + shift) / scale, scale * (Y[order] + shift), Z[order], K=4)
    np.testing.assert_allclose(
        np.array(other.band((GRID + shift) / scale)) / scale - shift, plain, atol=1e-8
    )


def test_the_predictive_interval_has_its_probability(post):
    _, lower, upper = post.predict_interval(X[:5], Z[:5], 0.9, weights=[1, 2, 3, 4, 5])
    mean = post.curves(X[:5]) + post.draws["beta"] @ Z[:5].T
    law = stats.norm(mean, post.draws["sigma"][..., None] / np.sqrt([1, 2, 3, 4, 5]))
    np.testing.assert_allclose(
        [law.cdf(end).mean((0, 1)) for end in (lower, upper)], [[0.05] * 5, [0.95] * 5], 1e-6
    )


def test_a_candidate_that_left_the_race_is_completed(post):
    before = post.scores
    assert post.at(1).draws["xi"].shape[::2] == (4, 1)
    assert (post.K, post.scores) == (6, before)
    with pytest.raises(ValueError, match=r"candidates \[1, 6\]"):
        post.at(3)


@pytest.mark.slow
def test_a_band_on_many_points_takes_bounded_memory():
    post = kmp.fit_conjugate(X, Y, K=4, chains=1, draws=256, domain=(10, 30))
    tracemalloc.start()
    band = post.band(np.linspace(10, 30, 200_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert band.mean.shape == (200_000,)
    assert peak < 200_000 * 256 * 8 / 4


def test_names_are_shown_and_escaped(post):
    assert "<b>a</b>" in repr(post)
    assert "R-hat" in post.summary()
    assert "&lt;b&gt;a" in post._repr_html_()
    assert "<b>" not in post._repr_html_()


def test_plots(post):
    ax = post.plot()
    np.testing.assert_allclose(
        np.sort(ax.collections[0].get_offsets()[:, 1]),
        np.sort(5 + 3 * Y - (Z + 1) @ post.coefficients().mean),
    )
    assert ax.get_xlabel() == r"cost in \$ or \$"
    assert len(post.plot_weights().lines) == 6
    assert list(post.plot_scores().lines[0].get_xdata()) == [1, 6]
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()  # fails if a name is read as mathematics


@pytest.mark.filterwarnings("ignore:The conjugate prior overrules")  # y has no noise
def test_a_surface_has_maps_and_partial_derivatives():
    x = np.random.default_rng(0).uniform(size=(100, 2))
    post = kmp.fit_conjugate(x, x[:, 0] * x[:, 1] ** 2, K=2, degree=3)
    corners = post.predict([[0.4 + a, 0.7 + b] for a in (-1e-4, 1e-4) for b in (-1e-4, 1e-4)])
    mixed = post.band([[0.4, 0.7]], derivative=(1, 1)).mean
    np.testing.assert_allclose(mixed, corners @ [1, -1, -1, 1] / 4e-8, rtol=1e-4)
    mean, width = post.plot()
    assert "mean" in mean.get_title()
    assert "width" in width.get_title()


@pytest.mark.filterwarnings("ignore")
def test_arviz(post):
    data = post.to_arviz()
    assert float(arviz.summary(data, round_to=8).loc["beta[b]", "mean"]) == pytest.approx(
        post.coefficients().mean[1]
    )
    arviz.plot_trace(data)
    assert post.to_arviz(latent=True).posterior["xi"].shape == post.draws["xi"].shape


def test_survives_pickling(post):
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(post)).band(GRID), post.band(GRID))
