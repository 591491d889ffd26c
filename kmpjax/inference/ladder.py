"""The default candidates for K, and how they widen."""

import math

from kmpjax.data import limits
from kmpjax.inference.problem import Problem

_LINE = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 256)
_CUBE = (1, 2, 3, 4, 5, 6, 8, 10, 12)


def _allowed(problem: Problem) -> list[int]:
    """Every K that leaves at least half of the rows' degrees of freedom to the noise."""
    p, terms = problem.data.p, problem.basis.terms
    spare = problem.data.n - problem.data.z.shape[1]
    most = min(
        (max(spare, 0) / (2 * terms)) ** (1 / p),
        problem.distinct,
        limits.largest_K(p, problem.basis.degree),
    )
    return [K for K in (_LINE if p == 1 else _CUBE) if K <= max(most, 1)]


def first_candidates(problem: Problem) -> list[int]:
    """The user's candidates, or those up to a multiple of the rate for a Lipschitz curve."""
    if problem.options.K is not None:
        return list(problem.options.K)
    n, p = problem.data.n, problem.data.p
    top = min(1.7 * n ** (1 / 3), 32) if p == 1 else min(0.65 * n ** (1 / (2 + p)), 7 - 1.5 * p)
    return [K for K in _allowed(problem) if K <= max(top, 2)]


def wider(problem: Problem, scores: dict[int, float]) -> list[int]:
    """More candidates, if the user left them to us and the best is at the top."""
    if problem.options.K is not None or min(scores, key=scores.__getitem__) < max(scores):
        return []
    return [K for K in _allowed(problem) if K > max(scores)][: 2 if problem.data.p == 1 else 1]


def theorem_K(n: int, p: int, smoothness: float) -> int:
    """K_n of Theorems 2 and 5."""
    return math.ceil((n / math.log(n)) ** (1 / (2 * smoothness + p)))
