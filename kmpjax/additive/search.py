"""The plan of `gam`: warm up, renew the surrogates, and draw until the chains have converged."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from kmpjax.additive import target
from kmpjax.additive.design import CAPACITIES
from kmpjax.additive.model import Model
from kmpjax.additive.sample import AdditiveSample, diagnose, in_user_units
from kmpjax.additive.sweep.state import AdditiveRecord
from kmpjax.data import limits
from kmpjax.mcmc import adaptation
from kmpjax.mcmc.hmc import HMCConfig
from kmpjax.mcmc.sampler import Seed, advance, start
from kmpjax.paper.problem.options import Options
from kmpjax.runtime.plans import Job, Plan
from kmpjax.runtime.trees import stack

RHAT, ESS = 1.02, 400  # what a default fit runs until
_STEPS = 20  # in one compiled call
_WARMUP, _CORRECTED_WARMUP = 60, 80
_LEAST, _MOST = 160, 4000  # draws for each of four chains
_RENEWALS = (0.5, 0.75)  # shares of the warm-up at which the surrogates are made anew
_LEAST_BULK_ACCEPTANCE = 0.45  # in any chain. Below it, each move gets its own correction.
_USUAL, _SHARP = HMCConfig(0.75, 18.0), HMCConfig(0.8, 24.0)


def _is_sharp(model: Model) -> bool:
    """Whether the data may pin some scales down so tightly that chains are slow to find them."""
    sizes = [p.slab.size for d in model.designs for p in d.parts if p.is_curve]
    return max(sizes, default=0) > CAPACITIES[1]


class _Chains:
    def __init__(self, model: Model, options: Options) -> None:
        self.model, self.options, sharp = model, options, _is_sharp(model)
        self.sweep, self.target = target.build(model, options, _SHARP if sharp else _USUAL)
        earned = min((options.draws or 0) // 3, 1000)
        least = (_WARMUP if model.response.exact else _CORRECTED_WARMUP) * (3 if sharp else 1)
        warmup = max(earned, least) if options.warmup is None else options.warmup
        self.warmup = _STEPS * math.ceil(warmup / _STEPS)
        self.states: list[Any] = []
        self.taken = 0
        self._records: list[list[AdditiveRecord]] = [[] for _ in range(options.chains)]

    def begin(self) -> Plan[None]:
        key, warmup = np.array(self.options.key, np.uint32), np.int32(self.warmup)
        seeds = (
            Seed(key, np.array([0, 0, i], np.uint32), warmup) for i in range(self.options.chains)
        )
        begun = yield [Job(start, (self.sweep,), self.target, seed, quick=True) for seed in seeds]
        self.states = [outcome.carry for outcome in begun]

    def run_to(self, steps: int) -> Plan[None]:
        if (rounds := -(-(steps - self.taken) // _STEPS)) <= 0:
            return
        static = self.sweep, _STEPS
        outcomes = yield [Job(advance, static, self.target, state, rounds) for state in self.states]
        self.states, self.taken = [each.carry for each in outcomes], self.taken + rounds * _STEPS
        for records, outcome in zip(self._records, outcomes, strict=True):
            records += outcome.outputs

    def record(self, first: int, last: int) -> AdditiveRecord:
        """The steps from `first` up to `last`, led by (chains, steps)."""
        join = lambda *calls: np.concatenate(calls)[first:last]
        return stack(jax.tree.map(join, *records) for records in self._records)

    def warm_up(self) -> Plan[None]:
        yield from self.begin()
        for share in _RENEWALS * (not self.model.response.exact):
            until = int(share * self.warmup) // _STEPS * _STEPS
            if until < max(self.taken + 1, 2 * _STEPS):
                continue
            yield from self.run_to(until)
            recent = self.record(until // 2, until)
            self.target = target.refitted(self.model, self.target, recent)
            moved = (np.diff(own.coefficients[..., 0]) != 0 for own in recent.predictors)
            if min(each.mean(1).min() for each in moved) < _LEAST_BULK_ACCEPTANCE:
                self.sweep = dataclasses.replace(self.sweep, in_bulk=False)
        yield from self.run_to(self.warmup)
        shared = adaptation.shared([state.tuning for state in self.states])
        self.states = [state._replace(tuning=shared) for state in self.states]

    def draw(self, draws: int) -> Plan[AdditiveSample]:
        yield from self.run_to(self.warmup + draws)
        return in_user_units(self.model, self.record(self.warmup, self.warmup + draws))


def sample_posterior(model: Model, options: Options) -> Plan[AdditiveSample]:
    chains, share = _Chains(model, options), max(4 // options.chains, 1)
    draws, most = options.draws or _LEAST * share, _MOST * share
    size = options.chains * sum(layout.size for layout in chains.sweep.layouts)
    limits.check_values(size * (chains.warmup + draws), "The draws", "Use fewer draws or chains.")
    yield from chains.warm_up()
    while True:
        sample = yield from chains.draw(draws)
        if not all(
            np.isfinite(a).all()
            for own in sample.predictors
            for a in (own.intercept, sample.others)
        ):
            raise FloatingPointError(
                "The sampler found no finite posterior. Look for extreme values in the data."
            )
        if options.draws is not None or draws >= most:
            return sample
        (rhat, ess, _), _ = diagnose(sample)
        # Both shortfalls fall like 1 / draws, unless the chains sit in different modes.
        shortfall = max(ESS / ess, (rhat - 1) / (RHAT - 1))
        if shortfall <= 1 or (draws > 2 * _LEAST and shortfall * draws > 2 * most):
            return sample
        draws = min(_STEPS * math.ceil(draws * np.clip(1.1 * shortfall, 1.2, 2) / _STEPS), most)
