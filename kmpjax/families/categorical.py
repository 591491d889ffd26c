"""The categorical family, for unordered classes. Each class has a predictor of its own.

No class is a baseline, so all have the same prior and their order changes nothing. Adding one
function to every predictor would change no chance, so a weak normal prior holds the predictors'
weighted mean near zero in each row.
"""

import contextlib
import functools
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import log_softmax

from kmpjax.data import limits
from kmpjax.data.levels import label
from kmpjax.families.base import AbstractFamily
from kmpjax.families.checks import Checks
from kmpjax.families.coding import ResponseCoding
from kmpjax.families.observations import Arguments, Observations, Standardised
from kmpjax.families.parameters import IDENTITY, Parameter
from kmpjax.formula.frame import Columns, Covariate
from kmpjax.formula.syntax import Expression, as_category
from kmpjax.runtime.trees import entry

_MOST_CLASSES = 30  # at which a fit takes minutes
# The precision of that prior in each row. A larger one would flatten the curves, and a smaller one
# would let the predictors drift together.
_HOLD = 0.06


def _total(values: Array) -> Array:
    return jnp.ones(len(values), values.dtype) @ values  # XLA's CPU is slow to reduce a first axis


def _log_total(logs: Array) -> Array:
    most = lax.stop_gradient(functools.reduce(jnp.maximum, jnp.unstack(logs)))
    return most + jnp.log(_total(jnp.exp(logs - most)))


class _Distribution(NamedTuple):
    """The distribution of a class's number, with the methods of a frozen SciPy distribution."""

    logs: np.ndarray  # (classes, ...)

    def _numbers(self) -> np.ndarray:
        return np.arange(len(self.logs)).reshape(-1, *[1] * (self.logs.ndim - 1))

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return (np.exp(self.logs) * (self._numbers() <= y)).sum(0)

    def logpmf(self, y: np.ndarray) -> np.ndarray:
        return (self.logs * (self._numbers() == y)).sum(0)

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> np.ndarray:
        return (np.exp(self.logs[:-1]).cumsum(0) < random_state.uniform(size=size)).sum(0)


class _Coding(ResponseCoding):
    needs, discrete, suggested, sides = "one of the classes", True, False, ("weights",)

    def read(self, expression: Expression, columns: Columns) -> Covariate:
        response = Covariate.of(as_category(expression), columns)
        advice = "Merge some, or use another family if it is a measurement."
        limits.check_count(
            len(response.levels), _MOST_CLASSES, f"classes in {response.text}", advice
        )
        if len(response.levels) < 2:
            raise ValueError(
                f"{response.text} is the same in every row, so it has no classes to fit."
            )
        return response

    def standardise(self, rows: Observations, offset: np.ndarray) -> Standardised:
        """Return the rows with each class's share beside them."""
        if offset.any():
            raise ValueError("An offset would add to every class alike, and change no chance.")
        shares = np.bincount(rows.y.astype(int), rows.weights) / rows.weights.sum()
        beside = tuple(np.full(len(offset), share) for share in shares)
        return super().standardise(rows._replace(beside=beside), offset)

    @property
    def levels(self) -> np.ndarray:
        labels = self.family.labels
        if set(labels) == {"False", "True"}:
            return np.array(labels) == "True"
        with contextlib.suppress(ValueError, OverflowError):
            numbers = np.array(labels, float)
            if tuple(map(label, numbers)) == labels:
                return numbers if (numbers % 1).any() else numbers.astype(np.int64)
        return np.array(labels, object)

    def as_given(self, y: np.ndarray) -> np.ndarray:
        return self.levels[y.astype(int)]

    def simulated_columns(self, y: np.ndarray, sides: Any, rows: Observations) -> dict[str, Any]:
        return {self.family.response: self.as_given(y)}

    @property
    def simulated_left_side(self) -> str:  # type: ignore[override]
        return f"`{self.family.response}`"

    def describe(self, response: Covariate, rows: Observations) -> str:
        return f"categorical family, softmax link; the classes are {', '.join(self.family.labels)}"


