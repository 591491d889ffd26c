"""The options of a fit, checked once and then passed around as one frozen value."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from kmpjax.data import limits
from kmpjax.data.arguments import integer, one_of
from kmpjax.model.basis import Basis
from kmpjax.model.kernels import Kernel, as_kernel, check_custom
from kmpjax.model.prior import Prior
from kmpjax.paper.problem.curves import Evaluation
from kmpjax.paper.samplers.methods import METHODS, Method
from kmpjax.runtime import devices
from kmpjax.runtime.driver import Route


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


def _key(seed: Any) -> tuple[int, int]:
    """Two words of key data, from an integer or a JAX key."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        data = jax.random.key_data(seed)
        seed = jax.random.bits(seed, (2,), np.uint32) if data.shape == (4,) else data
    if getattr(seed, "shape", None) == (2,) and seed.dtype == np.uint32:
        return int(seed[0]), int(seed[1])
    return divmod(
        integer("seed, unless it is one JAX key,", seed, -(2**63), 2**64 - 1) % 2**64, 2**32
    )


def _dtype(dtype: Any) -> str:
    if dtype is None:
        return "float64" if devices.platform() in ("cpu", "gpu") else "float32"
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    return one_of("dtype", name, ["float32", "float64"])


def is_vectorised(parallel: Any = "auto") -> bool:
    parallel = one_of("parallel", parallel, ["auto", "threads", "vmap"])
    return devices.platform() != "cpu" if parallel == "auto" else parallel == "vmap"


@dataclass(frozen=True)
class Options:
    K: tuple[int, ...] | None
    degree: int
    kernel: Kernel
    prior: Prior
    prior_family: str  # a key of `estimators.posterior.priors.FAMILIES`
    select: str
    sampler: Method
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
        prior: Prior | None = None,
        prior_family: str = "paper",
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
        prior, kernel, dtype = prior or Prior(), as_kernel(kernel), _dtype(dtype)
        with devices.settings(dtype):
            key = _key(seed)
            if kernel.name == "custom":
                check_custom(kernel, prior.bandwidth[0])
        return cls(
            K=_candidates(K),
            degree=integer("degree", degree, 0, limits.MOST_DEGREE),
            kernel=kernel,
            prior=prior,
            prior_family=prior_family,
            select=one_of("select", select, ["dic", "waic", "loo", "average"]),
            sampler=METHODS[one_of("sampler", sampler, list(METHODS))],
            chains=integer("chains", chains, 1, 4096),
            warmup=None if warmup is None else integer("warmup", warmup, 0, 10**8),
            draws=None if draws is None else integer("draws", draws, 4),
            key=key,
            exact=one_of("exact", exact, [False, True]),
            dtype=dtype,
            vectorised=is_vectorised(parallel),
        )

    @property
    def route(self) -> Route:
        return Route(self.vectorised, self.dtype)

    def generator(self, *path: int) -> np.random.Generator:
        """Random numbers for the host, which depend on the seed, the replicate and `path` alone."""
        return np.random.default_rng([*self.key, self.replicate, *path])

    def basis(self, p: int) -> Basis:
        return Basis(p, self.degree, self.kernel, math.ceil(self.prior.bandwidth[1]))

    def evaluation(self, p: int) -> Evaluation:
        return Evaluation(self.basis(p), self.dtype)
