"""The approximate posterior as a weighted mixture of normals, with one for each set of roots.

Each term's roots were drawn with the other terms at their mean covariance. A set's weight is its
joint evidence over the evidences with which they were drawn, which restores their dependence.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri, softmax

from kmpjax.additive.approximate import algebra
from kmpjax.additive.approximate.ensemble import Roots
from kmpjax.additive.approximate.normal import NOT_FINITE, NormalFit
from kmpjax.additive.draws.sample import PlainDraws
from kmpjax.runtime.plans import Plan, together
from kmpjax.runtime.trees import join

SETS = 64  # in one job
_HEAVIEST = 6.0  # times the mean weight. A higher cap would trade a little bias for more noise.


class NormalMixture(NamedTuple):
    """Draws from the mixture, with what is needed to judge them."""

    draws: PlainDraws
    sd: np.ndarray  # of each coefficient
    means: np.ndarray  # of the coefficients, for each set
    weights: np.ndarray  # of the sets


def mixture(
    fit: NormalFit, found: dict[str, Roots], sets: int, count: int, rng: np.random.Generator
) -> Plan[NormalMixture]:
    """Return `count` draws, in antithetic pairs, given `sets` draws of each term's root."""
    size, pairs = len(fit.posterior.mean), -(-count // (2 * SETS))
    strata = rng.permuted(np.tile(np.arange(sets), (len(fit.anchor), 1)), axis=1).T
    centres, _ = fit.shifted(ndtri((strata + 0.5) / sets))
    roots = fit.joint.by_block({name: each.root for name, each in found.items()}, 1)
    # Each set has spare draws, for if it is chosen twice.
    every = algebra.Sets(roots, fit.gains(centres), rng.normal(size=(sets, 2 * pairs, size)))
    shares = np.split(np.arange(sets), sets // SETS)
    plans = [fit.under_sets(jax.tree.map(itemgetter(s), every), centres[s]) for s in shares]
    log_evidence, means, deviations = join((yield from together(plans)))
    weights = softmax(log_evidence - sum(each.log_evidence for each in found.values()))
    if not np.isfinite(weights).all():
        raise FloatingPointError(NOT_FINITE)
    weights = np.minimum(weights, _HEAVIEST / sets)
    weights /= weights.sum()

    # Systematic resampling, in a random order so that any thinning of the draws is fair
    half = -(-count // 2)
    chosen = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(half) + rng.random()) / half)
    copy, order = np.arange(half) - np.searchsorted(chosen, chosen), rng.permutation(half)
    away = deviations[chosen, copy % (2 * pairs)][order]
    index, away = np.tile(chosen[order], 2)[:count], np.r_[away, -away][:count]
    within = rng.uniform(1e-6, 1 - 1e-6, (count, len(fit.anchor)))
    auxiliary, shifts = fit.shifted(ndtri((strata[index] + within) / sets))
    coefficients = (
        means[index] + shifts + (every.gain[index] / fit.gains(auxiliary))[:, None] * away
    )
    recorded = {
        name: jax.tree.map(itemgetter(index), each.recorded) for name, each in found.items()
    }
    predictors = fit.joint.by_predictor(coefficients, recorded)
    draws = PlainDraws(predictors, auxiliary[None], np.zeros((1, count), bool))
    variance = weights @ ((means - weights @ means) ** 2 + (deviations**2).mean(1))
    return NormalMixture(draws, np.sqrt(variance + shifts.var(0)) + 1e-12, means, weights)
