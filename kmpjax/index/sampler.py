"""The sampler of an index model.

A sweep moves all the directions by HMC with every coefficient integrated out. It then draws the
coefficients and sigma, and moves each ridge's scales with that ridge's coefficients integrated out.
Only the first move reads the rows.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kmpjax.index.equations import (
    RidgeModel,
    RidgeSolution,
    information,
    radial_curvature,
    solution,
)
from kmpjax.index.prior import LOG_LENGTH_SD, RidgePrior, ShrinkageInputs, renew_shrinkage
from kmpjax.index.ridges import RidgeDraws
from kmpjax.mcmc import hmc, moves, randomness
from kmpjax.mcmc.adaptation import AdaptationState
from kmpjax.mcmc.cube_root import CubeRoot
from kmpjax.mcmc.evidence import Factors, evidence, whiten
from kmpjax.mcmc.moves import PathInfo, PathInputs
from kmpjax.mcmc.sampler import Chain, Clock, Seed
from kmpjax.mcmc.surrogate import solve, upper_root
from kmpjax.model import adaptive, linalg
from kmpjax.model.arrays import Leaf
from kmpjax.runtime.trees import for_each

_ACCEPTANCE = 0.8
_MOST_STEPS = 12.0, 10.0  # in a trajectory of the directions, and of a ridge's scales
_FIXED_STEPS = 4, 8  # the same under vmap


class IndexTarget(NamedTuple):
    """The posterior of an index model, with the points at which its chains start."""

    model: RidgeModel
    prior: RidgePrior
    starts: Leaf  # (modes, ridges, p)
    sigma: Leaf  # a pilot's, or its known value
    sigma_is_known: Leaf

    @property
    def n(self) -> Array:
        return self.model.n


class IndexState(NamedTuple):
    """A chain's parameters. The coefficients are only recorded, since a sweep draws them anew."""

    directions: Array  # of any length
    scale: Array  # (ridges,): the common scale of each direction's entries
    positions: Array  # (ridges, coordinates) of the adaptive prior's scales
    log_sigma: Array
    coefficients: Array


class IndexTuning(NamedTuple):
    """The tuning of the two kinds of trajectory."""

    directions: AdaptationState  # only its step size is used
    scales: AdaptationState  # stacked over the ridges
    curvature: Array  # of the flattened directions, apart from their entries' prior
    pace: Array  # zero until the curvature is measured, and then one


class _Inputs(NamedTuple):
    shrinkage: ShrinkageInputs
    path: PathInputs
    coefficients: Array
    sigma: tuple[Array, Array]  # a normal and a uniform number
    scales: tuple[PathInputs, Array, Array]  # for each ridge, with two normal vectors for its draw


