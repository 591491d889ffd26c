"""Distributed lags: their histories, their effects, and awkward series."""

import numpy as np
import pandas as pd
import pytest

import kmpjax as kmp
from kmpjax.formula.frame import Frame
from kmpjax.formula.history import History
from kmpjax.formula.parser import parse_lag
from tests.additive import dense

RNG, TRUE = np.random.default_rng(0), np.array([1.0, 0.7, 0.3, 0, -0.3])
DATA = pd.DataFrame({"day": np.tile(np.arange(100), 2), "city": np.repeat(["a", "b"], 100)})
DATA["x"] = 10 + 3 * RNG.normal(size=200)
SHIFTED = np.column_stack([DATA.groupby("city").x.shift(lag) for lag in range(5)])
DATA["y"] = np.nan_to_num(SHIFTED @ TRUE) + 0.3 * RNG.normal(size=200)
LAG = "lag(x, 4, along=day, within=city)"


def history(data):
    columns, lacking, _ = History.of(parse_lag(LAG)).read(Frame(data))
    return np.where(lacking[:, None], np.nan, np.transpose([column.values for column in columns]))


@pytest.fixture(scope="module")
def model():
    return kmp.gam(f"y ~ {LAG}", DATA, algorithm="approximate")


@pytest.mark.parametrize(
    "times",
    [
        0.1 * np.arange(100) + 1990,
        pd.date_range("2024-03-01", periods=100, tz="Europe/Paris"),
        pd.date_range("2001-01-31", periods=100, freq="ME"),
        pd.date_range("1900", periods=100, freq="YS"),
    ],
    ids=["tenths", "summer time", "months", "years"],
)
def test_the_history_is_pandas_shift_in_any_order_with_gaps_and_missing_values(times):
    data = DATA.assign(day=pd.Index(times)[DATA.day], x=DATA.x.mask(DATA.index == 150))
    shifted = np.column_stack(
        [data.x.mask(DATA.index == 30).groupby(data.city).shift(k) for k in range(5)]
    )
    order = RNG.permutation(np.delete(np.arange(200), 30))
    expected = shifted + 0 * shifted.sum(1, keepdims=True)
    np.testing.assert_array_equal(history(data.iloc[order]), expected[order])


def test_the_effects_are_those_of_least_squares(model):
    assert "8 rows lack the history" in model.summary()
    assert model.rows.tolist() == [*range(4, 100), *range(104, 200)]
    ordinary = np.linalg.lstsq(np.c_[SHIFTED, np.ones(200)][model.rows], DATA.y[model.rows])[0][:5]
    error = 0.3 / 3 / 192**0.5
    mean, lower, upper = model.lags("lag(x)")
    np.testing.assert_allclose(mean, ordinary, atol=1.5 * error)
    assert (upper - lower).max() < 1.2 * 3.92 * error
    np.testing.assert_allclose(model.lags("x", cumulative=True).mean, mean.cumsum())
    np.testing.assert_allclose(model.lags(at=[12, 9], reference=10).mean, np.outer([2, -1], mean))
    np.testing.assert_allclose(model.plot("lag(x)").lines[0].get_ydata(), mean)


def test_new_rows_bring_their_history_or_hold_their_x(model):
    with pytest.warns(kmp.DataWarning, match="4 of 20 rows lack the history"):
        predicted = model.predict(DATA[50:70])
    assert np.isnan(predicted[:4]).all()
    np.testing.assert_allclose(predicted[4:], model.predict()[50:66])
    total = model.lags(cumulative=True).mean[-1]
    np.testing.assert_allclose(model.difference({"x": [11]}, {"x": [10]}).mean, total)
    np.testing.assert_allclose(np.diff(model.predict({"x": [10, 11]}, over=DATA)), total)
    np.testing.assert_allclose(model.predict(over=DATA), model.predict().mean())
    with pytest.raises(ValueError, match="no column 'x'"):
        model.predict(DATA[["day"]])


def test_the_units_of_x_and_the_order_of_the_rows_change_nothing(model):
    changed = DATA.assign(x=1e6 + 100 * DATA.x, day=7 * DATA.day)[::-1].to_dict("list")
    other = kmp.gam(f"y ~ {LAG}", changed, algorithm="approximate")
    np.testing.assert_allclose(
        100 * other.lags().mean, model.lags().mean, atol=0.4 * 0.3 / 3 / 192**0.5
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("lag(x, 4, along=day)", "repeats in 100 rows.*within="),
        ("lag(x, 4, along=y)", "whole steps"),
        ("lag(x, 367, along=day)", "limit of 366"),
        ("lag(x, 99, along=day, within=city)", "Only 2 of 200 rows"),
        ("lag(city, 4, along=day, within=city)", "must hold numbers"),
        ("lag(x)", r"like lag\(x, 21, along=day\)"),
        ("lag(x, 4, by=day)", r"like lag\(x, 21, along=day\)"),
        (f"log({LAG})", "cannot be part of another term"),
        (f"s({LAG}, K=4)", "nothing but the lag"),
        (f"{LAG} + lag(x, 2, along=day, within=city)", "cannot be told apart"),
        (f"{LAG} + s({LAG})", "cannot be told apart"),
    ],
)
def test_what_cannot_be_fitted_is_named(formula, message):
    with pytest.raises(ValueError, match=message):
        dense.prepared(f"y ~ {formula}", DATA)


@pytest.mark.slow
def test_a_surface_follows_a_bend_and_goes_through_folds_and_power(model):
    data = DATA.assign(y=np.nan_to_num((SHIFTED - 10) ** 2 @ TRUE) / 9 + 0.3 * RNG.normal(size=200))
    bent = kmp.gam(f"y ~ s({LAG}) + (1 | city)", data, algorithm="approximate")
    mean, lower, upper = bent.lags(at=[7, 13], reference=10)
    assert (abs(mean - TRUE) < upper - lower).all()
    assert (upper - lower).max() < 0.3
    with pytest.raises(ValueError, match="give at="):
        bent.lags()
    assert abs(model.cross_validate().elpd - model.loo().elpd) < 4
    assert kmp.power(model, "lag(x)", sizes=[40], replicates=20).power[0] == 1
