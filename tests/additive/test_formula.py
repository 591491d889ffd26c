"""The grammar, and what is refused before any sampling."""

import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kmpjax as kmp
from kmpjax.families.base import FAMILIES
from kmpjax.formula.frame import Frame, evaluate
from kmpjax.terms.predictor import expand, parse
from kmpjax.terms.scope import Context

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": rng.normal(size=60),
        "age": rng.uniform(1, 2, 60),
        "Solar.R": rng.uniform(1, 2, 60),
        "g": list("pqr") * 20,
        "h": list("uuvv") * 15,
        "code": [10, 9, 2, 2, 9] * 12,
        "flag": [0, 1] * 30,
        "one": 1.0,
        "row": np.arange(60),
        "day": pd.date_range("2020-01-01", periods=60),
        "mixed": [1.0, "n/a"] * 30,
        "unused": [[None]] * 60,
    }
).assign(twice=lambda d: 2 * d.age, copy=lambda d: d.g + "!")


def columns(formula):
    table = Frame(DATA).table(name.name for name in formula.columns)
    return {column.name: column for column in table.columns}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(-age ** 2 + 3 * age / 2)", lambda a, s: -(a**2) + 3 * a / 2),
        ("I(2 ^ -age ^ 2 - age - 1e-1)", lambda a, s: 2 ** -(a**2) - a - 0.1),
        (
            "log1p(sqrt(exp((age - 1) / `Solar.R`)))",
            lambda a, s: np.log1p(np.exp((a - 1) / s) ** 0.5),
        ),
        ("log(Solar.R)", lambda a, s: np.log(s)),
    ],
)
def test_expressions_have_their_usual_values(text, expected):
    formula = parse(f"{text} ~ 1")
    found = evaluate(formula.response, columns(formula)).values
    np.testing.assert_allclose(found, expected(DATA.age, DATA["Solar.R"]))


@pytest.mark.parametrize(
    ("right", "linear", "smooths"),
    [
        ("age*g", ["age", "g[q]", "g[r]", "age:g[q]", "age:g[r]"], []),
        ("age:g", ["age:g[p]", "age:g[q]", "age:g[r]"], []),
        (
            "g*h + g*age",
            ["g[q]", "g[r]", "h[v]", "age", "g[q]:h[v]", "g[r]:h[v]", "g[q]:age", "g[r]:age"],
            [],
        ),
        ("g:h", ["g[p]:h[v]", "g[q]:h[u]", "g[q]:h[v]", "g[r]:h[u]", "g[r]:h[v]"], []),
        ("C(code) + s(age, period=0.5, K=8)", ["C(code)[9]", "C(code)[10]"], ["s(age)"]),
        ("s(age, by=h)", ["h[v]"], ["s(age):h[u]", "s(age):h[v]"]),
        ("s(age) + age:h + s(age, period=1)", ["age:h[v]"], ["s(age)", "s(age, period=1)"]),
        ("s(log(age),`Solar.R`) + 1", [], ["s(log(age), `Solar.R`)"]),
    ],
)
def test_terms_are_coded_and_named(right, linear, smooths):
    formula = parse(f"y ~ {right}")
    context = Context(columns(formula), FAMILIES["gaussian"], [formula], False, {}, {})
    terms = expand(formula, context)[0].terms
    assert [name for term in terms if term.kind == "linear" for name in term.fixed_names] == linear
    assert [term.name for term in terms if term.kind == "smooth"] == smooths


