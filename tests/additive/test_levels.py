"""Levels are matched by value, and slips in them are named."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import kmpjax as kmp
from tests.additive.reading import codes, names, prepared

DAYS = np.array(["2024-03-01", "2024-03-02", "2024-03-02", "2024-03-05"], "M8[D]")
HOURS = np.array([1, 36, 36, 48], "m8[h]")
LARGE = [2**60 + i for i in (1, 2, 2, 3)]
SAME = {
    "dates": [
        *(DAYS.astype(f"M8[{unit}]") for unit in ("D", "s", "us", "ns")),
        pl.Series(DAYS),
        pa.array(DAYS),
        [dt.date(2024, 3, day) for day in (1, 2, 2, 5)],
        pd.Categorical(DAYS),
        DAYS.astype(str),
    ],
    "durations": [HOURS, HOURS.astype("m8[ns]"), pl.Series(HOURS.astype("m8[ms]")), HOURS.tolist()],
    "large integers": [
        LARGE,
        np.array(LARGE, np.uint64),
        pd.array(LARGE, "Int64"),
        pd.Categorical(LARGE),
        pl.Series(LARGE),
        pa.array(LARGE).dictionary_encode(),
        list(map(str, LARGE)),
    ],
    "numbers": [[7, 8, 8, 9], np.float32([7, 8, 8, 9]), list("7889"), pd.Categorical([7, 8, 8, 9])],
}


@pytest.mark.parametrize("kind", SAME)
def test_a_level_is_the_same_in_any_container_and_unit(kind):
    for fitted in SAME[kind]:
        expected = codes(fitted, fitted)
        assert sorted(set(expected)) == [0, 1, 2]
        for asked in SAME[kind]:
            assert codes(fitted, asked) == expected


@pytest.mark.parametrize("make", [list, lambda a: pd.array(a, "Int64"), pl.Series, pa.array])
def test_large_integers_stay_exact_beside_a_gap(make):
    first, second, new = codes(make([*LARGE, None]), [2**60 + 1, 2**60 + 2, 2**60])
    assert (first, second) == (0, 1)
    assert new < 0


def test_levels_that_came_from_floats_still_know_their_integers():
    ids = 2**60 + 1001 * np.array([1, 2, 2, 3])
    assert codes(ids.astype(float), ids) == [0, 1, 1, 2]


def test_a_new_date_is_one_level_in_any_unit():
    later = DAYS + np.timedelta64(9, "D")
    assert codes(DAYS, later.astype("M8[ns]")) == codes(DAYS, later)


@pytest.mark.parametrize(
    ("fitted", "asked"), [([7, 8, 8], "007"), (list("abb"), "A "), ([7, 8, 8], "7.0")]
)
def test_a_new_level_that_looks_like_an_old_one_is_named(fitted, asked):
    with pytest.warns(kmp.DataWarning, match=f"{asked!r}.*looks like '{fitted[0]}'"):
        assert codes(fitted, [asked])[0] < 0


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (["0,1", "0,5", "1,9"], "g holds text such as '0,1'.*decimal comma"),
        (["1", "2.5", "4", "8", "n/a"], r"If it holds numbers, convert.*C\(g\)"),
        (["yes", "Yes", "no"], "look alike.*'Yes' and 'yes'"),
        (["no", "no ", "yes"], "look alike.*'no' and 'no '"),
    ],
)
def test_slips_in_a_column_are_named_for_every_estimator(levels, message):
    x, g = np.linspace(0, 1, 60), np.resize(levels, 60)
    with pytest.warns(kmp.DataWarning, match=message):
        names("y ~ g", {"y": x, "g": g})
    with pytest.warns(kmp.DataWarning, match=message):
        kmp.fit_conjugate(x, np.cos(50 * x) / 9 + x, {"g": g}, K=2)


def test_declared_levels_may_look_like_numbers():
    data = {"y": np.arange(6), "g": ["01", "02", "03"] * 2}
    assert names("y ~ C(g)", data) == ["C(g)[02]", "C(g)[03]"]


@pytest.mark.parametrize("labels", [["yes", "no", "no"], ["no", "yes", "no"]])
def test_the_event_of_an_arrow_dictionary_does_not_depend_on_the_rows(labels):
    encoded = pa.array(labels).dictionary_encode()
    for column in (encoded, pd.Series(pd.arrays.ArrowExtensionArray(encoded))):
        y = prepared("y ~ 1", {"y": column}, "binomial").rows.y
        assert y.tolist() == [label == "yes" for label in labels]
    ranked = pa.array(pd.Categorical(labels, ["yes", "no"], ordered=True))
    assert prepared("y ~ 1", {"y": ranked}, "binomial").response.covariate.levels == ("yes", "no")
