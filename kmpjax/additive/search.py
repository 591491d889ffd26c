"""The plan of `gam`: warm up, renew the surrogates, and draw until the chains have converged."""

import dataclasses
import math

import numpy as np

from kmpjax.additive import target
from kmpjax.additive.data import (
    AdditiveData,
)
from kmpjax.additive.model import Model
from kmpjax.additive.sample import AdditiveSample, diagnose, in_user_units
from kmpjax.additive.sweep.sweep import Sweep
from kmpjax.data import limits
from kmpjax.mcmc.chains import Independent, Schedule, Size
from kmpjax.mcmc.hmc import HMCConfig
from kmpjax.mcmc.stopping import StoppingRule, for_each_chain
from kmpjax.runtime.options import RunOptions
from kmpjax.runtime.plans import Plan

RHAT = 1.02  # what a default fit runs until
_STEPS = 20  # in one compiled call
_WARMUP, _CORRECTED_WARMUP = 60, 80  # sweeps: the second leaves time to renew the surrogates
_LEAST, _MOST = 160, 4000  # draws for each of four chains
_RENEWALS = (0.5, 0.75)  # shares of the warm-up at which the surrogates are made anew
_LEAST_BULK_ACCEPTANCE = 0.45  # in any chain. Below it, each move gets its own correction.
_USUAL, _SHARP = HMCConfig(0.75, 18.0), HMCConfig(0.8, 24.0)  # a narrow posterior needs finer steps


def _warmup_length(model: Model, options: RunOptions, sharp: bool) -> int:
    least = (_WARMUP if model.response.is_own_surrogate else _CORRECTED_WARMUP) * (
        3 if sharp else 1
    )
    earned = min((options.draws or 0) // 3, 1000)
    return _STEPS * math.ceil(
        (max(earned, least) if options.warmup is None else options.warmup) / _STEPS
    )


def _warm_up(model: Model, sweep: Sweep, chains: Independent) -> Plan[None]:
    count, warmup = chains.options.chains, chains.schedule.warmup
    renewals = () if model.response.is_own_surrogate else _RENEWALS
    for until in sorted(
        {int(share * warmup) // _STEPS * _STEPS for share in renewals} - {0, _STEPS}
    ):
        yield from chains.run_to(count, until)
        recent = chains.between(until // 2, until)
        chains.target = target.refitted(model, chains.target, recent)
        moved = (np.diff(draws.coefficients[..., 0]) != 0 for draws in recent.predictors)
        if min(steps.mean(1).min() for steps in moved) < _LEAST_BULK_ACCEPTANCE:
            chains.sampler = dataclasses.replace(sweep, in_bulk=False)
    yield from chains.run_to(count, warmup)
    chains.share_tuning()


def sample_posterior(data: AdditiveData, options: RunOptions) -> Plan[AdditiveSample]:
    model = Model(data, options.dtype)
    sharp = any(part.sharp for design in model.designs for part in design.parts.values())
    sweep, first_target = target.build(model, options, _SHARP if sharp else _USUAL)
    schedule = Schedule(_warmup_length(model, options, sharp), _STEPS, keeps_warmup=True)
    least, most = (for_each_chain(draws, options.chains) for draws in (_LEAST, _MOST))
    rule, draws = StoppingRule(RHAT, _STEPS, most, most, grace=2 * _LEAST), options.draws or least
    size = options.chains * sum(layout.size for layout in sweep.layouts)
    limits.check_values(size * (schedule.warmup + draws), "The draws", "Use fewer draws or chains.")

    chains = Independent(sweep, first_target, options, schedule)
    yield from _warm_up(model, sweep, chains)
    while True:
        yield from chains.extend(Size(options.chains, draws))
        sample = in_user_units(model, chains.draws)
        more = None if options.draws else rule.next_draws(diagnose(sample)[0], draws)
        if more is None:
            return sample
        draws = more
