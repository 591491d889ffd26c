"""The interface of a family: a likelihood, a `ResponseCoding`, and `Checks` of a fit.

A family's *arguments* are its parameters on the unbounded scales of their links. The first is the
linear predictor eta. No code outside a family's own file asks which family it has.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.data.arguments import one_of
from kmpjax.families.calibration import Calibration
from kmpjax.families.checks import Checks
from kmpjax.families.coding import ResponseCoding
from kmpjax.families.distributions import mixture_quantile
from kmpjax.families.observations import Arguments, Observations, Timeline
from kmpjax.families.parameters import Parameter
from kmpjax.formula.frame import Covariate
from kmpjax.results.bands import Band
from kmpjax.runtime.trees import put

FAMILIES: dict[str, "AbstractFamily"] = {}


class AbstractFamily(abc.ABC):
    """The distribution of a response. It is hashable, and is a static argument of programs.

    A subclass must define `arguments`, `log_likelihood` and `distribution`. In its class statement
    it may give a `name` to be registered under, and its own classes for `coding` and `checks`. Its
    fields are its options, and a compiled program depends only on those that take part in `==`.
    """

    name: str
    links: ClassVar[tuple[str, ...]] = ()  # among which `link=` chooses, if there is a choice
    advice: ClassVar[Mapping[str, str]] = {}  # a remedy for each misfit in `results.residuals`
    predicts: ClassVar[str] = "mean"  # of the response, for a plot's label
    interval_draws: ClassVar[int | None] = 400  # that a predictive interval uses; None is all
    has_distribution: ClassVar[bool] = True  # a loss has none, and needs a `calibration`
    has_mean: ClassVar[bool] = True  # unordered classes have none, but only `outcomes`
    # Whether each argument is a class's predictor. The log likelihood is then concave in them all.
    has_classes: ClassVar[bool] = False
    includes_limits = False  # whether a censored response may equal its limit
    is_custom: ClassVar[bool] = False  # whether it is the user's own code, which no file can hold
    priors: Mapping[str, Any] = {}  # a custom family's NumPyro priors, by parameter
    _coding: ClassVar[type[ResponseCoding]] = ResponseCoding
    _checks: ClassVar[type[Checks]] = Checks

    def __init_subclass__(cls, name: str = "", coding: Any = None, checks: Any = None) -> None:
        cls._coding, cls._checks = coding or cls._coding, checks or cls._checks
        if name:
            cls.name = name
            FAMILIES[name] = cls()

    @property
    def coding(self) -> ResponseCoding:
        """The object that reads, checks and standardises the family's response."""
        return self._coding(self)

    @property
    def checks(self) -> Checks:
        """The object that computes a fit's residuals and says when the fit is degenerate."""
        return self._checks(self)

    @property
    def calibration(self) -> Calibration:
        """The object that scales a loss to act as a log likelihood, if the family is a loss."""
        return Calibration()

    @property
    def timeline(self) -> Timeline | None:
        """The intervals in each of which eta has another value, if the response is a lifetime."""
        return None

    # Parameters and options

    @property
    @abc.abstractmethod
    def arguments(self) -> tuple[Parameter, ...]:
        """The family's parameters, with the linear predictor eta first."""

    @functools.cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters after eta."""
        return tuple(parameter.name for parameter in self.arguments[1:])

    @property
    def sigma(self) -> int | None:
        """The index of the argument that `sigma=` and `scale="sigma"` refer to, or None."""
        return 1 + self.parameters.index("sigma") if "sigma" in self.parameters else None

    @property
    def options(self) -> dict[str, Any]:
        """The family's fields by name, which a saved file holds."""
        return dataclasses.asdict(self) if dataclasses.is_dataclass(self) else {}

    def changed(self, **options: Any) -> Self:
        """Return a copy with these options."""
        return dataclasses.replace(self, **options) if options else self  # type: ignore[type-var]

    def configured(self, link: Any = None, quantile: Any = None) -> Self:
        """Return a copy with `gam`'s arguments `link` and `quantile` set."""
        if quantile is not None:
            raise ValueError(f'quantile goes with family="quantile", not {self.name}.')
        if link is None or link == (usual := self.arguments[0].link.name):
            return self
        link = one_of(f"The {self.name} family's link", link, self.links or [usual])
        return self.changed(link_name=link)

    def suited_to(self, response: Covariate, rows: Observations, modelled: Collection[str]) -> Self:
        """Return a copy with the options that follow from the response, such as its levels.

        `modelled` names the parameters that have formulas. The copy may have more arguments. A
        response that cannot be fitted is refused.
        """
        return self

    # The likelihood, in an algorithm's units

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        """Return a first guess at each argument, from the standardised rows and eta's offset."""
        return [0.0] * len(self.arguments)

    @abc.abstractmethod
    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        """Return each row's log likelihood under the arguments, less any constant.

        The values should be small near the best fit, so that float32 keeps their differences.
        """

    def log_normaliser(self, rows: Observations, *others: Array) -> Array | float:
        """Return any costly part of each row's log likelihood that does not depend on eta.

        `log_likelihood` leaves this part out.
        """
        return 0.0

    def as_function_of(
        self, k: Array, rows: Observations, arguments: Array
    ) -> Callable[[Array], Array]:
        """Return `log_likelihood` as a function of argument k, with the others held: (count, n)."""
        return lambda value: self.log_likelihood(rows, *jnp.unstack(put(arguments, k, value)))

    def derivatives(self, rows: Observations, arguments: Array) -> tuple[Array, ...]:
        """Return each row's log likelihood, slopes, (k, n), and minus its curvature, (k, k, n)."""

        def total(arguments: Array) -> tuple[Array, Array]:
            eta, *others = jnp.unstack(arguments)  # indexing would pad each gradient to (k, n)
            by_row = self.log_likelihood(rows, eta, *others) + self.log_normaliser(rows, *others)
            return by_row.sum(), by_row

        def along(unit: Array) -> tuple[Array, Array, Array]:
            tangent = jnp.broadcast_to(unit[:, None], arguments.shape)
            slopes = jax.grad(total, has_aux=True)
            scores, change, value = jax.jvp(slopes, (arguments,), (tangent,), True)
            return value, scores, -change

        units = jnp.eye(len(arguments), dtype=arguments.dtype)
        return jax.vmap(along, out_axes=(None, None, 0))(units)

    def is_normal_in(self, argument: int) -> bool:
        """Return whether this argument is the mean of normal noise, whose log sd is the next."""
        return False

    # New responses, in the user's units

    def mean(self, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Return the mean response in one trial, given the arguments.

        A built-in family takes JAX arrays too.
        """
        return self.arguments[0].link.inverse(eta)

    @property
    def outcomes(self) -> Mapping[str, Callable[..., np.ndarray]]:
        """A function from the arguments to each outcome's probability, by the outcome's name.

        The mapping is empty unless those probabilities are what the family predicts.
        """
        return {}

    @property
    def outcome_links(self) -> Mapping[str, Callable[..., np.ndarray]]:
        """The same for each outcome's value on the link scale, if there is no one predictor."""
        return {}

    @abc.abstractmethod
    def distribution(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        """Return the response's `Distribution`, given the arguments, weights and trials."""

    def log_density(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Return the log density of each row's response under the arguments, with its constant."""
        frozen = self.distribution(rows, eta, *others)
        with np.errstate(divide="ignore"):
            return frozen.logpmf(rows.y) if self.coding.discrete else frozen.logpdf(rows.y)

    def interval(self, rows: Observations, arguments: Arguments, level: float) -> Band:
        """Return each row's posterior mean, and a central predictive interval at this level."""
        frozen, discrete = self.distribution(rows, *arguments), self.coding.discrete
        simulated = 1.0 * frozen.rvs(size=arguments[0].shape, random_state=np.random.default_rng(0))
        ends = (mixture_quantile(frozen, (1 + s * level) / 2, simulated, discrete) for s in (-1, 1))
        return Band((rows.trials * self.mean(*arguments)).mean(1), *ends)

    def reported(self, auxiliary: Mapping[int, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the draws of the parameters without formulas, by name and on natural scales.

        `auxiliary` maps each such argument's index to its draws on the scale of its link.
        """
        parameters = self.arguments
        return {parameters[i].name: parameters[i].link.inverse(a) for i, a in auxiliary.items()}

    def fingerprint(self) -> list[float] | None:
        """Return numbers that identify a custom family in a file, or None for a built-in one."""
        return None
