"""The search over K in `fit`, which decides which candidates are sampled and for how long.

When the user gives `draws`, every candidate gets them. Otherwise the candidates *race*: all run
briefly, those with close scores run longer, and the best runs until it has converged.
"""

import math
from typing import NamedTuple

from kmpjax.data import limits
from kmpjax.mcmc.chains import Size
from kmpjax.mcmc.stopping import Convergence, StoppingRule, for_each_chain
from kmpjax.paper.posterior import criteria
from kmpjax.paper.posterior.candidate import WIDEST_BRIDGE, Candidate
from kmpjax.paper.posterior.criteria import Score
from kmpjax.paper.posterior.evidence import evidence
from kmpjax.paper.posterior.priors import family_of
from kmpjax.paper.problem.convergence import Monitor, diagnose
from kmpjax.paper.problem.options import Options
from kmpjax.paper.problem.problem import Problem
from kmpjax.paper.problem.sample import Sample
from kmpjax.runtime.plans import Plan, together

_MOST, _MOST_SHORT, _MOST_TEMPERED = 20, 30, 12  # the most batches in each of four chains
_PATIENCE = 10  # batches allowed for chains to agree, if draws are costly or the mean curves match
_MOST_TEMPERED_K = 16  # above this K, tempering costs too much to turn on by default
_LONG_RUN = 2000  # draws in all, past which a high R-hat is not for want of draws
_MARGIN = 6.0  # how far a candidate's score can trail the best and still contend
_CLEAR_ERRORS = 3  # standard errors of one score, or about two of a difference of scores
_CONTENDERS, _CONTENDER_BATCHES = 3, 3  # more of either gives a surer K, but takes longer


class Finished(NamedTuple):
    """The final draws of one candidate K, with what is known of their accuracy."""

    sample: Sample
    error: float | None  # of the compression, or None if it has not been measured
    tempered: bool
    subchain_draws: int | None = None  # the length of a subchain, if each chain joins several
    convergence: Convergence | None = None  # None if it has not been measured


class Search(NamedTuple):
    """The outcome of the search over K: every candidate's score, and the finished ones' draws."""

    scores: dict[int, Score]
    finished: dict[int, Finished]

    @property
    def best(self) -> int:
        """The K with the lowest score."""
        return min(self.scores, key=self.scores.__getitem__)

    def convergence(self, problem: Problem, Ks: list[int]) -> Convergence:
        """Return the worst convergence diagnostics among the finished candidates `Ks`."""

        def of(K: int) -> Convergence:
            finished = self.finished[K]
            monitor = Monitor.of(problem.evaluation, K, finished.subchain_draws)
            return finished.convergence or diagnose(monitor, finished.sample)[1]

        return Convergence.worst(list(map(of, Ks)))


def _unit(options: Options) -> int:
    """Return the number of draws by which each chain is extended at a time."""
    return for_each_chain(options.sampler.batch, options.chains)


def _is_costly(candidate: Candidate) -> bool:
    """Return whether a candidate's whole budget of draws would take minutes."""
    problem = candidate.problem
    by_qr = candidate.layout.stable and problem.options.dtype == "float64"
    return problem.data.p > 1 or candidate.K > family_of(problem.options).most_cheap_K or by_qr


def _stopping_rule(candidate: Candidate, convergence: Convergence) -> StoppingRule:
    options, costly = candidate.problem.options, _is_costly(candidate)
    most = _MOST_SHORT if candidate.problem.tactics.short_paths and not costly else _MOST
    most = _MOST_TEMPERED if candidate.tempered else most
    patience = min(most, _PATIENCE) if costly or convergence.same_curve else most
    unit = _unit(options)
    return StoppingRule(family_of(options).rhat, unit, most * unit, patience * unit)


def _is_hopeless(candidate: Candidate) -> Plan[bool]:
    if not candidate.tally.finite:
        return True
    convergence = yield from candidate.convergence()
    return _stopping_rule(candidate, convergence).is_hopeless(convergence, candidate.size.draws)


def _more_draws(candidate: Candidate) -> Plan[Size | None]:
    """Return the chains and draws to which a candidate runs next, or None if it should stop."""
    options = candidate.problem.options
    if options.draws is not None or not candidate.tally.finite:
        return None
    convergence = yield from candidate.convergence()
    draws = _stopping_rule(candidate, convergence).next_draws(convergence, candidate.size.draws)
    return Size(options.chains, draws) if draws else None


def _fails_early(candidate: Candidate) -> Plan[bool]:
    """Return whether a first look at a costly candidate's chains shows that they will not agree."""
    options = candidate.problem.options
    looked = candidate.problem.tactics.short_paths and candidate.size.chains == options.chains > 1
    return looked and _is_costly(candidate) and (yield from _is_hopeless(candidate))


