"""Types and namespaces for code that runs both on the host and in a trace."""

from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array

# As with `AnyStr`: a function takes NumPy arrays or JAX arrays, and answers in the same kind.
AnyArray = TypeVar("AnyArray", np.ndarray, Array)
# A field of a pytree. `jax.tree.map` changes its kind unseen by a type checker, as the tree goes
# from the host into a trace or a lane.
Leaf: TypeAlias = Any


def numpy_for(value: object) -> ModuleType:
    """Unlike `__array_namespace__`, it serves plain numbers too."""
    return jnp if isinstance(value, Array) else np


def special_for(value: object) -> ModuleType:
    """SciPy's special functions, or JAX's."""
    return jax.scipy.special if isinstance(value, Array) else scipy.special
