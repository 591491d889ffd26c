"""The binomial family, for a binary response or a count of events out of some trials."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from kmpjax.families.censoring import Censorable
from kmpjax.families.checks import Checks
from kmpjax.families.coding import ResponseCoding
from kmpjax.families.numerics import scipy_stats
from kmpjax.families.observations import Observations
from kmpjax.families.parameters import CLOGLOG, LOGIT, PROBIT, Parameter
from kmpjax.families.tails import Tails, beta_tails
from kmpjax.formula.frame import Columns, Covariate, evaluate
from kmpjax.formula.syntax import Expression

_LINKS = {link.name: link for link in (LOGIT, PROBIT, CLOGLOG)}


class _Coding(ResponseCoding):
    needs = "0 or 1, or whole numbers up to those given as trials="
    for_fractions = "If it is a share of some trials, fit the count of events, with trials=."
    sides, discrete = ("weights", "trials", "censored"), True

    def read(self, expression: Expression, columns: Columns) -> Covariate:
        """Return the response as a covariate. If it has two labels, the second is the event."""
        column = evaluate(expression, columns)
        if column.kind != "text" and column.levels is None:
            return super().read(expression, columns)
        response = Covariate.of(expression, columns)
        if len(response.levels) != 2:
            raise ValueError(
                f"The binomial family needs two labels, but {column.name} has "
                f"{len(response.levels)}: {list(response.levels[:5])}. Fit one against the rest."
            )
        if column.kind != "text" or (column.levels and column.order != "arbitrary"):
            return response
        levels = tuple(sorted(response.levels, key=lambda level: (level.strip().casefold(), level)))
        return response._replace(variable=dataclasses.replace(response.variable, levels=levels))

    def admits(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return (y >= 0) & (y <= trials) & (y % 1 == 0)

    def describe(self, response: Covariate, rows: Observations) -> str:
        event = response.levels[1] if response.levels else "1 (True)"
        binary = bool((rows.trials == 1).all())
        return (
            super().describe(response, rows) + f"; the event is {response.text} = {event}" * binary
        )


class _Checks(Checks):
    def degeneracy(
        self, rows: Observations, eta: Callable[[], np.ndarray], name: str
    ) -> str | None:
        some_events, some_failures = rows.y > 0, rows.y < rows.trials
        if not (some_events.any() and some_failures.any()):
            return f"{name} is the same in every row"
        if not (some_events & some_failures).any():
            fitted = eta()
            if fitted[some_failures].max() < fitted[some_events].min():
                return (
                    f"There is perfect separation: the terms tell every row's {name} without error"
                )
        return None


@dataclass(frozen=True)
class Binomial(Censorable, name="binomial", coding=_Coding, checks=_Checks):
    """The binomial distribution, with the logit, probit or complementary log-log link."""

    links = tuple(_LINKS)
    advice: ClassVar[Mapping[str, str]] = {
        "overdispersion": "Add a random intercept for each row or group, as in (1 | row)."
    }

    link_name: str = "logit"

    @property
    def arguments(self) -> tuple[Parameter, ...]:
        return (Parameter("mean", _LINKS[self.link_name]),)

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        share = (rows.weights @ rows.y + 0.5) / (rows.weights @ rows.trials + 1)
        return [_LINKS[self.link_name].forward(share) - offset.mean()]  # type: ignore[misc]

    def _log_chances(self, eta: Array) -> tuple[Array, Array]:
        """Return the log chance of an event in one trial, and that of a failure."""
        if self.link_name != "cloglog":
            log_cdf = log_ndtr if self.link_name == "probit" else jax.nn.log_sigmoid
            event, failure = log_cdf(jnp.stack([eta, -eta]))
            return event, failure
        failure = -jnp.exp(jnp.minimum(eta, 30))
        # Far to the left, the log of the chance is eta itself.
        return jnp.where(eta < -20, eta, jnp.log(-jnp.expm1(jnp.minimum(failure, -1e-9)))), failure

    def log_seen(self, rows: Observations, eta: Array, *others: Array) -> Array:
        if self.link_name == "logit":
            return rows.weights * (rows.y * eta - rows.trials * jax.nn.softplus(eta))
        event, failure = self._log_chances(eta)
        return rows.weights * (rows.y * event + (rows.trials - rows.y) * failure)

    def tails(self, rows: Observations, eta: Array, *others: Array) -> Tails:
        event, failure = self._log_chances(eta)
        lower, upper = beta_tails(jnp.maximum(rows.trials - rows.y, 1), rows.y + 1, failure - event)
        return Tails(jnp.where(rows.y < rows.trials, lower, 0), upper)

    def distribution(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        return scipy_stats().binom(
            rows.trials.astype(np.int64), self.mean(eta).clip(1e-300, 1 - 2e-16)
        )
