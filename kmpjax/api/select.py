"""The function `select_variables`, which finds the covariates on which a regression depends."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from kmpjax.api.estimator import Estimator, options_among
from kmpjax.data import limits
from kmpjax.data.arguments import integer
from kmpjax.data.dataset import Data, Dataset, dataset_of
from kmpjax.model.kernels import Profile
from kmpjax.paper.problem.options import Options
from kmpjax.paper.results.selection import Selection
from kmpjax.paper.selection.search import Settings, SubsetPosterior, select
from kmpjax.runtime.plans import Plan


@dataclass
class _Selector(Estimator[Dataset, SubsetPosterior, Selection]):
    options: Options
    search: Settings
    domain: Any
    missing: str

    def prepare(self, data: Data) -> Dataset:
        return dataset_of(
            data, domain=self.domain, missing=self.missing, standardize=True, degree=0, wide=True
        )

    def plan(self, checked: Dataset) -> Plan[SubsetPosterior]:
        return select(checked, self.options, self.search)

    def result(self, checked: Dataset, findings: SubsetPosterior) -> Selection:
        return Selection(checked.coding, self.options, checked.n, findings)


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
    """Return the posterior over which columns of x are active. p may be far above n.

    Arguments are those of `fit`, and these:

    Args:
        x: (n, p), with p up to 1,000,000: the candidate covariates.
        warmup: Gibbs steps that each chain discards. None is 12.
        draws: Gibbs steps that each chain retains. None is 60.
        max_active: The most columns that can be active together.
        inclusion_prior: The prior probability that a column is active. None is 1 / (2 p), which
            corrects for the number of columns.
        K: The K to average over. None is a few small ones.

    >>> rng = np.random.default_rng(0)
    >>> x = rng.uniform(size=(250, 8))
    >>> select_variables(x, np.cos(6 * x[:, 3]) + 0.3 * rng.normal(size=250)).active.tolist()
    [3]
    """
    given, own = options_among(locals()), ("max_active", "inclusion_prior", "domain", "missing")
    options = Options.checked(**{name: value for name, value in given.items() if name not in own})
    for count in options.K or ():
        integer("For variable selection, K", count, 1, limits.MOST_SELECTION_K)
    if inclusion_prior is not None and not (
        isinstance(inclusion_prior, Real) and 0 < float(inclusion_prior) < 1
    ):
        raise ValueError(f"inclusion_prior must be between 0 and 1, not {inclusion_prior!r}.")
    settings = Settings(integer("max_active", max_active, 1, limits.MOST_ACTIVE), inclusion_prior)
    return _Selector(options, settings, domain, missing).fit(Data(x, y, None, weights), progress)