@pytest.mark.parametrize(
    ("text", "message", "marked"),
    [
        ("y ~ s(agee)", "no column 'agee'. Did you mean 'age'", "agee"),
        ("y ~ g + lgo(age)", "no function 'lgo'. Did you mean 'log'", "lgo"),
        ("y ~ s(age, perod=5)", "no option 'perod'. Did you mean 'period'", "perod="),
        ("y ~ te(age, row)", r"A surface is s\(a, b\)", "te"),
        ("y ~ s(age", r"needs '\)'", ""),
        ("y s(age)", "needs '~'", "s("),
        ("y ~ age - 1", "one intercept", "1"),
        ("y ~ . - agee", "no term agee to take out", "agee"),
        ("y ~ age + s(age)", "age cannot be told apart.*its own line", "age +"),
        ("y ~ g + (age)^2", r"inside I\(", "^"),
        ("y ~ (0 + s(age) | g)", "A random curve is", "(0"),
        ("y ~ (1 | g) + (1 || g)", "given twice", "(1 ||"),
        ('y ~ s(age, bs="cc")', "needs its period", "s(age"),
        ("y ~ s(age) + g + s(age, K=9)", r"s\(age, K=9\) is given twice", "s(age, K"),
        ("y ~ g:h + h:g", "h:g is given twice", "h:g"),
        ("y ~ s(age, K=10000)", "limit of 320", "s("),
        ("y ~ s(age, period=-1)", "positive number", "-1"),
        ("y ~ s(age):g", "by=g", "s(age)"),
        ("y ~ __import__('os')", "no function '__import__'", "__"),
        ("y ~ I(age[0])", "backticks", "["),
    ],
)
def test_an_error_points_at_its_place(text, message, marked):
    with pytest.raises(ValueError, match=message) as caught:
        kmp.gam(text, DATA)
    shown, pointer = str(caught.value).splitlines()[-2:]
    assert shown.strip() == text
    assert shown[pointer.index("^") :].startswith(marked)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("y ~ s(flag)", {}, r"s\(flag\).*only two distinct"),
        ("y ~ s(one)", {}, r"s\(one\).*constant"),
        ("y ~ one", {}, r"'one'.*cannot be told apart"),
        ("y ~ age + twice + g", {}, r"\['age', 'twice'\] cannot be told apart"),
        ("y ~ s(age) + twice", {}, r"\['twice', 's\(age\)'\] cannot be told apart"),
        ("y ~ s(age) + s(log(age))", {}, r"s\(age\).*s\(log\(age\)\).*cannot be told apart"),
        ("y ~ s(age) + s(row, age)", {}, r"s\(row, age\).*s\(age\).*cannot be told apart"),
        ("y ~ g + (1 | copy)", {}, r"'g', '\(1 \| copy\)'.*same groups"),
        ("y ~ (1 | row)", {}, "from the noise"),
        ("y ~ (0 + h | g)", {}, r"h holds levels.*\(1 \| g:h\)"),
        ("y ~ (1 + one | g)", {}, "one is constant"),
        ("y ~ (age | g) + (1 | copy)", {}, "same groups"),
        ("y ~ (age | g) + (0 + age | g)", {}, "same groups"),
        ("y ~ (C(age) | h)", {}, "effects.*limit is 8"),
        ("y ~ (0 + one | g)", {}, r"one is constant. Use \(1 \| g\)"),
        ("y ~ (age - 1 | g) + (0 + age | copy)", {}, "same groups"),
        ("flag ~ g", {"family": "beta"}, 'holds 0.*family="binomial"'),
        ("I(row / 59) ~ g", {"family": "beta"}, "exactly 0 or 1 in 2 rows"),
        ("I(age / 2) ~ g", {"family": "poisson"}, 'family="beta"'),
        ("y ~ g", {"formulas": {"df": "~ age"}}, r"no df.*takes \['sigma'\]"),
        ("y ~ g", {"formulas": {"sigma": "~ age"}, "sigma": "~ h"}, "two formulas"),
        ("y ~ s(y)", {}, "is the response"),
        ("y ~ s(g)", {}, "'g' must hold numbers, but holds 'p'"),
        ("y ~ mixed", {}, "'mixed' must hold numbers, but holds 'n/a'"),
        ("y ~ log(flag)", {}, r"log\(flag\) is not finite in 30 rows, as where flag is 0"),
        ("y ~ s(day, period=7)", {}, "in seconds"),
        ("y ~ age", {"family": "poison"}, "family must be one of"),
        ("y ~ age", {"family": "poisson"}, r"holds -?0\.\d+.*family=\"gaussian\""),
        ("age ~ g", {"family": "negative_binomial"}, r"holds 1\.\d+.*family=\"gamma\""),
        ("code ~ g", {"family": "binomial"}, 'holds 10.*family="poisson"'),
        ("flag ~ g", {"family": "gamma"}, "holds 0"),
        ("g ~ age", {"family": "binomial"}, "two labels, but g has 3"),
        ("h ~ age", {}, 'family="binomial"'),
        ("code ~ g", {"family": "poisson", "sigma": "~ age"}, "no sigma"),
        ("y ~ g", {"sigma": "y ~ age"}, "no left side"),
        ("y ~ g", {"trials": "code"}, "only with"),
        ("y ~ g", {"weights": "y"}, "must not be negative"),
        ("y ~ g", {"weights": np.ones(5)}, "60 rows but weights has 5"),
        ("y ~ g", {"weights": DATA.age[::-1]}, "indexes"),
        ("y ~ g", {"missing": "omit"}, "one of"),
    ],
)
def test_what_cannot_be_fitted_is_named(text, options, message):
    with pytest.raises(ValueError, match=message):
        kmp.gam(text, DATA, **options)


@pytest.mark.parametrize(
    "right",
    [
        "age + " * 5000 + "g",
        "I(" + "(" * 3000 + "age" + ")" * 3000 + ")",
        "I(" + "-" * 3000 + "age)",
        "I(" + "age+" * 2000 + "age)",
        "*".join(f"x{i}" for i in range(40)),
        "s(age, by=C(row)) + s(Solar.R, by=C(row))",
        "C(row):C(day):C(age)",
        "(" * 3000 + "age",
        "(" + " + ".join(f"x{i}" for i in range(40)) + ")^999",
    ],
    ids=range(9),
)
def test_limits_are_refused_at_once(right):
    start = time.process_time()
    with pytest.raises(ValueError, match="limit"):
        kmp.gam(f"y ~ {right}", DATA)
    assert time.process_time() - start < 1


WORDS = ["s(", "te(", "poly(", "bs(", "Q(", "log(", "C(", "by=", "K=", "k=", "bs='re'", "bs='cc'"]
WORDS += ["%in%", "==", "||", "age", "g", "day", "offset(", "é", "आयु", "\n", " + ", ")", ", "]


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(st.lists(st.sampled_from([*"~+-*/:|(),=`^ 01x'.<&!", *WORDS])))
def test_any_text_parses_or_gets_a_pointer(pieces):
    text, start = "y ~ " + "".join(pieces), time.process_time()
    try:
        assert parse(text, frame=Frame(DATA)).response.name == "y"
    except ValueError as error:
        assert str(error).endswith("^")  # noqa: PT017
    assert time.process_time() - start < 1
