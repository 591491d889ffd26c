"""The choice of linearly independent columns of a matrix."""

import numpy as np

_TOLERANCE = 1e-7  # a residual below this fraction of a column's length is rounding error


def independent(columns: np.ndarray) -> np.ndarray:
    """Return a mask of the columns that are not in the span of the columns before them."""
    basis, count = np.empty((min(columns.shape), len(columns))), 0
    kept = np.zeros(columns.shape[1], bool)
    for j, column in enumerate(columns.T):
        rest = column - basis[:count] @ column @ basis[:count]
        rest -= basis[:count] @ rest @ basis[:count]  # a second pass takes out the first's rounding
        if (length := np.linalg.norm(rest)) > _TOLERANCE * np.linalg.norm(column):
            basis[count], kept[j], count = rest / length, True, count + 1
    return kept
