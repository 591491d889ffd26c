"""Each kind of term and response predicts, plots, saves, exports, and runs in a study."""

import pickle

import jax
import numpy as np
import pytest

import kmpjax as kmp
from tests import engine
from tests.additive import cases

pytestmark = pytest.mark.slow
CASES = [name for name in cases.SHAPES if name not in ("surface", "three predictors")]


@pytest.mark.parametrize("algorithm", ["mcmc", "approximate"])
@pytest.mark.parametrize("case", CASES)
def test_a_fit_does_all_that_a_fit_does(case, algorithm, tmp_path, crossed_apart):
    data = cases.data_of(case, 128)
    # This warns unless it has converged.
    model = kmp.gam(data=data, algorithm=algorithm, **cases.SHAPES[case])
    np.testing.assert_allclose(model.predict(data), model.curves().mean((0, 1)), atol=1e-9)
    assert all(ax.has_data() and ax.get_xlabel() + ax.get_ylabel() for ax in model.plot().flat)
    assert model.to_arviz().posterior["eta"].shape[:2] == model.draws["intercept"].shape
    model.save(tmp_path / "model")
    for copy in (kmp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.summary() == model.summary()
        np.testing.assert_array_equal(copy.band(data), model.band(data))


@pytest.mark.parametrize("case", CASES)
def test_a_study_under_vmap_is_that_of_threads(case, fixed_paths, crossed_apart):
    grid = cases.data_of(case, 128, 99).query("0.2 < a < 0.8 and 0.2 < b < 0.8")[:5]
    simulate = lambda key: cases.data_of(case, 128, int(jax.random.key_data(key)[1]))
    options = {"replicates": 2, "grid": grid, "chains": 1, "warmup": 0, "draws": 4}
    ours, theirs = engine.on_both_routes(
        kmp.study, simulate, lambda rows: rows.eta, **options | cases.SHAPES[case]
    )
    assert ours.mse[0] != ours.mse[1]
    np.testing.assert_allclose(ours.mse, theirs.mse, 1e-5)
