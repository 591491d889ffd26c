"""Choose columns that are linearly independent."""

import numpy as np

_TOLERANCE = 1e-7  # of a column's length, below which what is left of it is rounding


def independent(columns: np.ndarray) -> np.ndarray:
    """Mark the columns that those before them do not span."""
    basis, count = np.empty((min(columns.shape), len(columns))), 0
    kept = np.zeros(columns.shape[1], bool)
    for j, column in enumerate(columns.T):
        rest = column - basis[:count] @ column @ basis[:count]
        rest -= basis[:count] @ rest @ basis[:count]  # a second pass takes out the first's rounding
        if (length := np.linalg.norm(rest)) > _TOLERANCE * np.linalg.norm(column):
            basis[count], kept[j], count = rest / length, True, count + 1
    return kept
