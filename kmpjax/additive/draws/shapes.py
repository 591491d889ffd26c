"""Impose the terms' shape constraints on each draw, by projecting all coefficients together.

Distances are measured by the precision that is left once the other terms are integrated out, and
those terms follow the projection. They would otherwise go on making up for what it had removed.
"""

import numpy as np
from scipy.linalg import block_diag

from kmpjax.additive.draws.cone import Cone
from kmpjax.additive.draws.linearised import Linearised
from kmpjax.terms.part import Part


def with_shapes(linear: Linearised, draws: np.ndarray) -> tuple[np.ndarray, dict[Part, np.ndarray]]:
    """Return the draws with their shapes imposed, and each constrained part's strain.

    A strain is each original draw's squared distance from the shape. A term that is flat in a draw
    has every shape, and stays flat.
    """
    shaped = [(at, p, g) for at, p in linear.blocks if p and (g := p.generators()) is not None]
    # A part's padding is a leader too, so that it stays at zero.
    leaders, gram = np.concatenate([at for at, _, _ in shaped]), linear.gram(linear.weights)
    changes, prior = linear.following(gram, leaders, draws)
    precision = changes.T @ (gram @ changes) + prior
    draws, strains = draws.copy(), {part: np.zeros(len(draws)) for _, part, _ in shaped}
    live = np.column_stack([draws[:, at].any(1) for at, _, _ in shaped])
    for pattern in filter(np.any, np.unique(live, axis=0)):
        rows = np.flatnonzero((live == pattern).all(1))
        terms = [(at[: len(g)], p, g) for (at, p, g), on in zip(shaped, pattern, strict=True) if on]
        places = np.concatenate([at for at, _, _ in terms])
        among = np.searchsorted(leaders, places)
        cone = Cone(block_diag(*(g for _, _, g in terms)), precision[np.ix_(among, among)])
        free = draws[np.ix_(rows, places)]
        imposed, misses = cone.impose(free), free - cone.project(free)
        draws[rows] += (imposed - free) @ changes[:, among].T
        draws[np.ix_(rows, places)] = imposed  # exactly, so that a zero stays one
        for at, part, _ in terms:
            strains[part][rows] = cone.squares(misses * np.isin(places, at))
    return draws, strains
