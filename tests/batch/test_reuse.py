"""A study never takes one replicate's data, results or names for another's."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import kmpjax as kmp
from kmpjax.results import storage
from tests.additive import cases

X, GRID = np.linspace(0, 1, 40), np.array([0.2, 0.8])
SHORT = {"chains": 1, "warmup": 0, "draws": 4}
BRIEF = pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")


def generator(key):
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def line(key):
    return X, X + 0.1 * generator(key).normal(size=40)


def study(simulate=line, **options):
    options = {"replicates": 10, "grid": GRID, "method": "conjugate", "K": 2, "draws": 20} | options
    return kmp.study(simulate, lambda x: x, **options)


def additive(simulate, formula, **options):
    grid = options.pop("grid", {"a": GRID, "b": GRID, "g": ["q", "q"]})
    options = SHORT | {"replicates": 4, "grid": grid, "formula": formula} | options
    return kmp.study(simulate, lambda grid: np.zeros(2), **options)


def rows_of(key):
    return cases.columns(100, seed=generator(key).integers(2**32))


def numbered(make):
    """A `simulate` that is told the number of its replicate."""
    keys = []

    def simulate(key):
        data = jax.random.key_data(key).tolist()
        keys.extend([data] * (data not in keys))
        return make(key, keys.index(data))

    return simulate


@pytest.mark.parametrize("holder", [np.zeros(40), pd.Series(np.zeros(40)), [0.0] * 40], ids=type)
def test_an_array_can_be_refilled(holder):
    def refill(key):
        holder[:] = line(key)[1]
        return X, holder

    np.testing.assert_array_equal(study(refill).mse, study().mse)


@BRIEF
@pytest.mark.parametrize("container", [dict, pd.DataFrame])
def test_a_frame_can_be_refilled(container):
    frame = container(cases.columns(100))

    def refill(key):
        frame["y"] = rows_of(key)["y"]
        return frame

    formula = "y ~ s(a, K=21) + b + g"
    ours, copied = additive(refill, formula), additive(lambda key: refill(key).copy(), formula)
    np.testing.assert_array_equal(ours.mse, copied.mse)
    assert len(set(ours.mse)) == 4


def test_a_simulate_that_ignores_its_key_is_told_so():
    with pytest.warns(kmp.DataWarning, match="ignores its key"):
        study(lambda key: line(jax.random.key(0)))


@pytest.mark.parametrize("change", [lambda y: y + 5 * (X == 0), lambda y: y + 0.01 * X, np.flip])
def test_every_reused_replicate_is_checked_against_its_data(change, tmp_path):
    study(checkpoint=tmp_path / "run")
    later = numbered(lambda key, r: (X, change(line(key)[1])) if r == 7 else line(key))
    with pytest.raises(ValueError, match="another data set for replicate 7"):
        study(later, checkpoint=tmp_path / "run")


def test_another_devices_rounding_is_not_a_change(tmp_path):
    whole = study(checkpoint=tmp_path / "run")
    rounded = study(lambda key: np.float32(line(key)).tolist(), checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(rounded.mse, whole.mse)


@BRIEF
def test_a_checkpoint_knows_a_prior_by_its_values(tmp_path):
    def run(scale):
        parts = dist.LogNormal(np.zeros(2), np.array([1, scale]))
        law = dist.MixtureSameFamily(dist.Categorical(np.array([0.5, 0.5])), parts)
        options = {"priors": {"sigma": law}, "replicates": 1, "checkpoint": tmp_path / "run"}
        return additive(rows_of, "y ~ s(a, K=21) + b + g", **options)

    assert run(2.0).mse == run(2.0).mse
    with pytest.raises(ValueError, match="priors"):
        run(0.1)


def test_a_checkpoint_serves_for_more_replicates_or_fewer(tmp_path):
    path, whole = tmp_path / "run", study(replicates=16)
    study(replicates=8, checkpoint=path)
    np.testing.assert_array_equal(study(replicates=16, checkpoint=path).mse, whole.mse)
    np.testing.assert_array_equal(study(replicates=5, checkpoint=path).mse, whole.mse[:5])
    assert storage.read(path)[1]["done"] == list(range(16))


def test_a_slower_run_keeps_what_a_faster_one_saved(tmp_path):
    def overtaken(key, replicate):
        if replicate == 5:
            study(replicates=24, checkpoint=tmp_path / "run")
        return line(key)

    study(numbered(overtaken), replicates=8, checkpoint=tmp_path / "run", chunk=2)
    assert storage.read(tmp_path / "run")[1]["done"] == list(range(24))
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


@BRIEF
def test_the_true_beta_is_matched_by_name():
    true = pd.Series({"g[q]": 0.5, "b": 1.5})
    result = additive(rows_of, "y ~ s(a, K=21) + b + g", beta=true)
    np.testing.assert_allclose(result.measures["beta bias"][0], result.beta.mean(0) - [1.5, 0.5])

    def partial(key):
        z = pd.DataFrame(generator(key).normal(size=(40, 2)), columns=["x", "t"])
        return X, line(key)[1] + z.x + 3 * z.t, z

    assert (
        abs(study(partial, beta=pd.Series({"t": 3, "x": 1})).measures["beta bias"][0]).max() < 0.2
    )
    with pytest.raises(ValueError, match="beta names 'u'"):
        study(partial, beta={"u": 3})


@BRIEF
def test_a_slope_is_nan_where_its_baseline_is_missing():
    def simulate(key, replicate):
        return rows_of(key) | {"g": np.resize(list("qr" if replicate == 1 else "pqr"), 100)}

    result = additive(numbered(simulate), "y ~ s(a, K=21) + b * g")
    lacking = np.isnan(result.beta[:, result.names.index("b")])
    assert lacking.tolist() == [False, True, False, False]


def test_a_replicate_whose_z_has_other_levels_fails():
    levels = lambda replicate: np.resize(list("bc" if replicate == 3 else "ab"), 40)
    with pytest.warns(kmp.ConvergenceWarning, match="replicate 3: Its z codes to"):
        study(numbered(lambda key, r: (*line(key), {"g": levels(r)})))


def test_a_grid_outside_some_replicates_is_counted_once_and_on_resuming(tmp_path):
    narrow = numbered(lambda key, r: (X / 2 if r in (4, 6) else X, line(key)[1]))
    for _ in range(2):
        with pytest.warns(kmp.ExtrapolationWarning, match="In 2 of 10 .* replicate 4") as caught:
            study(narrow, checkpoint=tmp_path / "run")
        assert len(caught) == 1


@BRIEF
def test_slips_in_later_replicates_are_counted():
    def simulate(key, replicate):
        rows = rows_of(key)
        slipped = {"g": np.resize(["p", "q", "Q"], 100), "a": rows["a"] / 2}
        return rows | slipped if replicate > 1 else rows

    with pytest.warns(kmp.KMPWarning, match="In 2 of 4 replicates") as caught:
        additive(numbered(simulate), "y ~ s(a, K=21) + b + g")
    assert sorted(w.category.__name__ for w in caught) == ["DataWarning", "ExtrapolationWarning"]
