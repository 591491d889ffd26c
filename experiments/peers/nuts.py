"""NumPyro's NUTS with its defaults, on the paper's model written out densely."""

import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

import kmpjax as kmp


def sample(
    x: np.ndarray, y: np.ndarray, K: int, grid: np.ndarray, steps: int
) -> tuple[np.ndarray, float]:
    """Draws of f on the grid, one chain on each device, and the seconds taken after compilation."""

    def model() -> None:
        f = kmp.numpyro.kmp_prior("f", x, K, prior=kmp.Prior.paper())
        variance = numpyro.sample("variance", dist.InverseGamma(1.0, 1.0))
        numpyro.sample("y", dist.Normal(f, variance**0.5), obs=y)

    compiling: list[float] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: compiling.append(
            duration_secs * ("backend_compile" in event)
        )
    )
    chains = jax.local_device_count()
    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model),
        num_warmup=steps,
        num_samples=steps,
        num_chains=chains,
        progress_bar=False,
    )
    start = time.perf_counter()
    mcmc.run(jax.random.key(0))
    draws = jax.block_until_ready(mcmc.get_samples())
    seconds = time.perf_counter() - start - sum(compiling)
    f: Array = jax.vmap(kmp.evaluate, (None, 0, 0, 0))(
        grid, draws["f_mu"], draws["f_h"], draws["f_xi"]
    )
    return np.asarray(f).reshape(chains, steps, -1), seconds
