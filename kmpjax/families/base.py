"""What a family is.

Its *arguments* are its parameters on their unbounded scales: first the predictor eta, and then the
others. No code outside a family's own file asks which family it has.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from jax import Array
from scipy.special import logsumexp, ndtri, xlogy

from kmpjax._warnings import DataWarning, warn
from kmpjax.data.arguments import one_of
from kmpjax.data.coding import Variable
from kmpjax.families.distributions import mixture_quantile
from kmpjax.families.parameters import Parameter
from kmpjax.formula.frame import Columns, Covariate, evaluate, numbers_in
from kmpjax.formula.syntax import Expression
from kmpjax.model.arrays import Leaf
from kmpjax.results.bands import Band
from kmpjax.results.fields import CodeNeeded

FAMILIES: dict[str, "AbstractFamily"] = {}
Arguments = Sequence[np.ndarray]  # each broadcasts to (rows, draws)
_PROBES = np.array([-1, 0, 0.5, 1, 1.5, 2, 3])  # a family that admits fewer of them says more


class Observations(NamedTuple):
    """The response. Each field has a row's shape, and broadcasts against the predictor."""

    y: Leaf
    weights: Leaf
    trials: Leaf
    censored: Leaf = 0.0  # 1 where the response lies above y, -1 where it lies below, or else 0


class Rescaling(NamedTuple):
    """An argument is `centre + factor * value` in the user's units."""

    centre: float = 0.0
    factor: float = 1.0


class Standardised(NamedTuple):
    """The response in the sampler's units."""

    rows: Observations
    offset: np.ndarray  # of the mean's predictor
    rescalings: list[Rescaling]  # for each argument


class Sandwich(NamedTuple):
    """What each row adds to the error of an estimate that minimises a loss."""

    curvature: np.ndarray  # of the loss
    variance: np.ndarray  # of its slope
    bias: np.ndarray  # the slope of the loss that is meant, less that of the smoothed one
    informative: float  # the effective number of rows on which the curvature rests


# From values and their weights, to a quick fit of the mean's terms and its degrees of freedom.
QuickFit = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, float]]
Value = TypeVar("Value", np.ndarray, Array)


