"""Compiled functions of arrays, from a user's function that returns NumPyro distributions.

The user's function only ever sees traced scalars. So it may be written for one row, and NumPyro,
whose validation is a global setting, finds nothing to raise or to warn of.
"""

import contextlib
import functools
import importlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.runtime import devices

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_SIMULATIONS = 16  # for each draw, where NumPyro has no distribution function


def distributions() -> Any:
    """Return `numpyro.distributions`, which is imported on use to keep `import kmpjax` quick."""
    return importlib.import_module("numpyro.distributions")


def _precisely() -> contextlib.AbstractContextManager[None]:
    return devices.settings("float32" if devices.platform() == "tpu" else "float64")


def constrained(prior: "Distribution", value: np.ndarray) -> np.ndarray:
    """Return values mapped from the unbounded scale to the support of a prior."""
    with _precisely():
        return np.asarray(distributions().biject_to(prior.support)(jnp.asarray(value)), float)


def log_prior(prior: "Distribution", value: Array) -> Array:
    """Return a prior's log density at a value on the unbounded scale, with the Jacobian."""
    transform = distributions().biject_to(prior.support)
    natural = transform(value)
    log_density = prior.log_prob(natural) + transform.log_abs_det_jacobian(value, natural)
    return log_density.astype(value.dtype)


def fingerprint(prior: Any) -> dict[str, Any]:
    """Return the numbers in a prior, and its density at fixed points, for a checkpoint."""
    numbers = [np.ravel(np.asarray(leaf, float)) for leaf in jax.tree.leaves(prior)]
    marks: dict[str, Any] = {"numbers": " ".join(f"{x:.6g}" for row in numbers for x in row)}
    if isinstance(prior, distributions().Distribution):
        at = jax.jit(lambda x: jnp.where(prior.support(x), prior.log_prob(x), 0))
        with _precisely():
            densities = np.asarray(
                at(np.outer([-1, 1], np.geomspace(1e-4, 1e4, 17)).ravel()), float
            )
        marks["densities"] = np.arcsinh(np.nan_to_num(densities, True, 0, 0, 0)).tolist()
    return marks


def _as_observed(dist: "Distribution", y: Array) -> Array:
    return y.astype(int) if dist.support.is_discrete else y


def log_density(dist: "Distribution", y: Array) -> Array:
    """Return a distribution's log density at y."""
    return dist.log_prob(_as_observed(dist, y))


def admits(dist: "Distribution", y: Array) -> Array:
    """Return whether y is in a distribution's support, with a finite log density."""
    return dist.support(y) & jnp.isfinite(log_density(dist, y))


def mean(dist: "Distribution", _: Array) -> Array:
    """Return a distribution's mean. NumPyro gives categories none, so their codes are averaged."""
    categories = distributions().CategoricalProbs, distributions().CategoricalLogits
    return dist.probs @ np.arange(len(dist.probs)) if isinstance(dist, categories) else dist.mean


def cdf(dist: "Distribution", y: Array) -> Array:
    """Return a distribution's cdf at y."""
    return dist.cdf(y)


def _sample(dist: "Distribution", seed: Array, number: Array) -> Array:
    return dist.sample(jax.random.fold_in(jax.random.key(seed), number))


class Distributions:
    """The distributions that a user's function returns, given arguments on unbounded scales."""

    def __init__(self, function: Callable[..., Any], priors: Sequence["Distribution"]) -> None:
        self._function, self._priors = function, priors
        self._compiled = functools.cache(lambda *key: jax.jit(self.elementwise(*key)))

        def inspect(*arguments: Array) -> None:
            dist = self._at(*arguments)
            if not isinstance(dist, distributions().Distribution) or dist.shape():
                raise TypeError(
                    "A Family's function must return a NumPyro distribution with one number for "
                    f"each element of eta, not {dist!r}."
                )
            self.discrete: bool = dist.support.is_discrete

        with _precisely():
            jax.eval_shape(inspect, *np.zeros(1 + len(priors)))

    def _at(self, eta: Array, *others: Array) -> "Distribution":
        pairs = zip(self._priors, others, strict=True)
        return self._function(eta, *(distributions().biject_to(p.support)(u) for p, u in pairs))

    def elementwise(self, ask: Callable[..., Array], values: int = 1) -> Callable[..., Array]:
        """Return `ask(distribution, *values)` as a function that broadcasts over arrays.

        That function takes `values` such arrays, and then the distribution's arguments.
        """
        return jnp.vectorize(lambda *given: ask(self._at(*given[values:]), *given[:values]))

    def ask(self, ask: Callable[..., Array], y: Any, arguments: Sequence[Any]) -> np.ndarray:
        """Return `ask(distribution, y)` as a NumPy array, broadcast over y and the arguments."""
        with _precisely():
            return np.array(self._compiled(ask)(*(np.asarray(a, float) for a in (y, *arguments))))

    def sample(self, seed: int, size: tuple[int, ...], arguments: Sequence[Any]) -> np.ndarray:
        """Return random responses of shape `size`, given the arguments."""
        numbers = np.arange(np.prod(size), dtype=np.uint32).reshape(size)
        with _precisely():
            return np.array(self._compiled(_sample, 2)(np.uint32(seed), numbers, *arguments), float)


class NumPyroDistribution:
    """A custom family's distribution at some arguments, with SciPy's methods `cdf` and `rvs`."""

    def __init__(self, source: Distributions, arguments: Sequence[np.ndarray]) -> None:
        self._distributions, self._arguments = source, arguments

    @functools.cached_property
    def _simulated(self) -> np.ndarray:
        return self._distributions.sample(
            0, (_SIMULATIONS, *self._arguments[0].shape), self._arguments
        )

    def exact_cdf(self, y: np.ndarray) -> np.ndarray | None:
        """Return NumPyro's cdf at y, or None if it has none or it is not finite at some y."""
        try:
            shares = self._distributions.ask(cdf, y, self._arguments)
        except NotImplementedError:
            return None
        return shares if np.isfinite(shares).all() else None

    def cdf(self, y: np.ndarray) -> np.ndarray:
        """Return the cdf at y, which is estimated by simulation if there is no exact one."""
        shares = self.exact_cdf(y)
        return (self._simulated <= y).mean(0) if shares is None else shares

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> np.ndarray:
        """Return random responses of shape `size`, seeded from `random_state`."""
        return self._distributions.sample(int(random_state.integers(2**31)), size, self._arguments)
