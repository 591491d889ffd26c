"""The kernel mixture of polynomials as a prior on a function, for use in any NumPyro model."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from kmpjax.data import limits
from kmpjax.data.arguments import integer
from kmpjax.model import cells
from kmpjax.model.basis import evaluate
from kmpjax.model.kernels import Profile
from kmpjax.model.prior import Prior

__all__ = ["kmp_prior"]


def kmp_prior(
    name: str,
    x: ArrayLike,
    K: int,
    degree: int = 2,
    prior: Prior | None = None,
    kernel: str | Profile = "bump",
) -> Array:
    """Sample a function f from the kernel mixture prior, and return f(x).

    The sample sites are `{name}_mu`, `{name}_h` and `{name}_xi`, which `kmp.evaluate` takes, and
    f(x) is the deterministic site `name`. Call this function outside any plate over the rows.

    Args:
        name: The name of the curve.
        x: The points, of shape (n,) or (n, p), in the unit cube.
        K: The number of cells along each axis.
        degree: The highest power in the local polynomials.
        prior: A `Prior`, whose `coef_scale`, `coef_bound` and `bandwidth` apply to f unscaled.
        kernel: The kernel's name or function, as in `kmp.fit`.
    """
    if not (prior is None or isinstance(prior, Prior)):
        raise ValueError(f"prior must be None or a Prior, not {prior!r}.")
    prior, K = prior or Prior(), integer("K", K, 1)
    if not isinstance(x, jax.core.Tracer) and not (np.abs(np.asarray(x) - 0.5) <= 0.5 + 1e-6).all():
        raise ValueError("x must be finite and lie in the unit cube. Rescale it to [0, 1].")
    x = jnp.asarray(x)
    p = 1 if x.ndim < 2 else x.shape[1]
    limits.check_p(p)
    limits.check_K(K, p, integer("degree", degree, 0, limits.MOST_DEGREE))

    centres = cells.centres(K, p)
    centres = centres[:, 0] if p == 1 else centres
    mu = numpyro.sample(f"{name}_mu", dist.Uniform(centres - 0.5 / K, centres + 0.5 / K).to_event())
    low, high = (end / K for end in prior.bandwidth)
    if low < high:
        h = numpyro.sample(f"{name}_h", dist.Uniform(low, high))
    else:
        h = numpyro.deterministic(f"{name}_h", jnp.asarray(low))

    scale, bound = prior.coef_scale, prior.coef_bound
    coefficient = (
        dist.Normal(0.0, scale)
        if math.isinf(bound)
        else dist.TruncatedNormal(0.0, scale, low=-bound, high=bound)
    )
    xi = numpyro.sample(
        f"{name}_xi", coefficient.expand((K**p, math.comb(degree + p, p))).to_event()
    )
    return jnp.asarray(numpyro.deterministic(name, evaluate(x, mu, h, xi, kernel)))
