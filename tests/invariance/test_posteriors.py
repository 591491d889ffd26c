"""Changes that alter the sampler's path but not its posterior, within Monte Carlo error."""

import numpy as np
import numpyro.distributions as dist
import pytest

import kmpjax as kmp
from kmpjax.additive.stages import design
from kmpjax.additive.sweep import target
from tests.invariance import changes, models
from tests.invariance.test_models import SEED

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")]


def rotating(terms, families, option="plain"):
    """Models with every term and every family. The seed decides which go together."""
    count, terms = max(len(terms), len(families)), np.roll(list(terms), SEED).tolist()
    chosen = [(terms[i % len(terms)], families[i % len(families)]) for i in range(count)]
    return pytest.mark.parametrize("model", [models.Generated(*c, option) for c in chosen], ids=str)


def predictor(call, index, seed=0):
    """The two sides of a comparison need different seeds, or their errors are correlated."""
    model = kmp.gam(data=call.data, **call.options, draws=500, seed=seed)
    rows = call.data[~call.data.index.duplicated()].loc[index]
    return np.concatenate(model.curves(rows, "link")), min(model.diagnostics.ess, 2000)


def assert_agree(first, second, slack=0.0):
    """Means and sds agree at each row, within 4.5 standard errors and `slack` sds."""
    (a, one), (b, other) = first, second
    error = (1 / one + 1 / other) ** 0.5
    assert error < 0.2
    assert abs((a.mean(0) - b.mean(0)) / a.std(0)).max() < 4.5 * error + slack
    assert abs(np.log(a.std(0) / b.std(0)).mean()) < 4.5 * error / 2**0.5 + slack / 2


COUNTED = [family for family in models.FAMILIES if family not in models.PRECISION]


@rotating(models.TERMS, COUNTED, "weights")
def test_counts_are_the_rows_written_out(model):
    call = model.call(SEED)
    other = changes.written_out(model, call)
    assert_agree(predictor(call, call.data.index), predictor(other, call.data.index, 1))


@rotating(["linear", "by level", "slopes"], ["gaussian", "poisson", "quantile"])
def test_the_order_of_levels_does_not_matter(model):
    call = model.call(SEED)
    other = changes.other_baselines(model, call)
    assert_agree(predictor(call, call.data.index), predictor(other, call.data.index, 1))


@rotating(["interaction"], ["gaussian", "binomial"])
def test_units_do_not_matter_to_an_interaction(model):
    call = model.call(SEED)
    first = predictor(call, call.data.index)
    for change in changes.units_of_x, changes.dates_for_numbers:
        assert_agree(first, predictor(change(model, call), call.data.index, 1))


@rotating(["crossed"], models.FAMILIES)
def test_no_limit_of_the_engine_matters(model, monkeypatch):
    call = model.call(SEED)
    within = predictor(call, call.data.index)
    monkeypatch.setattr(design, "_MOST_TOGETHER", 0)
    monkeypatch.setattr(target, "_MOST_DENSE", 0)
    assert_agree(within, predictor(call, call.data.index, 1))


@rotating(["intercepts", "slopes", "curve"], ["gaussian", "binomial", "student", "gamma"])
def test_a_prior_that_the_posterior_meets_does_not_matter(model):
    call = model.call(SEED)
    b = kmp.gam(data=call.data, **call.options).draws["beta"][..., 0]
    wide = call.changed(priors={"b": dist.Normal(b.mean(), 10 * b.std())})
    assert_agree(predictor(call, call.data.index), predictor(wide, call.data.index, 1), 0.1)


@rotating(["intercepts", "slopes", "random curves", "linear"], ["gaussian", "quantile", "student"])
def test_a_shape_that_the_posterior_meets_does_not_matter(model):
    call = model.call(SEED)
    call = call.changed({"y": call.data.y + 30 * call.data.c})
    free, shaped = (
        call.changed(formula=f"{call.options['formula']} + {term}")
        for term in ("s(c, K=21)", models.TERMS["shape"])
    )
    assert_agree(predictor(free, call.data.index), predictor(shaped, call.data.index, 1))
