"""Move one term's scales, with its coefficients integrated out under the surrogate.

The coefficients are `root @ white`, where `white` is standard normal a priori. When the scales have
moved, the coefficients are carried to the same quantile of their new conditional law. That is
reversible under the surrogate, as a fresh draw would be, but changes the true likelihood far less.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.mcmc import hmc
from kmpjax.mcmc.hmc import HMCInfo, HMCState, Trajectory
from kmpjax.mcmc.sampler import RandomInputs
from kmpjax.mcmc.surrogate import Triangle, solve, triangulate, upper_root
from kmpjax.model import linalg, surface
from kmpjax.model.adaptive import LINE_SD, Dictionary, Kind
from kmpjax.model.cells import AnyArray
from kmpjax.paper.samplers.adaptive import evidence

FLAT, STRAIGHT, CURVED = range(3)
STRAIGHT_SD = LINE_SD / 2  # of the line's coefficient, where it stands alone
LARGEST_LOG_SCALE = 10.0  # far out in the tail. Beyond it, rounding would enter the density.
_LINES = 3  # features among which are all of a dictionary's lines
_JITTER = 1e-12  # lets Cholesky's method take a covariance of low rank


class TermState(NamedTuple):
    position: Array  # (SIZE,): standard normal coordinates of the scales
    root: Array  # of the coefficients' prior covariance: a triangle, or one sd for all
    white: Array
    shape: Array  # FLAT, STRAIGHT or CURVED
    edf: Array


class Proposal(NamedTuple):
    state: TermState
    gradient: Array
    path: HMCInfo


class SmoothPrior(NamedTuple):
    dictionary: Dictionary
    log_odds: AnyArray  # (3,): of the shapes
    start: AnyArray  # the root with which a chain begins


class _Shapes(NamedTuple):
    """What is known at a position."""

    log_scales: Array
    log_odds: Array  # of each shape, a posteriori


@dataclass(frozen=True)
class Smooths:
    """`count` smooth terms of `size` coefficients each."""

    count: int
    size: int

    def times(self, root: Array, values: Array) -> Array:
        """Each term's coefficients from its white ones: (count, size)."""
        return (root @ values[..., None])[..., 0]

    def whiten(self, root: Array, columns: Array) -> Array:
        """The columns of the white coefficients, from (count, size, rows)."""
        return root.mT @ columns

    def start(self, prior: SmoothPrior) -> Array:
        return prior.start

    def edf(self, root: Array, columns: Array, stable: bool) -> Array:
        """The variance that the equations take from the white coefficients."""
        eye = jnp.eye(self.size, dtype=root.dtype)
        R = upper_root(root.T @ columns, jnp.diagonal(eye), stable)
        return self.size - (linalg.solve_triangular(R, eye, left_side=True) ** 2).sum()

    def _simple_shapes(self, design: Array, lines: Array, y: Array) -> Array:
        """The log evidence of a flat term and of a straight one."""
        columns = design[:, :_LINES] * (lines[:_LINES] * STRAIGHT_SD).astype(y.dtype)
        prior = np.eye(_LINES, _LINES + 1, dtype=y.dtype)
        R = linalg.apply("qr", jnp.vstack([jnp.column_stack([columns, y]), prior]), mode="r")
        pivots = jnp.abs(jnp.diagonal(R))
        straight = -jnp.log(pivots[:-1]).sum() - pivots[-1] ** 2 / 2
        return jnp.stack([-y @ y / 2, straight])

    def _root(self, scaled: Array, stable: bool) -> Array:
        """The upper triangular C with C C' = scaled' scaled, which the quantiles need."""
        columns = scaled.T[::-1]
        variance = (columns**2).sum(1)
        R = upper_root(columns, 0 * variance if stable else _JITTER * variance + 1e-200, stable)
        return jnp.where(variance[:, None] > 0, R.T, 0)[::-1, ::-1]

    def propose(
        self,
        prior: SmoothPrior,
        state: TermState,
        equations: tuple[Array, Array],
        trajectory: Trajectory,
        random: RandomInputs,
        stable: bool,
    ) -> Proposal:
        """`equations` are the term's columns, (size, rows), and what all the terms leave of y."""
        (features, labels), (columns, residual) = prior.dictionary, equations
        own = residual + state.root @ state.white @ columns
        R, y = triangulate(columns, own, 0, stable)
        design, lines = R @ features.T, labels.kind == int(Kind.LINE)
        simple = self._simple_shapes(design, lines, y)

        def density(position: Array) -> HMCState[_Shapes]:
            capped = lambda at: jnp.minimum(surface.log_scales(at, labels), LARGEST_LOG_SCALE)
            log_scales, pullback = jax.vjp(capped, position)
            found = evidence(design * jnp.exp(log_scales)[None], y, stable)
            log_odds = prior.log_odds + jnp.append(simple, found.log_density)
            total = jax.nn.logsumexp(log_odds)
            gradient = pullback(found.slope)[0] * jnp.exp(log_odds[CURVED] - total) - position
            shapes = _Shapes(log_scales, log_odds - total)
            return HMCState(position, total - position @ position / 2, gradient, shapes)

        numbers = RandomInputs(random.normal, random.uniform[0])
        end, path = hmc.transition_from(density, state.position, trajectory, numbers)
        below = jnp.cumsum(jnp.exp(end.extra.log_odds[:CURVED]))
        shape = (random.uniform[1] >= below).sum(dtype=jnp.int32)
        straight = (STRAIGHT_SD * lines * (shape == STRAIGHT)).astype(y.dtype)
        scales = jnp.where(shape == CURVED, jnp.exp(end.extra.log_scales), straight)
        root = self._root(scales[:, None] * features, stable)

        def conditional(root: Array) -> Triangle:
            return triangulate((R @ root).T, y, 1, stable)

        old, new = conditional(state.root), conditional(root)
        white = solve(new.R, new.y + old.R @ state.white - old.y)
        moved = state._replace(position=end.position, root=root, white=white, shape=shape)
        return Proposal(moved, end.gradient, path)


