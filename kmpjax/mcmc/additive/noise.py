"""Update a normal likelihood's one sigma, given the sum of squared residuals."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from kmpjax.mcmc.sampler import RandomInputs


def draw_log_sigma(
    old: Array, n: Array, squares: Array, log_prior: Callable[[Array], Array], random: RandomInputs
) -> Array:
    """An independence move, with no rejection loop. `old` is log sigma, of shape (1,).

    Under a flat prior on log sigma, the precision is gamma. Its cube root is nearly normal (Wilson
    and Hilferty), and that normal is the proposal.
    """
    mode = n / 2 - 1 / 3
    centre, spread = jnp.log(squares / (2 * mode)) / 2, (9 * mode) ** -0.5

    def log_weight(log_sigma: Array) -> Array:
        u = jnp.expm1(-2 / 3 * (log_sigma[0] - centre))
        return mode * (3 * (jnp.log1p(u) - u) + 1.5 * u**2 - u**3) + log_prior(log_sigma)

    new = centre - 1.5 * jnp.log1p(spread * random.normal)
    return jnp.where(jnp.log(random.uniform) < log_weight(new) - log_weight(old), new, old)