@dataclass(frozen=True)
class IndexSampler:
    """The `Sampler` of an `IndexTarget`."""

    branchless: bool
    stable: bool  # whether to factorise by QR

    def start_inputs(self, target: IndexTarget) -> Any:
        return randomness.normal(target.starts.shape[1], adaptive.SIZE)

    def random_inputs(self, target: IndexTarget) -> _Inputs:
        (ridges, p), (features, size) = (
            target.starts.shape[1:],
            target.prior.dictionary.features.shape,
        )
        scales = (
            PathInputs.request(adaptive.SIZE),
            randomness.normal(features),
            randomness.normal(size),
        )
        return _Inputs(
            randomness.repeated(ShrinkageInputs.request(p), ridges),
            PathInputs.request(ridges * p),
            randomness.normal(len(target.model.linear_sd) + ridges * size),
            (randomness.normal(), randomness.uniform()),
            randomness.repeated(scales, ridges),
        )

    def init(
        self, random: Array, target: IndexTarget, seed: Seed
    ) -> tuple[IndexState, IndexTuning]:
        start, zero = target.starts[seed.path[-1] % len(target.starts)], 0 * target.n
        size = len(target.model.linear_sd) + len(start) * target.model.basis.size
        state = IndexState(
            start, abs(start).max(1), 0.7 * random, jnp.log(target.sigma), jnp.full(size, zero)
        )
        scales = jax.vmap(moves.begin_tuning)(jnp.full_like(random, 0.5))
        flat = jnp.full((start.size,) * 2, zero)
        return state, IndexTuning(moves.begin_tuning(zero[None] + 1), scales, flat, zero)

    def roots(self, prior: RidgePrior, positions: Array) -> Array:
        """Return a root of the covariance of each ridge's coefficients."""

        def root(position: Array) -> Array:
            columns = prior.dictionary.features.T * jnp.exp(prior.log_scales(position))
            # The features are centred, so they lack one dimension.
            ridge = jnp.finfo(columns.dtype).eps ** (1.5 if self.stable else 0.75) * (
                columns**2
            ).sum(1)
            return upper_root(columns, ridge + 1e-30, self.stable).T

        return for_each(root, positions)

    def _trajectory(self, random: PathInputs, tuning: AdaptationState, kind: int) -> hmc.Trajectory:
        fixed = _FIXED_STEPS[kind] if self.branchless else None
        return random.trajectory(tuning, _MOST_STEPS[kind], fixed)

    def _move_directions(
        self,
        random: PathInputs,
        target: IndexTarget,
        state: IndexState,
        tuning: IndexTuning,
        sds: Array,
    ) -> tuple[Array, RidgeSolution, PathInfo]:
        model, roots = target.model, self.roots(target.prior, state.positions)
        R = linalg.cholesky(tuning.curvature + jnp.diag(sds.ravel() ** -2)).T
        place = lambda position: state.directions + solve(R, position).reshape(sds.shape)

        def log_prior(directions: Array) -> Array:
            lengths = jnp.log(model.lengths(directions)) / LOG_LENGTH_SD
            return -(((directions / sds) ** 2).sum() + (lengths**2).sum()) / 2

        def density(position: Array) -> hmc.HMCState[RidgeSolution]:
            found = solution(model, directions := place(position), roots, jnp.exp(state.log_sigma))
            value, slope = jax.value_and_grad(log_prior)(directions)
            # The force lacks the small slope of a determinant. The Metropolis test has it all.
            force = solve(R, (slope + found.force).ravel(), transposed=True)
            return hmc.HMCState(position, value + found.log_evidence, force, found)

        zero, path = jnp.zeros(sds.size, sds.dtype), self._trajectory(random, tuning.directions, 0)
        path = path._replace(variance=zero + tuning.pace)
        end, info = hmc.transition_from(density, zero, path, random.hmc)
        shortfall = tuning.pace * (_ACCEPTANCE - info.acceptance)
        return (
            place(end.position),
            end.extra,
            PathInfo(shortfall, info.divergent, zero[:1], zero[:1]),
        )

    def _move_sigma(
        self, random: Any, target: IndexTarget, log_sigma: Array, squares: Array
    ) -> Array:
        (shape, rate), (proposed, uniform) = target.prior.noise, random
        law = CubeRoot.of(shape + target.n / 2, rate + jnp.maximum(squares, 0) / 2)
        accept = jnp.log(uniform) < law.log_weight(proposed) - law.log_weight(law.score(log_sigma))
        return jnp.where(accept & ~target.sigma_is_known, law.log_sigma(proposed), log_sigma)

    def _move_ridge(
        self,
        random: Any,
        prior: RidgePrior,
        R: Array,
        y: Array,
        position: Array,
        tuning: AdaptationState,
    ) -> tuple[Array, Array, PathInfo]:
        """Return a ridge's new scales and coefficients a, given the equations y = R a + e."""
        (path, unit, noise), design = random, R @ prior.dictionary.features.T

        def density(position: Array) -> hmc.HMCState[Factors]:
            log_scales, pullback = jax.vjp(prior.log_scales, position)
            found = evidence(design * jnp.exp(log_scales), y, self.stable)
            log_density = found.log_density - position @ position / 2
            return hmc.HMCState(
                position, log_density, pullback(found.slope)[0] - position, found.factors
            )

        end, info = hmc.transition_from(
            density, position, self._trajectory(path, tuning, 1), path.hmc
        )
        # Condition a draw from the prior on the data (Matheron's rule).
        unit += (whiten(end.extra.R, y - noise) - end.extra.Q @ unit) @ end.extra.Q
        coefficients = unit * jnp.exp(prior.log_scales(end.position)) @ prior.dictionary.features
        report = PathInfo(_ACCEPTANCE - info.acceptance, info.divergent, end.position, end.gradient)
        return end.position, coefficients, report

    def step(
        self, random: _Inputs, target: IndexTarget, state: IndexState, tuning: IndexTuning
    ) -> tuple[IndexState, Any]:
        model, prior, size = target.model, target.prior, target.model.basis.size
        sds, scale = jax.vmap(renew_shrinkage, (None, 0, 0, 0))(
            prior.levels, random.shrinkage, state.directions, state.scale
        )
        directions, found, path = self._move_directions(random.path, target, state, tuning, sds)
        change = found.root @ solve(found.R, random.coefficients)
        score = found.score - found.gram @ change
        squares = found.squares - change @ (found.score + score)
        log_sigma = self._move_sigma(random.sigma, target, state.log_sigma, squares)

        def ridge(carry: tuple[Array, Array], each: tuple[Any, ...]) -> tuple[Any, Any]:
            (coefficients, score), (first, numbers, position, tuned) = carry, each
            rows, old, own = (
                lax.dynamic_slice_in_dim(a, first, size) for a in (found.gram, coefficients, score)
            )
            gram = lax.dynamic_slice_in_dim(rows, first, size, 1)
            slack = jnp.finfo(gram.dtype).eps ** 0.7 * jnp.diagonal(gram) + 1e-20  # for empty cells
            R, gain = linalg.cholesky(gram + jnp.diag(slack)).T, jnp.exp(-log_sigma)
            y = R @ old + solve(R, own, transposed=True)
            position, new, info = self._move_ridge(
                numbers, prior, gain * R, gain * y, position, tuned
            )
            new = jnp.where(jnp.isfinite(new).all(), new, old)
            coefficients = lax.dynamic_update_slice_in_dim(coefficients, new, first, 0)
            return (coefficients, score - (new - old) @ rows), (position, info)

        firsts = len(model.linear_sd) + size * jnp.arange(len(directions))
        each = firsts, random.scales, state.positions, tuning.scales
        (coefficients, _), (positions, paths) = lax.scan(ridge, (found.mean + change, score), each)
        return IndexState(directions, scale, positions, log_sigma, coefficients), (path, paths)

    def adapt(
        self, target: IndexTarget, state: IndexState, tuning: IndexTuning, info: Any, clock: Clock
    ) -> tuple[IndexState, IndexTuning]:
        scales = jax.vmap(moves.tune, (0, 0, None))(tuning.scales, info[1], clock)
        directions = moves.tune(tuning.directions, info[0], clock)
        return state, tuning._replace(directions=directions, scales=scales)

    def record(self, state: IndexState, tuning: IndexTuning, info: Any) -> Any:
        return (
            state.directions,
            state.coefficients,
            jnp.exp(state.log_sigma),
            moves.any_divergent(info),
        )

    def share(self, tunings: list[IndexTuning]) -> list[IndexTuning]:
        return tunings  # chains may be in different modes


def remeasure(
    sampler: IndexSampler, target: IndexTarget, chain: Chain[IndexState, IndexTuning]
) -> tuple[Chain[IndexState, IndexTuning], None]:
    """Return a chain whose metric is the curvature at its state, and whose directions can move."""
    model, state, sigma = target.model, chain.state, jnp.exp(chain.state.log_sigma)
    unit = state.directions / model.lengths(state.directions)
    found = solution(model, unit, sampler.roots(target.prior, state.positions), sigma)
    curvature = (
        information(model, unit, found, sigma) + radial_curvature(model, unit) / LOG_LENGTH_SD**2
    )
    tuning = chain.tuning._replace(curvature=curvature, pace=jnp.ones_like(sigma))
    return chain._replace(tuning=tuning), None


def draws_of(record: Any, unit: Any, linear: int) -> RidgeDraws:
    """Return the chains' record as draws. `unit` scales directions, and `linear` counts columns."""
    directions, coefficients, sigma, divergent = record
    ridges = coefficients[..., linear:].reshape(*directions.shape[:3], -1)
    return RidgeDraws(unit(directions), ridges, coefficients[..., :linear], sigma, divergent)
