"""The functions `fit_index` and `sieve_index`, and their estimator."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

from kmpjax.api.estimator import Fit, options_among
from kmpjax.api.paper import ArrayEstimator, check_effort, check_smoothness
from kmpjax.data import limits
from kmpjax.data.arguments import integer, one_of
from kmpjax.data.containers import shape_of
from kmpjax.data.dataset import Data
from kmpjax.index import posterior, sieve
from kmpjax.index.knots import WIDTH
from kmpjax.index.problem import IndexProblem, read_data
from kmpjax.index.results.estimate import IndexEstimate
from kmpjax.index.results.posterior import IndexPosterior
from kmpjax.index.sieve import IndexFindings
from kmpjax.model.kernels import Profile
from kmpjax.model.prior import Prior
from kmpjax.paper.problem.candidates import theorem_K
from kmpjax.paper.problem.options import Options, counts
from kmpjax.runtime.plans import Plan


@dataclasses.dataclass
class IndexEstimator(ArrayEstimator[IndexProblem, IndexFindings, Fit]):
    """The estimator behind `fit_index` and `sieve_index`."""

    ridges: tuple[int, ...]
    missing: str
    search: Callable[[IndexProblem], Plan[IndexFindings]]
    wrap: Callable[[IndexFindings], Fit]
    smoothness: float | None = None  # sets K from n

    def prepare(self, data: Data) -> IndexProblem:
        dataset, options = read_data(data, self.missing), self.options
        if self.smoothness is not None:
            K = min(theorem_K(dataset.n, 1, self.smoothness), limits.MOST_INDEX_K)
            options = dataclasses.replace(options, K=(K,))
        return IndexProblem(dataset, options, self.ridges)

    def plan(self, checked: IndexProblem) -> Plan[IndexFindings]:
        return self.search(checked)

    def result(self, checked: IndexProblem, findings: IndexFindings) -> Fit:
        return self.wrap(findings)

    def size(self, data: Data) -> int:
        return math.prod(shape_of(data.x))

    def settings(self, first: Data) -> dict[str, Any]:
        return super().settings(first) | {"ridges": list(self.ridges)}


def _checked(ridges: Any, prior: Any, options: dict[str, Any]) -> tuple[Options, tuple[int, ...]]:
    """Return the checked options, and the candidate numbers of ridges."""
    if not isinstance(prior, Prior):
        one_of("prior, unless it is a Prior or None,", prior or "adaptive", ["adaptive"])
        prior = Prior()
    meant = Prior(beta_scale=prior.beta_scale, noise=prior.noise, sigma=prior.sigma)
    if prior != meant or isinstance(prior.sigma, tuple):
        raise ValueError(
            "Each ridge has the adaptive prior, so a Prior can set only beta_scale, noise, and "
            "sigma as a number."
        )
    checked = Options.checked(prior=prior.replace(bandwidth=(WIDTH, WIDTH)), **options)
    integer("K", max(checked.K or [1]), 1, limits.MOST_INDEX_K)
    integer("degree", checked.degree, 0, 3)
    one_of("select", checked.select, ["dic", "waic", "loo"])
    return checked, counts("ridges", ridges, lambda r: integer("ridges", r, 1, limits.MOST_RIDGES))


def posterior_estimator(
    *, ridges: Any, prior: Any, missing: str, **options: Any
) -> IndexEstimator[IndexPosterior]:
    """Return the estimator for the options of `fit_index`."""
    checked, candidates = _checked(ridges, prior, options)
    width = max(candidates) * (limits.MOST_INDEX_P + limits.MOST_INDEX_K)
    limits.check_values(checked.chains * (checked.draws or 0) * width, "The draws", "Use fewer.")
    return IndexEstimator(checked, candidates, missing, posterior.sample, IndexPosterior)


def sieve_estimator(
    *, ridges: Any, missing: str, smoothness: Any, optimizer: Any, starts: Any, **options: Any
) -> IndexEstimator[IndexEstimate]:
    """Return the estimator for the options of `sieve_index`."""
    search = functools.partial(sieve.estimate, effort=check_effort(optimizer, starts))
    checked, candidates = _checked(ridges, None, options)
    smoothness = check_smoothness(smoothness, checked.K)
    return IndexEstimator(checked, candidates, missing, search, IndexEstimate, smoothness)


def fit_index(
    x: Any,
    y: Any,
    z: Any = None,
    ridges: int | Iterable[int] = 1,
    *,
    weights: Any = None,
    K: int | Iterable[int] | None = None,
    degree: int = 3,
    kernel: str | Profile = "bump",
    prior: Prior | str | None = None,
    select: str = "dic",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: Any = 0,
    dtype: Any = None,
    missing: str = "raise",
    progress: bool | str = "auto",
    parallel: str = "auto",
) -> IndexPosterior:
    """Return draws from the posterior of y = g(x @ direction) + z'beta + e, or of a sum of such g.

    Arguments are those of `fit`, and these:

    Args:
        x: (n, p) with p <= 200: numbers, dates or durations.
        ridges: The number of curves g, up to 8, or candidates. One is the single-index model, and
            more are projection pursuit.
        K: Cells along each index, up to 93: an integer, or candidates. None takes enough for the
            curves that a pilot finds, and leaves their smoothness to the prior.
        degree: The highest power in the local polynomials, up to 3.
        prior: Each ridge has the adaptive prior. A `Prior` can set `beta_scale`, `noise`, and a
            known `sigma`.
        select: "dic", "waic" or "loo", to choose among the candidates. A further ridge must lower
            that by 10.
        draws: Draws in each chain. With None the best candidate runs until R-hat <= 1.02 and
            ESS >= 400, within a budget.

    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(200, 3))
    >>> y = np.cos(2 * x @ [0.8, 0, -0.6]) + 0.1 * rng.normal(size=200)
    >>> abs(fit_index(x, y).directions).round(1).tolist()
    [[0.8, 0.0, 0.6]]
    """
    estimator = posterior_estimator(**options_among(locals()))
    return estimator.fit(Data(x, y, z, weights), progress)


def sieve_index(
    x: Any,
    y: Any,
    z: Any = None,
    ridges: int | Iterable[int] = 1,
    *,
    weights: Any = None,
    K: int | Iterable[int] | None = None,
    smoothness: float | None = None,
    degree: int = 3,
    kernel: str | Profile = "bump",
    optimizer: Any = None,
    starts: int | None = None,
    seed: Any = 0,
    dtype: Any = None,
    missing: str = "raise",
    progress: bool | str = "auto",
    parallel: str = "auto",
) -> IndexEstimate:
    """Return the sieve maximum-likelihood estimate of the model of `fit_index`.

    The BIC chooses among the candidates for K and for the number of ridges. Arguments are those of
    `fit_index`, and these:

    Args:
        K: Cells along each index: an integer, or candidates. None tries 1 to 21, and more while
            the best is at the top.
        smoothness: alpha, which sets K = ceil((n / log n)**(1 / (2 alpha + 1))).
        optimizer: Any optax optimiser, for the last descent of the directions. Its coordinates are
            in units of four standard errors. None is a trust-region BFGS.
        starts: The number of directions in each of the four generations of a search for a ridge,
            rounded up to a multiple of 64. None is 1024.

    >>> x = np.random.default_rng(0).normal(size=(200, 3))
    >>> abs(sieve_index(x, (x @ [0.8, 0, -0.6]) ** 2).directions).round(3).tolist()
    [[0.8, 0.0, 0.6]]
    """
    estimator = sieve_estimator(**options_among(locals()))
    return estimator.fit(Data(x, y, z, weights), progress)
