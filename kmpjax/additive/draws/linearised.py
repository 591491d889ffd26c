"""One of the user's predictors as a normal linear model, which says how its terms trade off."""

from typing import Any

import numpy as np
from scipy import sparse

from kmpjax.additive.stages.model import Model
from kmpjax.terms.part import Part
from kmpjax.terms.rows import SparseRows


class Linearised:
    """One of the user's predictors, approximated by a normal linear model at the pilot.

    Its coefficients are those of all the algorithm's predictors that sum to it, side by side.

    Attributes:
        matrix: The design, as a sparse array. Under correlated noise its rows are whitened.
        weights: The rows' precisions at the pilot.
        blocks: The places of each part's coefficients, with that part, or None for linear terms.
    """

    def __init__(self, model: Model, k: int) -> None:
        design, response, pilot, *_ = model
        designs = [design.matrices[j] for j in design.copies(k)]
        self.weights = pilot.slopes.weights[k]
        self.blocks: list[tuple[np.ndarray, Part | None]] = []
        start = 0
        for part in (part for each in designs for part in (None, *each.parts.values())):
            size = part.rows.size if part else designs[0].layout.linear
            self.blocks.append((np.arange(start, start := start + size), part))
        if response.is_own_surrogate:
            white, designs[0] = design.noise.whitened(response.rows, designs[0], pilot.auxiliary)
            self.weights = white.weights * np.exp(-2 * pilot.auxiliary[0])
        self.matrix = SparseRows.joined([rows for each in designs for rows in each.rows]).matrix

    def gram(self, weights: np.ndarray) -> Any:
        """Return X' diag(weights) X, as a sparse array."""
        return sparse.csr_array(self.matrix.T @ (sparse.diags_array(weights) @ self.matrix))

    def following(
        self, gram: Any, leaders: np.ndarray, draws: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return how all the coefficients best follow a change in those at the places `leaders`.

        The other coefficients get normal priors that resemble their `draws`. The first matrix is
        the change in each coefficient for a unit change in each leader. The second is the precision
        that those priors give the leaders.
        """
        from scipy.sparse.linalg import splu  # slow to import

        changes = np.zeros((gram.shape[0], len(leaders)))
        changes[leaders, np.arange(len(leaders))] = 1
        if not (others := [(at, part) for at, part in self.blocks if at[0] not in leaders]):
            return changes, np.zeros((len(leaders), len(leaders)))
        rest = np.concatenate([at for at, _ in others])
        roots = (
            p.typical_root(draws[:, at]) if p else sparse.eye_array(len(at)) for at, p in others
        )
        root = sparse.block_diag([sparse.coo_array(each) for each in roots], "csr")
        precision = root.T @ gram[rest][:, rest] @ root + sparse.eye_array(len(rest))
        factors = splu(sparse.csc_array(precision), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        white = factors.solve((root.T @ gram[rest][:, leaders]).toarray())
        changes[rest] = -(root @ white)
        return changes, white.T @ white
