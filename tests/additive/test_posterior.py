"""Everything that an `AdditivePosterior` gives, on one Gaussian model."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import kmpjax as kmp
from kmpjax.additive.results import posterior
from tests.additive import cases

DATA, FORMULA = cases.data(120), cases.SHAPES["gaussian"]["formula"]
SHORT = {"chains": 2, "warmup": 40, "draws": 40}
NEW = DATA[10:16]
short = pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")


@pytest.fixture(scope="module")
def model():
    return kmp.gam(FORMULA, DATA)


def test_a_default_fit_converges_and_finds_the_truth(model):
    assert model.diagnostics.rhat <= 1.02
    assert model.diagnostics.ess >= 400
    mean, lower, upper = model.band()
    assert np.mean((lower < DATA.eta) & (DATA.eta < upper)) > 0.85
    assert np.std(mean - DATA.eta) < 0.3 * (15 / 120) ** 0.5
    names, beta, sd, _, _ = model.coefficients()
    assert names == ["g[q]"]
    assert abs(beta - 0.5) < 3 * sd
    terms = model.terms()
    assert terms.names == ["s(a)", "s(b)"]
    assert terms.not_flat.min() > 0.99
    assert terms.not_straight[1] < 0.5 < 0.99 < terms.not_straight[0]
    assert 1 <= terms.edf[1] < 2.5 < 3 < terms.edf[0] < 8
    assert "residuals show" not in model.summary()


def test_the_terms_add_up_and_each_curve_sums_to_zero(model):
    names = ["s(a)", "s( b )", "g", "(1|site)", "(0 + a | site)", "(1 | block)"]
    terms = [model.curves(term=name) for name in names]
    np.testing.assert_allclose(sum(terms) + model.draws["intercept"][..., None], model.curves())
    np.testing.assert_allclose([terms[0].sum(2), terms[1].sum(2)], 0, atol=1e-9)
    np.testing.assert_allclose(model.curves({"a": NEW.a}, term="s(a)"), terms[0][..., 10:16])
    np.testing.assert_allclose(model.predict(), model.curves().mean((0, 1)))
    np.testing.assert_allclose(model.predict(NEW[:1]), model.predict(NEW[DATA.columns[::-1]])[0])


def test_bands_differences_and_derivatives_follow_the_draws(model):
    draws = model.curves(NEW)
    np.testing.assert_allclose(model.band(NEW, 0.8)[1:], np.quantile(draws, [0.1, 0.9], (0, 1)))
    _, lower, upper = model.band(NEW, kind="simultaneous")
    distances = abs(draws - draws.mean((0, 1)))
    spread = distances.mean((0, 1))
    room = (upper - lower) / (2 * spread * np.quantile((distances / spread).max(2), 0.95))
    assert ((room > 1) & (room < 1.35)).all()  # for the bias, over a band that holds 0.95 of draws
    assert (model.band(NEW, kind="l2").upper > model.band(NEW).upper).all()
    other = model.difference(NEW.assign(g="q"), NEW.assign(g="p"))
    np.testing.assert_allclose(other.lower, model.coefficients().lower[0])
    np.testing.assert_allclose(
        model.difference(NEW, NEW[:1]).mean, (draws - draws[..., :1]).mean((0, 1)), atol=1e-12
    )
    at = lambda a, **options: model.band({"a": a}, term="s(a)", **options).mean
    np.testing.assert_allclose(
        at(NEW.a, derivative=1), (at(NEW.a + 1e-7) - at(NEW.a)) / 1e-7, atol=1e-3
    )


def test_new_responses(model):
    law = stats.norm(model.curves(NEW), model.draws["sigma"][..., None])
    np.testing.assert_allclose(law.cdf(model.predict_interval(NEW, 0.9).upper).mean((0, 1)), 0.95)
    np.testing.assert_allclose(model.log_density(NEW), np.log(law.pdf(NEW.y).mean((0, 1))))
    assert stats.kstest(law.cdf(model.simulate(NEW)).ravel(), "uniform").pvalue > 1e-3
    assert (model.simulate(NEW, 1) != model.simulate(NEW)).all()
    np.testing.assert_allclose(model.predict(NEW, "sigma"), model.draws["sigma"].mean())


def test_a_new_level_is_drawn_from_the_law_of_the_others(model):
    draws = (
        model.curves({"site": [99, 99, "far", 2]}, term="(1 | site)")
        / model.draws["sd(site)"][..., None]
    )
    assert (draws[..., 0] == draws[..., 1]).all()
    assert abs(stats.spearmanr(draws[..., 0].ravel(), draws[..., 2].ravel())[0]) < 0.15
    assert stats.iqr(draws[..., 0], scale="normal") == pytest.approx(1, abs=0.15)


def test_new_levels_of_different_terms_are_independent(model):
    new = {"site": [99], "block": [99], "a": [0.5]}
    draws = [
        model.curves(new, term=t).ravel() for t in ("(1 | site)", "(1 | block)", "(0 + a | site)")
    ]
    assert abs(stats.spearmanr(draws, axis=1)[0] - np.eye(3)).max() < 4 / len(draws[0]) ** 0.5
    slopes = draws[2] / 0.5 / model.draws["sd(a | site)"].ravel()
    assert stats.iqr(slopes, scale="normal") == pytest.approx(1, abs=0.15)


def test_outside_the_range_a_curve_goes_straight_on_with_one_warning(model):
    with pytest.warns(kmp.ExtrapolationWarning, match=r"3 of 4 rows.*s\(a\)") as caught:
        mean, lower, upper = model.band({"a": [0.5, 1.5, 2, 2.5]}, term="s(a)")
    assert len(caught) == 1
    assert mean[1] + mean[3] == pytest.approx(2 * mean[2])
    assert (np.diff(upper - lower) > 0).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.predict(NEW.drop(columns="b")), "no column 'b'"),
        (lambda m: m.predict(NEW.assign(g="z")), "'g' has the level 'z'"),
        (lambda m: m.predict(NEW.assign(a=np.nan)), "'a' has 6 missing"),
        (lambda m: m.predict(NEW, scale="log"), "one of"),
        (lambda m: m.band(level=95), "between 0 and 1"),
        (lambda m: m.band(term="s(c)"), "no term .* Did you mean"),
        (lambda m: m.band(derivative=1), "Pass term="),
        (lambda m: m.band(term="s(a)", derivative=3), "limit of 2"),
        (lambda m: m.difference(NEW, DATA), "6 rows but second has 120"),
        (lambda m: m.log_density(NEW.drop(columns="y")), "no column 'y'"),
    ],
)
def test_bad_requests_are_named(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)


def test_no_rows_give_empty_results(model):
    assert model.predict(NEW[:0]).shape == model.band(NEW[:0]).mean.shape == (0,)
    assert model.simulate(NEW[:0]).shape[2] == len(model.predict_interval(NEW[:0]).mean) == 0


def test_loo_warns_from_the_pareto_k_at_which_arviz_does(model, monkeypatch):
    doubtful = lambda log_likelihood: np.full((2, len(log_likelihood)), 0.75)
    monkeypatch.setattr(posterior, "psis_loo", doubtful)
    with pytest.warns(kmp.SelectionWarning, match="above 0.7 in 120 of 120"):
        model.loo()


@pytest.mark.filterwarnings("ignore::kmpjax.SelectionWarning")
def test_loo_and_arviz_agree(model):
    import arviz

    data = model.to_arviz()
    theirs, ours = arviz.loo(data, reff=1.0), model.loo()
    assert ours.elpd == pytest.approx(getattr(theirs, "elpd", None) or theirs.elpd_loo, abs=0.05)
    assert ours.se == pytest.approx(theirs.se, rel=0.02)
    assert data.posterior_predictive["y"].shape == (*model.draws["sigma"].shape, 120)
    assert list(data.posterior["beta"].coefficient) == ["g[q]"]
    assert data.posterior["(0 + a | site)"].dims[2:] == ("level of site",)


def test_plots(model):
    assert [ax.get_ylabel() for ax in model.plot()] == [
        "g",
        "s(a)",
        "s(b)",
        "(1 | site)",
        "(1 | block)",
        "(0 + a | site)",
    ]
    x, y = model.plot("s(a)").lines[0].get_data()
    np.testing.assert_allclose(y, model.band({"a": x}, term="s(a)").mean, atol=1e-12)
    assert len(model.plot_check()) == 3


def test_files_and_pickles_hold_everything(model, tmp_path):
    model.save(path := tmp_path / "model.kmp")
    for copy in (kmp.load(path), pickle.loads(pickle.dumps(model))):
        assert copy.summary() == model.summary()
        np.testing.assert_array_equal(
            copy.simulate(NEW.assign(site=77)), model.simulate(NEW.assign(site=77))
        )


@short
@pytest.mark.parametrize(
    "change",
    [
        lambda d: (d.sample(frac=1, random_state=0), {}),
        lambda d: (pl.from_pandas(d), {"weights": np.ones(120)}),
        lambda d: (pa.Table.from_pandas(d), {}),
        lambda d: (dict(d.astype({"a": "Float64", "g": "category"}).assign(unused=np.nan)), {}),
        lambda d: (
            pd.concat([d, d[:2].assign(b=[np.inf, None]), d[:1].assign(g=None)]),
            {"missing": "drop"},
        ),
        lambda d: (pd.concat([d.assign(w=1), d[:2].assign(y=np.nan, w=0)]), {"weights": "w"}),
    ],
    ids=["order", "polars", "arrow", "dictionary", "missing", "zero weight"],
)
def test_the_same_rows_give_the_same_draws(change):
    data, options = change(DATA)
    found = kmp.gam(FORMULA, data, **SHORT | options).curves(NEW)
    np.testing.assert_array_equal(found, kmp.gam(FORMULA, DATA, **SHORT).curves(NEW))


def assert_agree(first, second, change=lambda d: d, back=lambda f: f):
    """Two fits' means are within Monte Carlo error of each other, and so are their sds."""
    a, b = first.curves(DATA), back(second.curves(change(DATA)))
    error = (1 / first.diagnostics.ess + 1 / second.diagnostics.ess) ** 0.5
    assert (abs(a.mean((0, 1)) - b.mean((0, 1))) < 4 * error * a.std((0, 1))).all()
    np.testing.assert_allclose(a.std((0, 1)), b.std((0, 1)), rtol=4 * error)


def test_units_and_dates_do_not_matter(model):
    def change(d):
        when = pd.Timestamp("2024-03-01", tz="Europe/Paris") + pd.to_timedelta(d.a * 900, "D")
        return d.assign(a=when, b=1.7e9 + 60 * d.b, y=1e6 * d.y + 1e9)

    other = kmp.gam(FORMULA, change(DATA))
    assert_agree(model, other, change, lambda f: (f - 1e9) / 1e6)
    assert "Paris" in other.plot("s(a)").get_xlabel()


@short
def test_new_data_of_a_similar_size_compile_nothing(model, traces):
    for n in (101, 110, 150):
        kmp.gam(FORMULA, cases.data(n, seed=n), **SHORT).predict()
    assert not traces
