"""The plan of a fit: which candidates run, and for how long.

When the user gives `draws`, every candidate gets them. Otherwise they race: all run briefly, the
close ones run on, and the best runs until it has converged.
"""

import math
from typing import NamedTuple

import numpy as np

from kmpjax.data import limits
from kmpjax.estimators.posterior import adaptive, criteria
from kmpjax.estimators.posterior.candidate import Candidate, batch
from kmpjax.estimators.posterior.criteria import Score
from kmpjax.estimators.posterior.evidence import evidence
from kmpjax.problem.options import Options
from kmpjax.problem.problem import Problem
from kmpjax.problem.sample import Sample
from kmpjax.runtime.driver import Plan, together

RHAT, ESS = 1.01, 400  # what a default fit runs until
_ADAPTIVE_RHAT = 1.02
LIKELY = 0.05  # in an average, a K of this probability is treated like the best
_LEAST, _MOST, _MOST_TEMPERED = 3, 20, 12  # draws for each of four chains, in batches
_ADAPTIVE_LEAST = 2
_HOPELESS = 0.025  # give up when even the whole budget would leave R-hat this far above one
_WIDEST_BRIDGE = 100.0  # between the deviances of modes that a ladder of temperatures can join
_LONG_RUN = 2000  # draws in all, past which a high R-hat is not for want of draws
_MARGIN = 6.0  # how far behind a candidate can be and still contend
_CONTENDERS = 3


class Finished(NamedTuple):
    """A candidate that has all its draws."""

    sample: Sample
    error: float | None  # of the compression, or None if it has not been measured
    tempered: bool


class Search(NamedTuple):
    scores: dict[int, Score]
    finished: dict[int, Finished]


def _goal(candidate: Candidate) -> float:
    return _ADAPTIVE_RHAT if candidate.problem.options.adaptive else RHAT


def _least(options: Options) -> int:
    return _ADAPTIVE_LEAST if options.adaptive else _LEAST


