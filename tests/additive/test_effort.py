"""What a default fit makes of its diagnostics."""

import numpy as np
import pytest

import kmpjax as kmp
from kmpjax.additive import effort
from kmpjax.additive.diagnosis import Diagnosis, diagnose
from kmpjax.additive.sample import AdditiveSample
from kmpjax.runtime.plans import result_of
from tests.additive import cases


def diagnosis(**ess):
    return Diagnosis(None, dict.fromkeys(ess, 1.0), ess)


def test_a_term_that_rests_keeps_up_with_the_slowest():
    """Each is an AR(1) series, which is held in the sweeps that do not visit it."""
    times = {"slow": 6.0, "quick": 2.0}
    visits = effort.visits(diagnosis(**{name: 640 / t for name, t in times.items()}), 640)
    assert visits["slow"] == 1
    correlation = 1 - visits["quick"] * (1 - (times["quick"] - 1) / (times["quick"] + 1))
    assert (1 + correlation) / (1 - correlation) == pytest.approx(times["slow"])


@pytest.mark.parametrize(("ess", "draws"), [(399, 180), (300, 220), (20, 320)])
def test_chains_grow_by_what_they_lack(ess, draws):
    assert effort.Growth(20, 1.0, 2.0).next_draws(diagnosis(a=ess, b=900), 160) == draws


def test_only_the_terms_that_lack_draws_move_in_every_sweep(monkeypatch):
    monkeypatch.setattr(effort, "visits", lambda *_: {"s(a)": 0.25})
    monkeypatch.setattr(effort.Growth, "next_draws", lambda *_: 640)
    monkeypatch.setattr("kmpjax.mcmc.stopping.ESS", 10**6)
    monkeypatch.setattr("kmpjax.additive.search._MOST", 640)
    model = kmp.gam(data=cases.data(128, "poisson"), **cases.SHAPES["poisson"])
    terms = model._fitted.sample.predictors[0].terms
    moved = {name: np.diff(terms[name]["edf"]) != 0 for name in ("s(a)", "s(b)")}
    later = {name: each[:, 160:].mean() / each[:, :160].mean() for name, each in moved.items()}
    assert later == pytest.approx({"s(a)": 0.25, "s(b)": 1}, rel=0.2)


@pytest.mark.parametrize(("split", "poor"), [(0, False), (1, True)])
def test_subchains_in_different_modes_do_not_pass_for_converged(split, poor):
    """Every chain has half its subchains in each mode, so nested R-hat sees nothing."""
    values = np.random.default_rng(0).normal(size=(4, 16, 40)) + split * np.c_[[1, -1] * 8]
    sample = AdditiveSample(None, (), values.reshape(4, -1, 1), np.zeros((4, 640)), (), 40)
    overall = result_of(diagnose(sample)).overall
    assert overall.rhat < 1.02
    assert overall.poor == poor
