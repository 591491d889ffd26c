"""`power`: against closed forms, its simulated trials, and bad input."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kmpjax as kmp
from kmpjax.simulation.trials import Hypothesis, Trials
from tests.additive import cases

VISITS = 4


@pytest.fixture(scope="module")
def trial():
    rng, subject = np.random.default_rng(0), np.arange(100 * VISITS) // VISITS
    data = pd.DataFrame({"subject": subject, "trt": np.array(["a", "drug"])[subject % 2]})
    data["y"] = 0.5 * (subject % 2) + rng.normal(size=100)[subject] + rng.normal(size=len(data))
    return kmp.gam("y ~ trt + (1 | subject)", data, algorithm="approximate")


def exact_power(model, effect, size, alpha=0.05):
    """A t test of the subjects' means, averaged over the sizes of the arms."""
    sd = np.hypot(model.draws["sd(subject)"].mean(), model.draws["sigma"].mean() / VISITS**0.5)
    treated, limit = np.arange(1, size), stats.t.isf(alpha / 2, size - 2)
    shift = abs(effect) / sd * np.sqrt(treated * (size - treated) / size)
    powers = stats.nct.sf(limit, size - 2, shift) + stats.nct.sf(limit, size - 2, -shift)
    return stats.binom.pmf(treated, size, 0.5) @ powers


@pytest.mark.parametrize(
    ("effect", "alpha", "replicates"),
    [(-0.6, 0.1, 30), *(pytest.param(e, 0.05, 600, marks=pytest.mark.slow) for e in (-0.6, 0))],
)
def test_a_trial_of_whole_subjects_has_the_power_of_a_t_test(trial, effect, alpha, replicates):
    options = {"unit": "subject", "effect": effect, "alpha": alpha, "replicates": replicates}
    curve = kmp.power(trial, "trt[drug]", sizes=[60, 33], **options)
    exact = np.array([exact_power(trial, effect, size, alpha) for size in (33, 60)])
    assert (abs(curve.power - exact) < 3.5 * np.sqrt(exact * (1 - exact) / replicates)).all()
    np.testing.assert_allclose(curve.error**2, curve.power * (1 - curve.power) / replicates)


@pytest.mark.parametrize(
    ("alpha", "replicates"), [(0.3, 40), pytest.param(0.05, 600, marks=pytest.mark.slow)]
)
def test_a_smooth_term_with_no_effect_is_found_at_the_rate_alpha(alpha, replicates):
    model = kmp.gam(
        "y ~ s(a, K=21) + g", cases.columns(128, "poisson"), "poisson", algorithm="approximate"
    )
    curve = lambda effect: kmp.power(
        model, "s(a)", sizes=[100], effect=effect, alpha=alpha, replicates=replicates
    )
    error = np.sqrt(2 * alpha * (1 - alpha) / replicates)  # the threshold's, and the trials' own
    absent = curve(0)
    assert abs(absent.power[0] - alpha) < 3 * error
    assert 0.5 < absent.error[0] / error < 2
    if replicates > 100:
        assert curve(0.7).power[0] > 0.8


def simulated(model, target, size, unit=None, effect=None, uncertain=False, seed=0):
    trials = Trials(
        model._fitted, Hypothesis.of(model._fitted, target), unit, effect, uncertain, {}
    )
    return kmp.gam(data=trials(jax.random.key(seed), size, False), **trials.arguments)


def assert_recovered(model, refit, names):
    for name in names:
        assert (
            abs(refit.draws[name].mean((0, 1)) - model.draws[name].mean((0, 1)))
            < 4 * refit.draws[name].std((0, 1))
        ).all(), name


@pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, marks=[pytest.mark.slow] * (case != "censored"))
        for case, shape in cases.SHAPES.items()
        if "+ b + g" in shape["formula"] and case != "quantile"
    ],
)
def test_a_large_trial_recovers_the_parameters_of_any_family(case):
    model = kmp.gam(data=cases.columns_of(case, 128), algorithm="approximate", **cases.SHAPES[case])
    refit = simulated(model, "b", 2000)
    assert_recovered(
        model, refit, [name for name in model.draws if name not in ("s(a)", "intercept")]
    )
    shares = [np.mean(each._fitted.cases.rows.censored) for each in (model, refit)]
    assert abs(shares[0] - shares[1]) < 0.06


