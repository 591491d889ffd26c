"""The options of a fit, checked once and then passed around as one frozen value."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import jax
import numpy as np

from kmpjax.data import limits
from kmpjax.model.adaptive import WIDTH
from kmpjax.model.basis import Basis
from kmpjax.model.kernels import Kernel, as_kernel, check_custom
from kmpjax.model.prior import Prior


def one_of(name: str, value: Any, allowed: Sequence[Any]) -> Any:
    if not isinstance(value, str | bool | np.bool_) or value not in allowed:
        raise ValueError(f"{name} must be one of {list(allowed)}, not {value!r}.")
    return allowed[list(allowed).index(value)]


def integer(name: str, value: Any, least: int, most: float = math.inf) -> int:
    whole = isinstance(value, Integral) or (
        getattr(value, "shape", None) == () and np.issubdtype(value.dtype, np.integer)
    )
    if not whole or isinstance(value, bool) or not least <= int(value) <= most:
        span = (
            f"of at least {least}" if math.isinf(most) else f"from {least} to the limit of {most}"
        )
        raise ValueError(f"{name} must be an integer {span}, not {value!r}.")
    return int(value)


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def _candidates(K: Any) -> tuple[int, ...] | None:
    if K is None:
        return None
    several = isinstance(K, Iterable) and not isinstance(K, str) and getattr(K, "ndim", 1) > 0
    chosen = set()
    for value in K if several else [K]:
        chosen.add(each := integer("K", value, 1))
        limits.check_K(each, 1, 0)
    if not chosen:
        raise ValueError("K must be an integer, a sequence of them or None, but it is empty.")
    return tuple(sorted(chosen))


def as_key(seed: Any) -> tuple[int, int]:
    """Two words of key data, from an integer or a JAX key."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        data = jax.random.key_data(seed)
        seed = jax.random.bits(seed, (2,), np.uint32) if data.shape == (4,) else data
    if getattr(seed, "shape", None) == (2,) and seed.dtype == np.uint32:
        return int(seed[0]), int(seed[1])
    return divmod(
        integer("seed, unless it is one JAX key,", seed, -(2**63), 2**64 - 1) % 2**64, 2**32
    )


def default_dtype() -> str:
    return "float64" if jax.default_backend() in ("cpu", "gpu") else "float32"


def _dtype(dtype: Any) -> str:
    try:
        name = default_dtype() if dtype is None else np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    return one_of("dtype", name, ["float32", "float64"])


def _check_adaptive(K: tuple[int, ...] | None, sampler: Any, select: Any) -> None:
    if sampler == "gibbs":
        raise ValueError('sampler="gibbs" has no meaning with prior="adaptive". Use "collapsed".')
    if select == "average":
        raise ValueError(
            'select="average" has no meaning with prior="adaptive", which puts no prior on K and '
            'learns the smoothness itself. Use "dic", "waic" or "loo".'
        )
    if K and not 2 <= min(K) <= max(K) <= limits.MOST_ADAPTIVE_K:
        raise ValueError(
            f'With prior="adaptive", K must be from 2 to the limit of {limits.MOST_ADAPTIVE_K}, '
            f"not {list(K)}. Use K=None to let the data choose."
        )


@dataclass(frozen=True)
class Options:
    K: tuple[int, ...] | None
    degree: int
    kernel: Kernel
    prior: Prior
    adaptive: bool
    select: str
    sampler: str
    chains: int
    warmup: int | None
    draws: int | None
    key: tuple[int, int]
    exact: bool
    dtype: str
    vectorised: bool
    replicate: int = 0

    @classmethod
    def checked(
        cls,
        *,
        K: Any = None,
        degree: Any = 2,
        kernel: Any = "bump",
        prior: Any = None,
        select: Any = "dic",
        sampler: Any = "collapsed",
        chains: Any = 4,
        warmup: Any = None,
        draws: Any = None,
        seed: Any = 0,
        exact: Any = False,
        dtype: Any = None,
        parallel: Any = "auto",
    ) -> "Options":
        adaptive = isinstance(prior, str) and prior == "adaptive"
        if not (adaptive or prior is None or isinstance(prior, Prior)):
            raise ValueError(f"prior must be None, a Prior or 'adaptive', not {prior!r}.")
        prior = Prior(bandwidth=(WIDTH, WIDTH)) if adaptive else prior or Prior()
        if (kernel := as_kernel(kernel)).name == "custom":
            check_custom(kernel, prior.bandwidth[0])
        if adaptive:
            _check_adaptive(_candidates(K), sampler, select)
        parallel = one_of("parallel", parallel, ["auto", "threads", "vmap"])
        return cls(
            K=_candidates(K),
            degree=integer("degree", degree, 0, limits.MOST_DEGREE),
            kernel=kernel,
            prior=prior,
            adaptive=adaptive,
            select=one_of("select", select, ["dic", "waic", "loo", "average"]),
            sampler=one_of("sampler", sampler, ["collapsed", "gibbs", "tempered"]),
            chains=integer("chains", chains, 1, 4096),
            warmup=None if warmup is None else integer("warmup", warmup, 0, 10**8),
            draws=None if draws is None else integer("draws", draws, 4),
            key=as_key(seed),
            exact=one_of("exact", exact, [False, True]),
            dtype=_dtype(dtype),
            vectorised=jax.default_backend() != "cpu" if parallel == "auto" else parallel == "vmap",
        )

    def generator(self, *path: int) -> np.random.Generator:
        """Random numbers for the host, which depend on the seed, the replicate and `path` alone."""
        return np.random.default_rng([*self.key, self.replicate, *path])

    def basis(self, p: int) -> Basis:
        return Basis(p, self.degree, self.kernel, math.ceil(self.prior.bandwidth[1]))
