"""Criteria for comparing K, all on the scale of the deviance: lower is better."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from kmpjax.data.rows import Rows
from kmpjax.model.arrays import AnyArray
from kmpjax.paper.problem.problem import Problem
from kmpjax.paper.problem.sample import Sample
from kmpjax.results.loo import psis_loo
from kmpjax.runtime.threads import in_threads

_LIKELY = 0.05  # in an average, a K of at least this probability is sampled as fully as the best


class Score(NamedTuple):
    """The value of a criterion for one K, with measures of its reliability. Lower is better."""

    value: float
    pareto_k: float = 0.0  # the highest, for LOO
    mcse: float = 0.0  # the Monte Carlo standard error, for averaging


def dic(deviance: AnyArray) -> AnyArray:
    """Return the DIC, mean(D) + var(D) / 2 as in Xie and Xu's code, over the last two axes."""
    return deviance.mean((-2, -1)) + deviance.var((-2, -1), ddof=1) / 2


def pointwise(sample: Sample, problem: Problem, select: str) -> Score:
    """Return WAIC or LOO, as `select` says, computed in batches from the uncompressed rows."""
    f, log_sigma = sample.function(problem.evaluation), np.log(sample.sigma.ravel())

    def part(rows: Rows) -> tuple[float, float]:
        values = -(sample.residuals(f, rows) ** 2 + np.log(2 * np.pi)) / 2 - log_sigma
        if select == "loo":
            elpd, k = psis_loo(values)
            return elpd.sum(), k.max()
        return (logsumexp(values, axis=1) - np.log(len(log_sigma)) - values.var(1)).sum(), 0.0

    batches: Iterator[Rows] = problem.data.rows().batches(64 * max(2**13 // len(log_sigma), 1))
    elpd, k = zip(*in_threads(part, batches), strict=True)
    return Score(float(-2 * sum(elpd)), float(max(k)))


def probabilities(scores: dict[int, Score]) -> tuple[dict[int, float], dict[int, float]]:
    """Return P(K | data) and its Monte Carlo error, from scores of -2 log(evidence * prior)."""
    values, _, errors = np.array(list(scores.values())).T
    P = softmax(-values / 2)
    # The delta method, for independent errors in the log evidences.
    error = P * np.sqrt((((np.eye(len(P)) - P) * errors / 2) ** 2).sum(1))
    by_K = lambda values: dict(zip(scores, values.tolist(), strict=True))
    return by_K(P), by_K(error)


def likely(scores: dict[int, Score]) -> list[int]:
    """Return the K whose posterior probability is at least 0.05, or else the most probable K."""
    chances = probabilities(scores)[0]
    return [K for K, chance in chances.items() if chance >= min(_LIKELY, max(chances.values()))]
