"""Changes that must change no answer, over generated models.

`make test-slow` fits models in which every pair of a term, a family and an option occurs. `make
test` checks the pilots of some. `KMPJAX_TEST_SEED` rotates both to other models and data.
"""

import inspect
import os
import pickle

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from scipy.integrate import simpson

import kmpjax as kmp
from kmpjax.additive.stages.model import model_of
from kmpjax.api.gam import Framed, additive_estimator
from kmpjax.runtime import devices
from tests import engine
from tests.invariance import changes, models

SEED = int(os.environ.get("KMPJAX_TEST_SEED", 0))
ALL_PAIRS = models.covering(SEED)
SHORT = {"chains": 1, "warmup": 0, "draws": 4}
CONTAINERS = {
    "dictionary": lambda rows: {name: column.tolist() for name, column in rows.items()},
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
}

pytestmark = [
    pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::kmpjax.ExtrapolationWarning"),
]


def test_the_models_hold_every_pair():
    held = set().union(*map(models.pairs_of, ALL_PAIRS))
    for family in models.FAMILIES:
        assert all(((0, term), (1, family)) in held for term in models.TERMS)
    for option, families in models.OPTIONS.items():
        assert all(((0, term), (2, option)) in held for term in models.TERMS)
        assert all(((1, family), (2, option)) in held for family in families)


def variants(model, call, kinds):
    made = {change.__name__: change(model, call) for change in kinds}
    return {name: other for name, other in made.items() if other}


def in_containers(call):
    return {name: call._replace(data=make(call.data)) for name, make in CONTAINERS.items()}


def assert_same(ours, others, tolerance):
    """No answer differs by more than a share of its own size, after any change."""
    gaps = {
        (change, name): np.abs(theirs[name] - values).max() / (np.abs(values).max() or 1)
        for change, theirs in others.items()
        for name, values in ours.items()
    }
    faults = [f"{key}: {gap:.2g}" for key, gap in gaps.items() if not gap <= tolerance]
    assert not faults, "; ".join(faults)


def pilot(call, index):
    """The pilot's predictors at each row, in the model's units, and the priors' units."""
    arguments = inspect.signature(kmp.gam).bind(data=None, **call.options)
    arguments.apply_defaults()
    del arguments.arguments["data"], arguments.arguments["progress"]
    estimator = additive_estimator(**arguments.arguments)
    with devices.settings("float64"):
        checked = estimator.prepare(Framed(call.data, estimator.procedure.sides))
        model = engine.run(model_of(checked, "float64"))
    labels = getattr(call.data, "index", index).to_numpy()[checked.positions][model.design.order]
    rows = np.unique(labels, return_index=True)[1]
    etas = zip(model.design.matrices, model.pilot.coefficients, strict=True)
    fitted = [(design.eta(at) - design.offset)[rows] for design, at in etas]
    return {
        "predictors": np.array(fitted),
        "parameters": np.r_[1, model.pilot.auxiliary],
        "units": np.array([1, *(unit for units in model.units for unit in units.values())]),
    }


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(model, id=str(model), marks=pytest.mark.slow if i % 13 else ())
        for i, model in enumerate(ALL_PAIRS)
    ],
)
def test_no_change_moves_the_pilot(model):
    call = model.call(SEED)
    others = variants(model, call, changes.EXACT) | in_containers(call)
    pilots = {name: pilot(other, call.data.index) for name, other in others.items()}
    assert_same(pilot(call, None), pilots, 1e-5)


def fit(call, **more):
    return kmp.gam(data=call.data, **call.options | more)


def answers(model, posterior, call, index):
    """At the rows with that index, in the units of the first call."""
    rows = call.data.loc[index]
    sides = {side: call.options.get(side) for side in changes.SIDES}
    sides = {k: v if isinstance(v, str) else v[index] for k, v in sides.items() if v is not None}
    back = lambda values: (np.asarray(values) - call.shift) / call.factor
    found = {kind: back(posterior.band(rows, kind=kind)) for kind in ("pointwise", "simultaneous")}
    found["edf"] = np.r_[1, posterior.terms().edf]
    if model.family == "quantile":
        return found
    dense = (rows.y != 0) & (rows.get("side", "none") == "none")
    found["density"] = posterior.log_density(rows, **sides) + dense.to_numpy() * np.log(call.factor)
    sides.pop("censored", None)
    return found | {"interval": back(posterior.predict_interval(rows, **sides))}


