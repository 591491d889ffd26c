"""Kernels of compact support: functions that are positive on (-1, 1) and zero elsewhere."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Profile = Callable[[Array], Array]


@dataclass(frozen=True)
class Kernel:
    """A kernel, given by its values on (-1, 1), or by their logarithms."""

    name: str
    profile: Profile
    logarithmic: bool = False

    @property
    def custom(self) -> Profile | None:
        """The user's kernel function, or None for a built-in kernel."""
        return self.profile if self.name == "custom" else None

    def relative(self, u: Array) -> Array:
        """Return the values of M product kernels at scaled offsets: (M, p, ...) -> (M, ...).

        The values are correct up to a factor that the M kernels share.
        """
        inside = jnp.abs(u) < 1
        # Masking the argument too keeps the gradient finite at the edge of the support.
        values = self.profile(jnp.where(inside, u, 0.5))
        if not self.logarithmic:
            return functools.reduce(jnp.multiply, jnp.unstack(jnp.where(inside, values, 0), axis=1))
        logs = functools.reduce(jnp.add, jnp.unstack(jnp.where(inside, values, -jnp.inf), axis=1))
        peak = jax.lax.stop_gradient(logs).max(0, keepdims=True, initial=jnp.finfo(u.dtype).min)
        return jnp.exp(logs - peak)

    def log_slope(self, u: Array) -> Array:
        """Return the derivative of the kernel's logarithm, or zero where the kernel is zero."""
        inside = jnp.abs(u) < 1
        profile = lambda u: self.profile(u).astype(u.dtype)
        values, pullback = jax.vjp(profile, jnp.where(inside, u, 0.5))
        (slope,) = pullback(jnp.ones_like(u))
        if self.logarithmic:
            return jnp.where(inside, slope, 0)
        return jnp.where(inside & (values > 0), slope / values, 0)


def _log_bump(u: Array) -> Array:
    return 1 / (u * u - 1)


def _epanechnikov(u: Array) -> Array:
    return 1 - u * u


def _triangle(u: Array) -> Array:
    return 1 - jnp.abs(u)


KERNELS = {
    kernel.name: kernel
    for kernel in (
        # In logarithms, because the bump underflows in float32 as Kh nears 1.
        Kernel("bump", _log_bump, logarithmic=True),
        Kernel("epanechnikov", _epanechnikov),
        Kernel("triangle", _triangle),
    )
}


def as_kernel(kernel: str | Profile) -> Kernel:
    """Return the built-in kernel of a given name, or a `Kernel` that wraps the user's function."""
    if callable(kernel):
        return Kernel("custom", kernel)
    if isinstance(kernel, str) and kernel in KERNELS:
        return KERNELS[kernel]
    raise ValueError(f"kernel must be one of {list(KERNELS)} or a callable, not {kernel!r}.")


def probe(kernel: Kernel) -> np.ndarray:
    """Return the kernel's profile at fixed points of (-1, 1), to identify it in a saved file."""
    return np.asarray(kernel.profile(jnp.linspace(-0.99, 0.99, 199)), np.float64)


def check_custom(kernel: Kernel, narrowest: float) -> None:
    """Refuse a user's kernel that leaves the mixture weights undefined for some Kh >= narrowest."""
    u = np.linspace(-0.99, 0.99, 199)
    try:
        jax.eval_shape(kernel.profile, u)
    except TypeError as error:
        raise TypeError(
            "kernel must be written with jax.numpy and act on each element of an array."
        ) from error
    values = probe(kernel)
    if values.shape != u.shape:
        raise ValueError(f"kernel must keep its argument's shape: {u.shape} gave {values.shape}.")
    needed = np.abs(u) <= 1 / narrowest
    if not (np.isfinite(values).all() and (values >= 0).all() and (values[needed] > 0).all()):
        raise ValueError(
            "kernel must be finite and not negative on (-1, 1), and positive where "
            f"|u| <= {1 / narrowest:.3g}, so that some kernel covers every point."
        )
