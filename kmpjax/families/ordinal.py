"""The ordinal family, in which P(y <= level k) is logistic(thresholds[k] - eta)."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit, log_expit, logit

from kmpjax._warnings import DataWarning, warn
from kmpjax.data import limits
from kmpjax.data.levels import label
from kmpjax.families.censoring import Censorable
from kmpjax.families.checks import Checks
from kmpjax.families.coding import ResponseCoding
from kmpjax.families.observations import Arguments, Observations, Standardised
from kmpjax.families.parameters import IDENTITY, LOG, LOGIT, Parameter, normal_prior
from kmpjax.families.tails import Tails
from kmpjax.formula.frame import Columns, Covariate, evaluate
from kmpjax.formula.syntax import Expression
from kmpjax.model.arrays import numpy_for
from kmpjax.results.bands import Band

_MOST_LEVELS = 30  # all the gaps between thresholds move along one HMC path


class _CumulativeLogit(NamedTuple):
    values: np.ndarray
    edges: np.ndarray  # (levels + 1, ...): the thresholds, between two infinities
    eta: np.ndarray

    def _edge(self, y: np.ndarray, side: Any) -> np.ndarray:
        return np.take_along_axis(self.edges, np.searchsorted(self.values, y, side)[None], 0)[0]

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return expit(self._edge(y, "right") - self.eta)

    def logpmf(self, y: np.ndarray) -> np.ndarray:
        low, high = self._edge(y, "left"), self._edge(y, "right")
        return (
            log_expit(high - self.eta) + log_expit(self.eta - low) + np.log(-np.expm1(low - high))
        )

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> np.ndarray:
        latent = self.eta + random_state.logistic(size=size)
        return self.values[sum(latent > edge for edge in self.edges[1:-1])]


class _Coding(ResponseCoding):
    needs, discrete, suggested = "one of the levels that were fitted", True, False

    def read(self, expression: Expression, columns: Columns) -> Covariate:
        """Return the response with its levels in order. A declared level stays, even if empty."""
        column = evaluate(expression, columns)
        if column.kind != "text" and column.levels is None:
            return super().read(expression, columns)
        if not column.levels or (column.kind == "text" and column.order == "arbitrary"):
            raise ValueError(
                f"The ordinal family needs the order of the labels in {column.name}. Make it an "
                "ordered categorical column, or use numbers."
            )
        in_order = sorted(column.levels) if column.order == "arbitrary" else column.levels
        response, declared = Covariate.of(expression, columns), map(label, in_order)
        return response._replace(
            variable=dataclasses.replace(response.variable, levels=(*declared,))
        )

    def admits(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return np.isin(y, self.family.values) if self.family.values else np.ones(y.shape, bool)

    def impossible(self, rows: Observations) -> np.ndarray:
        end = np.where(rows.censored > 0, self.family.values[-1], self.family.values[0])
        return (rows.censored != 0) & (rows.y == end) & (not self.family.includes_limits)

    def standardise(self, rows: Observations, offset: np.ndarray) -> Standardised:
        ranks = 1.0 * np.searchsorted(self.family.values, rows.y)
        return super().standardise(rows._replace(y=ranks), offset)

    def identified(self, constants: list[np.ndarray]) -> tuple[Any, list[np.ndarray]]:
        intercept, *gaps = constants
        return self.family.changed(anchored=False), [np.zeros_like(intercept), *gaps, -intercept]

    @property
    def levels(self) -> np.ndarray:
        with contextlib.suppress(ValueError, OverflowError):
            numbers = np.array(self.family.labels, float)
            if tuple(map(label, numbers)) == self.family.labels:
                return numbers if (numbers % 1).any() else numbers.astype(np.int64)
        return np.array(self.family.labels, object)

    def as_given(self, y: np.ndarray) -> np.ndarray:
        return self.levels[np.searchsorted(self.family.values, y)]

    def exported(self, y: np.ndarray) -> np.ndarray:
        numbers = self.family.numbers[np.searchsorted(self.family.values, y)]
        return numbers if (self.family.numbers % 1).any() else super().exported(numbers)

    def describe(self, response: Covariate, rows: Observations) -> str:
        levels = " < ".join(self.family.labels)
        return f"ordinal family, cumulative logit link; the levels are {levels}"


class _Checks(Checks):
    def saturated(self, rows: Observations, *others: np.ndarray) -> None:
        return None

    def working_residuals(self, rows: Observations, arguments: Arguments, argument: int) -> None:
        return None

    def remedies(self, rows: Observations) -> list[str]:
        return []


@dataclass(frozen=True)
class Ordinal(Censorable, name="ordinal", coding=_Coding, checks=_Checks):
    """The cumulative logit model for ordered categories.

    The arguments after eta are the log gaps between the thresholds, and then the middle threshold.
    The sampler holds that one at zero, and has an intercept instead, which moves together with the
    terms.
    """

    predicts = "chance of each level"

    count: int = 2  # of the levels
    anchored: bool = True  # whether the middle threshold is zero
    values: tuple[float, ...] = field(default=(), compare=False)  # of y, once it has been read
    labels: tuple[str, ...] = field(default=(), compare=False)

    @property
    def arguments(self) -> tuple[Parameter, ...]:
        prior = normal_prior(np.log(4 / self.count), 1.5)
        gaps = (Parameter(f"gap {k}", LOG, prior) for k in range(1, self.count - 1))
        middle = [] if self.anchored else [Parameter("middle", IDENTITY)]
        return (
            Parameter("mean", IDENTITY._replace(name="logit", linear=False), coupled=True),
            *gaps,
            *middle,
        )

    @functools.cached_property
    def parameters(self) -> tuple[str, ...]:
        """An empty tuple, since the thresholds are one vector that takes no formula or prior."""
        return ()

    def suited_to(self, response: Covariate, rows: Observations, modelled: Collection[str]) -> Self:
        seen = np.unique(rows.y)
        if len(seen) < 2:
            raise ValueError(
                f"{response.text} is the same in every row, so it has no order to fit."
            )
        values = np.arange(len(response.levels)) if response.levels else seen
        advice = "Merge some. This family is for a few whole numbers, or ordered categories."
        limits.check_count(len(values), _MOST_LEVELS, f"levels in {response.text}", advice)
        labels = response.levels or tuple(map(label, values))
        if 1 in np.diff(values) and len(skipped := values[:-1][np.diff(values) > 1]):
            warn(
                f"{response.text} has no rows at {skipped[0] + 1:g}, so its levels are "
                f"{list(labels)}. To keep an empty level, make it an ordered categorical column.",
                DataWarning,
            )
        family = self.changed(count=len(values), values=tuple(map(float, values)), labels=labels)
        return Censorable.suited_to(family, response, rows, modelled)

    @property
    def _middle(self) -> int:
        return (self.count - 1) // 2

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        counts = np.bincount(rows.y.astype(int), rows.weights, self.count) + 0.5
        thresholds = logit(np.cumsum(counts)[:-1] / counts.sum())
        return [-thresholds[self._middle] - offset.mean(), *np.log(np.diff(thresholds))]

    def _thresholds(self, xp: Any, others: Sequence[Any]) -> list[Any]:
        sums = [0.0]
        for log_gap in others[: self.count - 2]:
            sums.append(sums[-1] + xp.exp(log_gap))
        return [a - sums[self._middle] + (0 if self.anchored else others[-1]) for a in sums]

    def log_seen(self, rows: Observations, eta: Array, *others: Array) -> Array:
        """Return each row's log likelihood. `rows.y` holds the index of each row's level."""
        thresholds = self._thresholds(jnp, others)
        at = lambda first: sum((rows.y == k) * a for k, a in enumerate(thresholds, first))
        below = jnp.where(rows.y < self.count - 1, jax.nn.softplus(eta - at(0)), 0)
        above = jnp.where(rows.y > 0, jax.nn.softplus(at(1) - eta), 0)
        widths = (jnp.log(-jnp.expm1(-jnp.exp(log_gap))) for log_gap in others[: self.count - 2])
        return rows.weights * sum(
            ((rows.y == k) * a for k, a in enumerate(widths, 1)), -below - above
        )

    def tails(self, rows: Observations, eta: Array, *others: Array) -> Tails:
        thresholds = enumerate(self._thresholds(jnp, others))
        gap = jnp.where(
            rows.y < self.count - 1, sum((rows.y == k) * a for k, a in thresholds) - eta, 50
        )
        return Tails(jax.nn.log_sigmoid(gap), jax.nn.log_sigmoid(-gap))

    def distribution(
        self, rows: Observations, eta: np.ndarray, *others: np.ndarray
    ) -> _CumulativeLogit:
        edges = np.broadcast_arrays(np.full((1, 1), -np.inf), *self._thresholds(np, others), np.inf)
        return _CumulativeLogit(np.array(self.values), np.array(edges), eta)

    def _chance(self, k: int, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        edges = [-np.inf, *self._thresholds(np, others), np.inf]
        return expit(edges[k + 1] - eta) - expit(edges[k] - eta)

    @property
    def outcomes(self) -> Mapping[str, Callable[..., np.ndarray]]:
        return {name: functools.partial(self._chance, k) for k, name in enumerate(self.labels)}

    @property
    def numbers(self) -> np.ndarray:
        """The number for each level: the level itself if all are rising numbers, or its index."""
        levels = self.coding.levels
        rising = self.labels and levels.dtype != object and (np.diff(levels) > 0).all()
        return np.array(levels if rising else self.values, float)

    def mean(self, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Return the mean of the levels' numbers."""
        steps = zip(np.diff(self.numbers), self._thresholds(numpy_for(eta), others), strict=True)
        return sum((step * LOGIT.inverse(eta - at) for step, at in steps), self.numbers[:1])

    def interval(self, rows: Observations, arguments: Arguments, level: float) -> Band:
        eta, *others = arguments
        at_most = np.array([expit(at - eta).mean(1) for at in self._thresholds(np, others)])
        ends = (self.numbers[(at_most < (1 + side * level) / 2).sum(0)] for side in (-1, 1))
        return Band(self.mean(*arguments).mean(1), *ends)

    def reported(self, auxiliary: Mapping[int, np.ndarray]) -> dict[str, np.ndarray]:
        return {"thresholds": np.dstack(self._thresholds(np, list(auxiliary.values())))}
