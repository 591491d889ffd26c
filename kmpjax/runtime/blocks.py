"""Work through many points a block at a time, so that the memory stays bounded."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from kmpjax.model.arrays import AnyArray
from kmpjax.runtime.threads import in_threads

T = TypeVar("T")
_VALUES = 2**19  # in one block of points by draws


def in_blocks(function: Callable[[slice], T], x: AnyArray, draws: int) -> Iterator[T]:
    """Apply a function to slices of the points. On the host they are small, to bound the memory."""
    step = max(_VALUES // max(draws, 32) // 64, 1) * 64 if isinstance(x, np.ndarray) else len(x)
    blocks = [slice(i, i + step) for i in range(0, max(len(x), 1), step)]
    return map(function, blocks) if len(blocks) == 1 else in_threads(function, blocks)
