"""A family of the user's own, from a NumPyro distribution."""

import contextlib
import functools
import importlib
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.data.arguments import one_of
from kmpjax.families.base import FAMILIES, AbstractFamily, Arguments, Observations
from kmpjax.families.parameters import Link, Parameter
from kmpjax.formula.frame import Covariate
from kmpjax.runtime import devices

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_MOST_PARAMETERS = 8  # they share one path, whose length grows with their number
_SIMULATIONS = 16  # for each draw, where NumPyro has no distribution function


def _dist() -> Any:
    """NumPyro's distributions, which are imported on use to keep `import kmpjax` quick."""
    return importlib.import_module("numpyro.distributions")


def _precisely() -> contextlib.AbstractContextManager[None]:
    return devices.settings("float32" if devices.platform() == "tpu" else "float64")


class _NumPyroLaw:
    """A NumPyro distribution as a `Law`."""

    def __init__(self, distribution: "Distribution", shape: tuple[int, ...]) -> None:
        self._distribution, self._shape = distribution, shape

    def _sample(self, seed: int, size: tuple[int, ...]) -> np.ndarray:
        with _precisely():
            return np.asarray(self._distribution.expand(size).sample(jax.random.key(seed)), float)

    @functools.cached_property
    def _simulated(self) -> np.ndarray:
        return self._sample(0, (_SIMULATIONS, *self._shape))

    def cdf(self, y: np.ndarray) -> np.ndarray:
        with contextlib.suppress(NotImplementedError), _precisely():
            shares = np.asarray(self._distribution.cdf(jnp.asarray(y)), float)
            if np.isfinite(shares).all():  # some are not defined outside their support
                return shares
        return (self._simulated <= y).mean(0)

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> np.ndarray:
        return self._sample(int(random_state.integers(2**31)), size)


def _constrained(prior: "Distribution", value: np.ndarray) -> np.ndarray:
    with _precisely():
        return np.asarray(_dist().biject_to(prior.support)(jnp.asarray(value)), float)


def _log_prior(prior: "Distribution", value: Array) -> Array:
    """On the unbounded scale."""
    transform = _dist().biject_to(prior.support)
    constrained = transform(value)
    log_density = prior.log_prob(constrained) + transform.log_abs_det_jacobian(value, constrained)
    return log_density.astype(value.dtype)


class Family(AbstractFamily):
    """A likelihood for `gam`, from a function that returns a NumPyro distribution.

    Args:
        distribution: A function of the predictor eta, and then of any other parameters, written
            with `jax.numpy`. It acts on each element of its arguments.
        priors: A NumPyro distribution for each other parameter, by its name. One that has none is
            any real number, with the prior N(0, 5**2). A formula for one is on the unbounded
            scale of its prior, and `gam(sigma=...)` gives one to the first of them.
        name: What the summary calls the family.

    >>> import numpyro.distributions as dist
    >>> def weibull(eta, shape):
    ...     return dist.Weibull(jax.numpy.exp(eta), shape)
    >>> Family(weibull, {"shape": dist.LogNormal(0, 1)}).parameters
    ('shape',)
    """

    needs = "values that have a finite log density at eta = 0"
    # These are released, so they stay. Nothing in the library reads them.
    located, quadratic, weights_are_counts = False, False, True

    def __init__(
        self,
        distribution: Callable[..., Any],
        priors: Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> None:
        if not callable(distribution):
            raise TypeError(f"Family needs a function of the predictor, not {distribution!r}.")
        dist, priors = _dist(), dict(priors or {})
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
        with _precisely():
            law = self._at(*np.zeros((1 + len(self.parameters), 3)))
        if not isinstance(law, dist.Distribution) or law.shape() != (3,):
            raise TypeError(
                "A Family's function must return a NumPyro distribution with one number for each "
                f"element of eta, not {law!r}."
            )
        self._support = law.support

    def _at(self, eta: Any, *others: Any) -> "Distribution":
        values = (
            _dist().biject_to(p.support)(jnp.asarray(u))
            for p, u in zip(self._priors, others, strict=True)
        )
        with _dist().distribution.validation_enabled(False):
            return self._function(jnp.asarray(eta), *values)

    @property
    def discrete(self) -> bool:
        return self._support.is_discrete

    @property
    def arguments(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        def parameter(name: str, prior: "Distribution") -> Parameter:
            link = Link("own", functools.partial(_constrained, prior))
            return Parameter(name, link, functools.partial(_log_prior, prior))

        eta = Parameter("eta", Link("own", np.asarray))
        return eta, *map(parameter, self.parameters, self._priors)

    @property
    def sigma(self) -> int | None:
        return 1 if self.takes_sigma else None

    @property
    def custom_code(self) -> "Family":
        return self

    def fingerprint(self) -> list[float]:
        return self.probe().tolist()

    def describe(self, response: Covariate, rows: Observations) -> str:
        return f"{self.name} family"

    @property
    def takes_sigma(self) -> bool:
        return bool(self.parameters)

    def probe(self) -> np.ndarray:
        """Log densities at fixed points, which identify the family in a saved file."""
        arguments = np.linspace(-1, 1, 5 * (1 + len(self.parameters))).reshape(-1, 5)
        y = np.array([[0.0], [1.0], [3.0]] if self.discrete else [[0.3], [0.7], [2.5]])
        return np.nan_to_num(self.log_density(Observations(y, 1, 1), *arguments), False, 0, 0, 0)

    def admits(self, y: np.ndarray, trials: Any) -> np.ndarray:
        arguments = np.zeros((len(self.arguments), len(y)))
        with _precisely():
            allowed = np.asarray(self._at(*arguments).support(jnp.asarray(y)))
        return allowed & np.isfinite(self.log_density(Observations(y, 1, 1), *arguments))

    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        return (rows.weights * self._at(eta, *others).log_prob(rows.y)).astype(eta.dtype)

    def log_prior(self, *others: Array) -> list[Array]:
        return list(map(_log_prior, self._priors, others))

    def natural(self, *others: np.ndarray) -> list[np.ndarray]:
        return list(map(_constrained, self._priors, others))

    def working_residuals(
        self, rows: Observations, arguments: Arguments, argument: int
    ) -> np.ndarray | None:
        with contextlib.suppress(ValueError):  # it has no mean
            return super().working_residuals(rows, arguments, argument)
        return None

    def mean(self, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        try:
            with _precisely():
                mean = np.asarray(self._at(eta, *others).mean, float)
        except NotImplementedError:
            mean = np.array(np.nan)
        if np.isnan(mean).any():
            raise ValueError(f'The {self.name} family has no mean. Use scale="link", or simulate.')
        return np.broadcast_to(mean, eta.shape)

    def law(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        with _precisely():
            return _NumPyroLaw(self._at(eta, *others), eta.shape)

    def log_density(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        with _precisely():
            return np.array(self._at(eta, *others).log_prob(jnp.asarray(rows.y, float)), float)


def as_family(family: Any) -> AbstractFamily:
    """Look up a family by name, or pass on the user's own."""
    if isinstance(family, Family):
        return family
    if isinstance(family, str) and family in FAMILIES:
        return FAMILIES[family]
    raise ValueError(f"family must be one of {sorted(FAMILIES)} or a kmp.Family, not {family!r}.")
