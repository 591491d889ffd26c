"""Linear terms beside R's, and the formulas of other packages."""

import re

import numpy as np
import pandas as pd
import pytest

import kmpjax as kmp
from tests.additive.reading import linear_columns, names, prepared
from tests.reference import make_linear

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {name: rng.uniform(1, 9, 72) for name in ("y", "x", "w")}
    | {"g": list("pqr") * 24, "h": list("uuuvvv") * 12, "flag": np.arange(72) % 12 < 6}
)


@pytest.mark.filterwarnings("ignore:.*has no rows in:kmpjax.DataWarning")
def test_our_columns_span_what_rs_do(reference):
    as_by_default = 0
    for seed, (formula, (rank, squares, whole_rank, whole_squares)) in enumerate(
        reference("linear")
    ):
        text, data = make_linear.case(seed)
        assert text == formula
        X = linear_columns(formula, data)
        _, (ours,), *_ = np.linalg.lstsq(X, data.y)
        assert (X.shape[1], ours) == (whole_rank, pytest.approx(whole_squares, 1e-9)), formula
        as_by_default += (rank, squares) == (whole_rank, pytest.approx(ours, 1e-9))
    assert as_by_default > 0.95 * make_linear.CASES  # see `make_linear` for the others


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("x:flag", "x:flag[False], x:flag[True]"),
        ("x * flag", "x, flag, x:flag"),
        ("w:g + w:h", "w:g[p], w:g[q], w:g[r], w:h[v]"),
        ("h / flag", "h[v], h[u]:flag, h[v]:flag"),
        ("s(x, period=7) + h + x:h", "h[v], x:h[u], x:h[v], s(x)"),
        ("s(x) + x * h", "h[v], x:h[v], s(x)"),
        ("s(x, by=flag) + s(x) + h:x", "h[v]:x, flag, s(x):flag, s(x)"),
        (". - g + s(x)", "w, h[v], flag, s(x)"),
        ("(x + w + h)^2 - x:w", "x, w, h[v], x:h[v], w:h[v]"),
        (
            "factor(h) + log10(x) + I(w > 5 & g != 'p')",
            "factor(h)[v], log10(x), I(w > 5 & g != 'p')",
        ),
        ("(1 | g/h)", "(1 | g), (1 | g:h)"),
        ("(x | g)", "(1 + x | g)"),
        ("(1 + x || g)", "(1 | g), (0 + x | g)"),
        (
            "h * flag + s(x, by=h:flag)",
            "h[v], flag, h[v]:flag, "
            + ", ".join(f"s(x):h:flag[{a}:{b}]" for a in "uv" for b in "01"),
        ),
        (
            "s(x, by=h) + s(x, by=C(flag))",
            "h[v], C(flag)[1], s(x):h[u], s(x):h[v], s(x):C(flag)[0], s(x):C(flag)[1]",
        ),
    ],
)
def test_terms_have_rs_meaning(right, expected):
    assert sorted(names(f"y ~ {right}", DATA)) == sorted(expected.split(", "))


def test_transforms_have_their_values():
    x, w, g = DATA.x, DATA.w, DATA.g
    X = linear_columns(
        'y ~ log10(x) + np.log2(w) + abs(x - 5) + cos(2 * pi * x) + I(!(w >= 5) | g == "q")', DATA
    )
    expected = np.log10(x), np.log2(w), abs(x - 5), np.cos(2 * np.pi * x), (w < 5) | (g == "q")
    np.testing.assert_allclose(X[:, 1:].T, expected)
    with pytest.raises(ValueError, match="not finite"):
        names("y ~ I(log(x - 5) > 0)", DATA)


def test_cbind_gives_the_events_and_the_trials():
    data = {"s": [1, 0, 4], "n": [3, 2, 4], "x": [0.1, 0.2, 0.7]}
    rows = prepared("cbind(s, n - s) ~ .", data, "binomial").rows
    assert (rows.y.tolist(), rows.trials.tolist()) == (data["s"], data["n"])
    with pytest.raises(ValueError, match='needs family="binomial"'):
        prepared("cbind(s, n - s) ~ x", data)


def test_an_empty_cell_is_left_out_and_cannot_be_predicted():
    data = DATA[(DATA.g != "p") | (DATA.h != "v")]
    with pytest.warns(kmp.DataWarning, match=r"no rows in 1 of its cells, such as g\[p\]:h\[v\]"):
        coded = prepared("y ~ g * h", data)
    *_, term = coded.predictors[0].terms
    assert term.size == 1
    with pytest.raises(ValueError, match=r"no rows in the cell g\[p\]:h\[v\]"):
        term.rows(dict(zip(term.factors, np.array([[0], [1]]), strict=True)))


@pytest.mark.parametrize(
    ("right", "ours"),
    [
        ('s(x, k=20, bs="cr", m=2) + s(w, by=g, k=5)', "s(x) + s(w, by=g)"),
        ("te(x, w, k=c(5, 5)) + g - 1", "s(x, w) + g"),
        ("0 + g + bs(x, df=5) + cr(w)", "g + s(x) + s(w)"),
        ('s(x, bs="cc")', f"s(x, period={np.ptp(DATA.x):.12g})"),
        ("s(g, bs='re') + s(g, x, bs='re')", "(1 | g) + (0 + x | g)"),
        ("poly(x, 2) * h + w + w^2", "(x + I(x^2))*h + w + I(w^2)"),
        ("s(x):g + s(scale(w))", "s(x, by=g) + s(w)"),
        ("s(x) * w + Q('h')", "s(x) + s(x, by=w) + `h`"),
    ],
)
def test_another_packages_formula_gets_ours(right, ours):
    with pytest.raises(ValueError, match=re.escape(f"Write\n    y ~ {ours}\n")):
        names(f"y ~ {right}", DATA)
    assert names(f"y ~ {ours}", DATA)


COUNTS = DATA.assign(days=30 * DATA.x, y=rng.poisson(3 * DATA.x))


@pytest.mark.parametrize(
    ("formula", "data", "message", "mended"),
    [
        ("y ~ s(x, by=flag)", COUNTS, r"by=C\(flag\)", ("y ~ s(x, by=C(flag))", COUNTS)),
        ("y ~ s(x, by=I(flag + 1))", COUNTS, "only the values 1, 2", ("y ~ s(x, by=w)", COUNTS)),
        ("y ~ offset(days)", COUNTS, r"offset\(log\(days\)\)", ("y ~ offset(log(days))", COUNTS)),
    ],
)
def test_a_likely_slip_gets_advice_that_mends_it(formula, data, message, mended):
    with pytest.warns(kmp.DataWarning, match=message):
        names(formula, data, family="poisson")
    assert names(*mended, family="poisson") is not None  # and no warning comes


@pytest.mark.parametrize(
    ("family", "advice"), [("poisson", r"offset\(log"), ("binomial", "trials=")]
)
def test_rates_with_weights_are_not_sent_to_another_family(family, advice):
    with pytest.raises(ValueError, match=rf"rows\)\. If it is .*{advice}"):
        names("I(y / days) ~ x", COUNTS, family=family, weights="days")
