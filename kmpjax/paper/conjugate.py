"""The conjugate model (Xie and Xu, Theorem 5): fixed kernels, a normal-inverse-gamma posterior.

The kernels sit at the cell centres, and Kh = 2. Given sigma, each xi and beta has the prior N(0,
n**2 sigma**2).
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import stdtrit

from kmpjax.paper.gaussian import solver
from kmpjax.paper.gaussian.equations import Point
from kmpjax.paper.gaussian.solver import Unknowns
from kmpjax.paper.gaussian.target import Target, condition, free_of
from kmpjax.paper.gaussian.tiles import Layout
from kmpjax.paper.problem.problem import Prepared, Problem
from kmpjax.paper.problem.sample import Sample
from kmpjax.runtime.plans import Job, Plan, together
from kmpjax.runtime.trees import cast

WIDTH = 2.0  # Kh, as in Theorem 5
# Pieces of a cell end where the kernels' supports do, and eight of them are exact to about 1e-10.
_PARTS = 8
# The penalty for each coefficient, on top of the corrected AIC. A default K that is too large by
# chance is costly, since it is averaged with still finer ones.
_CHARGE = 0.5
_COLUMNS = 128  # of the covariance's square root, in one compiled call


class NormalInverseGamma(NamedTuple):
    """The conjugate posterior for one K.

    A draw of (xi, beta) is `mean + sigma * root @ normal`, where sigma**2 is inverse-gamma.
    """

    mean: Sample  # of one draw
    root: Sample  # its draws are the columns
    shape: float
    scale: float
    squares: float  # the residual sum of squares at the mean

    @property
    def mean_variance(self) -> float:
        """The posterior mean of sigma**2."""
        return self.scale / (self.shape - 1)

    def reach(self, level: float) -> float:
        """Return the half-width of the central Student-t interval with probability `level`.

        The interval is that of a quantity whose variance given sigma is sigma**2.
        """
        return stdtrit(2 * self.shape, (1 + level) / 2) * math.sqrt(self.scale / self.shape)


class ConjugateFit(NamedTuple):
    """The conjugate posterior for one K or a mixture of several, with every candidate's score."""

    laws: list[NormalInverseGamma]  # an equal mixture, finest first, sharing sigma's distribution
    scores: dict[int, float]  # the corrected AIC of each candidate
    error: float  # of the compression


class _Solution(NamedTuple):
    mean: Unknowns
    root: Unknowns  # one column for each index of the leading axis
    squares: Array  # the minimum of the sum of squares, prior included


def solve_conjugate(
    layout: Layout, columns: int, data: tuple[Target, Array], first: Array
) -> tuple[Array, _Solution]:
    """Solve for the posterior mean, and for `columns` columns of the covariance's square root.

    `data` holds the target and its K, and the columns start at number `first`. Return the number of
    the next column, and the solution.
    """
    target, K = data
    # In units of sigma the prior's sd is n, whatever the pilot's sigma is.
    xi_sd = target.n / K ** layout.basis.orders.astype(K.dtype)
    target = target._replace(xi_sd=xi_sd, beta_sd=jnp.full_like(target.beta_sd, target.n))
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

    root = jax.vmap(column)(first + jnp.arange(columns, dtype=first.dtype))
    mean = mean._replace(xi=mean.xi + target.pilot)
    return first + columns, _Solution(mean, root, factor.squares + target.floor)


@functools.lru_cache(maxsize=256, typed=True)
def _constant(value: float, *shape: int) -> np.ndarray:
    return np.broadcast_to(value, shape)


def _sample(K: int, p: int, xi: np.ndarray, beta: np.ndarray) -> Sample:
    """Return a sample with the fixed kernels, from xi and beta of shape (chains, draws, ...)."""
    lead = beta.shape[:2]
    fixed = lambda value, *shape: _constant(value, *lead, *shape)
    return Sample(
        K, fixed(0.0, K**p, p), fixed(WIDTH), xi, beta, fixed(1.0), fixed(0.0), fixed(False)
    )


