"""`experiment`: its measures against closed forms and formulas, its checkpoint, and bad input."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import kmpjax as kmp
from tests.simulation.designs import CONJUGATE, GRID, assert_same, flat, line, run, simulate, truth

pytestmark = pytest.mark.brief
RISE = {"rise": lambda curves: curves[..., -1] - curves[..., 0]}


def figure(frame, measure, **where):
    rows = frame[(frame[["measure", *where]] == [measure, *where.values()]).all(axis=1)]
    (found,) = rows[["value", "error"]].to_numpy()
    return found


@pytest.fixture(scope="module")
def lines():
    conditions = {"n": [20, 80], "sigma": [0.2, 0.6]}
    return run(
        conditions=conditions, methods={"line": line, "flat": flat}, replicates=300, estimands=RISE
    )


def test_a_lines_measures_match_their_closed_forms(lines):
    frame, paired = lines.to_frame(), lines.against("line")
    assert list(frame) == list(paired) == ["n", "sigma", "method", "measure", "value", "error"]
    for where in lines.conditions:
        x, variance = np.linspace(0, 1, where["n"]), where["sigma"] ** 2 / where["n"]
        mse = variance * (1 + np.mean((GRID - 0.5) ** 2) / x.var())
        expected = [
            (frame, "MSE", "line", mse),
            (frame, "pointwise coverage", "line", 0.95),
            (frame, "rise sd", "line", 0.8 * (variance / x.var()) ** 0.5),
            (frame, "rise bias", "flat", -0.8),
            (frame, "squared bias", "flat", GRID.var() + variance / 300),
            (frame, "variance", "flat", variance),
            (paired, "MSE ratio", "flat", (GRID.var() + variance) / mse),
        ]
        for table, measure, method, value in expected:
            found, error = figure(table, measure, method=method, **where)
            assert abs(found - value) <= 4 * error + 1e-12, (measure, where)
            assert error < 0.15 * abs(value)


def test_the_errors_are_the_spread_between_runs():
    """The paired ratio's and the jackknife's errors have no textbook formula to be checked by."""
    methods = {"line": line, "shrunk": lambda data, grid: 0.8 * line(data, grid)[0]}
    runs = [run(conditions=None, methods=methods, replicates=30, seed=seed) for seed in range(40)]
    tables = {"MSE ratio": lambda r: r.against("line"), "squared bias": kmp.Experiment.to_frame}
    for measure, table in tables.items():
        values, errors = np.transpose([figure(table(r), measure, method="shrunk") for r in runs])
        assert abs(np.log(values.std(ddof=1) / np.sqrt((errors**2).mean()))) < 4 / 78**0.5


def with_z(key, effect):
    x, y = simulate(key, 40)
    z = np.cos(50 * x)
    return x, y + effect * z, {"z": z}


def test_the_measures_are_those_of_morris_white_and_crowther():
    options = {
        "conditions": {"effect": [0.1]},
        "beta": lambda effect: {"z": effect},
        "replicates": 40,
    }
    result = run(with_z, methods={"ours": CONJUGATE}, level=0.7, estimands=RISE, **options)
    rows, n = result.to_frame("replicates"), 40
    columns = {
        "beta {} [0]": (0.1, "beta[0]", "beta_sd[0]", "beta_lower[0]", "beta_upper[0]"),
        "rise {}": (0.8, "rise estimate", "rise sd", "rise lower", "rise upper"),
    }
    for pattern, (true, *names) in columns.items():
        estimate, sd, lower, upper = rows[names].to_numpy().T
        empirical, model, squares = (
            estimate.std(ddof=1),
            np.sqrt(np.mean(sd**2)),
            (estimate - true) ** 2,
        )
        share = lambda events: (events.mean(), np.sqrt(events.mean() * (1 - events.mean()) / n))
        relative = np.sqrt(np.var(sd**2, ddof=1) / (4 * n * model**4) + 1 / (2 * (n - 1)))
        expected = {
            "bias": (estimate.mean() - true, empirical / n**0.5),
            "sd": (empirical, empirical / np.sqrt(2 * (n - 1))),
            "MSE": (squares.mean(), squares.std(ddof=1) / n**0.5),
            "sd ratio": (model / empirical, model / empirical * relative),
            "coverage": share((lower <= true) & (true <= upper)),
            "bias-eliminated coverage": share(
                (lower <= estimate.mean()) & (estimate.mean() <= upper)
            ),
            "power": share((lower > 0) | (upper < 0)),
        }
        for measure, figures in expected.items():
            np.testing.assert_allclose(
                figure(result.to_frame(), pattern.format(measure)), figures, atol=1e-12
            )
    measures = result["ours"].measures
    assert measures["squared bias"][0] + measures["variance"][0] == pytest.approx(
        measures["MSE"][0]
    )


def test_each_cell_is_its_study_and_the_methods_share_their_data():
    seen = []

    def spoiling(data, grid):
        seen.append(data[1].copy())
        data[1][:] = 0
        return 0 * grid

    result = run(methods={"spoiling": spoiling, "ours": CONJUGATE | {"seed": 5}, "same": CONJUGATE})
    alone = kmp.study(lambda key: simulate(key, 40), truth, grid=GRID, replicates=6, **CONJUGATE)
    assert result["same", {"n": 40.0}].summary() == alone.summary()
    np.testing.assert_allclose(result["ours", {"n": 40}].mse, alone.mse)  # whose mean is exact
    assert len(seen) == 12
    np.testing.assert_array_equal(result.data({"n": 40}, 3)[1], seen[9])


def test_conditions_of_like_shape_share_their_calls_under_vmap(calls):
    options = {
        "conditions": {"sigma": [0.2, 0.4, 0.6]},
        "methods": {"ours": CONJUGATE},
        "replicates": 2,
    }
    vectorised = run(**options, parallel="vmap")
    assert len(calls("summarise_exact")) == 1
    assert_same(vectorised, run(**options, parallel="threads"), 1e-7)


def test_a_checkpoint_runs_only_what_is_new(tmp_path):
    sizes, path = [], tmp_path / "run"
    counted = lambda data, grid: sizes.append(len(data[0])) or line(data, grid)
    first = run(methods={"line": counted}, replicates=4, conditions={"n": [40]}, checkpoint=path)
    assert sizes == [40] * 4
    sizes.clear()
    methods = {"ours": CONJUGATE, "line": counted}
    grown = run(methods=methods, checkpoint=path)
    assert sorted(sizes) == [20] * 6 + [40] * 3  # one call checks that the method is the same
    np.testing.assert_array_equal(grown["line", {"n": 40}].mse[:4], first["line"].mse)
    assert_same(grown, run(methods=methods))
    assert_same(
        run(methods={"line": line}, replicates=4, conditions={"n": [40]}, checkpoint=path), first
    )
    sizes.clear()
    assert_same(run(methods=methods, checkpoint=path), grown)
    assert len(sizes) == 1

    def shifted(key, n):
        x, y = simulate(key, n)
        return x, y + (n == 20)

    changes = {
        "another method 'line'": {"methods": {"line": flat}},
        "for the method 'ours' with n=.*degree": {"methods": {"ours": CONJUGATE | {"degree": 1}}},
        "other data": {"simulate": shifted, "methods": {"line": line}},
        "estimands": {"estimands": RISE},
    }
    for message, change in changes.items():
        with pytest.raises(ValueError, match=message):
            run(checkpoint=path, **change)
    with pytest.raises(ValueError, match="needs its own checkpoint"):
        kmp.study(simulate, truth, grid=GRID, checkpoint=path, **CONJUGATE)


def test_a_method_that_raises_is_counted_and_stops_nothing(tmp_path):
    def fragile(data, grid):
        return line(data, grid) if data[1][0] > 0 and len(data[1]) > 20 else {}["key"]

    methods = {"fragile": fragile, "lost": lambda data, grid: np.nan * grid, "line": line}
    with pytest.warns(kmp.ConvergenceWarning, match="of 36 fits failed.*KeyError: 'key'"):
        result = run(methods=methods, checkpoint=tmp_path / "run")
    failures = sum(result.data({"n": 40}, r)[1][0] <= 0 for r in range(6))
    frame = result.to_frame()
    assert 0 < figure(frame, "failures", method="fragile", n=40)[0] == failures < 6
    assert figure(frame, "failures", method="fragile", n=20)[0] == 6
    assert result["lost", {"n": 20}].errors[0] == "The answer is not finite."
    assert figure(result.against("line"), "MSE ratio", method="fragile")[0] == 1
    assert np.isfinite(frame.value).all()
    assert f"'fragile' with n=40: {failures} failed" in result.summary()


def trial(key, n):
    rng = kmp.numpy_rng(key)
    return {"x": (x := rng.normal(size=n)), "y": 0.5 * x + rng.normal(size=n)}


def test_coefficients_need_no_grid_and_tables_name_what_did_not_converge():
    methods = {
        "approximate": {"formula": "y ~ x", "algorithm": "approximate"},
        "brief": {"formula": "y ~ x", "draws": 5},
        "least squares": lambda data, _: {"x": np.polyfit(data["x"], data["y"], 1)[0]},
    }
    result = kmp.experiment(
        trial, conditions={"n": [50]}, methods=methods, beta={"x": 0.5}, replicates=3
    )
    ratio, _ = figure(result.against("least squares"), "beta [x] MSE ratio", method="approximate")
    assert ratio == pytest.approx(1, abs=0.02)
    assert "'brief' with n=50: 0 failed, 3 did not converge (" in result.summary()
    rows = result.to_frame("replicates").query("method == 'brief'")
    assert set(rows.worst) <= {"x", "intercept", "the family's parameters"}
    assert (rows.ess < 100).all()
    assert (rows.rhat > 0.8).all()


def test_a_study_averages_over_a_frame():
    options = {"formula": "y ~ x", "algorithm": "approximate", "replicates": 2}
    simulate, over = lambda key: trial(key, 50), {"x": [1.0, 3.0]}
    averaged = kmp.study(simulate, lambda _: 1.0, over=over, **options)
    np.testing.assert_allclose(
        averaged.mse, kmp.study(simulate, lambda _: [1], grid={"x": [2]}, **options).mse
    )


def test_a_batch_has_a_checkpoint(tmp_path):
    (x, _), y = simulate(np.zeros(2, np.uint32)), np.random.default_rng(0).normal(size=(4, 30))
    batch = lambda y, **more: kmp.fit_many(x, y, grid=GRID, **CONJUGATE | more)
    batch(y[:2], checkpoint=tmp_path / "run")
    assert batch(y, checkpoint=tmp_path / "run").to_frame().equals(batch(y).to_frame())
    with pytest.raises(ValueError, match="other data"):
        batch(y * [[1], [1], [1], [2]], checkpoint=tmp_path / "run")


def test_an_experiment_is_saved_whole_and_draws_its_panels(lines, tmp_path):
    lines.save(tmp_path / "result")
    where = {"sigma": 0.6, "n": 20}
    for copy in kmp.load(tmp_path / "result"), pickle.loads(pickle.dumps(lines)):
        assert copy.to_frame().equals(lines.to_frame())
        assert copy.summary() == lines.summary()
        np.testing.assert_array_equal(
            copy.data(where, 17, simulate=simulate), lines.data(where, 17)
        )
        with pytest.raises(ValueError, match="simulate="):
            copy.data(where, 17)
    assert {"sigma", "fitted sigma"} <= set(lines.to_frame("replicates"))
    axes = lines.plot("MSE", along="n")
    assert [ax.get_title() for ax in axes] == ["sigma = 0.2", "sigma = 0.6"]
    drawn = axes[1].containers[0].lines[0].get_xydata()
    np.testing.assert_allclose(drawn[0].astype(float), [20, lines["line", where].mse.mean()])


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame])
def test_conditions_may_be_the_rows_of_a_frame(make):
    result = run(conditions=make({"n": [20, 40], "slope": [1.0, 2.0]}), methods={"line": line})
    assert result.conditions == [{"n": 20, "slope": 1.0}, {"n": 40, "slope": 2.0}]
    np.testing.assert_array_equal(result["line", {"n": 40}].truth, 2 * GRID)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conditions": {"sigm": [1]}}, "does not take the condition 'sigm'. Did you mean 'sigma'"),
        ({"simulate": lambda key, n, m: 0}, "simulate cannot be called.*'m'"),
        ({"conditions": {"n": [20, 20.0]}}, "n=20 is given twice"),
        ({"conditions": {"n": []}}, "has no values"),
        ({"conditions": {"method": [1]}}, "cannot be named"),
        (
            {"methods": {"ours": CONJUGATE, "short": lambda d, grid: grid[1:]}},
            r"'short'.*5 values.*\(4,\)",
        ),
        (
            {"methods": {"ours": CONJUGATE, "pair": lambda d, grid: (grid, grid)}},
            "'pair'.*wrong shape",
        ),
        ({"methods": {"ours": "sieve"}}, "dictionary of options or a function"),
        ({"methods": {"ours": CONJUGATE | {"KK": 3}}}, "no option 'KK'"),
        ({"estimands": {"top": lambda curves: curves.max(0)}}, "'top' must return one number"),
        (
            {"simulate": with_z, "conditions": {"effect": [0]}, "beta": {"w": 1}},
            r"beta names 'w'.*\['z'\]",
        ),
        (
            {"simulate": lambda key, n: (np.arange(n), np.random.default_rng().normal(size=n))},
            "for one key",
        ),
        ({"simulate": lambda key, n: simulate(key, 2)}, "'ours' can fit none.*at least 3 rows"),
        ({"grid": None}, "truth"),
        ({"executor": 4}, "concurrent.futures.Executor"),
    ],
)
def test_bad_input_is_refused_before_any_fit(options, message, monkeypatch):
    monkeypatch.setattr("kmpjax.paper.conjugate.choose", pytest.fail)
    with pytest.raises((TypeError, ValueError), match=message):
        run(**options)
