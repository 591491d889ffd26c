"""Bands as a job, beside those that a single fit gives."""

import jax
import numpy as np
import pytest

import kmpjax as kmp
from kmpjax.additive.ar1.family import Autoregressive
from kmpjax.additive.results import products
from kmpjax.additive.results.curves import Question
from kmpjax.additive.results.quantities import OnScale
from kmpjax.families.base import FAMILIES
from kmpjax.results.bands import KINDS, BandRequest
from kmpjax.runtime import driver
from kmpjax.runtime.programs import compiled
from kmpjax.runtime.progress import Progress
from tests.additive import cases

pytestmark = pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
GRID = cases.data(7).assign(a=np.linspace(0.1, 0.9, 7), b=0.5, site=[0, 1, 2, 3, 4, 77, 78])
REQUEST = BandRequest(0.9, KINDS)
ORDINAL = FAMILIES["ordinal"].changed(count=4, anchored=False, values=(1.0, 2.0, 4.0, 8.0))


def fitted(case, offset=""):
    arguments = cases.SHAPES[case] | {"chains": 2, "warmup": 20, "draws": 20}
    arguments["formula"] += offset
    return kmp.gam(data=cases.data_of(case, 120), **arguments)._fitted


def assert_alike(fit, question, grid=GRID):
    plans = [(0, products.grid_bands(question, fit, grid, REQUEST))]
    (found,) = driver.run_many(plans, driver.Route(True, "float64"), None, 1, Progress())
    curve = question.answer(fit, grid)
    expected = (curve.centred() if question.term else curve).bands(REQUEST)
    for kind in KINDS:
        np.testing.assert_allclose(found[0][kind], expected[kind], atol=1e-10)


@pytest.mark.parametrize(
    ("case", "asked"),
    [
        ("gaussian", {}),
        ("gaussian", {"exclude": "random"}),
        ("gaussian", {"term": "s(a)"}),
        ("gaussian", {"scale": "sigma"}),
        ("poisson", {}),
    ],
)
def test_the_devices_give_the_bands_of_the_host(case, asked, calls):
    """The grid has two new levels, and the models an offset."""
    assert_alike(fitted(case, " + offset(a)"), Question(**asked))
    assert len(calls("product_bands")) == 1


def test_a_large_design_stays_on_the_host(calls, monkeypatch):
    monkeypatch.setattr(products, "_MOST_VALUES", 1000)
    assert_alike(fitted("poisson"), Question(term="s(a)"))
    assert not calls("product_bands")


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.SHAPES)
def test_so_they_do_for_every_model(case, crossed_apart):
    """Past its last day, a series is forecast. An area must be in its graph."""
    grid = GRID.assign(day=np.arange(7) * 5, site=np.arange(7) if case == "areas" else GRID.site)
    assert_alike(fitted(case), Question(), grid)


@pytest.mark.parametrize(
    "family",
    [
        *(f for name, f in FAMILIES.items() if name not in ("ordinal", "categorical", "cox")),
        *(FAMILIES["binomial"].configured(link) for link in ("probit", "cloglog")),
        *(Autoregressive(signed=signed) for signed in (False, True)),
        ORDINAL,
    ],
    ids=lambda family: f"{family.name}, {family.arguments[0].link.name}",
)
def test_every_scale_can_be_traced(family, x64):
    sums = np.random.default_rng(0).normal(size=(len(family.arguments), 3, 5))

    def on_scales(sums):
        parameters = (OnScale(family, i)(values) for i, values in enumerate(sums))
        return [OnScale(family, None)(*sums), *parameters]

    np.testing.assert_allclose(jax.jit(on_scales)(sums), on_scales(sums), 1e-12)


def test_equal_families_with_other_levels_share_no_program():
    other, sums = ORDINAL.changed(values=(10.0, 20.0, 40.0, 80.0)), np.ones((4, 2), np.float32)
    assert other == ORDINAL
    mean = compiled(lambda scale, sums: scale(*sums), 1)
    first, second = (mean(OnScale(family, None), sums) for family in (ORDINAL, other))
    np.testing.assert_allclose(second, 10 * first, 1e-6)
