"""Move an ensemble of one term's positions, under a normal likelihood for that term alone.

Each particle takes single leaps of HMC that keep most of their momentum (Horowitz, 1991). The
particles share a dense metric. With a standard normal prior, one plus the covariance of the
evidence's gradient is within a quarter of the posterior precision in every direction, and is never
indefinite. The program depends on the form of the term's prior, and on nothing else in a formula.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.additive.approximate.algebra import Cavity
from kmpjax.mcmc.hmc import HMCState
from kmpjax.mcmc.surrogate import Equations
from kmpjax.model import linalg
from kmpjax.model.arrays import Leaf
from kmpjax.runtime.trees import choose
from kmpjax.terms.prior import TermPrior

# These were chosen on other models than those of `configs/approximate.toml`.
PARTICLES, _LEAPS = 16, 8
_SCATTER = 0.6  # of the first positions, in prior sds
_KEPT, _MEMORY = 0.85, 0.75  # the shares of a momentum and of the metric that the next leap keeps
_ACCEPTANCE = 0.8  # that an exact Metropolis test would have, at which the step size aims
# The error in energy that is forgiven, for each coordinate. An exact test would reverse many
# momenta, and in so few leaps that slow mixing costs more accuracy than the integrator's bias does.
_SLACK = 0.07
_HARDEST_KICK = 3.0  # in sds of the momentum
_STEEPEST = 8.0  # times the typical squared gradient, at which one particle's is cut for the metric
_TRIFLING = 200  # coefficients times coordinates, up to which a stage takes no time worth saving
_LAGGING = 15.0  # nats behind the best, beyond the usual scatter, at which a particle is replaced


class Particles(NamedTuple):
    """The particles of one term, with their metric and their step size."""

    positions: Leaf  # (particles, coordinates)
    momenta: Leaf
    curvature: Leaf  # the covariance of the evidence's gradient, averaged over the last few leaps
    step_size: Leaf
    gradient: Leaf  # their mean, under the last stage's likelihood

    @classmethod
    def scattered(cls, prior: TermPrior, rng: np.random.Generator) -> "Particles":
        """Return the ensemble with which a fit begins."""
        half = _SCATTER * rng.normal(size=(PARTICLES // 2, prior.coordinates))
        momenta = rng.normal(size=(PARTICLES, prior.coordinates))
        curvature = np.zeros((prior.coordinates,) * 2)
        return cls(np.r_[half, -half], momenta, curvature, np.array(0.5), curvature[0])


class Drift(NamedTuple):
    """Two measures of how far an ensemble is from settled, each near zero once it is."""

    climb: Leaf  # of the particles' mean log density during a stage
    pull: Leaf  # how far that stage's likelihood moved their posterior from the last one's, in sds


class StageKind(NamedTuple):
    """All that a stage's program depends on."""

    prior: TermPrior
    stable: bool  # whether to factorise by QR

    @property
    def optimisation(self) -> int:
        """XLA's level on a CPU. A higher one compiles for longer, and runs no faster."""
        return int(self.prior.size * self.prior.coordinates > _TRIFLING)


class StageInputs(NamedTuple):
    """A term's cavity, with the random numbers of one stage."""

    equations: Equations
    own: Leaf  # the term's coefficients, at which the equations have their residual
    normal: Leaf  # (leaps + 1, particles, coordinates)
    accept: Leaf  # (leaps + 1, particles): uniform
    choice: Any  # each particle's numbers for `TermPrior.choose`

    @classmethod
    def of(cls, prior: TermPrior, cavity: Cavity, rng: np.random.Generator) -> "StageInputs":
        """Return the inputs with fresh random numbers. Those of the choices are stratified."""
        shape = _LEAPS + 1, PARTICLES
        strata = lambda _: (rng.permutation(PARTICLES) + rng.random()) / PARTICLES
        normal, choice = rng.normal(size=(*shape, prior.coordinates)), prior.random_inputs()
        return cls(*cavity, normal, rng.random(shape), jax.tree.map(strata, choice))


class Roots(NamedTuple):
    """Draws of the root of a term's prior. Every array is led by the draw."""

    root: Leaf
    log_evidence: Leaf  # under the likelihood that they were drawn with, less a constant
    recorded: dict[str, Leaf]


