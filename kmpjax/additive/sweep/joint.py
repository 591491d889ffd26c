"""Move all of a predictor's coefficients at once, which correlated terms need.

In coordinates where the surrogate's posterior is standard normal, HMC under that posterior is a
rotation. The rest of the likelihood enters by kicks along the way (split HMC: Shahbaba and others,
2014). With no kick and a quarter turn, this is a fresh draw under the surrogate.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.additive.sweep.predictor import Layout, PredictorState
from kmpjax.mcmc.surrogate import Surrogate, Triangle, solve, triangulate

_HARDEST_KICK = 4.0  # as in `hmc`, this keeps one steep wall from throwing the path far away


class Conditional(NamedTuple):
    """The law of the white coefficients under the surrogate, given all the scales."""

    dense: Triangle  # of those that are not absorbed, with those that are integrated out
    coupling: Array  # (P, L)
    mean: Array  # (L,): of the absorbed ones, where the others are zero
    sd: Array  # (L,): of the absorbed ones, given the others

    @classmethod
    def of(
        cls, layout: Layout, state: PredictorState, fit: Surrogate, stable: bool
    ) -> "Conditional":
        columns, P = layout.whiten(state, fit.columns), len(fit.columns)
        lengths = fit.levels * (state.blocks[-1].root if layout.absorbed else 1)
        sd = lax.rsqrt(1 + lengths**2)
        shrink, gain = jnp.pad(sd, (P, 0), constant_values=1), lengths * sd**2
        dense = triangulate(columns * shrink, fit.y * shrink, 1, stable)
        return cls(dense, columns[:, P:] * gain, fit.y[P:] * gain, sd)

    def white(self, normal: Array) -> Array:
        head, tail = jnp.split(normal, [len(self.dense.y)])
        head = solve(self.dense.R, self.dense.y + head)
        return jnp.concatenate([head, self.mean - head @ self.coupling + self.sd * tail])

    def normal(self, white: Array) -> Array:
        """The inverse of `white`."""
        head, tail = jnp.split(white, [len(self.dense.y)])
        tail = (tail - self.mean + head @ self.coupling) / self.sd
        return jnp.concatenate([self.dense.R @ head - self.dense.y, tail])

    def pull_back(self, gradient: Array) -> Array:
        """A gradient in the white coefficients as one in the normal coordinates."""
        head, tail = jnp.split(gradient, [len(self.dense.y)])
        head = solve(self.dense.R, head - self.coupling @ tail, transposed=True)
        return jnp.concatenate([head, self.sd * tail])


class Turn(NamedTuple):
    angle: Array
    kicks: Array | int

    @classmethod
    def of(cls, step_size: Array, uniform: Array, most: int, fixed: bool) -> "Turn":
        """Near a quarter turn. Where the surrogate is good the step is long, and kicks are rare."""
        step = 16 * step_size
        angle = jnp.minimum(np.pi / 2, most * step) * (0.8 + 0.4 * uniform[0])
        return cls(angle, most if fixed else (angle / step + uniform[1]).astype(jnp.int32))


def propose(
    law: Conditional, excess: Callable[[Array], Array], white: Array, turn: Turn, momentum: Array
) -> tuple[Array, Array]:
    """New white coefficients, and the fall in energy under the surrogate.

    `excess` is the log of the likelihood over the surrogate, as a function of white coefficients.
    """

    def rotate(angle: Array, phase: Array) -> Array:
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return jnp.stack([cos * phase[0] + sin * phase[1], cos * phase[1] - sin * phase[0]])

    step = turn.angle / jnp.maximum(turn.kicks, 1).astype(white.dtype)

    def leap(_: Array, phase: Array) -> Array:
        position, momentum = rotate(step / 2, phase)
        kick = step * law.pull_back(jax.grad(excess)(law.white(position)))
        kick *= jnp.minimum(1, _HARDEST_KICK * len(kick) ** 0.5 / jnp.linalg.norm(kick))
        return rotate(step / 2, jnp.stack([position, momentum + kick]))

    start = jnp.stack([law.normal(white), momentum])
    end = rotate(step * (turn.kicks == 0), lax.fori_loop(0, turn.kicks, leap, start))
    return law.white(end[0]), ((start - end) * (start + end)).sum() / 2
