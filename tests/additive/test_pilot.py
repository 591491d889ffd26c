"""What the pilot leaves as it is, and the padding that curves get under vmap."""

import numpy as np
import pytest

from kmpjax.additive import noise
from kmpjax.additive.design.matrix import DesignMatrix
from kmpjax.additive.pilot.fit import quick_fit
from kmpjax.additive.stages import design
from kmpjax.additive.stages.model import model_of
from tests import engine
from tests.additive import dense

FORMULA = "y ~ s(a) + s(b)"


def data(jump):
    rng = np.random.default_rng(0)
    a, b = rng.uniform(size=(2, 500))
    return {"a": a, "b": b, "y": a + b + jump * (b > 0.4) + 0.1 * rng.normal(size=500)}


@pytest.mark.parametrize(("jump", "pilots"), [(0, 1), (2, 2)])
def test_only_a_basis_that_changes_is_made_and_fitted_again(jump, pilots, monkeypatch):
    seen, fit = [], noise.fit_pilot

    def watched(response, designs, start):
        seen.append(designs[0].parts)
        return fit(response, designs, start)

    monkeypatch.setattr(noise, "fit_pilot", watched)
    model = dense.host_model(FORMULA, data(jump))
    assert len(seen) == pilots
    assert seen[-1]["s(a)"] is seen[0]["s(a)"]
    (design,), terms = model.design.matrices, model.design.terms[0]
    parts = {t.name: t.part(model.design.values, model.design.counts) for t in terms}
    anew = DesignMatrix(design.linear, parts, design.offset)
    again = engine.run(fit(model.response, [anew], np.zeros(1)))
    np.testing.assert_array_equal(*(p.coefficients for p in (again, model.pilot)))


def test_under_vmap_curves_share_a_block_and_keep_their_priors():
    checked = dense.prepared(FORMULA, data(2))
    plain, padded = (engine.run(model_of(checked, "float64", each)) for each in (False, True))
    (apart,), (shared,) = plain.design.matrices, padded.design.matrices
    assert (apart.groups, shared.groups) == ([["s(a)"], ["s(b)"]], [["s(a)", "s(b)"]])
    np.testing.assert_allclose(
        shared.eta(*padded.pilot.coefficients), apart.eta(*plain.pilot.coefficients), atol=1e-8
    )
    narrow, wide = (design.parts["s(a)"].dictionary for design in (apart, shared))
    np.testing.assert_array_equal(wide.features, np.pad(narrow.features, ((0, 120), (0, 24))))
    np.testing.assert_array_equal(wide.labels.scaling[:120], narrow.labels.scaling)


def test_the_linear_terms_count_once_where_a_second_factor_has_its_own_predictor(monkeypatch):
    rng = np.random.default_rng(0)
    frame = data(0) | {"site": rng.integers(12, size=500), "block": rng.integers(9, size=500)}
    frame["y"] += 0.2 * (np.sin(frame["site"]) + np.cos(frame["block"]))

    def edf(count):
        model = dense.host_model("y ~ a + b + (1 | site) + (1 | block)", frame)
        assert len(model.design.matrices) == count
        return quick_fit(model.design.matrices, 500, frame["y"][model.design.order], np.ones(500))[
            1
        ]

    together = edf(1)
    monkeypatch.setattr(design, "_MOST_TOGETHER", 0)
    # The levels of an absorbed factor count the intercept again. The linear terms would add three.
    assert edf(2) == pytest.approx(together + 1, abs=0.5)