def _gradient_covariance(states: HMCState, whitening: Array) -> Array:
    """Return the covariance of the evidence's gradients. One at a steep wall is cut short."""
    slopes = states.gradient + states.position
    away = slopes - slopes.mean(0)
    squares = ((away @ whitening.T) ** 2).sum(1) + 1e-20
    typical = jnp.exp(jnp.log(squares).mean())
    away *= jnp.sqrt(jnp.minimum(_STEEPEST * typical / squares, 1))[:, None]
    return away.T @ away / (PARTICLES - 1)


def stage(
    kind: StageKind, data: tuple[Any, StageInputs], start: Particles
) -> tuple[Particles, tuple[Roots, Drift]]:
    """Return the ensemble after some leaps, with its drift and a draw of the root at each position.

    The data begin with the constants of the prior.
    """
    (prior, stable), (constants, inputs), dtype = kind, data, start.positions.dtype
    seen = prior.observe(constants, inputs.equations, inputs.own, stable)
    density = jax.jit(jax.vmap(lambda at: prior.log_posterior(constants, seen, at, stable)))
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), density.eval_shape(start.positions))
    eye = jnp.eye(prior.coordinates, dtype=dtype)

    def leap(carry: tuple[HMCState, Particles, Drift], random: Any) -> tuple[Any, None]:
        old, (_, momenta, curvature, step_size, gradient), (climb, pull) = carry
        moves, normal, uniform = random
        whitening = linalg.inverse_root(eye + curvature * (1 + 1e-5 * eye))
        step = moves * step_size  # the first leap only finds the density, which has changed
        kick = lambda at: (step * at.gradient @ whitening.T).clip(-_HARDEST_KICK, _HARDEST_KICK) / 2
        before = _KEPT * momenta + (1 - _KEPT**2) ** 0.5 * normal
        new = density(old.position + step * (before + kick(old)) @ whitening)
        after = before + kick(old) + kick(new)
        fall = new.log_density - old.log_density + ((before - after) * (before + after)).sum(1) / 2
        fall = jnp.where(jnp.isfinite(fall + after.sum(1)), fall, -jnp.inf)
        kept = (jnp.log(uniform) < fall + _SLACK * prior.coordinates) | (moves == 0)
        states, momenta = jax.vmap(choose)(kept, (new, after), (old, -before))
        states = jax.tree.map(jnp.nan_to_num, states)
        shortfall = moves * (_ACCEPTANCE - jnp.exp(jnp.minimum(fall, 0)).mean())
        step_size = (step_size * jnp.exp(-shortfall)).clip(0.02, 1.0)
        memory = _MEMORY * curvature.any().astype(dtype)
        curvature = memory * curvature + (1 - memory) * _gradient_covariance(states, whitening)
        climb = moves * (climb + (states.log_density - old.log_density).mean())
        mean = states.gradient.mean(0)
        pull = jnp.where(moves, pull, jnp.linalg.norm(whitening @ (mean - gradient)))
        moved = Particles(states.position, momenta, curvature, step_size, mean)
        return (states, moved, Drift(climb, pull)), None

    random = (np.arange(_LEAPS + 1) > 0).astype(dtype), inputs.normal, inputs.accept
    first = blank._replace(position=start.positions), start, Drift(*[0 * start.step_size] * 2)
    (states, end, drift), _ = lax.scan(leap, first, random)

    def draw(at: HMCState, numbers: Any) -> Roots:
        root, recorded, chances, log_gain = prior.choose(constants, seen, at, numbers, stable)
        recorded |= {"edf": prior.size - (prior.conditional(seen, root, stable).spread ** 2).sum()}
        recorded |= {} if chances is None else {"chances": chances}
        return Roots(root, at.log_density + at.position @ at.position / 2 + log_gain, recorded)

    # A particle that lags far behind the best is in a mode of no mass, and takes that one's place.
    heights = states.log_density
    lags = heights < heights.max() - _LAGGING - 2 * prior.coordinates**0.5
    states = jax.tree.map(
        lambda a: a[jnp.where(lags, heights.argmax(), np.arange(PARTICLES))], states
    )
    end = end._replace(positions=states.position, gradient=states.gradient.mean(0))
    return end, (jax.vmap(draw)(states, inputs.choice), drift)
