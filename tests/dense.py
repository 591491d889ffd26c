"""The model written densely in NumPy, with no code from the library, and Monte Carlo checks."""

import itertools

import numpy as np
from numpyro.diagnostics import effective_sample_size
from scipy.stats import norm

KERNELS = {
    "bump": lambda u: np.exp(-1 / np.maximum(1 - u**2, 1e-300)),
    "epanechnikov": lambda u: np.maximum(1 - u**2, 0),
    "triangle": lambda u: np.maximum(1 - np.abs(u), 0),
}


def centres(K, p=1):
    return (np.array(list(itertools.product(range(K), repeat=p))) + 0.5) / K


def design(x, mu, h, degree=2, kernel="bump"):
    """(n, K**p * terms), with the terms of each cell in order of degree."""
    x, mu = (np.reshape(a, (len(a), -1)) for a in (x, mu))
    p = x.shape[1]
    values = KERNELS[kernel]((x[:, None] - mu) / h).prod(-1)
    offsets = x[:, None] - centres(round(len(mu) ** (1 / p)), p)
    terms = [
        offsets[..., list(axes)].prod(-1)
        for order in range(degree + 1)
        for axes in itertools.combinations_with_replacement(range(p), order)
    ]
    weights = values / values.sum(1, keepdims=True)
    return (weights[..., None] * np.stack(terms, -1)).reshape(len(x), -1)


def prior_curves(x, K, prior, size, rng):
    """Draws of f at x from the paper's prior, at degree 2: (size, n)."""
    offsets, edge = x[:, None] - centres(K)[:, 0], prior.coef_bound / prior.coef_scale
    u = (K * offsets - rng.uniform(-0.5, 0.5, (size, 1, K))) / rng.uniform(1.2, 2, (size, 1, 1))
    xi = prior.coef_scale * norm.ppf(rng.uniform(*norm.cdf([-edge, edge]), (3, size, 1, K)))
    values = KERNELS["bump"](u)
    return (values * (xi[0] + xi[1] * offsets + xi[2] * offsets**2)).sum(-1) / values.sum(-1)


def curve(n, noise=0.2, seed=0, q=0):
    """x, y, and z if q > 0, for y = sin(6x) + z'(1, 2, ...) + noise."""
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(size=n), rng.normal(size=(n, q))
    y = np.sin(6 * x) + z @ np.arange(1.0, q + 1) + noise * rng.normal(size=n)
    return (x, y, z) if q else (x, y)


def moments(draws):
    """Mean and sd of (chains, draws, m), each with its Monte Carlo error."""
    mean, sd = draws.mean((0, 1)), draws.std((0, 1))
    squares = (draws - mean) ** 2
    sd_error = squares.std((0, 1)) / np.sqrt(effective_sample_size(squares)) / (2 * sd)
    return mean, sd / np.sqrt(effective_sample_size(draws)), sd, sd_error


def assert_same_law(first, second, least_ess=500):
    """Means and sds agree within 4.5 Monte Carlo errors, and within a fifth of an sd."""
    (m1, e1, s1, t1), (m2, e2, s2, t2) = moments(first), moments(second)
    assert max((e1 / s1).max(), (e2 / s2).max()) < least_ess**-0.5
    assert (np.abs(m1 - m2) / np.minimum(4.5 * np.hypot(e1, e2), 0.2 * s2)).max() < 1
    assert (np.abs(s1 - s2) / np.minimum(4.5 * np.hypot(t1, t2), 0.2 * s2)).max() < 1


def monitored(posterior, grid):
    """f on a grid, sigma and beta: (chains, draws, m + 1 + q)."""
    draws = posterior.draws
    return np.concatenate([posterior.curves(grid), draws["sigma"][..., None], draws["beta"]], -1)
