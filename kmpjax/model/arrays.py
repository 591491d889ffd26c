"""Types for code that runs both on the host and in a trace."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from jax import Array

# As with `AnyStr`: a function takes NumPy arrays or JAX arrays, and answers in the same kind.
AnyArray = TypeVar("AnyArray", np.ndarray, Array)
# A field of a pytree. `jax.tree.map` changes its kind unseen by a type checker, as the tree goes
# from the host into a trace or a lane.
Leaf: TypeAlias = Any