def test_a_trial_keeps_transforms_series_and_nested_groups():
    rng, row = np.random.default_rng(0), np.arange(480)
    data = {"child": row // 12, "ear": row // 6, "day": row % 6, "x": rng.normal(size=480)}
    noise = rng.normal(size=(80, 6))
    noise[:, 1:] += 0.5 * noise[:, :-1]
    data["y"] = np.exp(data["x"] + rng.normal(size=80)[data["ear"]] + 0.5 * noise.ravel())
    model = kmp.gam(
        "log(y) ~ x + (1 | ear)", data, correlation="ar1(day | ear)", algorithm="approximate"
    )
    refit = simulated(model, "x", 100, "child")
    assert refit.draws["(1 | ear)"].shape[2] == 200
    assert_recovered(model, refit, ["beta", "sd(ear)", "sigma", "rho"])


def test_assurance_draws_the_effect_from_its_posterior(trial):
    def spread(uncertain):
        trials = Trials(
            trial._fitted, Hypothesis.of(trial._fitted, "trt[drug]"), "subject", None, uncertain, {}
        )
        each = (trials(jax.random.key(seed), 2000, False) for seed in range(60))
        return np.std(
            [np.polyfit(d["trt"].columns[0].values == "drug", d["(y)"], 1)[0] for d in each]
        )

    added = np.sqrt(spread(True) ** 2 - spread(False) ** 2)
    assert abs(np.log(added / trial.coefficients().sd[0])) < 4 / 120**0.5


def test_a_size_is_read_from_the_curve_which_is_saved_and_drawn(tmp_path):
    sizes, about = np.array([25, 100, 400]), {"replicates": 1000, "uncertain": False, "alpha": 0.05}
    about |= {"target": "x", "effect": "as fitted", "unit": "rows", "worst": []}
    exact = stats.norm.cdf(0.2 * sizes**0.5 - 1.96)
    columns = {"sizes": sizes, "power": exact, "error": np.sqrt(exact * (1 - exact) / 1000)}
    curve = kmp.Power(about, columns | dict.fromkeys(["failures", "unconverged"], 0 * sizes))
    size, lower, upper = curve.size_for(0.8)
    assert size == pytest.approx(((1.96 + stats.norm.ppf(0.8)) / 0.2) ** 2)
    assert 0.85 * size < lower < size < upper < 1.15 * size
    assert curve.size_for(0.975)[2] == np.inf
    with pytest.raises(ValueError, match="simulate larger"):
        curve.size_for(0.99)
    curve.save(tmp_path / "curve")
    for copy in kmp.load(tmp_path / "curve"), pickle.loads(pickle.dumps(curve)):
        assert copy.summary() == curve.summary()
        assert copy.to_frame().equals(curve.to_frame())
    np.testing.assert_allclose(curve.plot().lines[0].get_ydata().astype(float), exact)


def test_a_loaded_fit_and_a_checkpoint_give_the_same_curve(trial, tmp_path):
    trial.save(tmp_path / "fit")
    options = {"unit": "subject", "replicates": 5, "checkpoint": tmp_path / "run"}
    first = kmp.power(trial, "trt[drug]", sizes=[40], **options)
    assert (
        kmp.power(kmp.load(tmp_path / "fit"), "trt[drug]", sizes=40, **options).summary()
        == first.summary()
    )
    with pytest.raises(ValueError, match="checkpoint"):
        kmp.power(trial, "trt[drug]", sizes=[40], effect=2, **options)


def test_a_trial_that_lacks_an_arm_finds_nothing(trial):
    with pytest.warns(kmp.ConvergenceWarning, match="count as finding nothing"):
        curve = kmp.power(trial, "trt[drug]", sizes=[3], unit="subject", effect=100, replicates=12)
    assert 0 < curve.failures[0] == round(12 * (1 - curve.power[0]))


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ("trt", {}, r"Did you mean 'trt\[drug\]'"),
        ("trt[drug]", {"unit": None}, "unit='subject'"),
        ("trt[drug]", {"unit": "subjet"}, "Did you mean 'subject'"),
        ("trt[drug]", {"unit": "trt"}, "fixed effect"),
        ("trt[drug]", {"sizes": [2.5]}, "must be an integer"),
        ("trt[drug]", {"sizes": [10**9]}, "limit"),
        ("trt[drug]", {"alpha": 5}, "between 0 and 1"),
        ("trt[drug]", {"effect": np.nan}, "must be a number"),
        ("trt[drug]", {"algoritm": "mcmc"}, "no option 'algoritm'"),
    ],
)
def test_bad_input_is_refused(trial, target, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kmp.power(trial, target, **{"sizes": [20], "unit": "subject"} | options)
