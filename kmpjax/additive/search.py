"""The plan of `gam`: warm up, renew the surrogates, and draw until the chains have converged."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from kmpjax.additive import effort, target
from kmpjax.additive.data import AdditiveData
from kmpjax.additive.diagnosis import Diagnosis, diagnose
from kmpjax.additive.effort import RHAT, Growth
from kmpjax.additive.model import Model
from kmpjax.additive.sample import AdditiveSample, in_user_units
from kmpjax.additive.sweep.state import AdditiveTarget
from kmpjax.additive.sweep.sweep import Sweep
from kmpjax.data import limits
from kmpjax.mcmc.chains import Forking, Independent, Schedule, Size
from kmpjax.mcmc.hmc import HMCConfig
from kmpjax.mcmc.stopping import StoppingRule, for_each_chain
from kmpjax.runtime.options import RunOptions
from kmpjax.runtime.plans import Plan

_STEPS = 20  # in one compiled call
_WARMUP, _CORRECTED_WARMUP = 60, 80  # sweeps: the second leaves time to renew the surrogates twice
_LEAST, _MOST = 160, 4000  # draws for each of four chains
# A wide fit has so many subchains, which begin with so many draws. With more of them, the ESS could
# reach its aim while they sat in different modes.
_LANES, _SUBCHAIN_DRAWS = 64, 40
_MOST_COPIED = 2**27  # values in the targets of all its subchains, past which a device is busy
_RENEWALS = (0.5, 0.75)  # shares of the warm-up at which the surrogates are made anew
_LEAST_BULK_ACCEPTANCE = 0.45  # in any chain. Below it, each move gets its own correction.
_USUAL, _SHARP = HMCConfig(0.75, 18.0), HMCConfig(0.8, 24.0)  # a narrow posterior needs finer steps


class Findings(NamedTuple):
    sample: AdditiveSample
    diagnosis: Diagnosis


def _subchains(first: AdditiveTarget, options: RunOptions) -> int:
    """Of each chain, for a fit that has an accelerator to itself."""
    lanes = min(_LANES, _MOST_COPIED // sum(leaf.size for leaf in jax.tree.leaves(first)))
    return max(min(lanes // options.chains, (options.draws or _MOST) // _SUBCHAIN_DRAWS), 1)


def _warmup_length(model: Model, options: RunOptions, sharp: bool, wide: bool) -> int:
    least = _WARMUP if model.response.is_own_surrogate or wide else _CORRECTED_WARMUP
    earned = max(min((options.draws or 0) // 3, 1000), least * (3 if sharp else 1))
    return _STEPS * math.ceil((earned if options.warmup is None else options.warmup) / _STEPS)


def _warm_up(model: Model, sweep: Sweep, chains: Independent) -> Plan[None]:
    count, warmup = chains.options.chains, chains.schedule.warmup
    renewals = () if model.response.is_own_surrogate else _RENEWALS
    for until in sorted(
        {int(share * warmup) // _STEPS * _STEPS for share in renewals} - {0, _STEPS}
    ):
        yield from chains.run_to(count, until)
        recent = chains.between(until // 2, until)
        chains.target = yield from target.refitted(model, chains.target, recent)
        moved = (np.diff(draws.coefficients[..., 0]) != 0 for draws in recent.predictors)
        if min(steps.mean(1).min() for steps in moved) < _LEAST_BULK_ACCEPTANCE:
            chains.sampler = dataclasses.replace(sweep, in_bulk=False)
    yield from chains.run_to(count, warmup)
    chains.share_tuning()


def sample_posterior(data: AdditiveData, options: RunOptions, alone: bool) -> Plan[Findings]:
    """On an accelerator, a fit that is `alone` is wide at once. One in a batch forks if it must."""
    model = yield from Model(data, options.dtype).piloted()
    sharp = any(part.sharp for design in model.designs for part in design.parts.values())
    sweep, first = target.build(model, options, _SHARP if sharp else _USUAL)
    subchains = _subchains(first, options) if options.vectorised and alone else 1
    warmup = _warmup_length(model, options, sharp, subchains > 1)
    least, most = (for_each_chain(draws, options.chains) for draws in (_LEAST, _MOST))

    arguments = sweep, first, options, Schedule(warmup, _STEPS, keeps_warmup=True)
    chains, growth = Independent(*arguments), Growth(_STEPS, 1.03, 1.7)
    if subchains > 1:
        chains = Forking(*arguments, fewest=subchains, longest=options.draws or most)
        least = max(least, subchains * _SUBCHAIN_DRAWS)
        growth = Growth(subchains * _STEPS, 1.1, 2.0)
    elif options.vectorised and not options.draws:
        chains, growth = Forking(*arguments, fewest=1, longest=least), Growth(least, 1.4, 6.0)

    rule = StoppingRule(RHAT, growth.unit, most, most, grace=2 * least)
    draws, size = options.draws or least, sum(layout.size for layout in sweep.layouts)
    kept = options.chains * size * (subchains * warmup + draws)
    limits.check_values(kept, "The draws", "Use fewer draws or chains.")
    yield from _warm_up(model, sweep, chains)
    while True:
        yield from chains.extend(Size(options.chains, draws))
        diagnosis = diagnose(sample := in_user_units(model, chains))
        if options.draws or rule.stops(diagnosis.overall, draws):
            return Findings(sample, diagnosis)
        chains.target = target.paced(
            model, chains.target, effort.visits(diagnosis, options.chains * draws)
        )
        draws = min(growth.next_draws(diagnosis, draws), most)
