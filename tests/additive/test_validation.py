"""Cross-validation, the comparison of models, the prior, and the predictive check."""

import pickle

import arviz
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import kmpjax as kmp
from kmpjax.additive.procedure import Procedure
from kmpjax.terms.smooth.prior import FORM_CHANCES
from tests.additive import cases

pytestmark = pytest.mark.brief
DATA = cases.data(128, "poisson")


def fit(formula, data=DATA, family="poisson", **options):
    return kmp.gam(formula, data, family, algorithm="approximate", **options)


@pytest.fixture(scope="module")
def models():
    return {right: fit(f"y ~ {right}") for right in ("s(a, K=21) + b + g", "a + I(a^2) + b", "g")}


@pytest.fixture
def trained(monkeypatch):
    """The column `a` of each data set that is fitted."""
    seen, plan = [], Procedure.plan
    record = lambda self, data, *rest: (
        seen.append(data.source[1]["data"]) or plan(self, data, *rest)
    )
    monkeypatch.setattr(Procedure, "plan", record)
    return lambda name: [c.values for table in seen for c in table.columns if c.name == name]


def test_leaving_out_each_row_of_a_line_gives_students_densities():
    rng, n = np.random.default_rng(0), 24
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    y = 6 * X[:, 1] + rng.normal(size=n)
    hat, residual = np.diagonal(X @ np.linalg.pinv(X)), y - X @ np.linalg.lstsq(X, y)[0]
    squares = residual @ residual - residual**2 / (1 - hat)
    exact = stats.t.logpdf(residual / (1 - hat), n - 4, 0, np.sqrt(squares / (n - 4) / (1 - hat)))
    found = fit("y ~ x", {"x": X[:, 1], "y": y}, "gaussian", draws=4000).cross_validate(n)
    np.testing.assert_allclose(found.pointwise, exact, atol=0.06)
    assert (found.elpd, found.se) == pytest.approx((exact.sum(), exact.std() * n**0.5), abs=0.15)


def assert_near_loo(model):
    """Ten folds lack a tenth of the rows, which costs about a tenth of what leaving out does."""
    folds, loo = model.cross_validate(), model.loo()
    gap = folds.pointwise - loo.pointwise
    assert abs(gap.sum()) < 3 * gap.std() * len(gap) ** 0.5 + 1
    assert np.corrcoef(folds.pointwise, loo.pointwise)[0, 1] > 0.9


