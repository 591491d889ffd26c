"""The plan of `fit_index`: a pilot, chains for every candidate, and more draws for the best."""

import numpy as np
from scipy.special import logsumexp

from kmpjax.data import limits
from kmpjax.index import search
from kmpjax.index.knots import Knots
from kmpjax.index.prior import RidgePrior
from kmpjax.index.problem import IndexProblem
from kmpjax.index.ridges import Ridges
from kmpjax.index.sampler import IndexSampler, IndexTarget, draws_of, remeasure
from kmpjax.index.search import Mode
from kmpjax.index.sieve import IndexFindings, bic, over_K
from kmpjax.mcmc.chains import Independent, Schedule, Size
from kmpjax.mcmc.diagnostics import rhat_and_ess
from kmpjax.mcmc.stopping import Convergence, StoppingRule, for_each_chain
from kmpjax.results.loo import psis_loo
from kmpjax.runtime.blocks import in_blocks
from kmpjax.runtime.plans import Job, Plan, together
from kmpjax.runtime.trees import cast

_STEPS, _WARMUP, _FIRST, _MOST = 25, 150, 200, 1500  # steps in a call, and draws in a chain
_RIVALS = 6.0  # the deviance within which other modes of the pilot start chains too
_WORST_CONDITION = 1e9  # of n / sigma**2. Past it, QR takes over from the faster Cholesky.
_KS = 21, 45, limits.MOST_INDEX_K  # by default
_SHARP = 14.0  # the `_sharpness` from which more cells pay, on simulated steps and waves
_POINTS = 32  # the rows at which the fitted mean is monitored
RIDGE_COST = 10.0  # added to a criterion for each ridge, since an idle one costs it nothing
MONITORED = "the fitted mean", "sigma", "beta", "the directions"


def has_effect(ridges: Ridges) -> np.ndarray:
    """Return whether each ridge's curve stands out from its own uncertainty."""
    size, variance = ridges.thinned(200).strengths()
    return size > 2 * variance


def diagnose(ridges: Ridges) -> Convergence:
    """Return the worst figures of the fitted mean, sigma, beta and the directions that matter."""
    problem, (chains, draws) = ridges.problem, ridges.shape
    directions = ridges.draws.flat.directions[:, has_effect(ridges) & (problem.data.p > 1)]
    groups = [
        ridges.curves(problem.data.x[problem.spread(_POINTS)]),
        ridges.sigma[None][: problem.options.prior.sigma is None],
        ridges.beta.T,
        directions.reshape(ridges.size, -1).T,
    ]
    rhat, ess = rhat_and_ess(np.concatenate(groups).reshape(-1, chains, 1, draws))
    slowest = np.repeat(range(len(groups)), list(map(len, groups)))[ess.argmin()]
    paths = ridges.size * (1 + ridges.count)
    return Convergence(rhat.max(), ess.min(), ridges.draws.divergent.sum(), paths, slowest=slowest)


def score(ridges: Ridges) -> float:
    """Return the criterion that the options select, with a cost for each ridge. Lower is better."""
    few, data, select = ridges.thinned(400), ridges.problem.data, ridges.problem.options.select

    def deviance(rows: slice) -> float:
        values = few.log_likelihood(chosen := data.order[rows])
        if select == "loo":
            return -2 * psis_loo(values)[0].sum()
        if select == "waic":
            return -2 * (logsumexp(values, axis=1) - np.log(few.size) - values.var(1)).sum()
        # Spiegelhalter's DIC, at the posterior mean of the fitted values, which are identified.
        sd = few.sigma.mean() / np.sqrt(data.weights[chosen])
        residual = (data.y[chosen] - few.means(data.x[chosen], data.z[chosen]).mean(1)) / sd
        return -4 * values.mean(1).sum() - (residual**2 + np.log(2 * np.pi * sd**2)).sum()

    return float(sum(in_blocks(deviance, data.order, few.size)) + RIDGE_COST * ridges.count)


def target_of(problem: IndexProblem, knots: Knots, best: Mode, rivals: list[Mode]) -> IndexTarget:
    """Return the posterior on some cells, with a prior in the units of the best pilot."""
    pilot, (data, prior) = best.minimum, (problem.data, problem.options.prior)
    unit = data.coding.y_scale * data.coding.weight_scale**0.5
    sigma = pilot.sigma if prior.sigma is None else np.divide(prior.sigma, unit)
    noise = np.array([prior.noise[0], max(prior.noise[1], data.n * problem.least_sigma**2 / 2)])
    indexes, error = problem.indexes(pilot.directions), max(pilot.precision, 1) ** -0.5
    constants = RidgePrior.of(knots, problem.basis(knots), indexes, data.n / sigma**2, error, noise)
    starts = np.resize(
        [mode.minimum.directions for mode in (best, *rivals)], (4, *pilot.directions.shape)
    )
    known = np.bool_(prior.sigma is not None)
    return problem.in_precision(IndexTarget(problem.model(knots), constants, starts, sigma, known))


