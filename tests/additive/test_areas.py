"""Graphs of areas, as users give them."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import kmpjax as kmp
from experiments import epidemiology
from kmpjax.data.graphs import read_graphs
from kmpjax.model import modes
from kmpjax.terms import areas
from tests.additive import cases, dense

PAIRS = pd.DataFrame([(a, b) for a, near in cases.GRAPH.items() for b in near or [a]])
DATA = cases.data(60)


@pytest.mark.parametrize(
    "graph",
    [
        PAIRS,
        PAIRS[PAIRS[0] <= PAIRS[1]][::-1],
        PAIRS.to_numpy(float),
        PAIRS.astype(str),
        {str(a): np.array(near, float) for a, near in cases.GRAPH.items()},
        {a: {a, *near} for a, near in cases.GRAPH.items()},
    ],
)
def test_every_form_of_a_graph_is_one_graph(graph):
    ours, theirs = read_graphs({"a": cases.GRAPH, "b": graph}).values()
    assert ours.digest == theirs.digest
    assert len(ours.edges) == 6


@pytest.mark.parametrize(
    ("formula", "graph", "message"),
    [
        ("mrf(block)", cases.GRAPH, r"needs its graph: neighbours=\{'block'"),
        ("mrf(site)", cases.GRAPH | {4: [0]}, "not symmetric: '4' lists '0'"),
        ("mrf(site)", PAIRS[PAIRS[0] != 4], "lacks 1 areas, such as '4'"),
        ("mrf(site)", PAIRS.assign(w=1), "frame of two columns"),
        ("mrf(site)", {0: [np.nan]}, "holds a missing value"),
        ("mrf(site)", {0: "12"}, "a list of its neighbours"),
        ("mrf(site)", dict.fromkeys(range(20_001), ()), "20,001 areas .* the limit is 20,000"),
        ("mrf(site)", dict.fromkeys(range(6), ()), "has no neighbours"),
        ("mrf(site, K=3)", cases.GRAPH, "mrf takes one column"),
        ("mrf(site) + (1 | site)", cases.GRAPH, "each area's own effect"),
    ],
)
def test_what_cannot_be_fitted_is_named(formula, graph, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dense.prepared(f"y ~ {formula}", DATA, neighbours={"site": graph})


@pytest.mark.slow
def test_an_area_with_no_rows_follows_its_neighbours(tmp_path):
    rng, area = np.random.default_rng(0), np.repeat([a for a in range(12) if a != 10], 8)
    path = {a: [b for b in (a - 1, a + 1) if 0 <= b < 12] for a in range(12)}
    data = {"area": area, "y": area + 0.3 * rng.normal(size=len(area))}
    kmp.gam("y ~ mrf(area)", data, neighbours={"area": path}).save(tmp_path / "fit")
    model = kmp.load(tmp_path / "fit")
    mean, lower, upper = model.band({"area": [9, 10]})
    assert mean[1] > 9
    assert lower[1] < 10 < upper[1]
    assert (upper - lower)[1] > 3 * (upper - lower)[0]
    own = {"sd(mrf(area))": dist.Uniform(5.0, 6.0)}
    sd = kmp.gam("y ~ mrf(area)", data, neighbours={"area": path}, priors=own).draws[
        "sd(mrf(area))"
    ]
    assert 5 < sd.min() < sd.max() < 6
    with pytest.raises(ValueError, match="level '12', which the fit did not see"):
        model.predict({"area": [12]})


def test_the_modes_hold_the_scaled_autoregression_and_the_own_effects():
    model = dense.host_model("y ~ mrf(site)", DATA, neighbours={"site": cases.GRAPH})
    (part,) = model.design.matrices[0].parts.values()
    spatial, own = (part.vectors * variances @ part.vectors.T for variances in part.variances)
    np.testing.assert_allclose(spatial, dense.spatial_covariance(), atol=1e-6)
    np.testing.assert_allclose(own, np.eye(8), atol=1e-9)


def test_a_large_lattices_modes_are_its_lowest_cosines():
    vectors, variances = modes.smoothest(30**2, epidemiology.lattice(30).to_numpy(), 20)
    steps = 2 - 2 * np.cos(np.pi * np.arange(30) / 30)
    lowest = np.sort(np.add.outer(steps, steps).ravel())[1:20]  # the next two are tied
    np.testing.assert_allclose(variances * lowest, variances[0] * lowest[0], 1e-6)
    assert np.log(vectors**2 @ variances).mean() == pytest.approx(0, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["mcmc", "approximate"])
def test_a_large_graph_gives_nearly_what_all_its_modes_give(algorithm, monkeypatch):
    trial = epidemiology.mapped(13, 0.4, 0.25, 15)
    data = trial.simulate(np.random.default_rng(0), 169)[5:]
    split = kmp.gam(data=data, algorithm=algorithm, **trial.arguments).areas()
    monkeypatch.setattr(areas, "_MOST_SMALL", 200)
    whole = kmp.gam(data=data, algorithm="approximate", **trial.arguments).areas("area")
    assert np.sqrt((((split["mean"] - whole["mean"]) / whole.sd) ** 2).mean()) < 0.25
    assert (split.sd / whole.sd).mean() == pytest.approx(1, abs=0.1)
    assert len(data.merge(split, on="area")) == len(data) == len(split) - 5
