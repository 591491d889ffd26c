"""The plan of `gam`: warm up, renew the surrogates, and draw until the chains have converged."""

import dataclasses
import math

import jax
import numpy as np

from kmpjax.additive.draws.sample import Findings, in_user_units
from kmpjax.additive.inputs.data import AdditiveData
from kmpjax.additive.stages.model import Model, model_of
from kmpjax.additive.sweep import effort, target
from kmpjax.additive.sweep.diagnosis import PARAMETERS, Diagnosis, diagnose
from kmpjax.additive.sweep.effort import RHAT
from kmpjax.additive.sweep.sweep import Sweep
from kmpjax.data import limits
from kmpjax.mcmc.chains import Forking, Independent, Schedule, Size
from kmpjax.mcmc.hmc import HMCConfig
from kmpjax.mcmc.stopping import ESS, StoppingRule, for_each_chain
from kmpjax.runtime.options import RunOptions
from kmpjax.runtime.plans import Plan

_STEPS = 20  # in one compiled call
_WARMUP, _CORRECTED_WARMUP = 60, 80  # sweeps: the second leaves time to renew the surrogates twice
_LEAST, _MOST = 160, 4000  # draws for each of four chains
# The number of subchains in a wide fit, and the draws that each begins with. With more subchains,
# the ESS could reach its aim while they sat in different modes.
_LANES, _SUBCHAIN_DRAWS = 64, 40
_MOST_VALUES = 2**27  # in all the subchains' targets and draws, past which a device is busy
_RENEWALS = (0.5, 0.75)  # shares of the warm-up at which the surrogates are made anew
_LEAST_BULK_ACCEPTANCE = 0.45  # in any chain. Below it, each move gets its own correction.
_STUCK = 0.06  # effective draws for each draw, below which the chains begin again and interweave
_USUAL, _SHARP = HMCConfig(0.75, 18.0), HMCConfig(0.8, 24.0)  # a narrow posterior needs finer steps


