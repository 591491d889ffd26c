"""Sequential Monte Carlo on the dense model in NumPy, with no code from the library.

It cools from the prior, so unlike a Markov chain it weighs separated modes.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from tests import dense


def sample(x, y, K, prior, grid, size, rng):
    """Draws of f on a grid, (size, m), for degree 2 and a prior with a fixed sigma."""
    edge, centres = prior.coef_bound / prior.coef_scale, dense.centres(K)
    low = np.r_[np.full(K, -0.5), prior.bandwidth[0]]
    high = np.r_[np.full(K, 0.5), prior.bandwidth[1]]

    def curves(points, at):
        shift, width, xi = np.split(points, [K, K + 1], axis=1)
        offsets, xi = at - centres, xi.reshape(-1, 3, K, 1)
        values = dense.KERNELS["bump"]((K * offsets - shift[..., None]) / width[..., None])
        local = xi[:, 0] + offsets * (xi[:, 1] + offsets * xi[:, 2])
        return (values * local).sum(1) / values.sum(1)

    def log_likelihood(points):
        return -((y - curves(points, x)) ** 2).sum(1) / (2 * prior.sigma**2)

    def constrained(normal):
        """Every parameter from standard normal coordinates."""
        u = dense.norm.cdf(normal)
        xi = dense.norm.ppf(dense.norm.cdf(-edge) + u[:, K + 1 :] * (1 - 2 * dense.norm.cdf(-edge)))
        return np.column_stack([low + (high - low) * u[:, : K + 1], prior.coef_scale * xi])

    normal, power, step = rng.normal(size=(size, 4 * K + 1)), 0.0, 0.5
    fit = log_likelihood(constrained(normal))
    while power < 1:
        spare = lambda rise, fit=fit: 1 / (softmax(rise * fit) ** 2).sum() - 0.7 * size
        rise = 1 - power if spare(1 - power) > 0 else brentq(spare, 0, 1 - power)
        kept = np.searchsorted(
            softmax(rise * fit).cumsum(), (np.arange(size) + rng.uniform()) / size
        )
        normal, fit, power = normal[kept], fit[kept], min(power + rise + 1e-15, 1)
        root = np.linalg.cholesky(np.cov(normal.T))
        for _ in range(60):
            trial = normal + step * rng.normal(size=normal.shape) @ root.T
            new = log_likelihood(constrained(trial))
            log_ratio = power * (new - fit) - (trial**2 - normal**2).sum(1) / 2
            accept = np.log(rng.uniform(size=size)) < log_ratio
            normal[accept], fit[accept] = trial[accept], new[accept]
            step *= np.exp(accept.mean() - 0.25)
    return curves(constrained(normal), grid)
