"""`select_variables`: which of many covariates a curve depends on."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

from kmpjax._warnings import ConvergenceWarning, warn
from kmpjax.data import limits
from kmpjax.data.arguments import integer
from kmpjax.data.dataset import Data, prepare
from kmpjax.model.kernels import Profile
from kmpjax.paper.problem.options import Options
from kmpjax.paper.results.selection import Selection
from kmpjax.paper.selection.search import Settings, select
from kmpjax.runtime import driver
from kmpjax.runtime.progress import Progress


def select_variables(
    x: Any,
    y: Any,
    *,
    max_active: int = 3,
    inclusion_prior: float | None = None,
    weights: Any = None,
    K: int | Iterable[int] | None = None,
    degree: int = 2,
    kernel: str | Profile = "bump",
    domain: Any = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: Any = 0,
    dtype: Any = None,
    missing: str = "raise",
    progress: bool | str = "auto",
    parallel: str = "auto",
) -> Selection:
    """The posterior over which columns of x are active, for p up to far above n.

    Arguments are those of `fit`, and these:

    Args:
        max_active: The most columns that can be active together.
        inclusion_prior: The prior probability that a column is active. None is 1 / (2 p), which
            corrects for the number of columns.
        K: The K to average over. None is a few small ones.

    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=(250, 8))
    >>> select_variables(x, np.cos(6 * x[:, 3]) + 0.3 * rng.normal(size=250)).active.tolist()
    [3]
    """
    options = Options.checked(
        K=K,
        degree=degree,
        kernel=kernel,
        chains=chains,
        warmup=warmup,
        draws=draws,
        seed=seed,
        dtype=dtype,
        parallel=parallel,
    )
    for each in options.K or ():
        integer("For variable selection, K", each, 1, limits.MOST_SELECTION_K)
    if inclusion_prior is not None and not (
        isinstance(inclusion_prior, Real) and 0 < float(inclusion_prior) < 1
    ):
        raise ValueError(f"inclusion_prior must be between 0 and 1, not {inclusion_prior!r}.")
    settings = Settings(integer("max_active", max_active, 1, limits.MOST_ACTIVE), inclusion_prior)
    with Progress(progress) as bar:
        data = prepare(
            Data(x, y, None, weights),
            domain=domain,
            missing=missing,
            standardize=True,
            degree=0,
            wide=True,
        )
        outcome = driver.run(select(data, options, settings), options.route, bar)
    selection = Selection(data.coding, options, data.n, outcome)
    if not selection.converged:
        warn(
            "The chains disagree on the inclusion probabilities. Raise warmup and draws, and look "
            "for columns that are nearly copies of each other.",
            ConvergenceWarning,
        )
    return selection
