"""A test for points that lie far from every row of a fit."""

import numpy as np

_SIDES = {1: 128, 2: 64, 3: 24}  # the side of the lattice on which rows are binned, for each p
_SPACINGS = 5  # a gap exceeds this many even spacings, so a few distinct values make none
REACH = 0.1  # of the range. A shorter reach would flag the tails of an ordinary sample.


def far_from(
    rows: np.ndarray, points: np.ndarray, reach: float = REACH, periodic: bool = False
) -> np.ndarray:
    """Return a mask of the points that lie far from every row.

    Both arrays are (count, p), on the unit cube. Far means beyond `reach` times the cube's
    diagonal, or farther still if there are few distinct rows. Distances are measured on a lattice.
    """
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
