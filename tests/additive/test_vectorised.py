"""`gam` on the accelerators' route: four chains on three devices, compared with threads."""

import jax
import numpy as np
import pytest

import kmpjax as kmp
from kmpjax.additive.sweep import search
from tests import engine
from tests.additive import cases


def fits(case, ours=None, **shared):
    """The predictor's draws under vmap, with any options of its own, and on threads."""
    arguments = cases.SHAPES[case] | shared | {"data": cases.columns_of(case, 128)}
    models = (
        kmp.gam(**arguments | (ours or {}), parallel="vmap"),
        engine.on_threads(kmp.gam, **arguments),
    )
    return [model.curves(scale="link") for model in models]


@pytest.mark.brief
@pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
@pytest.mark.parametrize(
    ("case", "dtype"),
    [("gaussian", "float32"), ("poisson", "float32"), ("series", "float64")],
)
def test_the_first_sweeps_are_those_of_threads(case, dtype, fixed_paths):
    ours, theirs = fits(case, dtype=dtype, warmup=0, draws=4)
    assert np.ptp(ours, axis=1).max() > 0.1
    np.testing.assert_allclose(ours, theirs, atol=1e-7 if dtype == "float64" else 0.02)


@pytest.mark.brief
@pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
def test_a_fit_goes_wide_on_every_device_and_its_file_says_so(calls, fixed_paths, tmp_path):
    options = {"chains": 2, "warmup": 40, "draws": 125, "dtype": "float32", "parallel": "vmap"}
    model = kmp.gam(data=cases.columns_of("poisson", 128), **cases.SHAPES["poisson"] | options)
    assert "2 x 125 draws in subchains of 42: nested R-hat" in model.summary()
    keys = [call.arguments[-1].key for call in calls("advance")]
    assert len(keys) == (40 + 60) // 20
    assert keys[0].devices() == set(jax.local_devices())
    assert len(np.unique(np.asarray(keys[0]), axis=0)) == 6
    model.save(tmp_path / "wide")
    assert kmp.load(tmp_path / "wide").diagnostics == model.diagnostics


def assert_alike(a, b):
    assert (abs(a.mean((0, 1)) - b.mean((0, 1))) < 4 * (2 / 400) ** 0.5 * b.std((0, 1))).all()
    np.testing.assert_allclose(a.std((0, 1)), b.std((0, 1)), rtol=4 * (2 / 400) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["gaussian", "poisson", "sigma"])
def test_a_wide_fit_gives_the_posterior_of_threads(case):
    assert_alike(*fits(case))


@pytest.mark.slow
@pytest.mark.parametrize("case", [name for name in cases.SHAPES if name != "surface"])
def test_float32_gives_the_posterior_of_threads_in_float64(case, crossed_apart, monkeypatch):
    """Its chains fork only as they need to, as in a study, since a CPU pays for every lane."""
    monkeypatch.setattr(search, "_LANES", 1)
    assert_alike(*fits(case, {"dtype": "float32"}))