def _run_on(candidate: Candidate) -> Plan[None]:
    """Run a candidate for the user's draws, or for as many as it needs within a budget."""
    options, draws = candidate.problem.options, candidate.size.draws
    if not (yield from _fails_early(candidate)):
        draws = max(family_of(options).least_batches * _unit(options), draws)
    yield from candidate.extend_checked(Size(options.chains, options.draws or draws))
    while size := (yield from _more_draws(candidate)):
        yield from candidate.extend(size)


def _needs_tempering(candidate: Candidate) -> Plan[bool]:
    options = candidate.problem.options
    if not options.sampler.can_temper or candidate.tempered or not candidate.tally.finite:
        return False
    # Where the user has set the draws, it takes clearer evidence to spend more than they asked.
    asked = options.draws is not None and candidate.active_share < 1 / 3
    if asked and math.prod(candidate.size) < _LONG_RUN:
        return False
    limit = family_of(options).rhat + (0.02 if asked else 0.005)
    convergence = yield from candidate.convergence()
    if options.draws is None and (
        _is_costly(candidate) or candidate.K > _MOST_TEMPERED_K or convergence.same_curve
    ):
        return False  # it is left to the user
    return bool(convergence.rhat > limit and candidate.tally.deviance_range < WIDEST_BRIDGE)


def _as_finished(candidate: Candidate) -> Finished:
    length = candidate.chains.window.subchain_draws
    return Finished(candidate.sample, None, candidate.tempered, length)


def _finish(candidate: Candidate) -> Plan[Finished]:
    """Run a candidate to its end, again with tempering if its chains disagree, and return it."""
    options = candidate.problem.options
    if options.select == "average" and options.sampler.can_temper and not candidate.tempered:
        # A mode that every chain misses does not show in R-hat, but biases the evidence.
        yield from candidate.begin(candidate.parts, tempered=True)
    yield from _run_on(candidate)
    if (yield from _needs_tempering(candidate)):
        yield from candidate.begin(candidate.parts, tempered=True)
        yield from _run_on(candidate)
    convergence = (yield from candidate.convergence()) if candidate.tally.finite else None
    return _as_finished(candidate)._replace(error=candidate.error, convergence=convergence)


def _new_candidate(problem: Problem, K: int, largest: int) -> Plan[Candidate]:
    candidate = Candidate(problem, K, largest)
    yield from candidate.begin(1, problem.options.sampler.always_tempered)
    return candidate


def complete(problem: Problem, earlier: Search, K: int) -> Plan[Finished]:
    """Return the finished draws for candidate K of an `earlier` search.

    A candidate that the search dropped is run now. One that already has all its draws is reused,
    unless a check shows that its compression was too coarse.
    """
    if (known := earlier.finished.get(K)) is not None:
        if known.error is not None:
            return known
        parts, error = yield from problem.parts_needed(known.sample, K, 1, K)
        if parts == 1:
            return known._replace(error=error)
    return (yield from _finish((yield from _new_candidate(problem, K, max(earlier.scores)))))


