"""What a default fit makes of its diagnostics."""

import warnings

import numpy as np
import pytest

import kmpjax as kmp
from kmpjax.additive.draws.sample import AdditiveSample
from kmpjax.additive.sweep import effort
from kmpjax.additive.sweep.diagnosis import Diagnosis, diagnose
from kmpjax.mcmc.stopping import Convergence, StoppingRule
from kmpjax.runtime.plans import result_of


def diagnosis(**ess):
    return Diagnosis(None, dict.fromkeys(ess, 1.0), ess, (4, 160), None)


def test_a_term_that_rests_keeps_up_with_the_slowest():
    """Each is an AR(1) series, which is held in the sweeps that do not visit it."""
    times = {"slow": 6.0, "quick": 2.0}
    visits = effort.visits(diagnosis(**{name: 640 / t for name, t in times.items()}), 640)
    assert visits["slow"] == 1
    correlation = 1 - visits["quick"] * (1 - (times["quick"] - 1) / (times["quick"] + 1))
    assert (1 + correlation) / (1 - correlation) == pytest.approx(times["slow"])


@pytest.mark.parametrize(("ess", "draws"), [(399, 180), (300, 220), (20, 320)])
def test_chains_grow_by_what_they_lack(ess, draws):
    rule = StoppingRule(1.02, 20, 4000, 4000, growth=(1.0, 2.0))
    assert rule.next_draws(Convergence(1.0, ess, 0, 1), 160) == draws


def test_only_the_terms_that_lack_draws_move_in_every_sweep(monkeypatch):
    """A curve with a jump mixes far more slowly than one with no effect. The run doubles once."""
    rng, visits, rule = np.random.default_rng(0), {}, effort.visits
    monkeypatch.setattr(StoppingRule, "next_draws", lambda _, __, draws: 320 * (draws == 160))
    monkeypatch.setattr(effort, "visits", lambda *given: visits.update(rule(*given)) or visits)
    a, b = rng.random((2, 128))
    y = 3 * (a > 0.5) + np.sin(9 * a) + 0.1 * rng.normal(size=128)
    with warnings.catch_warnings(action="ignore", category=kmp.ConvergenceWarning):
        model = kmp.gam("y ~ s(a, K=21) + s(b, K=21)", {"a": a, "b": b, "y": y})
    assert visits["s(b)"] < 0.9 < visits["s(a)"]
    for name, term in model._fitted.sample.predictors[0].terms.items():
        rests, curved = np.diff(term["edf"]) == 0, term["form"][:, 1:] == 2
        first, later = (rests[:, part][curved[:, part]] for part in (slice(159), slice(160, None)))
        assert first.mean() < 0.02
        assert later.mean() == pytest.approx(1 - visits[name], abs=2 / later.size**0.5)


@pytest.mark.parametrize(("split", "poor"), [(0, False), (1, True)])
def test_subchains_in_different_modes_do_not_pass_for_converged(split, poor):
    """Every chain has half its subchains in each mode, so nested R-hat sees nothing."""
    values = np.random.default_rng(0).normal(size=(4, 16, 40)) + split * np.c_[[1, -1] * 8]
    sample = AdditiveSample(None, (), values.reshape(4, -1, 1), np.zeros((4, 640)))
    overall = result_of(diagnose(sample, 40)).overall
    assert overall.rhat < 1.02
    assert overall.poor == poor
