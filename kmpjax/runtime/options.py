"""The options of a run, which every estimator takes."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from kmpjax.data.arguments import integer, one_of
from kmpjax.runtime import devices
from kmpjax.runtime.driver import Route


def _key(seed: Any) -> tuple[int, int]:
    """Return two 32-bit words of key data, made from an integer or a JAX key."""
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
    """Return whether the user's `parallel` selects `vmap`, as "auto" does on an accelerator."""
    parallel = one_of("parallel", parallel, ["auto", "threads", "vmap"])
    return devices.platform() != "cpu" if parallel == "auto" else parallel == "vmap"


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The validated options of a run. If `warmup` or `draws` is None, the estimator chooses it."""

    chains: int
    warmup: int | None
    draws: int | None
    key: tuple[int, int]
    dtype: str
    vectorised: bool
    replicate: int = 0

    @property
    def route(self) -> Route:
        """The way in which the driver runs jobs under these options."""
        return Route(self.vectorised, self.dtype)

    def generator(self, *path: int) -> np.random.Generator:
        """Return a NumPy generator that depends only on the seed, the replicate and `path`."""
        return np.random.default_rng([*self.key, self.replicate, *path])


def run_options(
    *,
    chains: Any = 4,
    warmup: Any = None,
    draws: Any = None,
    seed: Any = 0,
    dtype: Any = None,
    parallel: Any = "auto",
) -> RunOptions:
    """Validate the user's arguments and return them as `RunOptions`."""
    dtype = _dtype(dtype)
    with devices.settings(dtype):
        key = _key(seed)
    return RunOptions(
        chains=integer("chains", chains, 1, 4096),
        warmup=None if warmup is None else integer("warmup", warmup, 0, 10**8),
        draws=None if draws is None else integer("draws", draws, 4),
        key=key,
        dtype=dtype,
        vectorised=is_vectorised(parallel),
    )
