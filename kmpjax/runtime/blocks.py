"""Work through many points a block at a time, so that the memory stays bounded."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from kmpjax.model.arrays import AnyArray
from kmpjax.runtime.threads import in_threads

T = TypeVar("T")
_VALUES = 2**19  # the size of one block: its points times the draws


def in_blocks(function: Callable[[slice], T], x: AnyArray, draws: int) -> Iterator[T]:
    """Return the results of `function` on consecutive slices of the points x, in order.

    A NumPy x is cut into small slices, which bound the memory for `draws` values at each point and
    run on threads. A JAX x is taken as one slice.
    """
    step = max(_VALUES // max(draws, 32) // 64, 1) * 64 if isinstance(x, np.ndarray) else len(x)
    blocks = [slice(i, i + step) for i in range(0, max(len(x), 1), step)]
    return map(function, blocks) if len(blocks) == 1 else in_threads(function, blocks)