class _Race:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.options = problem, problem.options
        self.candidates: dict[int, Candidate] = {}
        self.scores: dict[int, Score] = {}
        self.finished: dict[int, Finished] = {}

    def enter(self, Ks: list[int]) -> Plan[None]:
        options, p = self.options, self.problem.data.p
        steps = options.chains * ((options.warmup or 0) + (options.draws or 0))
        count = steps * sum(K**p for K in Ks) * self.problem.basis.terms
        limits.check_values(count, "The draws", "Use fewer draws, chains or candidates.")
        new = yield from together([_new_candidate(self.problem, K, max(Ks)) for K in Ks])
        self.candidates |= zip(Ks, new, strict=True)

    def _score(self, candidate: Candidate) -> Plan[Score]:
        select = self.options.select
        if not candidate.tally.finite:
            return Score(math.inf)
        if select == "average":
            return (yield from evidence(candidate))
        if select == "dic":
            return Score(candidate.dic)
        return criteria.pointwise(candidate.sample, self.problem, select)

    def run(self, Ks: list[int], size: Size | None) -> Plan[None]:
        """Run the candidates `Ks` to `size`, or to their end if it is None, and score them."""

        def one(candidate: Candidate) -> Plan[None]:
            before = candidate.chains, candidate.size
            if size is None:
                self.finished[candidate.K] = yield from _finish(candidate)
            else:
                yield from candidate.extend(size)
            if before != (candidate.chains, candidate.size):
                self.scores[candidate.K] = yield from self._score(candidate)

        # The costliest first, so that the cores finish together.
        yield from together([one(self.candidates[K]) for K in sorted(Ks, reverse=True)])

    def run_contenders(self, wide: bool) -> Plan[None]:
        """Run the best few candidates for longer, to tell their scores apart."""
        # With populations the number of contenders is fixed, so one compiled program serves.
        close = self.ranked(math.inf if wide else _MARGIN)[:_CONTENDERS]
        size: Size | None = Size(1, _CONTENDER_BATCHES * self.options.sampler.batch)
        while size and len(close) > 1:
            yield from self.run(close, size)
            # With populations the others keep up with the leader for free, in case it changes.
            leader = self.candidates[min(close, key=self.scores.__getitem__)]
            size = (yield from _more_draws(leader)) if wide else None

    def next_stage(self, K: int, base: Size) -> Plan[Size | None]:
        """Return the size at which the leader K is scored next, or None to run it to its end."""
        candidate, options = self.candidates[K], self.options
        if candidate.size >= base:
            return None
        # Checking the compression before the costly draws may save taking them twice.
        if not candidate.problem.tactics.few_jobs:
            yield from candidate.refine()
        if not candidate.problem.tactics.short_paths:
            return base
        if candidate.size.chains < base.chains:  # a lead often vanishes with further chains
            return base._replace(draws=options.sampler.batch)
        return None if (yield from _fails_early(candidate)) else base

    def wider(self, among: list[int]) -> list[int]:
        """Return the larger K to try next, if any, given the scores of the candidates `among`.

        For p > 1 the next K can cost more than all before it, so the largest K must lead clearly.
        """
        options, top = self.options, self.candidates[max(among)]
        cautious = self.problem.data.p > 1 and options.select != "average"

        def wider(scores: dict[int, float], error: float) -> list[int]:
            lead = max(_MARGIN, _CLEAR_ERRORS * error) * cautious
            return family_of(options).wider(self.problem, scores | {top.K: scores[top.K] + lead})

        error = top.dic_error if top.tally.finite and options.select == "dic" else 0
        finite = {
            K: self.candidates[K].steady_dic for K in among if self.candidates[K].tally.finite
        }
        steady = dict.fromkeys(among, math.inf) | finite
        return wider({K: self.scores[K].value for K in among}, error) or wider(steady, 0)

    def ranked(self, margin: float = 0) -> list[int]:
        least = min(self.scores.values()).value
        return sorted(
            (K for K, s in self.scores.items() if s.value <= least + margin),
            key=lambda K: (self.scores[K], K),
        )

    def leaders(self) -> list[int]:
        """Return the candidates that the result uses: the best K, or an average's probable ones."""
        best = self.ranked()[0]
        if self.options.select != "average" or math.isinf(self.scores[best].value):
            return [best]
        return criteria.likely(self.scores)


def search(problem: Problem) -> Plan[Search]:
    """Sample and score the candidates for K, and return their scores and finished draws."""
    options, race, unit = problem.options, _Race(problem), problem.options.sampler.batch
    family, wide = family_of(options), problem.tactics.wide
    base = Size(options.chains, options.draws or family.least_batches * unit)
    racing = options.draws is None and options.select != "average"
    Ks = yield from family.first_candidates(problem)
    # On an accelerator, running the next larger candidates now costs less than a second round.
    ahead = family.wider(problem, {max(Ks): 0.0}) if wide and problem.compressible else []
    while Ks:
        yield from race.enter(Ks + ahead)
        brief = racing and len(race.candidates) > 1
        yield from race.run(Ks + ahead, Size(1, unit) if brief else base)
        if ahead and not race.wider(Ks):
            for K in ahead:
                del race.candidates[K], race.scores[K]
        Ks, ahead = race.wider(list(race.scores)), []

    if racing:
        yield from race.run_contenders(wide)
    # More draws can change the order, so go on until the leaders are ones that have finished.
    while waiting := [K for K in race.leaders() if K not in race.finished]:
        stages = yield from together([race.next_stage(K, base) for K in waiting])
        behind = [race.run([K], size) for K, size in zip(waiting, stages, strict=True) if size]
        yield from together(behind or [race.run(waiting, None)])

    if math.isinf(min(race.scores.values()).value):
        raise FloatingPointError(
            "The sampler found no finite posterior for any K. Look for extreme values in y, z or "
            "the weights. With Prior.paper, bring y and z near unit scale."
        )
    others = {} if racing else race.candidates
    unchecked = {
        K: _as_finished(candidate) for K, candidate in others.items() if candidate.tally.finite
    }
    return Search(dict(sorted(race.scores.items())), unchecked | race.finished)