class AbstractFamily(abc.ABC):
    """The law of a response. It is hashable, and is a static argument of the sampler.

    A subclass that is given a `name` is registered under it. Its fields are its options, and those
    that compare are the ones on which the sampler's program depends.
    """

    name: str
    links: ClassVar[tuple[str, ...]] = ()  # among which `link=` chooses, if there is a choice
    suggested: ClassVar[bool] = True  # whether an error may offer it for a response that it admits
    predicts: ClassVar[str] = "mean"  # of the response, for a plot's label
    needs: ClassVar[str] = "numbers"  # what `admits` asks of a response, in words
    for_fractions: ClassVar[str] = ""  # what to do with a response that is not whole
    sides: ClassVar[tuple[str, ...]] = ("weights",)  # the columns beside y that it can take
    advice: ClassVar[Mapping[str, str]] = {}  # for each fault of `results.residuals`
    interval_draws: ClassVar[int | None] = 400  # in a mixture whose quantiles are costly

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            cls.name = name
            FAMILIES[name] = cls()

    @property
    @abc.abstractmethod
    def arguments(self) -> tuple[Parameter, ...]: ...

    @functools.cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters after eta."""
        return tuple(parameter.name for parameter in self.arguments[1:])

    @property
    def link(self) -> str:
        return self.arguments[0].link.name

    @property
    def discrete(self) -> bool:
        return False

    @property
    def sigma(self) -> int | None:
        """The argument that `sigma=` and `scale="sigma"` mean."""
        return 1 + self.parameters.index("sigma") if "sigma" in self.parameters else None

    # Options

    @property
    def options(self) -> dict[str, Any]:
        return dataclasses.asdict(self) if dataclasses.is_dataclass(self) else {}

    def changed(self, **options: Any) -> Self:
        return dataclasses.replace(self, **options) if options else self  # type: ignore[type-var]

    def configured(self, link: Any = None, quantile: Any = None) -> Self:
        """With those arguments of `gam`."""
        if quantile is not None:
            raise ValueError(f'quantile goes with family="quantile", not {self.name}.')
        if link is None or link == self.link:
            return self
        return self.changed(
            link_name=one_of(f"The {self.name} family's link", link, self.links or [self.link])
        )

    def correlated(self, signed: bool, step: float = 1.0) -> "AbstractFamily":
        """Return this family with noise that is correlated in time.

        If `signed`, the correlation may be negative. A gap of one is `step` of the user's units.
        """
        raise ValueError(
            f'correlation needs family="gaussian", not {self.name}. For another family, let a '
            "term take what is shared: (1 | subject), (s(day) | subject), or s(day) with a large K."
        )

    def suited_to(self, response: Covariate, rows: Observations, modelled: Sequence[int]) -> Self:
        """With the options that follow from the data, and from which arguments have formulas."""
        return self

    # Reading the response

    def read_response(self, expression: Expression, columns: Columns) -> Covariate:
        column = evaluate(expression, columns)
        if column.kind == "text" and len(Variable.of(column, "z").levels) == 2:
            raise ValueError(
                f"{column.name} holds two labels, such as {column.values[0]!r}, and the "
                f'{self.name} family needs numbers. Use family="binomial".'
            )
        numbers_in(column)
        return Covariate.of(expression, columns, numeric=True)

    def admits(self, y: np.ndarray, trials: Any) -> np.ndarray:
        """Which responses the family can give."""
        return np.ones(y.shape, bool)

    def check(self, rows: Observations, name: str) -> None:
        """Refuse a response that the family cannot give, and name the one that suits it best."""
        y = rows.y
        if not (bad := ~self.admits(y, rows.trials)).any():
            return
        able = [
            family for family in FAMILIES.values() if family.suggested and family.admits(y, 1).all()
        ]
        best = min(
            able, key=lambda family: (family.admits(_PROBES, 1).sum(), len(family.arguments))
        )
        advice = f'Use family="{best.name}".'
        if self.for_fractions and y.min() >= 0 and (y % 1).any():
            # With weights, that is what R's users mean by it.
            advice = f"{advice} " * bool((rows.weights == 1).all()) + self.for_fractions
        raise ValueError(
            f"The {self.name} family needs {self.needs}, but {name} holds {y[bad][0]:.15g} "
            f"({bad.sum()} such rows). {advice}"
        )

    def warn_of_offset(self, rows: Observations, offset: np.ndarray, text: str) -> None:
        """Under a log link, an offset whose log fits far better is an exposure."""
        if self.link != "log" or offset.min() <= 0 or not rows.y.any():
            return
        shares = rows.weights * rows.y / (rows.weights @ rows.y)
        divergence = lambda o: (
            xlogy(shares, shares / rows.weights).sum() - shares @ o + logsumexp(o, b=rows.weights)
        )
        if divergence(np.log(offset)) < divergence(offset) / 2:
            warn(
                f"An offset is added to the log of the mean, and {text} looks like an exposure. If "
                f"it is one, write offset(log({text})).",
                DataWarning,
            )

    def check_sides(self, given: Mapping[str, Any]) -> None:
        """Refuse a column beside y that has no meaning here."""
        for side, value in given.items():
            if value is not None and side not in self.sides:
                able = " or ".join(f'"{key}"' for key, f in FAMILIES.items() if side in f.sides)
                raise ValueError(f"{side} has a meaning only with family={able}, not {self.name}.")

    def check_new_weights(self, weights: np.ndarray) -> None:  # noqa: B027
        """Refuse weights that no new observation can have."""

    def check_saturated(self, term: str) -> None:  # noqa: B027
        """Refuse a term with an effect for each row, if that is what the family's noise is."""

    def repeats(self, weights: np.ndarray) -> np.ndarray:
        """How many like rows each one stands for."""
        return weights

    # Fitting

    def standardise(self, rows: Observations, offset: np.ndarray) -> Standardised:
        return Standardised(rows, offset, [Rescaling()] * len(self.arguments))

    def unstandardise(self, constants: list[Value], rescalings: Sequence[Rescaling]) -> list[Value]:
        """Each argument, or the intercept of its formula, in the user's units.

        The sampler uses it too, for the user's priors. So each of those is only shifted.
        """
        return [r.centre + r.factor * value for value, r in zip(constants, rescalings, strict=True)]

    def identified(self, constants: list[np.ndarray]) -> tuple[Self, list[np.ndarray]]:
        """The family and those draws as the user sees them, if the sampler has another origin."""
        return self, constants

    def calibrated(self, rows: Observations, fit: QuickFit) -> Any:
        """The rows that `log_likelihood` gets, if they depend on a first look at the data."""
        return rows

    def recalibrated(self, rows: Any, eta: Callable[[], np.ndarray], fit: QuickFit) -> Any:
        """Return better rows than the `calibrated` ones, or None. `eta` gives their pilot fit."""
        return None

    def sandwich(self, rows: Any, etas: Iterable[np.ndarray]) -> Sandwich:
        """Return the rows' terms, averaged over some draws. Only a family with no law is asked."""
        raise NotImplementedError

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        """A guess at each argument."""
        return [0.0] * len(self.arguments)

    def first_fit(self, rows: Any) -> np.ndarray | None:
        """An eta near the best one, if Newton's steps from a constant could not find that."""
        return None

    @abc.abstractmethod
    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        """Each row's, less any constant. It should be small near the best fit, for float32."""

    def log_normaliser(self, rows: Observations, *others: Array) -> Array | float:
        """A further part of that, which is costly and does not depend on eta."""
        return 0.0

    def is_normal_in(self, argument: int) -> bool:
        """Whether that is the mean of normal noise, whose log sd is the only other argument."""
        return False

    # Predicting

    def mean(self, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """The mean of a response, for each trial. A built-in family takes JAX arrays too."""
        return self.arguments[0].link.inverse(eta)

    @property
    def outcomes(self) -> Mapping[str, Callable[..., np.ndarray]]:
        """The chance of each, from the arguments, if a prediction is those and not the mean."""
        return {}

    @property
    def levels(self) -> np.ndarray:
        """The user's own level for each of the `outcomes`."""
        return np.array(list(self.outcomes), object)

    @property
    def has_law(self) -> bool:
        return True

    @abc.abstractmethod
    def law(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        """The `Law` of a response with these rows' weights and trials."""

    def log_density(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        law = self.law(rows, eta, *others)
        with np.errstate(divide="ignore"):
            return law.logpmf(rows.y) if self.discrete else law.logpdf(rows.y)

    def simulate(
        self, rows: Observations, arguments: Arguments, rng: np.random.Generator
    ) -> np.ndarray:
        law = self.law(rows, *arguments)
        return np.asarray(law.rvs(size=arguments[0].shape, random_state=rng), float)

    def interval(self, rows: Observations, arguments: Arguments, level: float) -> Band:
        """The mean over the draws, and a central interval. For counts it holds at least `level`."""
        law, simulated = (
            self.law(rows, *arguments),
            self.simulate(rows, arguments, np.random.default_rng(0)),
        )
        shares = (1 - level) / 2, (1 + level) / 2
        ends = (mixture_quantile(law, share, simulated, self.discrete) for share in shares)
        return Band((rows.trials * self.mean(*arguments)).mean(1), *ends)

    # Checking a fit

    def quantile_residuals(
        self, rows: Observations, arguments: Arguments, rng: np.random.Generator
    ) -> np.ndarray:
        """Dunn and Smyth's, which are standard normal under the model: (m,)."""
        low, high = (a.mean(1) for a in self.ranks(rows, self.law(rows, *arguments)))
        return ndtri((high + rng.uniform(size=len(low)) * (low - high)).clip(1e-15, 1 - 1e-15))

    def ranks(self, rows: Observations, law: Any) -> tuple[np.ndarray, np.ndarray]:
        """The chances of a response that is surely below each one, and of one that may be."""
        high = law.cdf(rows.y)
        low = law.cdf(rows.y - 1) if self.discrete else high
        return np.where(rows.censored < 0, 0, low), np.where(rows.censored > 0, 1, high)

    def remarks(self, rows: Observations, arguments: Arguments) -> list[str]:
        """Lines of a summary, from the arguments under one draw."""
        return []

    def reported(self, auxiliary: Mapping[int, np.ndarray]) -> dict[str, np.ndarray]:
        """Draws of the arguments that have no formula, on their natural scales and by name."""
        parameters = self.arguments
        return {parameters[i].name: parameters[i].link.inverse(a) for i, a in auxiliary.items()}

    def zero_chances(self, rows: Observations, arguments: Arguments) -> np.ndarray | None:
        """Each row's chance of a zero under one draw, if too many zeros have a remedy."""
        if "zeros" not in self.advice:
            return None
        return np.exp(self.log_density(rows._replace(y=0 * rows.y), *arguments))[:, 0]

    def saturated(self, rows: Observations, *others: np.ndarray) -> np.ndarray | None:
        """Return the eta at which each row is likeliest, given the other arguments, if known."""
        forward = self.arguments[0].link.forward
        return forward(rows.y / np.maximum(rows.trials, 1)) if forward else None

    def working_residuals(
        self, rows: Observations, arguments: Arguments, argument: int
    ) -> np.ndarray | None:
        """Each row's miss on the scale of one argument, under one draw, if that says anything."""
        if argument:
            return None
        eta, *others = arguments
        at = lambda shift: self.mean(eta + shift, *others)
        with np.errstate(all="ignore"):
            return ((rows.y / rows.trials - at(0)) * 0.02 / (at(0.01) - at(-0.01)))[:, 0]

    def describe(self, response: Covariate, rows: Observations) -> str:
        """A summary's words for the family."""
        return f"{self.name} family, {self.link} link"

    def degeneracy(
        self, rows: Observations, eta: Callable[[], np.ndarray], name: str
    ) -> str | None:
        """What leaves the predictor to the prior, if anything does. `eta` gives its fit."""
        return f"{name} is the same in every row" if self.discrete and not rows.y.any() else None

    def remedies(self, rows: Observations) -> list[str]:
        """For chains that have not converged."""
        rare = self.discrete and np.mean(rows.y == 0) > 0.9
        return ["use fewer terms, since nearly all responses are zero"] if rare else []

    # Files

    def as_given(self, y: np.ndarray) -> np.ndarray:
        """Return simulated responses as the user's own levels, if they are codes for those."""
        return y

    def exported(self, y: np.ndarray) -> np.ndarray:
        """Responses in the type that other libraries expect."""
        return y.astype(np.int64) if self.discrete else y

    @property
    def custom_code(self) -> "AbstractFamily | None":
        """Itself, if it is the user's own, which no file can hold."""
        return None

    def prior_fingerprints(self) -> dict[str, Any]:
        """Return plain values that identify the priors of the user's own family, by parameter."""
        return {}

    def fingerprint(self) -> list[float] | None:
        """What a file holds in place of such code."""
        return None


def saved_family(
    name: str, options: Mapping[str, Any], fingerprint: list[float] | None, given: Any
) -> AbstractFamily:
    """The family of a file, which is the one given to `load` if the file holds a fingerprint."""
    if fingerprint is None:
        if given is not None:
            raise CodeNeeded(f"The file uses the {name!r} family, so load needs no code.")
        plain = {key: tuple(v) if isinstance(v, list) else v for key, v in options.items()}
        family = FAMILIES[name].correlated(True) if "signed" in options else FAMILIES[name]
        return family.changed(**plain)
    if not isinstance(given, AbstractFamily):
        raise CodeNeeded(
            "This model was fitted with a kmp.Family, and a file holds no code. Supply the same "
            "one: kmp.load(path, family=my_family)."
        )
    values = given.fingerprint() or []
    if len(values) != len(fingerprint) or not np.allclose(values, fingerprint, 1e-3, 1e-4):
        raise CodeNeeded("family= differs from the family with which this model was fitted.")
    return given