def random_sd(unit: AnyArray, position: AnyArray) -> AnyArray:
    """The sd of some random intercepts, which is log-normal."""
    return unit * position.__array_namespace__().exp(1.5 * position[..., 0] - 1)


@dataclass(frozen=True)
class Levels:
    """The `size` intercepts of one random factor. Its prior is the unit of their sd."""

    size: int
    absorbed: bool
    count: int = 1

    def times(self, root: Array, values: Array) -> Array:
        return root[:, None] * values

    def whiten(self, root: Array, columns: Array) -> Array:
        return root[:, None, None] * columns

    def start(self, unit: Array) -> Array:
        return unit

    def edf(self, root: Array, columns: Array, stable: bool) -> Array:
        squares = columns**2 if self.absorbed else (columns**2).sum(1)
        return (1 - 1 / (1 + squares * root**2)).sum()

    def propose(
        self,
        unit: Array,
        state: TermState,
        equations: tuple[Array, Array],
        trajectory: Trajectory,
        random: RandomInputs,
        stable: bool,
    ) -> Proposal:
        """The levels' columns are orthogonal. If absorbed, they are given by their lengths."""
        columns, residual = equations
        if self.absorbed:
            lengths, y = columns, residual[-self.size :]
        else:
            lengths = jnp.linalg.norm(columns, axis=1)
            y = columns @ residual / lengths
        y += lengths * state.root * state.white
        variance = lambda sd: 1 + (lengths * sd) ** 2

        def log_density(position: Array) -> Array:
            total = variance(random_sd(unit, position))
            return -((jnp.log(total) + y**2 / total).sum() + position[0] ** 2) / 2

        density = lambda at: HMCState(at, *jax.value_and_grad(log_density)(at), None)
        trajectory = trajectory._replace(
            variance=trajectory.variance * (np.arange(len(random.normal)) == 0)
        )
        numbers = RandomInputs(random.normal, random.uniform[0])
        end, path = hmc.transition_from(density, state.position, trajectory, numbers)
        sd = random_sd(unit, end.position)
        mean = lambda sd: lengths * sd * y / variance(sd)
        white = mean(sd) + (state.white - mean(state.root)) * jnp.sqrt(
            variance(state.root) / variance(sd)
        )
        moved = state._replace(position=end.position, root=sd, white=white)
        return Proposal(moved, end.gradient, path)


Block = Smooths | Levels
