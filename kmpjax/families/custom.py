"""A family of the user's own, from a NumPyro distribution."""

import contextlib
import copy
import functools
import inspect
import secrets
from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from kmpjax.data.arguments import one_of
from kmpjax.families import numpyro_distributions
from kmpjax.families.base import FAMILIES, AbstractFamily
from kmpjax.families.censoring import Censorable
from kmpjax.families.checks import Checks
from kmpjax.families.coding import ResponseCoding
from kmpjax.families.numpyro_distributions import (
    Distributions,
    NumPyroDistribution,
    constrained,
    log_prior,
)
from kmpjax.families.observations import Arguments, Observations
from kmpjax.families.parameters import Link, Parameter
from kmpjax.families.tails import Tails
from kmpjax.formula.frame import Covariate
from kmpjax.results.fields import CodeNeeded

_MOST_PARAMETERS = 8  # they share one HMC path, whose length grows with their number
_RIVALS = 100  # simulated responses, among which a residual is ranked if there is no cdf


class _Coding(ResponseCoding):
    needs = "values that have a finite log density at eta = 0"

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.family._distributions.discrete

    def admits(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return self.family._distributions.ask(
            numpyro_distributions.admits, y, [0] * len(self.family.arguments)
        )

    def describe(self, response: Covariate, rows: Observations) -> str:
        return f"{self.family.name} family"


class _Checks(Checks):
    def working_residuals(
        self, rows: Observations, arguments: Arguments, argument: int
    ) -> np.ndarray | None:
        with contextlib.suppress(ValueError):  # it has no mean
            return super().working_residuals(rows, arguments, argument)
        return None

    def quantile_residuals(
        self, rows: Observations, arguments: Arguments, rng: np.random.Generator
    ) -> np.ndarray:
        """Return quantile residuals, by simulation unless the cdf is known and continuous.

        A response's rank among simulated ones is uniform, once ties are broken at random.
        """
        distribution = self.family.distribution(rows, *arguments)
        if not self.family._distributions.discrete and distribution.exact_cdf(rows.y) is not None:
            return super().quantile_residuals(rows, arguments, rng)
        rivals = distribution.rvs(size=(_RIVALS, *arguments[0].shape), random_state=rng)
        below, tied = (compare(rivals, rows.y).sum((0, 2)) for compare in (np.less, np.equal))
        rank = below + rng.uniform(size=len(below)) * (tied + 1)
        return ndtri(rank / (rivals[:, 0].size + 1))


class Family(Censorable, coding=_Coding, checks=_Checks):
    """A likelihood for `gam`, from a function that returns a NumPyro distribution.

    Args:
        distribution: A function of the predictor eta, and then of any other parameters, written
            with `jax.numpy`. It is called on one row's numbers at a time.
        priors: A NumPyro distribution for each other parameter, by its name. A parameter that is
            left out is any real number, with the prior N(0, 5**2). A parameter's formula is on the
            unbounded scale of its prior, and `gam(sigma=...)` gives the first parameter a formula.
        name: The family's name in the summary.

    >>> import numpyro.distributions as dist
    >>> def weibull(eta, shape):
    ...     return dist.Weibull(jax.numpy.exp(eta), shape)
    >>> Family(weibull, {"shape": dist.LogNormal(0, 1)}).parameters
    ('shape',)
    """

    is_custom = True

    def __init__(
        self,
        distribution: Callable[..., Any],
        priors: Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> None:
        if not callable(distribution):
            raise TypeError(f"Family needs a function of the predictor, not {distribution!r}.")
        dist, priors = numpyro_distributions.distributions(), dict(priors or {})
        names = [
            given.name
            for given in inspect.signature(distribution).parameters.values()
            if given.kind in (given.POSITIONAL_ONLY, given.POSITIONAL_OR_KEYWORD)
            and (given.default is given.empty or given.name in priors)
        ]
        self.parameters = tuple(names[1:])
        if len(self.parameters) > _MOST_PARAMETERS:
            raise ValueError(f"A Family has a limit of {_MOST_PARAMETERS} parameters after eta.")
        for key, prior in priors.items():
            one_of("A name in priors", key, self.parameters)
            if not isinstance(prior, dist.Distribution) or prior.shape():
                raise TypeError(f"The prior of {key} must be a NumPyro distribution of one number.")
        self._function = distribution
        self._priors = [priors.get(key, dist.Normal(0.0, 5.0)) for key in self.parameters]
        self.name = name or getattr(distribution, "__name__", "custom").replace(
            "<lambda>", "custom"
        )
        self._token, self._distributions = (
            secrets.token_hex(8),
            Distributions(distribution, self._priors),
        )

    # A copy is the same family, so that it shares the compiled programs.

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Family):
            return NotImplemented
        ours, theirs = ((f._token, f._function, f.options) for f in (self, other))
        return ours == theirs

    def __hash__(self) -> int:
        return hash(self._token)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_distributions"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_token": secrets.token_hex(8)} | state)
        self._distributions = Distributions(self._function, self._priors)

    def changed(self, **options: Any) -> Self:
        vars(family := copy.copy(self)).update(options)
        return family

    def suited_to(self, response: Covariate, rows: Observations, modelled: Collection[str]) -> Self:
        zeros = [np.zeros(len(rows.y))] * len(self.arguments)
        if (
            rows.censored.any()
            and self.distribution(rows, zeros[0], *zeros[1:]).exact_cdf(rows.y) is None
        ):
            raise ValueError(
                f"censored needs a cdf, and the {self.name} family's has none in NumPyro."
            )
        return super().suited_to(response, rows, modelled)

    @property
    def arguments(self) -> tuple[Parameter, ...]:
        def parameter(name: str, prior: Any) -> Parameter:
            link = Link("own", functools.partial(constrained, prior))
            return Parameter(name, link, functools.partial(log_prior, prior))

        eta = Parameter("eta", Link("own", np.asarray))
        return eta, *map(parameter, self.parameters, self._priors)

    @property
    def sigma(self) -> int | None:
        return 1 if self.parameters else None

    @property
    def priors(self) -> Mapping[str, Any]:  # type: ignore[override]
        return dict(zip(self.parameters, self._priors, strict=True))

    def fingerprint(self) -> list[float]:
        """Return log densities at fixed points, which identify the family in a saved file."""
        arguments = np.linspace(-1, 1, 5 * (1 + len(self.parameters))).reshape(-1, 5)
        y = np.array(
            [[0.0], [1.0], [3.0]] if self._distributions.discrete else [[0.3], [0.7], [2.5]]
        )
        values = self.log_density(Observations(y, 1, 1), *arguments)
        return np.nan_to_num(values, False, 0, 0, 0).tolist()

    def log_seen(self, rows: Observations, eta: Array, *others: Array) -> Array:
        by_row = self._distributions.elementwise(numpyro_distributions.log_density)(
            rows.y, eta, *others
        )
        return (rows.weights * by_row).astype(eta.dtype)

    def mean(self, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        try:
            mean = self._distributions.ask(numpyro_distributions.mean, 0, (eta, *others)).astype(
                float
            )
        except NotImplementedError:
            mean = np.array(np.nan)
        if np.isnan(mean).any():
            raise ValueError(f'The {self.name} family has no mean. Use scale="link", or simulate.')
        return mean

    def tails(self, rows: Observations, eta: Array, *others: Array) -> Tails:
        cdf = self._distributions.elementwise(numpyro_distributions.cdf)(rows.y, eta, *others)
        cdf = cdf.astype(eta.dtype).clip(1e-30, 1 - jnp.finfo(eta.dtype).eps)
        return Tails(jnp.log(cdf), jnp.log1p(-cdf))

    def distribution(
        self, rows: Observations, eta: np.ndarray, *others: np.ndarray
    ) -> NumPyroDistribution:
        return NumPyroDistribution(self._distributions, (eta, *others))

    def seen_density(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        return self._distributions.ask(
            numpyro_distributions.log_density, rows.y, (eta, *others)
        ).astype(float)


def as_family(family: Any) -> AbstractFamily:
    """Return the built-in family with this name, or a user's `Family` unchanged."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str) and family in FAMILIES:
        return FAMILIES[family]
    raise ValueError(f"family must be one of {sorted(FAMILIES)} or a kmp.Family, not {family!r}.")


def saved_family(fingerprint: list[float], given: Any) -> Family:
    """Return the family that was given to `load`, if it has the fingerprint in the file."""
    if not isinstance(given, Family):
        raise CodeNeeded(
            "This model was fitted with a kmp.Family, and a file holds no code. Supply the same "
            "one: kmp.load(path, family=my_family)."
        )
    values = given.fingerprint()
    if len(values) != len(fingerprint) or not np.allclose(values, fingerprint, 1e-3, 1e-4):
        raise CodeNeeded("family= differs from the family with which this model was fitted.")
    return given