@pytest.mark.filterwarnings("ignore::kmpjax.SelectionWarning")
def test_ten_folds_agree_with_loo(models):
    assert_near_loo(models["s(a, K=21) + b + g"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kmpjax.SelectionWarning", "ignore::kmpjax.ConvergenceWarning")
@pytest.mark.parametrize("case", [name for name in cases.SHAPES if name != "quantile"])
def test_every_model_validates_and_has_a_prior_after_a_load(case, tmp_path):
    model = kmp.gam(data=cases.data_of(case, 128), algorithm="approximate", **cases.SHAPES[case])
    assert_near_loo(model)
    model.save(tmp_path / "fit")
    options = {"priors": cases.SHAPES[case].get("priors")}
    loaded = kmp.load(tmp_path / "fit")
    assert loaded.cross_validate(2, **options).elpd == model.cross_validate(2).elpd
    prior = loaded.prior(**options)
    assert (prior.curves(scale="link").std(1) > 3 * model.curves(scale="link").std(1)).all()
    assert prior.plot_check("predictive").has_data()
    assert model.plot_check("predictive").has_data()


def test_groups_are_left_out_whole_and_are_new(trained):
    rng, g = np.random.default_rng(0), np.arange(96) // 8
    data = pd.DataFrame(
        {"g": g, "site": g // 3, "y": 3 * rng.normal(size=12)[g] + rng.normal(size=96)}
    )
    model = fit("y ~ (1 | g)", data, "gaussian")
    by_site = model.cross_validate(by="site")
    assert sorted(len(np.unique(each)) for each in trained("g")[1:]) == [9] * 4
    alone = fit("y ~ (1 | g)", data[data.site > 0], "gaussian").log_density(data[data.site == 0])
    np.testing.assert_allclose(by_site.pointwise[:24], alone, atol=0.25)
    assert by_site.se == pytest.approx(2 * by_site.pointwise.reshape(4, -1).sum(1).std())
    assert model.cross_validate(by=data.site.to_numpy()).elpd == by_site.elpd
    with pytest.warns(kmp.SelectionWarning, match="different tasks"):
        kmp.compare({"rows": model.cross_validate(2), "sites": by_site})
    data.sort_values("y", inplace=True)
    with pytest.raises(ValueError, match="data have changed"):
        model.cross_validate(by="site")


def test_a_forecast_sees_only_the_past(trained):
    day = np.random.default_rng(0).permutation(120) // 2
    data = {"day": day, "date": np.datetime64("2024-01-01") + day, "y": DATA.y[:120].to_numpy()}
    found = fit("y ~ day", data).cross_validate(3, forward="date")
    assert sorted(each.max() for each in trained("day")[1:]) == [14, 29, 44]
    assert len(found.pointwise) == 90


def test_a_rare_level_is_kept_in_every_training_set_or_named():
    data = DATA.assign(g=np.where(np.arange(128) < 2, "rare", DATA.g))
    model = fit("y ~ g", data)
    assert all(np.isfinite(model.cross_validate(2, seed=seed).elpd) for seed in range(4))
    with pytest.raises(ValueError, match=r"left out: .*level 'rare'"):
        fit("y ~ g", data[1:]).cross_validate(2)


def test_a_file_holds_the_data_of_a_refit(tmp_path):
    data = DATA[["y", "a", "g"]].assign(
        day=pd.date_range("2024-03-01", periods=128, tz="Europe/Paris"),
        flag=DATA.b > 0.5,
        big=2**60 + DATA.block,
        rank=pd.Categorical(DATA.block % 2, [1, 0]),
    )
    data.loc[3, "a"] = np.nan
    options = {
        "weights": 1 + np.arange(128) % 2,
        "missing": "drop",
        "priors": {"a": dist.Normal(0, 1)},
    }
    model = fit("y ~ . - big + I(g == 'p'):a + (1 | big)", data, **options)
    data["y"] = 0
    model.save(tmp_path / "fit")
    loaded = kmp.load(tmp_path / "fit")
    with pytest.raises(ValueError, match="Pass the fit's priors= again"):
        loaded.cross_validate()
    again = loaded.cross_validate(2, priors=options["priors"])
    np.testing.assert_array_equal(again.pointwise, model.cross_validate(2).pointwise)
    assert loaded.prior(priors=options["priors"]).coefficients().names == model.coefficients().names


@pytest.mark.filterwarnings("ignore")
def test_compare_agrees_with_arviz(models):
    ours = kmp.compare(models)
    theirs = arviz.compare({name: model.to_arviz() for name, model in models.items()})
    assert list(ours) == ["elpd", "difference", "error", "weight"]
    assert list(ours.index) == list(theirs.index)
    expected = theirs[["elpd_diff", "dse", "weight"]].to_numpy(float)
    np.testing.assert_allclose(ours.iloc[:, 1:3], abs(expected[:, :2]), atol=0.1)
    np.testing.assert_allclose(ours.weight, expected[:, 2], atol=0.01)
    loos = {name: pickle.loads(pickle.dumps(model.loo())) for name, model in models.items()}
    assert kmp.compare(loos).equals(ours)
    assert loos["g"]._scope is not None


@pytest.mark.filterwarnings("ignore::kmpjax.SelectionWarning")
@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ g", DATA[1:], "other rows: 128 and 127"),
        ("y ~ g", DATA[::-1], "another order"),
        ("I(2 * y) ~ g", DATA, "another response"),
    ],
)
def test_compare_refuses_other_data(models, formula, data, message):
    with pytest.raises(ValueError, match=message):
        kmp.compare({"one": models["g"], "other": fit(formula, data)})


def test_the_prior_is_the_one_that_the_manual_states():
    priors = {"b": dist.Normal(1, 0.5), "sd(site)": dist.HalfNormal(2.0)}
    model = fit("y ~ s(a, K=21) + b + (1 | site)", family="negative_binomial", priors=priors)
    prior = model.prior(2000)
    draws = {name: a[0] for name, a in prior.draws.items()}
    expected = [
        (draws["beta"][:, 0], stats.norm(1, 0.5)),
        (draws["sd(site)"], stats.halfnorm(0, 2)),
        (draws["(1 | site)"][:, 3] / draws["sd(site)"], stats.norm()),
        (np.log(draws["concentration"]), stats.norm(2, 2.5)),
    ]
    assert all(stats.kstest(values, law.cdf).pvalue > 1e-3 for values, law in expected)
    assert stats.binomtest(int((~draws["s(a)"].any(1)).sum()), 2000, FORM_CHANCES[0]).pvalue > 1e-3
    assert prior.summary().startswith("Prior of y ~")
    assert "deviance" not in prior.summary()
    assert np.isfinite(prior.simulate(DATA[:3])).all()


def test_the_predictive_check_and_the_lines_by_level(models):
    model = models["s(a, K=21) + b + g"]
    bars = model.plot_check("predictive").containers[0].datavalues
    np.testing.assert_allclose(bars, np.bincount(DATA.y) / 128)
    axes = model.plot_check()
    assert list(model.plot_check(axes)) == list(axes)
    ax = model.plot(along="a", by="g")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["p", "q"]
    x, y = ax.lines[1].get_data()
    np.testing.assert_allclose(y, model.predict({"a": x, "g": "q"}, over=DATA))
    with pytest.raises(ValueError, match="at most 20 levels"):
        model.plot(along="a", by="b")
