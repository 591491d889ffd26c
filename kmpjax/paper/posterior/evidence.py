"""The marginal likelihood of one K, by bridge sampling (Meng and Wong, 1996).

The bridge joins the posterior of the collapsed sampler's coordinates to a normal distribution
fitted to it. A proposal also draws the xi that were integrated out, and counts only if they are
inside their bound, which accounts for the truncation exactly.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from scipy.linalg import solve_triangular
from scipy.special import expit, gammaincc, logsumexp

from kmpjax.model.prior import log_K_prior, sigma_range
from kmpjax.paper.gaussian.target import Draw, Target
from kmpjax.paper.posterior.candidate import Candidate
from kmpjax.paper.posterior.criteria import Score
from kmpjax.paper.samplers.marginal import PaperMarginal
from kmpjax.runtime.plans import Job, Plan
from kmpjax.runtime.trees import cast

_BATCH = 256  # points in one compiled call
_MOST_DRAWS = 4000  # from each chain
_PROPOSALS = 3  # for each posterior draw


def _locate(
    marginal: PaperMarginal, data: tuple[Target, Array, Draw], _: None
) -> tuple[None, tuple[Array, Array]]:
    target, active, draws = data
    one = lambda draw: (marginal.probits(target, draw), marginal.moving(target, active))
    return None, jax.vmap(one)(draws)


def _weigh(
    marginal: PaperMarginal, data: tuple[Target, Array, tuple[Array, Array]], _: None
) -> tuple[None, tuple[Array, Array]]:
    """Return the log density at each position, and whether xi drawn there is inside the bound."""
    target, active, points = data

    def one(point: tuple[Array, Array]) -> tuple[Array, Array]:
        state = marginal.density(target, active, point[0])  # its gradient is never computed
        xi = marginal.complete(target, active, state, point[1]).xi
        return state.log_density, (abs(xi) <= target.xi_bound[None]).all()

    return None, lax.map(one, points, batch_size=32 if marginal.layout.branchless else None)


def _log_constant(candidate: Candidate, active: np.ndarray, moving: int) -> float:
    """Return the log normalising constants that `PaperMarginal.density` omits."""
    target, prior = cast(candidate.model.target, np.float64), candidate.problem.options.prior
    is_cell = np.broadcast_to(target.tiles.is_cell[:, None], active.shape)
    total = -candidate.model.units.deviance / 2 - moving * math.log(2 * math.pi) / 2
    total -= (is_cell * np.log(target.xi_sd)).sum() + np.log(target.beta_sd).sum()
    total += (active * np.log(2 * target.xi_bound / math.sqrt(2 * math.pi))).sum()
    total -= is_cell.sum() * math.log(math.erf(prior.coef_bound / prior.coef_scale / math.sqrt(2)))
    low, high = sigma_range(prior)
    if low < high:
        shape, scale = target.noise
        total += math.log(2 * np.ptp(target.log_sigma)) + shape * math.log(scale) - scale
        ends = gammaincc(
            shape, [prior.noise[1] / end**2 if end else math.inf for end in (low, high)]
        )
        total -= math.lgamma(shape) + math.log(max(ends[1] - ends[0], 1e-300))
    return float(total)


def _bridge(posterior: np.ndarray, proposed: np.ndarray) -> tuple[float, float]:
    """Return the log ratio of the normalising constants, and its standard error.

    The arguments are log ratios of the two densities: at posterior draws, with shape (chains,
    draws), and at proposals.
    """
    from numpyro.diagnostics import effective_sample_size  # slow to import

    def independent(values: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            ess = effective_sample_size(values)
        return float(min(ess, values.size)) if ess > 0 else values.size

    if not np.isfinite(proposed).any():
        return -math.inf, 0.0
    odds = math.log(independent(posterior) / len(proposed))
    estimate = float(np.median(posterior))
    for _ in range(200):
        here = expit(estimate - odds - posterior)
        there = -np.logaddexp(0, estimate - odds - proposed)
        change = logsumexp(there) - math.log(len(there)) - math.log(here.mean()) - odds
        estimate += change
        if abs(change) < 1e-8:
            break
    there = np.exp(there - there.max())
    variance = there.var() / there.mean() ** 2 / len(there)
    return estimate, math.sqrt(variance + here.var() / here.mean() ** 2 / independent(here))


def evidence(candidate: Candidate) -> Plan[Score]:
    """Return a candidate's -2 log(marginal likelihood * prior of K), with its Monte Carlo error."""
    options, (chains, draws) = candidate.problem.options, candidate.size
    marginal = PaperMarginal(candidate.layout)
    target = candidate.model.target._replace(strips=None)
    active, record = candidate.active, candidate.chains.draws

    def batched(program: Any, points: object) -> Plan[list[np.ndarray]]:
        count = len(jax.tree.leaves(points)[0])
        parts = np.arange(-(-count // _BATCH) * _BATCH).reshape(-1, _BATCH) % count
        pick = lambda rows: cast(jax.tree.map(lambda a: a[rows], points), options.dtype)
        outcomes = yield [Job(program, (marginal,), (target, active, pick(rows))) for rows in parts]
        return [
            np.concatenate(a)[:count] for a in zip(*(o.outputs[0] for o in outcomes), strict=True)
        ]

    useful = max(draws // options.sampler.thinning, 200)
    kept = np.linspace(0, draws - 1, min(draws, useful, _MOST_DRAWS)).astype(int)
    flat = jax.tree.map(lambda a: a[:, kept].reshape(chains * len(kept), *a.shape[2:]), record.draw)
    positions, moving = yield from batched(_locate, flat)
    moving = moving[0]
    positions = positions.reshape(chains, len(kept), -1).astype(np.float64)

    # Fitting the normal distribution and using it on the same draws would bias the estimate.
    first, second = np.split(positions, [len(kept) // 2], axis=1)
    first, second = (a.reshape(-1, a.shape[-1]) for a in (first, second))
    mean = first[:, moving].mean(0)
    centred = first[:, moving] - mean
    covariance, size = centred.T @ centred / len(first), len(mean)
    trust = len(first) / (len(first) + 5 * size)
    diagonal = np.diag((1 - trust) * covariance.diagonal() + 1e-14)
    root = np.linalg.cholesky(trust * covariance + diagonal)

    rng = options.generator(candidate.K)
    points = np.concatenate([second, np.zeros((_PROPOSALS * chains * len(kept), len(moving)))])
    points[len(second) :, moving] = (
        mean + rng.normal(size=(len(points) - len(second), size)) @ root.T
    )
    normal = rng.normal(size=(len(points), marginal.normals(target)))
    log_density, inside = yield from batched(_weigh, (points, normal))

    white = solve_triangular(root, (points[:, moving] - mean).T, lower=True)
    ratio = log_density + (white**2).sum(0) / 2 + np.log(root.diagonal()).sum()
    ratio = np.nan_to_num(ratio + size * math.log(2 * math.pi) / 2, nan=-np.inf, neginf=-np.inf)
    proposed = np.where(inside, ratio, -np.inf)[len(second) :]
    log_ratio, error = _bridge(ratio[: len(second)].reshape(chains, -1), proposed)
    total = log_ratio + _log_constant(candidate, active, size)
    total += log_K_prior(options.prior, candidate.K**candidate.problem.data.p)
    return Score(-2 * total, mcse=2 * error)
