"""Types and namespaces for code that runs both on NumPy arrays and under a JAX trace."""

from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array

# As with `AnyStr`: a function takes NumPy arrays or JAX arrays, and returns the same kind.
AnyArray = TypeVar("AnyArray", np.ndarray, Array)
# A field of a pytree. `jax.tree.map` changes its type, unseen by a type checker, when the tree
# passes from the host into a trace or a batch.
Leaf: TypeAlias = Any


def numpy_for(value: object) -> ModuleType:
    """Return `jax.numpy` for a JAX array, and `numpy` for anything else.

    Unlike `__array_namespace__`, this works for plain numbers too.
    """
    return jnp if isinstance(value, Array) else np


def special_for(value: object) -> ModuleType:
    """Return `jax.scipy.special` for a JAX array, and `scipy.special` for anything else."""
    return jax.scipy.special if isinstance(value, Array) else scipy.special
