"""The smooth terms' basis, beside SciPy's splines and the library's own mixture weights."""

import itertools

import numpy as np
import pytest
from scipy.interpolate import BSpline

import kmpjax as kmp
from kmpjax.model.axis import Axis
from kmpjax.model.splines import Cells
from kmpjax.runtime.plans import result_of
from kmpjax.terms.smooth import axes, resolution
from kmpjax.terms.smooth.margin import Margin
from kmpjax.terms.smooth.partial import Partial

rng = np.random.default_rng(0)
EDGES = np.r_[0, np.cumsum(widths := np.exp(np.cumsum(rng.uniform(-0.6, 0.6, 12)))) / widths.sum()]
X = np.sort(rng.uniform(size=200))


def choose_axis(*arguments):
    return result_of(axes.choose_axis(*arguments))


def rough_windows(data):
    return result_of(resolution.rough_windows(data))


def design(cells, x, order=0, axis=None):
    return Margin(None, axis or Axis(0, 1), cells).rows(x, order).matrix.toarray()


@pytest.mark.parametrize("edges", [np.linspace(0, 1, 8), EDGES], ids=["equal", "unequal"])
def test_is_the_kernel_mixture_of_a_splines_pieces(edges, x64):
    cells, K, past = Cells(edges), len(edges) - 1, np.arange(1, 4)
    knots = np.r_[-edges[1] * past[::-1], edges, 1 + (1 - edges[-2]) * past]
    spline = BSpline(knots, coefficients := rng.normal(size=K + 3), 3)
    centres = (edges[1:] + edges[:-1]) / 2
    pieces = sum(
        spline(centres, d) * (X[:, None] - centres) ** d / (1, 1, 2, 6)[d] for d in range(4)
    )
    along_cells = np.interp(X, edges, np.linspace(0, 1, K + 1))
    weights = kmp.mixture_weights(along_cells, (np.arange(K) + 0.5) / K, 1.5 / K)
    np.testing.assert_allclose(
        design(cells, X) @ coefficients, (weights * pieces).sum(1), atol=1e-10
    )
    np.testing.assert_allclose(cells.splines(X) @ coefficients, spline(X), atol=1e-10)


@pytest.mark.parametrize(
    "axis",
    [
        Axis(-1, 3),
        Axis(-1, 3, "log", 0, 0.05),
        Axis(-1, 3, "log", 1, 0.05),
        Axis(-1, 3, "asinh", 0.4, 0.1),
    ],
)
def test_derivatives_are_in_the_units_of_x_inside_and_outside(axis):
    x, step, cells = 6 * X - 2, 1e-6, Cells(EDGES)
    for order in (1, 2):
        around = [design(cells, x + side * step, order - 1, axis) for side in (1, -1)]
        found = design(cells, x, order, axis)
        np.testing.assert_allclose(
            found, np.subtract(*around) / (2 * step), atol=1e-5 * abs(found).max()
        )
    assert not found[(x < -1) | (x > 3)].any()


@pytest.mark.parametrize("order", range(3))
def test_a_periodic_curve_joins_up(order):
    x = np.array([24 - 1e-9, 1e-9, 5, 5 - 48])
    found = design(Cells(EDGES, True), x, order, Axis(0, 24, "periodic"))
    np.testing.assert_allclose(found[::2], found[1::2], atol=1e-6)
    np.testing.assert_allclose(found.sum(1), order == 0, atol=1e-9)


@pytest.mark.parametrize(
    ("f", "kind", "origin"),
    [
        (lambda x: np.log(x + 0.01), "log", 0),
        (lambda x: np.log(1.01 - x), "log", 1),
        (lambda x: np.sin(9 * x), "linear", 0),
        (lambda x: np.sin(3 * x) + (x > 0.15), "linear", 0),
    ],
)
def test_the_axis_follows_the_curve(f, kind, origin):
    y = f(X) + 0.05 * np.random.default_rng(1).normal(size=200)
    assert choose_axis(Axis(0, 1), Partial(X, np.full(200, 400), y))[2:4] == (
        kind,
        origin,
    )


@pytest.mark.parametrize("end", [0, -1])
def test_one_outlier_at_an_end_bends_no_axis(end):
    y = np.sin(3 * X) + 0.05 * np.random.default_rng(1).normal(size=200)
    y[end] += 0.5
    assert choose_axis(Axis(0, 1), Partial(X, np.full(200, 400), y)).kind == "linear"


def test_no_bend_is_finer_than_the_spacing_of_x():
    x = np.linspace(0, 1, 200)
    axis = choose_axis(Axis(0, 1), Partial(x, np.full(200, 1e4), np.log(x + 1e-5)))
    assert axis.kind == "log"
    assert axis.scale >= x[1] / 2


def test_outliers_and_uneven_noise_make_no_rough_window():
    x, rng = np.linspace(0, 1, 300), np.random.default_rng(0)
    y = rng.normal(size=300) * np.where(x > 0.8, 4, 1) + 12 * (np.arange(300) == 100)
    data = Partial(x, np.ones(300), y)
    assert len(rough_windows(data).centres)
    assert not len(rough_windows(data.robust()).centres)


def test_rough_windows_are_those_in_which_a_quintic_beats_a_cubic():
    rng = np.random.default_rng(2)
    weights = 100 * np.exp(rng.normal(size=200))
    y = (X > 0.4) + np.sin(40 * X**3) + rng.normal(size=200) / weights**0.5

    def misfit(rows, degree):
        fit = np.polynomial.Polynomial.fit(X[rows], y[rows], degree, w=weights[rows] ** 0.5)
        return weights[rows] @ (y[rows] - fit(X[rows])) ** 2

    expected = []
    for width, shift in itertools.product(2 ** -np.arange(0, 12, 0.5), np.arange(4) / 4):
        for number in np.unique(numbers := np.floor(X / width + shift)):
            rows = np.flatnonzero(numbers == number)
            bound = 15 + 2 * np.log(200 / len(rows))
            if len(rows) >= 8 and misfit(rows, 3) - misfit(rows, 5) > bound:
                expected.append([X[rows[[0, -1]]].mean(), np.ptp(X[rows]), len(rows)])
    assert len(expected) > 30
    np.testing.assert_allclose(np.transpose(rough_windows(Partial(X, weights, y))), expected)


def test_binning_merges_ties_and_moves_no_x():
    weights = np.random.default_rng(0).exponential(size=400)
    merged = Partial(X.repeat(2), weights, np.ones(400)).binned()
    np.testing.assert_array_equal(merged.x, X)
    np.testing.assert_allclose(merged.weights, weights.reshape(-1, 2).sum(1))


def test_the_line_past_an_end_extends_the_chord_of_the_last_fifth():
    at = lambda *x: design(Cells(EDGES), np.array(x), 0, Axis(0, 1))
    np.testing.assert_allclose(
        at(-0.4, 1.2), [[3], [2]] * at(0.0, 1.0) - [[2], [1]] * at(0.2, 0.8), atol=1e-9
    )


def test_cells_are_fine_at_a_jump_and_widen_gradually():
    x = np.linspace(0, 1, 1000)
    y = (x > 0.3) + 0.1 * np.random.default_rng(1).normal(size=1000)
    windows = rough_windows(Partial(x, np.full(1000, 100), y))
    cells = resolution.choose_cells(x, windows, False, [45])
    assert cells.widths[cells.locate(np.array([0.3]))[0]] < cells.widths[-1] / 8
    assert abs(np.diff(np.log(cells.widths))).max() < np.log(2.2)