class _Candidate:
    """The chains for one number of ridges and one K."""

    def __init__(self, problem: IndexProblem, K: int, best: Mode, rivals: list[Mode]) -> None:
        options, directions = problem.options, best.minimum.directions
        self.problem, self.knots = problem, Knots.covering(problem.indexes(directions), K)
        self.target = target_of(problem, self.knots, best, rivals)
        sharp = problem.data.n / self.target.sigma**2 > _WORST_CONDITION
        sampler = IndexSampler(problem.branchless, bool(sharp or options.dtype == "float32"))
        warmup = _WARMUP if options.warmup is None else options.warmup
        schedule = Schedule(warmup, _STEPS, len(directions) * (limits.MOST_INDEX_K + 1) + K)
        self.chains = Independent(sampler, None, options, schedule)

    def warm_up(self) -> Plan[None]:
        """Run the warm-up's first half. The directions wait until the curves have settled."""
        chains, count = self.chains, self.problem.options.chains
        yield from chains.set_target(self.target)
        calls = chains.schedule.warmup // _STEPS
        for call in dict.fromkeys([min(calls, 1), max(calls // 2, min(calls, 1))]):
            yield from chains.run_to(count, call * _STEPS)
            jobs = [
                Job(remeasure, (chains.sampler,), chains.target, c) for c in chains.states.values()
            ]
            chains.states = {i: outcome.carry for i, outcome in enumerate((yield jobs))}

    def run(self, draws: int) -> Plan[Ridges]:
        """Return the first `draws` draws of each chain."""
        if not self.chains.states:
            yield from self.warm_up()
        yield from self.chains.extend(Size(self.problem.options.chains, draws))
        linear = len(self.target.model.linear_sd)
        found = draws_of(cast(self.chains.draws, np.float64), self.problem.unit, linear)
        if not all(np.isfinite(a).all() for a in found):
            raise FloatingPointError('The draws are not finite. Use dtype="float64".')
        return Ridges.matched(self.problem, self.knots, found)


def _sharpness(ridges: Ridges) -> float:
    """Return the largest third difference of the mean coefficients, over a cell mean's error."""
    knots, indexes = ridges.knots, ridges.problem.indexes(ridges.directions)
    rows = [np.bincount(knots.cells.locate(knots.unit(u))[0], minlength=knots.K) for u in indexes.T]
    differences = np.diff(ridges.draws.coefficients.mean((0, 1))[:, : knots.K + 3], 3)
    return float((abs(differences) * np.sqrt(rows)).max() / ridges.draws.sigma.mean())


def _candidates(problem: IndexProblem, modes: list[Mode]) -> Plan[list[_Candidate]]:
    """Return a candidate for each K. The default is the least whose first draws look resolved."""
    found = yield from over_K(problem, modes, None, sparse=True)
    best = min(found.values(), key=lambda mode: bic(problem, mode))
    rivals = [m for m in modes[1:] if m.minimum.deviance < modes[0].minimum.deviance + _RIVALS]
    if problem.options.K:
        return [_Candidate(problem, K, best, rivals) for K in problem.options.K]
    edf = (best.minimum.edf - problem.data.z.shape[1]) / len(best.minimum.directions)
    for K in (K for K in _KS[:-1] if edf <= 0.65 * K):
        candidate = _Candidate(problem, K, best, rivals)
        if _sharpness((yield from candidate.run(_STEPS))) < _SHARP:
            return [candidate]
    return [_Candidate(problem, _KS[-1], best, rivals)]


def sample(problem: IndexProblem) -> Plan[IndexFindings]:
    """Return the draws of the best candidate."""
    options, modes = problem.options, (yield from search.modes(problem))
    each = yield from together([_candidates(problem, own) for own in modes.values()])
    candidates = [candidate for own in each for candidate in own]
    draws = options.draws or for_each_chain(_FIRST, options.chains)
    runs = yield from together([candidate.run(draws) for candidate in candidates])
    scores = {(run.count, run.knots.K): score(run) for run in runs} if len(runs) > 1 else {}
    chosen = int(np.argmin(list(scores.values()) or [0]))
    ridges, most = runs[chosen], for_each_chain(_MOST, options.chains)
    rule, convergence = (
        StoppingRule(1.02, _STEPS, most, 2 * most, growth=(1.25, 2)),
        diagnose(ridges),
    )
    while options.draws is None and (more := rule.next_draws(convergence, draws)):
        ridges = yield from candidates[chosen].run(draws := more)
        convergence = diagnose(ridges)
    return IndexFindings(ridges, scores, convergence)
