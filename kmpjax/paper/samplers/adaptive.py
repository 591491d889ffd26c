"""The posterior under the adaptive prior, as a `Marginal` for the collapsed sampler.

The kernels are fixed, so the normal equations are formed once, and reduced to a square system in
the latent spline's coefficients and beta. The coordinates are log sigma and the prior's scales.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kmpjax.mcmc import hmc
from kmpjax.mcmc.evidence import Factors, evidence, whiten
from kmpjax.mcmc.surrogate import solve
from kmpjax.model import adaptive as prior
from kmpjax.model import surface
from kmpjax.model.arrays import Leaf
from kmpjax.paper.gaussian.target import Draw, deviance, log_noise
from kmpjax.paper.gaussian.tiles import Layout


class AdaptiveTarget(NamedTuple):
    """The data and the adaptive prior, reduced to E linear equations in J features.

    The first q features are the columns of z.
    """

    design: Leaf  # (E, J): on a CPU, XLA forms W W' twice as fast as W'W
    y: Leaf  # (E,)
    features: Leaf  # (J - q, splines), in the engine's units
    projection: Leaf  # (splines, slots, terms)
    beta_mean: Leaf
    beta_sd: Leaf
    labels: prior.Labels
    log_ceilings: Leaf  # (J - q,): the log of the prior's ceiling on each feature's sd
    cap: Leaf  # (J - q,): a limit on log(sd / sigma), which guards against rounding error
    xi_bound: Leaf  # infinite
    n: Leaf
    floor: Leaf
    noise: Leaf
    config: hmc.HMCConfig


@dataclass(frozen=True)
class AdaptiveMarginal:
    """The `Marginal` under the adaptive prior, over log sigma and the prior's scales.

    W denotes the design, with each column multiplied by its prior sd and divided by sigma.
    """

    layout: Layout

    def _log_sigma(self, target: AdaptiveTarget, position: Array) -> Array:
        return position[0] / 2

    def _log_scales(self, target: AdaptiveTarget, position: Array) -> Array:
        # The caps lie far out in the tail. A chain can stray there early in its warm-up, and needs
        # a smooth density to find its way back.
        cap = target.cap + self._log_sigma(target, position)
        scales = jnp.minimum(
            surface.log_scales(position[1:], target.labels, target.log_ceilings), cap
        )
        return jnp.concatenate([jnp.log(target.beta_sd), scales])

    def config(self, target: AdaptiveTarget) -> hmc.HMCConfig:
        return target.config

    def normals(self, target: AdaptiveTarget) -> int:
        return sum(target.design.shape) + 1 + prior.SIZE

    def begin(self, target: AdaptiveTarget, normal: Array) -> tuple[Draw, Array, Array]:
        first = jnp.arange(1 + prior.SIZE) == 0
        zeros = jnp.zeros_like(target.design[0])
        nothing = self._draw(target, zeros, 0 * target.n, jnp.nan * target.n)
        position = jnp.where(first, 0, normal[-len(first) :])
        return nothing, position, jnp.where(first, 2 / target.n, 0.5)

    def blank(self, target: AdaptiveTarget) -> Factors:
        size = len(target.y)
        return Factors(jnp.zeros_like(target.design), jnp.zeros((size, size), target.y.dtype))

    def moving(self, target: AdaptiveTarget, active: Array) -> Array:
        return jnp.ones(1 + prior.SIZE, bool)

    def probits(self, target: AdaptiveTarget, draw: Draw) -> Array:
        return jnp.zeros(1 + prior.SIZE, target.n.dtype)

    def density(
        self, target: AdaptiveTarget, active: Array, position: Array
    ) -> hmc.HMCState[Factors]:
        def outer(position: Array) -> tuple[Array, Array, Array]:
            log_sigma = self._log_sigma(target, position)
            log_prior = log_noise(target, log_sigma) - (position[1:] ** 2).sum() / 2
            return self._log_scales(target, position) - log_sigma, log_sigma, log_prior

        (log_scales, log_sigma, log_prior), pullback = jax.vjp(outer, position)
        W, y = target.design * jnp.exp(log_scales)[None], target.y * jnp.exp(-log_sigma)
        marginal = evidence(W, y, self.layout.stable)
        (gradient,) = pullback((marginal.slope, marginal.squares, jnp.ones_like(log_prior)))
        return hmc.HMCState(position, log_prior + marginal.log_density, gradient, marginal.factors)

    def complete(
        self, target: AdaptiveTarget, active: Array, state: hmc.HMCState[Factors], normal: Array
    ) -> Draw:
        (Q, R), log_sigma = state.extra, self._log_sigma(target, state.position)
        # Condition a draw from the prior on the data (Matheron's rule).
        unit, noise, _ = jnp.split(normal, [Q.shape[1], sum(Q.shape)])
        scales, gain = jnp.exp(self._log_scales(target, state.position)), jnp.exp(-log_sigma)
        white = whiten(R, target.y * gain - noise) - Q @ unit
        unit += white @ Q
        if self.layout.stable:  # Q is then inexact, so the draw takes a step of refinement
            miss = (target.y - target.design @ (unit * scales)) * gain - noise - solve(R, white)
            unit += whiten(R, miss) @ Q
        coefficients = unit * scales
        squares = (((target.y - target.design @ coefficients) * gain) ** 2).sum()
        return self._draw(target, coefficients, log_sigma, deviance(target, log_sigma, squares))

    def _draw(
        self, target: AdaptiveTarget, coefficients: Array, log_sigma: Array, fit: Array
    ) -> Draw:
        beta, rest = jnp.split(coefficients, [len(target.beta_sd)])
        xi = jnp.tensordot(rest @ target.features, target.projection, 1)
        width = jnp.full_like(log_sigma, prior.WIDTH)
        return Draw(
            jnp.zeros((len(xi), self.layout.basis.p), xi.dtype),
            width,
            log_sigma,
            xi,
            target.beta_mean + beta,
            fit,
        )
