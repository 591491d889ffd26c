"""The conjugate model of Theorem 5: fixed kernels, and a normal-inverse-gamma posterior.

Centres are the cell centres and Kh = 2. Given sigma, each xi and beta is N(0, n**2 sigma**2).
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.estimators.posterior.criteria import Score
from kmpjax.gaussian import solver
from kmpjax.gaussian.equations import Point
from kmpjax.gaussian.solver import Unknowns
from kmpjax.gaussian.target import Target, condition, free_of
from kmpjax.gaussian.tiles import Layout
from kmpjax.problem.problem import Prepared, Problem
from kmpjax.problem.sample import Sample
from kmpjax.runtime.driver import Job, Plan

WIDTH = 2.0
# Pieces of a cell end where the kernels' supports do, and eight of them are exact to about 1e-10.
_PARTS = 8
_COLUMNS = 128  # of the covariance's square root, in one compiled call


class NormalInverseGamma(NamedTuple):
    """(xi, beta) = mean + sigma * root @ normal, with sigma**2 inverse-gamma."""

    mean: Sample  # of one draw
    root: Sample  # its draws are the columns
    shape: float
    scale: float
    squares: float  # the residual sum of squares at the mean


def _solve(layout: Layout, target: Target, first: Array) -> tuple[Array, tuple[Any, ...]]:
    """The mean, the least sum of squares, and columns of the root from number `first` on."""
    one = jnp.ones_like(target.n)
    point = Point(
        jnp.zeros((layout.slots, layout.basis.p), one.dtype), WIDTH * one, one, target.pilot
    )
    factor = condition(layout, target, point, free_of(target, jnp.zeros(target.pilot.shape, bool)))
    q = len(target.beta_sd)
    zero = Unknowns(jnp.zeros_like(target.pilot), jnp.zeros_like(target.beta_sd))
    mean = solver.substitute(layout, target.tiles, factor, zero)

    centred = lambda law: law._replace(gain=law.gain.at[..., -1].set(0))
    spread = factor._replace(
        blocks=factor.blocks and centred(factor.blocks), last=centred(factor.last)
    )
    number = jnp.arange(zero.xi.size).reshape(zero.xi.shape) - layout.lead * layout.basis.terms + q

    def column(i: Array) -> Unknowns:
        unit = Unknowns((number == i) & target.tiles.is_cell[:, None], jnp.arange(q) == i)
        unit = jax.tree.map(lambda a: a.astype(one.dtype), unit)
        return solver.substitute(layout, target.tiles, spread, unit)

    root = jax.vmap(column)(first + jnp.arange(_COLUMNS, dtype=first.dtype))
    return first + _COLUMNS, (
        mean._replace(xi=mean.xi + target.pilot),
        root,
        factor.squares + target.floor,
    )


def _prepare(problem: Problem, K: int, largest: int) -> Prepared:
    layout, target, units = problem.prepare_compressed(K, largest, _PARTS)
    # In units of sigma the prior's sd is n, whatever the pilot's sigma is.
    n, dtype = problem.data.n, problem.options.dtype
    xi_sd = (n / float(K) ** layout.basis.orders).astype(dtype)
    target = target._replace(xi_sd=xi_sd, beta_sd=np.full_like(target.beta_sd, n))
    return Prepared(dataclasses.replace(layout, stable=True), target, units)


def _sample(K: int, p: int, xi: np.ndarray, beta: np.ndarray) -> Sample:
    """Unknowns, led by (chains, draws), with the model's fixed kernels."""
    lead = beta.shape[:2]
    fixed = lambda value, *shape: np.broadcast_to(value, (*lead, *shape))
    return Sample(
        K, fixed(0.0, K**p, p), fixed(WIDTH), xi, beta, fixed(1.0), fixed(0.0), fixed(False)
    )


def laws(problem: Problem, Ks: list[int], whole: bool) -> Plan[list[NormalInverseGamma]]:
    """The posterior for each K. Unless `whole`, the roots may lack columns."""
    data, terms, (shape, scale) = problem.data, problem.basis.terms, problem.options.prior.noise
    prepared = [_prepare(problem, K, max(*Ks, 32)) for K in Ks]
    sizes = [K**data.p * terms + data.z.shape[1] for K in Ks]
    outcomes = yield [
        Job(_solve, (each.layout,), each.target, np.int32(0), -(-size // _COLUMNS) if whole else 1)
        for each, size in zip(prepared, sizes, strict=True)
    ]
    found = []
    for K, size, (layout, _, units), outcome in zip(Ks, sizes, prepared, outcomes, strict=True):
        outputs = jax.tree.map(lambda a: np.asarray(a, np.float64), outcome.outputs)
        real, (mean, _, total) = layout.real(K), outputs[0]
        root = jax.tree.map(lambda *a: np.concatenate(a)[None], *(o[1] for o in outputs))
        xi, beta = units.sigma * mean.xi[real], units.beta + units.sigma * mean.beta
        total = float(total * units.sigma**2)
        if not math.isfinite(total):
            raise FloatingPointError(
                "The normal equations have no finite solution. Rescale y and z."
            )
        penalty = ((xi * float(K) ** layout.basis.orders) ** 2).sum() + beta @ beta
        found.append(
            NormalInverseGamma(
                _sample(K, data.p, xi[None, None], beta[None, None]),
                _sample(K, data.p, root.xi[:, :size, real], root.beta[:, :size]),
                shape + data.n / 2,
                scale + total / 2,
                max(total - penalty / data.n**2, 0),
            )
        )
    return found


def _aicc(problem: Problem, law: NormalInverseGamma) -> float:
    data = problem.data
    size = min(law.mean.xi.size, problem.distinct**data.p) + data.z.shape[1] + 1
    return problem.least_deviance(law.squares) + 2 * size * data.n / max(data.n - size - 1, 0.5)


def choose(problem: Problem) -> Plan[tuple[NormalInverseGamma, dict[int, Score]]]:
    """The posterior for the K of least corrected AIC, and that criterion for every K."""
    found: dict[int, NormalInverseGamma] = {}
    Ks = problem.first_candidates()
    alone = len(Ks) == 1
    while Ks:
        found |= zip(Ks, (yield from laws(problem, Ks, whole=alone)), strict=True)
        scores = {K: _aicc(problem, law) for K, law in found.items()}
        Ks = problem.wider(scores)
    law = found[min(scores, key=scores.__getitem__)]
    if law.root.width.size < law.mean.xi.size + law.mean.beta.size:
        (law,) = yield from laws(problem, [law.mean.K], whole=True)
    return law, {K: Score(score) for K, score in scores.items()}


def draw(problem: Problem, law: NormalInverseGamma) -> Sample:
    """Independent draws from the posterior."""
    options, K, n = problem.options, law.mean.K, problem.data.n
    rng = options.generator(K)
    shape = options.chains, options.draws or 1000
    sigma = np.sqrt(law.scale / rng.gamma(law.shape, size=shape))
    noise = sigma[..., None] * rng.normal(size=(*shape, law.root.width.size))
    xi = law.mean.xi + np.tensordot(noise, law.root.xi[0], 1)
    beta = law.mean.beta + noise @ law.root.beta[0]
    penalty = ((xi * float(K) ** problem.basis.orders) ** 2).sum((2, 3)) + (beta**2).sum(2)
    squares = 2 * (law.scale - options.prior.noise[1]) + (noise**2).sum(2) - penalty / n**2
    deviance = n * np.log(2 * np.pi * sigma**2) + squares / sigma**2
    return _sample(K, problem.data.p, xi, beta)._replace(sigma=sigma, deviance=deviance)