def assert_is_saved_whole(model, posterior, call, index, path):
    posterior.save(path)
    family = {"family": models.OWN} if model.family == "own" else {}
    copies = {"file": kmp.load(path, **family), "pickle": pickle.loads(pickle.dumps(posterior))}
    theirs = {name: answers(model, copy, call, index) for name, copy in copies.items()}
    assert_same(answers(model, posterior, call, index), theirs, 1e-12)


def assert_one_distribution(model, posterior, rows):
    """`simulate` and `log_density` each put half of their mass in the interval of level 0.5."""
    _, lower, upper = posterior.predict_interval(rows, 0.5)
    new = np.concatenate([posterior.simulate(rows, seed)[0] for seed in range(10)])
    closed, within = ((lower <= new) & (new <= upper)), ((lower < new) & (new < upper))
    # Ten seeds of 400 draws. The intervals may use a few hundred draws, whose error is 0.5 / 20.
    assert closed.mean(0).min() > 0.5 - 0.07
    assert within.mean(0).max() < 0.5 + 0.07
    low, high, row = lower[0], upper[0], rows.iloc[[0]]
    discrete = model.family in models.DISCRETE
    y = np.arange(low, high + 1) if discrete else np.linspace(low + 1e-9, high, 201)
    points = row.iloc[[0] * len(y)].assign(y=y, side="none")
    density = np.exp(posterior.log_density(points))
    if discrete or (low > 0 or model.family != "tweedie"):
        mass = density.sum() if discrete else simpson(density, x=y)
        share = (closed if discrete else within)[:, 0].mean()  # a density leaves out any atom
        assert abs(mass - share) < 4 * 0.5 / len(new) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("model", ALL_PAIRS, ids=str)
def test_no_change_moves_an_approximation(model):
    """Rounding can grow along the paths, so each pair agrees within the errors that it reports."""
    call = model.call(SEED)
    index = call.data.dropna().index[:20]

    def moments(call):
        posterior = fit(call, algorithm="approximate")
        eta = posterior.curves(call.data.loc[index], "link")[0]
        if model.has_origin:
            eta = (eta - call.shift) / call.factor
        elif call.factor != 1:  # under a log link
            eta = eta - np.log(call.factor)
        elif model.family == "ordinal":  # whose predictor has its origin where the covariates do
            eta = eta - eta.mean(1, keepdims=True)
        return eta.mean(0), eta.std(0), posterior.diagnostics.error

    mean, sd, error = moments(call)
    for name, other in variants(model, call, changes.EXACT).items():
        theirs, _, more = moments(other)
        assert abs((theirs - mean) / sd).max() < 2 * np.hypot(error, more), name


@pytest.mark.slow
@pytest.mark.brief
@pytest.mark.parametrize("model", ALL_PAIRS, ids=str)
def test_no_change_moves_a_fit(model, tmp_path):
    """Chains this short cannot amplify rounding, so the same seed gives the same draws."""
    call = model.call(SEED)
    index, posterior = call.data.dropna().index[:20], fit(call, **SHORT)
    ours = answers(model, posterior, call, index)
    # An interaction's prior is singular, so rounding picks its root. See `test_posteriors.py`.
    rounding = (changes.units_of_x, changes.dates_for_numbers) * (model.term == "interaction")
    kinds = [change for change in changes.EXACT if change not in rounding]
    theirs = {
        name: answers(model, fit(other, **SHORT), other, index)
        for name, other in variants(model, call, kinds).items()
    }
    assert_same(ours, theirs, 1e-4)
    assert_is_saved_whole(model, posterior, call, index, tmp_path / "fit")

    grid = call.data.loc[index]
    for kind in ("pointwise", "simultaneous"):
        batch = kmp.fit_many(
            [call.data], grid=grid, kind=kind, scale="link", **call.options, **SHORT
        )
        band = posterior.band(grid, kind=kind, scale="link")
        np.testing.assert_allclose(np.r_[batch.mean, batch.lower, batch.upper], band, 1e-6, 1e-8)

    if model.family != "quantile":
        ahead = grid[:3].assign(day=40 + np.arange(3))
        rows = grid[:6].assign(site=[0, 0, 0, *grid.site[3:6]], day=[0, 1, 2, *ahead.day])
        assert_one_distribution(model, fit(call, chains=1, draws=400), rows)
