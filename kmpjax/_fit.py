"""`fit`: the posterior of a curve, or of a partial linear model."""

from collections.abc import Iterable
from typing import Any

from kmpjax.data.dataset import prepare, warn_if_crowded
from kmpjax.inference import driver
from kmpjax.inference.options import Options
from kmpjax.inference.problem import Problem
from kmpjax.inference.progress import Progress
from kmpjax.inference.search import search
from kmpjax.model.kernels import Profile
from kmpjax.model.prior import Prior
from kmpjax.results.posterior import Posterior


def pose(data: tuple[Any, Any, Any, Any], options: Options, domain: Any, missing: str) -> Problem:
    """Check (x, y, z, weights), and join them with the options."""
    dataset = prepare(
        data,
        domain=domain,
        missing=missing,
        standardize=options.prior.standardize,
        degree=options.degree,
        exact=options.exact,
    )
    return Problem(dataset, options)


def fit(
    x: Any,
    y: Any,
    z: Any = None,
    *,
    weights: Any = None,
    K: int | Iterable[int] | None = None,
    degree: int = 2,
    kernel: str | Profile = "bump",
    prior: Prior | str | None = None,
    domain: Any = None,
    select: str = "dic",
    sampler: str = "collapsed",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: Any = 0,
    exact: bool = False,
    dtype: Any = None,
    missing: str = "raise",
    progress: bool | str = "auto",
    parallel: str = "auto",
) -> Posterior:
    """Sample the posterior of y = f(x) + e, or of y = z'beta + eta(x) + e.

    Args:
        x: (n,) or (n, p) with p <= 3: numbers, dates or durations.
        y: (n,).
        z: (n,) or (n, q). Text and categorical columns get treatment coding.
        weights: (n,), with Var(e_i) = sigma**2 / w_i. Rows of weight zero are ignored.
        K: Cells along each axis: an integer, or candidates. None takes candidates from n and p,
            and adds more while the best is at the top.
        degree: The highest power in the local polynomials.
        kernel: "bump", "epanechnikov", "triangle", or a function on (-1, 1) written with
            `jax.numpy`. For p > 1, their product.
        prior: A `Prior`, None for `Prior()`, or "adaptive".
        domain: (low, high), or one pair for each column. None is the range of the data.
        select: "dic", "waic" or "loo" to choose K, or "average" for the posterior over K.
        sampler: "collapsed", or "gibbs" for the paper's Metropolis-within-Gibbs.
        chains: The number of chains.
        warmup: Steps of adaptation in each chain.
        draws: Draws in each chain, for every candidate. With None the candidates race, and the
            best runs until R-hat <= 1.01 and ESS >= 400, within a budget.
        seed: An integer or a JAX key.
        exact: True turns off the compression of the data.
        dtype: "float32" or "float64". None is float64 where the device has it.
        missing: "raise", or "drop" to leave out rows with a missing or infinite value.
        progress: True, False, or "auto" for a bar in terminals and notebooks only.
        parallel: "threads" or "vmap". "auto" is threads on a CPU, and vmap elsewhere.

    >>> x = np.linspace(0, 1, 200)
    >>> y = np.sin(6 * x) + 0.1 * np.random.default_rng(0).normal(size=200)
    >>> fit(x, y, K=6).predict([0.25, 0.75]).round(1).tolist()
    [1.0, -1.0]
    """
    options = Options.checked(
        K=K,
        degree=degree,
        kernel=kernel,
        prior=prior,
        select=select,
        sampler=sampler,
        chains=chains,
        warmup=warmup,
        draws=draws,
        seed=seed,
        exact=exact,
        dtype=dtype,
        parallel=parallel,
    )
    with Progress(progress) as bar:
        problem = pose((x, y, z, weights), options, domain, missing)
        posterior = Posterior(problem, driver.run(search(problem), options.vectorised, bar))
    warn_if_crowded(problem.data, max(posterior.scores))
    posterior._warn()
    return posterior
