"""The estimators for one data set: `fit`, `fit_conjugate` and `sieve_mle`."""

from collections.abc import Iterable
from typing import Any

from kmpjax.api.estimator import options_among
from kmpjax.api.paper import conjugate_estimator, posterior_estimator, sieve_estimator
from kmpjax.data.dataset import Data
from kmpjax.model.kernels import Profile
from kmpjax.model.prior import Prior
from kmpjax.paper.results.posterior import Posterior
from kmpjax.paper.results.sieve import SieveEstimate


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
    """Return draws from the posterior of y = f(x) + e, or of y = z'beta + eta(x) + e.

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
        sampler: "collapsed", or "gibbs" for the paper's Metropolis-within-Gibbs. "tempered" is
            the collapsed sampler with parallel tempering always on.
        chains: The number of chains.
        warmup: Steps of adaptation in each chain.
        draws: Draws in each chain, for every candidate. With None the candidates race, and the
            best runs until R-hat <= 1.01 and ESS >= 400, within a budget.
        seed: An integer or a JAX key.
        exact: True turns off the compression of the data.
        dtype: "float32" or "float64". None is float64 where the device has it.
        missing: "raise", or "drop" to leave out rows with a missing or infinite value.
        progress: True, False, or "auto" for a bar in terminals and notebooks only.
        parallel: "threads" or "vmap". "auto" is threads on a CPU, and vmap elsewhere. Under vmap
            the collapsed sampler makes each chain of several short subchains.

    >>> x = np.linspace(0, 1, 200)
    >>> y = np.sin(6 * x) + 0.1 * np.random.default_rng(0).normal(size=200)
    >>> fit(x, y, K=6).predict([0.25, 0.75]).round(1).tolist()
    [1.0, -1.0]
    """
    estimator = posterior_estimator(**options_among(locals()))
    return estimator.fit(Data(x, y, z, weights), progress)


def fit_conjugate(
    x: Any,
    y: Any,
    z: Any = None,
    *,
    weights: Any = None,
    K: int | Iterable[int] | None = None,
    smoothness: float | None = None,
    degree: int = 2,
    kernel: str | Profile = "bump",
    prior: Prior | None = None,
    domain: Any = None,
    chains: int = 4,
    draws: int | None = None,
    seed: Any = 0,
    exact: bool = False,
    dtype: Any = None,
    missing: str = "raise",
    progress: bool | str = "auto",
    parallel: str = "auto",
) -> Posterior:
    """Return the exact posterior of the paper's conjugate model, with independent draws.

    The model is that of Xie and Xu's Theorem 5. The kernels sit at the cell centres with Kh = 2,
    and given sigma each xi and beta is N(0, n**2 sigma**2).
    Arguments are those of `fit`, and these:

    Args:
        K: The number of cells along each axis, or candidates among which the corrected AIC
            chooses. None makes the bands honest. It averages the K of least error with those that
            have 1.5 and 2 times its cells, and sigma allows for the degrees of freedom used.
        smoothness: alpha, which sets K = ceil((n / log n)**(1 / (2 alpha + p))).
        prior: Only its `noise` and `standardize` count. `noise` is (a / 2, b / 2) in the
            theorem's notation, so `Prior.paper()` is a = b = 2 on y as given.
        draws: Draws in each chain. None is 1000.

    >>> x = np.linspace(0, 1, 200)
    >>> y = x**2 + 0.01 * np.random.default_rng(0).normal(size=200)
    >>> fit_conjugate(x, y, K=3).predict([0.5]).round(2).tolist()
    [0.25]
    """
    estimator = conjugate_estimator(**options_among(locals()))
    return estimator.fit(Data(x, y, z, weights), progress)


def sieve_mle(
    x: Any,
    y: Any,
    z: Any = None,
    *,
    weights: Any = None,
    K: int | Iterable[int] | None = None,
    smoothness: float | None = None,
    degree: int = 2,
    kernel: str | Profile = "bump",
    coef_bound: float | None = None,
    bandwidth: tuple[float, float] = (1.2, 2.0),
    optimizer: Any = None,
    starts: int | None = None,
    domain: Any = None,
    seed: Any = 0,
    exact: bool = False,
    dtype: Any = None,
    missing: str = "raise",
    progress: bool | str = "auto",
    parallel: str = "auto",
) -> SieveEstimate:
    """Return the sieve maximum-likelihood estimate, over mu, h, xi and beta.

    The estimator is that of Xie and Xu's Theorem 2. The BIC chooses among candidates for K.
    Arguments are those of `fit`, and these:

    Args:
        smoothness: alpha, which sets K = ceil((n / log n)**(1 / (2 alpha + p))).
        coef_bound: B, with |xi| <= B in the units of y. None is no bound.
        bandwidth: The range of Kh.
        optimizer: Any optax optimiser, for (mu, h). None is a trust-region BFGS.
        starts: Starts for each K. The likelihood has many local maxima, and more starts find a
            higher one. None is 768 for a single K. Among candidates it is a quick search: 2 for
            each K, and 16 for the chosen one. For p > 1 these are 16, 2 and 4.

    >>> x = np.linspace(0, 1, 200)
    >>> sieve_mle(x, x**2, K=3).predict([0.5]).round(3).tolist()
    [0.25]
    """
    estimator = sieve_estimator(**options_among(locals()))
    return estimator.fit(Data(x, y, z, weights), progress)
