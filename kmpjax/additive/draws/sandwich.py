"""Give draws under a loss the sandwich covariance of their estimate (Yang, Wang and He, 2016).

No single weight for the loss can make its curvature equal the variance of its gradient in every
direction. So the draws are stretched along each direction by the square root of the ratio of the
two, with the prior added to both. The levels of random terms follow the other coefficients. The
curvature is estimated from the few rows near the fit, so the variance is inflated as for Student's
t.
"""

import numpy as np
from scipy.special import ndtri

from kmpjax.additive.draws.linearised import Linearised
from kmpjax.families.calibration import Sandwich

_BIAS_SD = 0.7  # of a draw's step toward the unsmoothed estimate, or away from it, in whole steps
# A curvature with a relative variance of r gives t on 1 / (2 r) degrees of freedom. To first order,
# its 97.5% point has the square of a normal's whose variance is 1 + 4.84 r.
_STUDENT, _MOST_DOUBT = 4.84, 0.2


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    sizes, directions = np.linalg.eigh(matrix)
    return directions * sizes.clip(1e-12) ** exponent @ directions.T


def corrected(linear: Linearised, draws: np.ndarray, rows: Sandwich) -> np.ndarray:
    """Return the draws with the sandwich's covariance, and with room for the bias of smoothing."""
    leaders = np.concatenate([at for at, p in linear.blocks if not (p and p.prior.width)])
    curvature, variance = linear.gram(rows.curvature), linear.gram(rows.variance)
    changes, prior = linear.following(curvature, leaders, draws)
    scaled = (draws - draws.mean(0))[:, leaders] / (len(draws) - 1) ** 0.5
    sd = np.linalg.norm(scaled, axis=0) + 1e-300
    white, sizes, directions = np.linalg.svd(scaled / sd, full_matrices=False)
    kept = sizes > 1e-6 * sizes[0]
    white, root = white[:, kept], sd[:, None] * directions[kept].T * sizes[kept]
    # Here the draws are white, so the priors' precision is what the data's lacks of one.
    along, eye = changes @ root, np.eye(kept.sum())
    bread, meat = (along.T @ (a @ along) + root.T @ prior @ root for a in (curvature, variance))
    shares, rotation = np.linalg.eigh(bread)
    rest = rotation * (1 - shares).clip(0) @ rotation.T
    scale = _power(bread + rest, -0.5)
    edf = np.trace(scale @ along.T @ (curvature @ along) @ scale)
    meat += _STUDENT * min(edf / rows.informative, _MOST_DOUBT) * along.T @ (variance @ along)
    stretch = _power(scale @ (meat + rest) @ scale, 0.5)
    step = scale @ scale @ (rows.bias @ linear.matrix @ along)
    scores = ndtri((np.random.default_rng(0).permutation(len(draws)) + 0.5) / len(draws))
    moves = (len(draws) - 1) ** 0.5 * white @ (stretch - eye) + np.outer(_BIAS_SD * scores, step)
    return draws + moves @ along.T