def _penalty(problem: Problem, K: int, xi: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Return the prior's contribution to the penalised sum of squares."""
    squares = ((xi * float(K) ** problem.basis.orders) ** 2).sum((-2, -1)) + (beta**2).sum(-1)
    return squares / problem.data.n**2


def _law(problem: Problem, K: int, prepared: Prepared, whole: bool) -> Plan[NormalInverseGamma]:
    """Return the posterior for one K. Unless `whole` is set, its root may lack columns."""
    data = problem.data
    shape, scale = problem.options.prior.noise
    layout, target, units = prepared
    size = K**data.p * problem.basis.terms + data.z.shape[1]
    # A fit on the host takes the first columns anyway, to need only one program.
    static = dataclasses.replace(layout, stable=True), _COLUMNS * (whole or not problem.resident)
    inputs = target, np.array(K, problem.options.dtype)
    calls = -(-size // _COLUMNS) if whole else 1
    (outcome,) = yield [Job(solve_conjugate, static, inputs, np.int32(0), calls)]

    solutions: list[_Solution] = cast(outcome.outputs, np.float64)
    real, mean = layout.real(K), solutions[0].mean
    columns = zip(*(solution.root for solution in solutions), strict=True)
    root_xi, root_beta = (np.concatenate(parts)[None, :size] for parts in columns)
    xi, beta = units.sigma * mean.xi[real], units.beta + units.sigma * mean.beta
    total = float(solutions[0].squares * units.sigma**2)
    if not math.isfinite(total):
        raise FloatingPointError("The normal equations have no finite solution. Rescale y and z.")
    return NormalInverseGamma(
        _sample(K, data.p, xi[None, None], beta[None, None]),
        _sample(K, data.p, root_xi[:, :, real], root_beta),
        shape + data.n / 2,
        scale + total / 2,
        max(total - float(_penalty(problem, K, xi, beta)), 0),
    )


def _size(problem: Problem, law: NormalInverseGamma) -> int:
    """Return the number of coefficients that the rows can tell apart."""
    return min(law.mean.xi.size, problem.distinct**problem.data.p) + problem.data.z.shape[1]


def _aicc(problem: Problem, law: NormalInverseGamma) -> float:
    data, size = problem.data, _size(problem, law) + 1
    return problem.least_deviance(law.squares) + 2 * size * data.n / max(data.n - size - 1, 0.5)


def innovations(
    law: NormalInverseGamma, rng: np.random.Generator, shape: tuple[int, int], normals: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Return draws of sigma, and the standard normal numbers that the posterior's root multiplies.

    If `normals` is false, the second array is empty.
    """
    sigma = np.sqrt(law.scale / rng.gamma(law.shape, size=shape))
    return sigma, rng.standard_normal((*shape, law.root.size * normals))


def sources(problem: Problem, count: int) -> np.ndarray:
    """Return which of `count` mixture components each draw comes from: (chains, draws)."""
    shape = problem.options.chains, problem.options.draws or 1000
    return np.arange(math.prod(shape)).reshape(shape) % count


def draws_shapes(problem: Problem, count: int) -> list[tuple[int, int]]:
    """Return the shape of the draws from each of `count` mixture components."""
    source = sources(problem, count)
    return [source.shape if count == 1 else (1, (source == j).sum()) for j in range(count)]


def moments(means: list[Any], variances: list[Any], sigma_squared: Any) -> tuple[Any, Any]:
    """Return the mean of an equal mixture, and its variance in units of sigma**2."""
    mean = sum(means) / len(means)
    between = sum((each - mean) ** 2 for each in means)
    return mean, (sum(variances) + between / sigma_squared) / len(means)


def draw(problem: Problem, law: NormalInverseGamma, shape: tuple[int, int]) -> Sample:
    """Return independent draws from the posterior `law`, with leading axes `shape`."""
    options, K, n = problem.options, law.mean.K, problem.data.n
    sigma, normals = innovations(law, options.generator(K), shape)
    scaled = sigma[..., None] * normals
    xi = law.mean.xi + np.tensordot(scaled, law.root.xi[0], 1)
    beta = law.mean.beta + scaled @ law.root.beta[0]
    squares = 2 * (law.scale - options.prior.noise[1]) + (scaled**2).sum(2)
    squares -= _penalty(problem, K, xi, beta)
    deviance = n * np.log(2 * np.pi * sigma**2) + squares / sigma**2
    return _sample(K, problem.data.p, xi, beta)._replace(sigma=sigma, deviance=deviance)


def finish(
    problem: Problem, K: int, scores: dict[int, float], law: NormalInverseGamma | None = None
) -> Plan[ConjugateFit]:
    """Return the full posterior for one K, refining the compression until its error is small."""
    parts, largest = _PARTS, problem.room(max(K, *scores) if problem.tactics.branchless else K)
    room = problem.layout(K, largest).cells
    while True:
        if law is None or law.root.size < law.mean.xi.size + law.mean.beta.size:
            prepared = yield from problem.prepare(K, largest, parts)
            law = yield from _law(problem, K, prepared, whole=True)
        few = draw(problem, law, (1, 32)).padded(room)
        # A second pass over a million rows would take longer than the whole fit.
        needed, error = yield from problem.parts_needed(few, K, parts, room, finer=1)
        if needed == parts:
            return ConjugateFit([law], scores, error)
        parts, law = needed, None


def _averaged(
    problem: Problem, laws: dict[int, NormalInverseGamma], scores: dict[int, float]
) -> Plan[ConjugateFit]:
    """Return an equal mixture of the posteriors for the K of least error and for some finer K.

    That K alone has a bias as large as its sd, and one finer K may still suit the curve badly. The
    biases lie in different places, so they cancel in the mean and show in the spread.
    """
    best = min(scores, key=lambda K: scores[K] + _CHARGE * _size(problem, laws[K]))
    Ks = problem.finer(best)[::-1]
    room = scores | dict.fromkeys(Ks, 0.0)
    fits = yield from together([finish(problem, K, room, laws.get(K)) for K in Ks])
    # With almost no noise, the prior biases a finer fit.
    fits = [fit for fit in fits if fit.laws[0].squares <= 2 * fits[-1].laws[0].squares]
    kept = [fit.laws[0] for fit in fits]
    # Theorem 5's prior gives sigma all n degrees of freedom, though the fit has used some of them.
    shape = kept[0].shape - min(_size(problem, kept[0]), problem.data.n - 3) / 2
    scores = scores | {law.mean.K: _aicc(problem, law) for law in kept}
    return ConjugateFit(
        [law._replace(shape=shape, scale=kept[0].scale) for law in kept],
        dict(sorted(scores.items())),
        max(fit.error for fit in fits),
    )


def choose(problem: Problem) -> Plan[ConjugateFit]:
    """Return the posterior for the user's K of least corrected AIC, or else a mixture over K."""

    def one(K: int, largest: int) -> Plan[NormalInverseGamma]:
        prepared = yield from problem.prepare(K, problem.room(largest), _PARTS)
        return (yield from _law(problem, K, prepared, whole=alone))

    laws: dict[int, NormalInverseGamma] = {}
    Ks = problem.first_candidates()
    alone = len(Ks) == 1
    while Ks:
        laws |= zip(Ks, (yield from together([one(K, max(Ks)) for K in Ks])), strict=True)
        scores = {K: _aicc(problem, law) for K, law in laws.items()}
        Ks = problem.wider(scores)
    if not problem.options.K:
        return (yield from _averaged(problem, laws, scores))
    best = min(scores, key=scores.__getitem__)
    return (yield from finish(problem, best, scores, laws[best]))
