"""The plan of a fit: which candidates run, and for how long.

When the user gives `draws`, every candidate gets them. Otherwise they race: all run briefly, the
close ones run on, and the best runs until it has converged.
"""

from typing import NamedTuple

import numpy as np

from kmpjax.data import limits
from kmpjax.inference import ladder
from kmpjax.inference.candidate import Candidate, batch
from kmpjax.inference.criteria import dic_or_infinity
from kmpjax.inference.driver import Plan, together
from kmpjax.inference.problem import Problem
from kmpjax.inference.sample import Sample

RHAT, ESS = 1.01, 400  # what a default fit runs until
_LEAST, _MOST, _MOST_TEMPERED = 3, 20, 12  # its draws for each of four chains, in batches
_HOPELESS = 0.025  # give up when even the whole budget would leave R-hat this far above one
_WIDEST_BRIDGE = 100.0  # between the deviances of modes that a ladder of temperatures can join
_MARGIN = 6.0  # how far behind in DIC a candidate can be and still contend
_CONTENDERS = 3


class Finished(NamedTuple):
    """A candidate that has all its draws."""

    sample: Sample
    error: float | None  # of the compression, or None if it has not been measured
    tempered: bool


class Search(NamedTuple):
    scores: dict[int, float]
    finished: dict[int, Finished]


def _padding(problem: Problem, Ks: list[int]) -> int:
    # The collapsed sampler skips its padding, so room to widen costs it almost nothing.
    options = problem.options
    roomy = options.sampler != "gibbs" and problem.compressible and not options.vectorised
    return max(*Ks, 32 if roomy else 1)


def _candidates(problem: Problem, Ks: list[int]) -> list[Candidate]:
    options = problem.options
    steps = (options.warmup or 0) + (options.draws or 0)
    limits.check_values(
        steps * options.chains * sum(K**problem.data.p for K in Ks) * problem.basis.terms,
        "The draws",
        "Use fewer draws, chains or candidates.",
    )
    # The costliest first, so that the cores finish together.
    return [Candidate(problem, K, _padding(problem, Ks)) for K in sorted(Ks, reverse=True)]


def _scores(candidates: list[Candidate]) -> dict[int, float]:
    return dict(sorted((c.K, dic_or_infinity(c.sample.deviance)) for c in candidates))


def _best(candidates: list[Candidate], count: int, margin: float) -> list[Candidate]:
    scores = _scores(candidates)
    ranked = sorted(candidates, key=lambda c: scores[c.K])
    return [c for c in ranked[:count] if scores[c.K] <= scores[ranked[0].K] + margin]


def _run_on(candidate: Candidate) -> Plan[None]:
    """Give a candidate the user's draws, or as many as it needs within a budget."""
    options = candidate.problem.options
    unit = batch(options) * max(4 // options.chains, 1)
    draws = options.draws or max(_LEAST * unit, candidate.size[1])
    yield from candidate.extend_checked(options.chains, draws)
    most = (_MOST_TEMPERED if candidate.tempered else _MOST) * unit
    while options.draws is None and draws < most and candidate.finite:
        rhat, ess, _ = candidate.diagnostics
        # R-hat - 1 falls like 1 / draws, unless the chains sit in different modes.
        if (rhat <= RHAT and ess >= ESS) or (rhat - 1) * draws / most > _HOPELESS:
            break
        draws = min(draws + unit * max(draws // unit // 3, 1), most)
        yield from candidate.extend(options.chains, draws)


def _needs_tempering(candidate: Candidate) -> bool:
    options = candidate.problem.options
    if options.sampler != "collapsed" or options.adaptive or not candidate.finite:
        return False
    if options.draws is not None and candidate.held_share < 1 / 3:
        return False  # the user has set the amount of work
    bridgeable = np.ptp(candidate.sample.deviance.mean(1)) < _WIDEST_BRIDGE
    return bool(candidate.diagnostics.rhat > RHAT + 0.005 and bridgeable)


def finish(candidate: Candidate) -> Plan[Finished]:
    """Run a candidate to its end. If its chains disagree, run it again with tempering."""
    yield from _run_on(candidate)
    if _needs_tempering(candidate):
        candidate.begin(candidate.parts, tempered=True)
        yield from _run_on(candidate)
    return Finished(candidate.sample, candidate.error, candidate.tempered)


def finish_one(problem: Problem, K: int, scored: list[int]) -> Plan[Finished]:
    """Run a candidate that the search left unfinished."""
    return (yield from finish(Candidate(problem, K, _padding(problem, scored))))


def search(problem: Problem) -> Plan[Search]:
    options, unit = problem.options, batch(problem.options)
    racing = options.draws is None
    first = (1, unit) if options.draws is None else (options.chains, options.draws)
    candidates: list[Candidate] = []
    Ks = ladder.first_candidates(problem)
    while Ks:
        new = _candidates(problem, Ks)
        candidates += new
        alone = len(candidates) == 1 and options.K is not None
        yield from together([finish(c) if alone else c.extend(*first) for c in new])
        Ks = ladder.wider(problem, _scores(candidates))

    if racing and len(close := _best(candidates, _CONTENDERS, _MARGIN)) > 1:
        yield from together([c.extend(1, _LEAST * unit) for c in close])

    finished: dict[int, Finished] = {}
    # More draws can change the order, so go on until the best is one that has them all.
    while (best := _best(candidates, 1, 0)[0]).K not in finished:
        if best.size[0] < options.chains:
            yield from best.extend(options.chains, _LEAST * unit)
        else:
            finished[best.K] = yield from finish(best)
    if not best.finite:
        raise FloatingPointError(
            "The sampler found no finite posterior for any K. Look for extreme values in y, z or "
            "the weights. With Prior.paper, bring y and z near unit scale."
        )
    if not racing:
        finished = {c.K: Finished(c.sample, None, c.tempered) for c in candidates if c.finite} | finished
    return Search(_scores(candidates), finished)
