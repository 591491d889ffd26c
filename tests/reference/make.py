"""Write `volterra_posterior.json` by NumPyro's NUTS: `python -m tests.reference.make`.

The model is written densely, with no code from the library. xi is integrated out as if it had no
bound and then drawn, and a draw outside the bound is dropped, which is exact.
"""

import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular

from tests import dense

K, SCALE, BOUND = 10, 10, 50
CHAINS, WARMUP, DRAWS = 4, 500, 12_000
FOLDER = Path(__file__).parent
CENTRES, GRID = dense.centres(K)[:, 0], dense.centres(50)[:, 0]


def design(x, shift, width):
    """The basis functions, with the rows last: (3 K, n)."""
    offsets = x - CENTRES[:, None]
    u = (K * offsets - shift[:, None]) / width
    values = jnp.exp(-1 / jnp.maximum(1 - u**2, 1e-3))
    return jnp.concatenate([values / values.sum(0) * offsets**s for s in range(3)])


def model(x, y):
    shift = numpyro.sample("shift", dist.Uniform(-0.5, 0.5).expand([K]))
    width = numpyro.sample("Kh", dist.Uniform(1.2, 2))
    variance = numpyro.sample("variance", dist.InverseGamma(1.0, 1.0))
    basis = design(x, shift, width)
    lower = jnp.linalg.cholesky(basis @ basis.T / variance + jnp.eye(3 * K) / SCALE**2)
    white = solve_triangular(lower, basis @ y / variance, lower=True)
    fit = len(y) * jnp.log(variance) + y @ y / variance - white @ white
    numpyro.factor("y", -fit / 2 - jnp.log(jnp.diagonal(lower)).sum())
    numpyro.deterministic("mean", solve_triangular(lower.T, white))
    numpyro.deterministic("lower", lower)


def chain(seed, draws):
    """Draws of f on the grid, Kh and sigma, (draws, 52), and the count of divergences."""
    x, y = np.loadtxt(FOLDER / "volterra.csv", delimiter=",", skiprows=1, unpack=True)
    kernel = numpyro.infer.NUTS(model, target_accept_prob=0.85, max_tree_depth=6)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=WARMUP, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(seed), x, y)
    found = jax.device_get(mcmc.get_samples())
    normal = np.random.default_rng(seed).normal(size=(draws, 3 * K, 1))
    xi = found["mean"] + np.linalg.solve(found["lower"].mT, normal)[..., 0]
    f = jax.vmap(lambda xi, *kernels: xi @ design(GRID, *kernels))(xi, found["shift"], found["Kh"])
    values = np.column_stack([f, found["Kh"], found["variance"] ** 0.5])
    return values[np.abs(xi).max(1) <= BOUND], int(mcmc.get_extra_fields()["diverging"].sum())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draws = int(sys.argv[1]) if sys.argv[1:] else DRAWS
    chains, divergences = zip(*(chain(seed, draws) for seed in range(CHAINS)), strict=True)
    values = np.stack([each[: min(map(len, chains))] for each in chains])
    result = {"K": K, "degree": 2, "coef_bound": BOUND, "grid": GRID[:, None].round(2).tolist()}
    result |= {"draws": values.shape[:2], "divergences": sum(divergences)}
    for name, part in zip(("f", "Kh", "sigma"), np.split(values, [50, 51], axis=2), strict=True):
        moments = zip(("mean", "mcse", "sd", "sd_mcse"), dense.moments(part), strict=True)
        result[name] = {label: value.round(6).tolist() for label, value in moments}
    (FOLDER / "volterra_posterior.json").write_text(json.dumps(result))
