"""Tell which points lie far from every row of a fit."""

import numpy as np

_SIDES = {1: 128, 2: 64, 3: 24}  # of the lattice that stands for the rows, for each dimension
_SPACINGS = 5  # of evenly spread rows, so that few distinct values make no gaps
REACH = 0.1  # of the range. A shorter one would speak in the tails of an ordinary sample.


def far_from(
    rows: np.ndarray, points: np.ndarray, reach: float = REACH, periodic: bool = False
) -> np.ndarray:
    """Mark the points with no row within `reach`. Both are (count, p), on the unit cube."""
    p = rows.shape[1]
    side = _SIDES[p]
    cells = lambda x: tuple((x.T * side).clip(0, side - 1).astype(np.uint8))
    empty = np.ones((side,) * p, bool)
    empty[cells(rows)] = False
    if not (unsure := empty[cells(points)]).any():
        return unsure
    from scipy.ndimage import distance_transform_edt  # here, to keep it out of every start-up

    distance = distance_transform_edt(np.tile(empty, 3) if periodic else empty)
    distance = distance[side:-side] if periodic else distance
    spacing = (_SPACINGS / (~empty).sum()) ** (1 / p)
    return distance[cells(points)] > side * max(reach, spacing) * p**0.5
