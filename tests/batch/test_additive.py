"""`gam` in batches and studies. Its models are those of `cases`, which share their programs."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import kmpjax as kmp
from kmpjax.additive.stages.model import model_of
from kmpjax.additive.sweep import search
from kmpjax.runtime import driver
from kmpjax.runtime.progress import Progress
from tests import engine
from tests.additive import cases, dense

GRID = pd.DataFrame({"a": np.linspace(0.1, 0.9, 7), "b": 0.5, "g": "q"})
MODEL = cases.SHAPES["poisson"] | {"grid": GRID}
SHORT = {"chains": 2, "warmup": 40, "draws": 40}


def simulate(key):
    seed = int(jax.random.key_data(key)[1])
    return cases.data(100 + seed % 28, "poisson", seed)


def truth(grid):
    return np.sin(6 * grid.a) + 1.5 * (grid.b - 0.5) + 0.5 * (grid.g == "q")


def study(simulate=simulate, **options):
    return kmp.study(
        simulate, truth, **MODEL | SHORT | {"replicates": 4, "scale": "link"} | options
    )


@pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
def test_a_replicate_is_a_single_fit_and_a_failure_changes_no_other():
    frames = [cases.data(n, "poisson", n) for n in (128, 110, 120)]
    batch = kmp.fit_many(frames, **MODEL | SHORT)
    alone = kmp.gam(data=frames[0], **cases.SHAPES["poisson"] | SHORT)
    np.testing.assert_allclose([batch.mean[0], batch.lower[0], batch.upper[0]], alone.band(GRID))
    np.testing.assert_allclose(batch.beta[0], alone.coefficients().mean)
    np.testing.assert_allclose(batch.not_straight[0], alone.terms().not_straight)
    assert (batch.names, batch.terms) == (["g[q]"], ["s(a)", "s(b)"])

    frames[1] = frames[1].assign(y=-1)
    with pytest.warns(kmp.ConvergenceWarning, match="1 of 3 replicates failed.*whole numbers"):
        broken = kmp.fit_many(frames, **MODEL | SHORT)
    np.testing.assert_array_equal(broken.mean[::2], batch.mean[::2])
    assert np.isnan(broken.not_flat[1]).all()


def test_stacked_columns_are_frames_and_a_term_is_centred():
    data, rng = cases.data(120, "poisson"), np.random.default_rng(0)
    y, w = rng.poisson(np.exp(data.eta), (2, 120)), rng.integers(1, 3, (2, 120))
    options = MODEL | SHORT | {"term": "s(a)", "grid": {"a": GRID.a}}
    stacked = kmp.fit_many(dict(data) | {"y": y}, weights=w, **options)
    listed = kmp.fit_many([data.assign(y=y[i], w=w[i]) for i in range(2)], weights="w", **options)
    np.testing.assert_array_equal(stacked.upper, listed.upper)
    np.testing.assert_allclose(stacked.mean.mean(1), 0, atol=1e-12)


def test_coefficients_are_matched_by_name_and_by_baseline():
    data = cases.data(120, "poisson")
    frames = [data.assign(g=np.resize(list(levels), 120)) for levels in ("pqr", "pq", "qr", "pqr")]
    batch = kmp.fit_many(frames, **MODEL | SHORT)
    assert batch.names == ["g[q]", "g[r]"]
    assert np.isnan(batch.beta).tolist() == [
        [False, False],
        [False, True],
        [True, True],
        [False, False],
    ]


def test_a_study_gives_power_resumes_and_is_saved(tmp_path):
    calls = []

    def killed(key):
        calls.append(key)
        if len(calls) > 3:
            raise KeyboardInterrupt
        return simulate(key)

    whole, path = study(beta={"g[q]": 0.5}), tmp_path / "run"
    assert whole.mse.max() < 0.3
    assert whole.measures["power"][0][0] == np.mean(whole.not_flat[:, 0] > 0.95) == 1
    assert "power [s(b)]" in whole.summary()
    assert "beta coverage [g[q]]" in whole.summary()
    assert "nan" not in whole.summary()
    with pytest.raises(KeyboardInterrupt):
        study(killed, checkpoint=path, chunk=2)
    resumed = study(checkpoint=path, beta={"g[q]": 0.5})
    assert pickle.loads(pickle.dumps(resumed)).summary() == whole.summary()
    changes = {
        "formula": "y ~ s(a) + g",
        "family": "negative_binomial",
        "scale": "response",
        "weights": "a",
        "draws": 50,
        "grid": GRID.assign(site=1),
        "simulate": lambda key: simulate(key).assign(g="p"),
    }
    for name, value in changes.items():
        with pytest.raises(ValueError, match=f"other settings: {name}"):
            study(checkpoint=path, **{name: value})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ s(a, k=3)"}, "Write"),
        ({"grid": GRID.assign(g="z")}, "Every replicate failed.*level 'z'"),
        ({"term": "s(c)"}, "Every replicate failed.*no term"),
        ({"method": "sieve"}, "selects gam"),
        ({"simulate": lambda key: (GRID.a, GRID.b)}, "frame or a dictionary"),
    ],
)
def test_a_study_that_cannot_work_samples_nothing(options, message, calls):
    with pytest.raises(ValueError, match=message):
        study(**options)
    assert not calls("advance")


@pytest.mark.brief
def test_the_first_sweeps_under_vmap_are_those_of_threads(fixed_paths):
    """Five lanes, on three devices."""
    options = {"replicates": 5, "chains": 1, "warmup": 0, "draws": 4, "dtype": "float32"}
    ours, theirs = engine.on_both_routes(study, **options)
    np.testing.assert_allclose(ours.beta, theirs.beta, atol=0.02)
    assert np.ptp(ours.beta) > 0.1


@pytest.mark.brief
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_devices_find_the_pilot_the_axis_and_the_cells_that_the_host_does(family, calls):
    formula = "y ~ s(a, K=21) + s(b, K=21) + (1 | site)"

    def pilot(seed):
        data = cases.data(300 + seed, None if family == "gaussian" else family, seed)
        skewed = data.assign(a=np.exp(12 * data.a), y=data.y + 12 * (data.b > 0.7))
        model = yield from model_of(dense.prepared(formula, skewed, family), "float64")
        bent, rough = (term.margins[0] for term in model.design.terms[0] if term.axes)
        return bent.axis, rough.cells.widths, *model.pilot.coefficients

    plans = enumerate(map(pilot, range(2)))
    (found,) = driver.run_many(plans, driver.Route(True, "float64"), None, 128, Progress())
    names = {call.program.name for call in calls()}
    step = "least_squares_round" if family == "gaussian" else "newton_step"
    assert {"log_evidence", "quintic_gains", step} <= names
    for seed, (axis, widths, coefficients) in found.items():
        expected = engine.run(pilot(seed))
        assert (axis.kind, axis) == ("log", expected[0])
        assert widths.max() > 2 * widths.min()
        np.testing.assert_allclose(widths, expected[1], atol=1e-10)
        np.testing.assert_allclose(coefficients, expected[2], atol=1e-6)


@pytest.mark.brief
def test_under_vmap_pilots_share_their_calls_and_slow_chains_fork(calls, fixed_paths, monkeypatch):
    """No replicate can converge in so few draws, so each goes from one subchain to three."""
    monkeypatch.setattr(search, "_LEAST", 10)
    monkeypatch.setattr(search, "_MOST", 30)
    result = study(replicates=2, chains=1, warmup=0, dtype="float32", draws=None, parallel="vmap")
    assert result.ok.all()
    assert len(calls("advance")) == 2 * 40 // 20
    assert all(call.program.vectorised for call in calls("slopes"))


@pytest.mark.slow
def test_a_study_under_vmap_agrees_with_threads():
    options = {"replicates": 100, "chains": 4, "warmup": None, "draws": None}
    ours, theirs = engine.on_both_routes(study, **options)
    for name in ("MSE", "pointwise coverage"):
        (value, error), (other, _) = ours.measures[name], theirs.measures[name]
        assert abs(value - other) < error  # the data are the same, so this is ample
    assert 0.92 < ours.measures["pointwise coverage"][0] < 0.98
