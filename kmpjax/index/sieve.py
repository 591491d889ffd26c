"""The sieve estimate of an index model, with K and the number of ridges chosen by the BIC."""

from typing import Any, NamedTuple

import numpy as np

from kmpjax.index import search
from kmpjax.index.problem import IndexProblem
from kmpjax.index.ridges import RidgeDraws, Ridges
from kmpjax.index.search import Course, Mode, descended, ends_of
from kmpjax.paper.sieve.search import Effort
from kmpjax.runtime.plans import Plan, together

_LADDER = (1, 2, 3, 5, 7, 9, 14, 21), (30, 45), (64, 93)  # a rung is tried if the last's top wins
_ROWS = 2  # the least for each coefficient, where K is not given
_CONVERGED = 0.1  # the most by which the deviance may be able to fall further
_MOST_ROUNDS = 12

Scores = dict[tuple[int, int], float]  # by the number of ridges and K


class IndexFindings(NamedTuple):
    """The chosen candidate's draws or estimate, every candidate's score, and any fault."""

    ridges: Ridges
    scores: Scores
    convergence: Any  # a `Convergence`, or for the sieve whether it converged


def bic(problem: IndexProblem, mode: Mode) -> float:
    """Return a minimum's BIC, which counts the effective number of its coefficients."""
    (n, p), found = problem.data.x.shape, mode.minimum
    variance = max(found.squares / n, problem.least_sigma**2)
    deviance = n * (np.log(2 * np.pi * variance) + 1) - 2 * problem.data.log_jacobian
    return float(deviance + np.log(n) * (found.edf + len(found.directions) * (p - 1) + 1))


def over_K(
    problem: IndexProblem, modes: list[Mode], given: tuple[int, ...] | None, sparse: bool
) -> Plan[dict[int, Mode]]:
    """Return the best minimum for each candidate K, on all the rows."""
    starts, found = ends_of(modes[: 2 if problem.data.n < 10_000 else 1]), dict[int, Mode]()
    most = problem.data.n / (_ROWS * len(starts[0][0])) - 3
    for rung in [given] if given else _LADDER:
        Ks = [K for K in rung if given or max(most, 1) >= K]
        ends = yield from together([descended(problem, starts, Course(K, 1, sparse)) for K in Ks])
        found |= {K: end[0] for K, end in zip(Ks, ends, strict=True)}
        if (best := min(found, key=lambda K: bic(problem, found[K]))) != rung[-1]:
            break
        starts = ends_of([found[best]])
    return found


def _polished(problem: IndexProblem, mode: Mode, optimizer: Any) -> Plan[Mode]:
    for _ in range(_MOST_ROUNDS):
        near, before = mode.minimum.decrement < 100, mode.minimum.deviance
        course = Course(mode.knots.K, 1, False, near or optimizer is not None, optimizer)
        (mode,) = yield from descended(problem, ends_of([mode]), course)
        if mode.minimum.decrement < _CONVERGED / 100:
            break
        if abs(before - mode.minimum.deviance) < _CONVERGED / 10 and optimizer is None:
            return mode._replace(minimum=mode.minimum._replace(decrement=0.0))  # at a kink
    return mode


def estimate(problem: IndexProblem, effort: Effort) -> Plan[IndexFindings]:
    """Return the estimate of least BIC among the candidates."""
    modes = yield from search.modes(problem, effort.starts or search.STARTS)
    each = yield from together(
        [over_K(problem, own, problem.options.K, False) for own in modes.values()]
    )
    found = {
        (count, K): mode for count, own in zip(modes, each, strict=True) for K, mode in own.items()
    }
    scores = {candidate: bic(problem, mode) for candidate, mode in found.items()}
    chosen = min(scores, key=scores.__getitem__)
    best, knots = mode = yield from _polished(problem, found[chosen], effort.optimizer)
    scores[chosen] = min(scores[chosen], bic(problem, mode))
    linear, ridges = np.split(best.coefficients, [1 + problem.data.z.shape[1]])
    sigma = np.sqrt(best.squares / problem.data.n)
    parts = best.directions, ridges.reshape(-1, knots.size), linear, sigma, np.False_
    draws = RidgeDraws(*(np.asarray(part)[None, None] for part in parts))
    return IndexFindings(
        Ridges.matched(problem, knots, draws), scores, bool(best.decrement < _CONVERGED)
    )