class _Checks(Checks):
    def saturated(self, rows: Observations, *others: np.ndarray) -> None:
        return None

    def working_residuals(self, rows: Observations, arguments: Arguments, argument: int) -> None:
        return None

    def remarks(self, rows: Observations, arguments: Arguments) -> list[str]:
        counts = np.bincount(rows.y.ravel().astype(int), rows.weights.ravel(), self.family.count)
        rare = [
            name for name, count in zip(self.family.labels, counts, strict=True) if 0 < count < 5
        ]
        return [f"The classes {rare} have under 5 rows, so the prior shapes their chances."] * bool(
            rare
        )

    def degeneracy(self, rows: Observations, eta: Callable[[], np.ndarray], name: str) -> None:
        return None

    def remedies(self, rows: Observations) -> list[str]:
        return []


@dataclass(frozen=True)
class Multinomial(AbstractFamily, name="categorical", coding=_Coding, checks=_Checks):
    """The multinomial logit model, in which each class's chance is a softmax of the predictors."""

    predicts, has_mean, has_classes = "chance of each class", False, True

    count: int = 1
    labels: tuple[str, ...] = field(default=("",), compare=False)
    response: str = field(default="", compare=False)

    @property
    def arguments(self) -> tuple[Parameter, ...]:
        names = (f"{self.response}[{name}]" for name in self.labels)
        return tuple(Parameter(name, IDENTITY, linear_sd=1.8, follows_mean=True) for name in names)

    def suited_to(self, response: Covariate, rows: Observations, modelled: Collection[str]) -> Self:
        labels, name = response.levels, response.text.strip("`")
        return self.changed(count=len(labels), labels=labels, response=name)

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        shares = np.array([column[0] for column in rows.beside])
        return list(np.log(shares) - shares @ np.log(shares))

    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        etas, shape = (eta, *others), jnp.broadcast_shapes(*map(jnp.shape, (rows.y, eta, *others)))
        flat = lambda values: jnp.broadcast_to(values, shape).ravel()
        value, *_ = self.derivatives(jax.tree.map(flat, rows), jnp.stack(list(map(flat, etas))))
        return value.reshape(shape)

    # Closed forms make a class's move, and its own curvature, cheap however many classes there are.

    def as_function_of(
        self, k: Array, rows: Observations, arguments: Array
    ) -> Callable[[Array], Array]:
        numbers, shares = jnp.arange(self.count)[:, None], jnp.stack(rows.beside)
        others = jnp.where(numbers == k, 0, arguments)
        own, common = _total(others * (rows.y == numbers)), _total(shares * others)
        rivals, share = _log_total(jnp.where(numbers == k, -jnp.inf, arguments)), entry(shares, k)

        def log_likelihood(eta: Array) -> Array:
            log_chance = jnp.where(rows.y == k, eta, own) - jnp.logaddexp(eta, rivals)
            return rows.weights * (log_chance - _HOLD * (common + share * eta) ** 2 / 2)

        return log_likelihood

    def derivatives(self, rows: Observations, arguments: Array) -> tuple[Array, ...]:
        seen, shares = rows.y == jnp.arange(self.count)[:, None], jnp.stack(rows.beside)
        logs, common = arguments - _log_total(arguments), _total(shares * arguments)
        chances, same = jnp.exp(logs), jnp.eye(self.count, dtype=bool)[..., None]
        value = _total(seen * logs) - _HOLD * common**2 / 2
        bends = chances[:, None] * (same - chances) + _HOLD * shares[:, None] * shares
        return tuple(
            rows.weights * a for a in (value, seen - chances - _HOLD * common * shares, bends)
        )

    def distribution(self, rows: Any, eta: np.ndarray, *others: np.ndarray) -> _Distribution:
        return _Distribution(log_softmax(np.broadcast_arrays(eta, *others), 0))

    def mean(self, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        raise ValueError(
            "Classes have no order, so no mean or interval. predict gives their chances."
        )

    def interval(self, rows: Observations, arguments: Arguments, level: float) -> Any:
        return self.mean(*arguments)

    def _chance(self, k: int, *etas: np.ndarray) -> np.ndarray:
        return np.reciprocal(sum(np.exp((other - etas[k]).clip(None, 700)) for other in etas))

    @property
    def outcomes(self) -> Mapping[str, Callable[..., np.ndarray]]:
        return {name: functools.partial(self._chance, k) for k, name in enumerate(self.labels)}

    @property
    def outcome_links(self) -> Mapping[str, Callable[..., np.ndarray]]:
        centred = lambda k, *etas: etas[k] - sum(etas) / len(etas)
        return {name: functools.partial(centred, k) for k, name in enumerate(self.labels)}
