"""What a family is.

Its *arguments* are its parameters on their unbounded scales: first the predictor eta, and then the
others. No code outside a family's own file asks which family it has.
"""

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array
from scipy.special import logsumexp, ndtri, xlogy

from kmpjax._warnings import DataWarning, warn
from kmpjax.data.coding import Variable
from kmpjax.families.laws import mixture_quantile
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


class Rescaling(NamedTuple):
    """An argument is `centre + factor * value` in the user's units."""

    centre: float = 0.0
    factor: float = 1.0


class Standardised(NamedTuple):
    """The response in the sampler's units."""

    rows: Observations
    offset: np.ndarray  # of the mean's predictor
    rescalings: list[Rescaling]  # for each argument


class AbstractFamily(abc.ABC):
    """The law of a response. It is hashable, and is a static argument of the sampler.

    A subclass that is given a `name` is registered under it.
    """

    name: str
    arguments: tuple[Parameter, ...]
    needs: ClassVar[str] = "numbers"  # what `admits` asks of a response, in words
    for_fractions: ClassVar[str] = ""  # what to do with a response that is not whole
    sides: ClassVar[tuple[str, ...]] = ("weights",)  # the columns beside y that it can take
    advice: ClassVar[Mapping[str, str]] = {}  # for each fault of `results.residuals`
    interval_draws: ClassVar[int | None] = 400  # in a mixture whose quantiles are costly

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            cls.name = name
            FAMILIES[name] = cls()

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
        able = [family for family in FAMILIES.values() if family.admits(y, 1).all()]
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

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        """A guess at each argument."""
        return [0.0] * len(self.arguments)

    @abc.abstractmethod
    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        """Each row's, less any constant. It should be small near the best fit, for float32."""

    def is_normal_in(self, argument: int) -> bool:
        """Whether that is the mean of normal noise, whose log sd is the only other argument."""
        return False

    # Predicting

    def mean(self, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """The mean of a response, for each trial."""
        return self.arguments[0].link.inverse(eta)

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
        law = self.law(rows, *arguments)
        share = law.cdf(rows.y).mean(1)
        if self.discrete:
            share += rng.uniform(size=len(share)) * (law.cdf(rows.y - 1).mean(1) - share)
        return ndtri(share.clip(1e-15, 1 - 1e-15))

    def zero_chances(self, rows: Observations, arguments: Arguments) -> np.ndarray | None:
        """Each row's chance of a zero under one draw, if too many zeros have a remedy."""
        if "zeros" not in self.advice:
            return None
        return np.exp(self.log_density(rows._replace(y=0 * rows.y), *arguments))[:, 0]

    def saturated(self, rows: Observations) -> np.ndarray | None:
        """The eta that gives each row its own response as its mean, if that is known."""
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

    def exported(self, y: np.ndarray) -> np.ndarray:
        """Responses in the type that other libraries expect."""
        return y.astype(np.int64) if self.discrete else y

    @property
    def custom_code(self) -> "AbstractFamily | None":
        """Itself, if it is the user's own, which no file can hold."""
        return None

    def fingerprint(self) -> list[float] | None:
        """What a file holds in place of such code."""
        return None


def saved_family(name: str, fingerprint: list[float] | None, given: Any) -> AbstractFamily:
    """The family of a file, which is the one given to `load` if the file holds a fingerprint."""
    if fingerprint is None:
        if given is not None:
            raise CodeNeeded(f"The file uses the {name!r} family, so load needs no code.")
        return FAMILIES[name]
    if not isinstance(given, AbstractFamily):
        raise CodeNeeded(
            "This model was fitted with a kmp.Family, and a file holds no code. Supply the same "
            "one: kmp.load(path, family=my_family)."
        )
    values = given.fingerprint() or []
    if len(values) != len(fingerprint) or not np.allclose(values, fingerprint, 1e-3, 1e-4):
        raise CodeNeeded("family= differs from the family with which this model was fitted.")
    return given