def _run_on(candidate: Candidate) -> Plan[None]:
    """Give a candidate the user's draws, or as many as it needs within a budget."""
    options = candidate.problem.options
    unit = batch(options) * max(4 // options.chains, 1)
    draws = options.draws or max(_least(options) * unit, candidate.size[1])
    yield from candidate.extend_checked(options.chains, draws)
    most = (_MOST_TEMPERED if candidate.tempered else _MOST) * unit
    while options.draws is None and draws < most and candidate.finite:
        rhat, ess, _ = candidate.diagnostics
        # R-hat - 1 falls like 1 / draws, unless the chains sit in different modes.
        if (rhat <= _goal(candidate) and ess >= ESS) or (rhat - 1) * draws / most > _HOPELESS:
            break
        draws = min(draws + unit * max(draws // unit // 3, 1), most)
        yield from candidate.extend(options.chains, draws)


def _needs_tempering(candidate: Candidate) -> bool:
    options = candidate.problem.options
    if options.sampler != "collapsed" or candidate.tempered or not candidate.finite:
        return False
    # Where the user has set the draws, it takes clearer evidence to spend more than they asked.
    asked = options.draws is not None and candidate.held_share < 1 / 3
    if asked and candidate.sample.width.size < _LONG_RUN:
        return False
    bridgeable = np.ptp(candidate.sample.deviance.mean(1)) < _WIDEST_BRIDGE
    limit = _goal(candidate) + (0.02 if asked else 0.005)
    return bool(candidate.diagnostics.rhat > limit and bridgeable)


def _finish(candidate: Candidate) -> Plan[Finished]:
    """Run a candidate to its end. If its chains disagree, run it again with tempering."""
    options = candidate.problem.options
    if options.select == "average" and options.sampler == "collapsed":
        # A mode that every chain misses leaves R-hat alone, but is lost from the evidence.
        candidate.begin(candidate.parts, tempered=True)
    yield from _run_on(candidate)
    if _needs_tempering(candidate):
        candidate.begin(candidate.parts, tempered=True)
        yield from _run_on(candidate)
    return Finished(candidate.sample, candidate.error, candidate.tempered)


def finish_one(problem: Problem, K: int, among: list[int]) -> Plan[Finished]:
    """Run a candidate that the search left unfinished."""
    return (yield from _finish(Candidate(problem, K, max(among))))


class _Race:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.options = problem, problem.options
        self.candidates: dict[int, Candidate] = {}
        self.scores: dict[int, Score] = {}
        self.finished: dict[int, Finished] = {}

    def enter(self, Ks: list[int]) -> None:
        options, p = self.options, self.problem.data.p
        steps = options.chains * ((options.warmup or 0) + (options.draws or 0))
        count = steps * sum(K**p for K in Ks) * self.problem.basis.terms
        limits.check_values(count, "The draws", "Use fewer draws, chains or candidates.")
        self.candidates |= {K: Candidate(self.problem, K, max(Ks)) for K in Ks}

    def _score(self, candidate: Candidate) -> Plan[Score]:
        select = self.options.select
        if not candidate.finite:
            return Score(math.inf)
        if select == "average":
            return (yield from evidence(candidate))
        if select == "dic":
            return Score(float(criteria.dic(candidate.sample.deviance)))
        return criteria.pointwise(candidate.sample, self.problem.data.rows(), self.options, select)

    def run(self, Ks: list[int], size: tuple[int, int] | None) -> Plan[None]:
        """Bring candidates to (chains, draws), or with None to their end, and score them."""

        def one(candidate: Candidate) -> Plan[None]:
            before = candidate.size, candidate.parts, candidate.tempered
            if size is None:
                self.finished[candidate.K] = yield from _finish(candidate)
            else:
                yield from candidate.extend(*size)
            if before != (candidate.size, candidate.parts, candidate.tempered):
                self.scores[candidate.K] = yield from self._score(candidate)

        # The costliest first, so that the cores finish together.
        yield from together([one(self.candidates[K]) for K in sorted(Ks, reverse=True)])

    def ranked(self, margin: float = 0) -> list[int]:
        least = min(self.scores.values()).value
        return sorted(
            (K for K, s in self.scores.items() if s.value <= least + margin),
            key=lambda K: (self.scores[K], K),
        )

    def leaders(self) -> list[int]:
        """The candidates that the result rests on."""
        best = self.ranked()[0]
        if self.options.select != "average" or math.isinf(self.scores[best].value):
            return [best]
        return [
            K for K, P in criteria.probabilities(self.scores)[0].items() if P >= LIKELY or K == best
        ]


def search(problem: Problem) -> Plan[Search]:
    options, race, unit = problem.options, _Race(problem), batch(problem.options)
    base = options.chains, options.draws or _least(options) * unit
    racing = options.draws is None and options.select != "average"
    if options.adaptive:
        Ks = list(options.K or [adaptive.default_K(problem)])
    else:
        Ks = problem.first_candidates()
    while Ks:
        race.enter(Ks)
        yield from race.run(Ks, (1, unit) if racing and len(race.candidates) > 1 else base)
        Ks = problem.wider({K: score.value for K, score in race.scores.items()})

    if racing and len(close := race.ranked(_MARGIN)[:_CONTENDERS]) > 1:
        yield from race.run(close, (1, _LEAST * unit))
    # More draws can change the order, so go on until the leaders are ones that have them all.
    while waiting := [K for K in race.leaders() if K not in race.finished]:
        behind = [K for K in waiting if race.candidates[K].size[0] < options.chains]
        yield from race.run(behind or waiting, base if behind else None)

    if math.isinf(min(race.scores.values()).value):
        raise FloatingPointError(
            "The sampler found no finite posterior for any K. Look for extreme values in y, z or "
            "the weights. With Prior.paper, bring y and z near unit scale."
        )
    others = {} if racing else {K: c for K, c in race.candidates.items() if c.finite}
    unchecked = {K: Finished(c.sample, None, c.tempered) for K, c in others.items()}
    return Search(dict(sorted(race.scores.items())), unchecked | race.finished)
