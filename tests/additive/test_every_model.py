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


@pytest.mark.filterwarnings("ignore:.* lack the history")
@pytest.mark.parametrize("algorithm", ["mcmc", "approximate"])
@pytest.mark.parametrize("case", CASES)
def test_a_fit_does_all_that_a_fit_does(case, algorithm, tmp_path, crossed_apart):
    data = cases.data_of(case, 128)
    # This warns unless it has converged.
    model = kmp.gam(data=data, algorithm=algorithm, **cases.SHAPES[case])
    mean = model.curves().mean((0, 1))
    np.testing.assert_allclose(model.predict(data)[model.rows], mean, atol=1e-9)
    assert all(ax.has_data() and ax.get_xlabel() + ax.get_ylabel() for ax in model.plot().flat)
    assert model.to_arviz().posterior["eta"].shape[:2] == model.draws["beta"].shape[:2]
    model.save(tmp_path / "model")
    for copy in (kmp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.summary() == model.summary()
        np.testing.assert_array_equal(copy.band(data), model.band(data))


@pytest.mark.parametrize("case", CASES)
def test_a_study_under_vmap_is_that_of_threads(case, fixed_paths, crossed_apart):
    grid = (
        cases.data_of(case, 128, 99)
        .query("0.2 < a < 0.8 and 0.2 < b < 0.8")[:5]
        .drop(columns="step")
    )
    truth = lambda rows: np.full((5, 3), 1 / 3) if case == "categorical" else rows.eta
    simulate = lambda key: cases.data_of(case, 128, int(jax.random.key_data(key)[1]))
    options = {"replicates": 2, "grid": grid, "chains": 1, "warmup": 0, "draws": 4}
    ours, theirs = engine.on_both_routes(kmp.study, simulate, truth, **options | cases.SHAPES[case])
    assert ours.mse[0] != ours.mse[1]
    np.testing.assert_allclose(ours.mse, theirs.mse, 1e-5)