def _warmup_length(options: RunOptions, least: int) -> int:
    earned = max(min((options.draws or 0) // 3, 1000), least)
    return _STEPS * math.ceil((earned if options.warmup is None else options.warmup) / _STEPS)


def _subchains(options: RunOptions, values: int) -> int:
    """Return the subchains per chain in a wide fit, if each subchain stores `values` numbers."""
    lanes = min(_LANES, _MOST_VALUES // values)
    return max(min(lanes // options.chains, (options.draws or _MOST) // _SUBCHAIN_DRAWS), 1)


def _chains(
    model: Model, options: RunOptions, alone: bool, interweaves: bool
) -> tuple[Independent, int, StoppingRule]:
    """Return the chains, their first number of draws, and the rule by which they grow."""
    sharp = any(part.sharp for each in model.design.matrices for part in each.parts.values())
    sweep, first = target.build(
        model, options.dtype, _SHARP if sharp else _USUAL, options.vectorised
    )
    sweep = dataclasses.replace(sweep, interweaves=interweaves)
    stretch, size = 3 if sharp or interweaves else 1, sum(layout.size for layout in sweep.layouts)
    warmup, subchains = _warmup_length(options, stretch * _WARMUP), 1
    if options.vectorised and alone:
        copied = sum(leaf.size for leaf in jax.tree.leaves(first))
        subchains = _subchains(options, copied + size * (warmup + _SUBCHAIN_DRAWS))
    if subchains == 1 and not model.response.is_own_surrogate:
        warmup = _warmup_length(options, stretch * _CORRECTED_WARMUP)

    least = max(for_each_chain(_LEAST, options.chains), subchains * _SUBCHAIN_DRAWS)
    kept = options.chains * size * (warmup + (options.draws or least))
    limits.check_values(kept, "The draws", "Use fewer draws or chains.")
    arguments = sweep, first, options, Schedule(warmup, _STEPS, keeps_warmup=True)
    most = for_each_chain(_MOST, options.chains)
    rule = StoppingRule(RHAT, _STEPS, most, most, 2 * least, (1.0, 1.7), margin=1.03)
    if subchains > 1:
        rule = rule._replace(unit=subchains * _STEPS, growth=(1.0, 2.0), margin=1.1)
        return Forking(*arguments, fewest=subchains), least, rule
    if options.vectorised and not options.draws:
        rule = rule._replace(unit=least, growth=(1.0, 6.0), margin=1.4)
        return Forking(*arguments, longest=least), least, rule
    return Independent(*arguments), least, rule


def _warm_up(model: Model, chains: Independent) -> Plan[None]:
    count, warmup, sweep = chains.options.chains, chains.schedule.warmup, chains.sampler
    assert isinstance(sweep, Sweep)
    yield from chains.set_target(first := chains.target)
    renewals = () if model.response.is_own_surrogate else _RENEWALS
    for until in sorted(
        {int(share * warmup) // _STEPS * _STEPS for share in renewals} - {0, _STEPS}
    ):
        yield from chains.run_to(count, until)
        recent = chains.between(until // 2, until)
        yield from chains.set_target((yield from target.refitted(model, first, recent)))
        moved = (np.diff(draws.coefficients[..., 0]) != 0 for draws in recent.predictors)
        if min(steps.mean(1).min() for steps in moved) < _LEAST_BULK_ACCEPTANCE:
            chains.sampler = dataclasses.replace(sweep, in_bulk=False)
    yield from chains.run_to(count, warmup)
    chains.share_tuning()


def _is_stuck(model: Model, diagnosis: Diagnosis, draws: int) -> bool:
    """Return whether something that interweaving would help mixes so slowly that it is needed.

    It helps random terms and the family's parameters. It helps every term where several
    predictors compete, as those of classes do, since no other move changes them together. There
    it gains less, and so pays for the new start only if a term is twice as slow.
    """
    design = model.design
    slow = [PARAMETERS]
    for owner, matrix in zip(design.owners, design.matrices, strict=True):
        smooth = (name for name, part in matrix.parts.items() if part.prior.smooth_root)
        slow += (design.data.prefix(owner) + name for name in smooth)
    least = min(diagnosis.ess.get(name, np.inf) for name in slow)
    if design.likelihood.family.has_classes:
        least = min(least, 2 * diagnosis.overall.ess)
    judged = draws >= 4 * _LEAST and not model.response.is_own_surrogate
    return judged and least < _STUCK * draws


def _sample(model: Model, options: RunOptions, alone: bool, interweaves: bool) -> Plan[Findings]:
    chains, least, rule = _chains(model, options, alone, interweaves)
    draws = options.draws or least
    yield from _warm_up(model, chains)
    while True:
        yield from chains.extend(Size(options.chains, draws))
        sample = in_user_units(model, chains.draws)
        diagnosis = yield from diagnose(sample, chains.window.subchain_draws)
        done = not diagnosis.overall.poor and (options.draws or diagnosis.overall.ess >= ESS)
        if not (interweaves or done) and _is_stuck(model, diagnosis, options.chains * draws):
            return (yield from _sample(model, options, alone, interweaves=True))
        if options.draws or not (more := rule.next_draws(diagnosis.overall, draws)):
            remedies = sample.likelihood.family.checks.remedies(model.design.data.rows)
            return Findings(sample, diagnosis.report(options.dtype, remedies))
        if not options.vectorised:  # lanes would gain nothing by resting
            visits = effort.visits(diagnosis, options.chains * draws)
            chains.target = target.paced(model, chains.target, visits)
        draws = more


def sample_posterior(data: AdditiveData, options: RunOptions, alone: bool) -> Plan[Findings]:
    """Return the posterior sample of a model, and the report on its chains.

    `alone` says that the fit is not part of a batch. Under vmap, such a fit splits each chain into
    subchains from the start. A fit in a batch forks its chains only if it needs more draws.
    """
    model = yield from model_of(data, options.dtype, matched=options.vectorised)
    return (yield from _sample(model, options, alone, interweaves=False))
