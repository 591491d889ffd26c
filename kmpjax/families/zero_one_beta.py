"""The family of shares that may be exactly 0 or 1, and are otherwise beta."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit, log_expit, logit

from kmpjax.families.beta import Beta
from kmpjax.families.censoring import Censorable
from kmpjax.families.checks import Checks
from kmpjax.families.coding import ResponseCoding
from kmpjax.families.distributions import interval_with_atoms
from kmpjax.families.observations import Arguments, Observations, Standardised
from kmpjax.families.parameters import LOGIT, Parameter, normal_prior
from kmpjax.families.tails import Tails
from kmpjax.results.bands import Band

_BETA = Beta()
_END = 1e4  # stands for an infinite logit


class _Distribution(NamedTuple):
    """The distribution, with the methods of a frozen SciPy distribution."""

    inside: Any
    zero: np.ndarray  # the log odds of a zero
    one: np.ndarray  # and of a one, among the other rows

    def cdf(self, y: np.ndarray) -> np.ndarray:
        inside = expit(self.zero) + expit(-self.zero) * expit(-self.one) * self.inside.cdf(y)
        return np.where(y >= 1, 1, (y >= 0) * inside)

    def logpdf(self, y: np.ndarray) -> np.ndarray:
        inside = log_expit(-self.one) + self.inside.logpdf(np.where(y % 1 == 0, 0.5, y))
        rest = log_expit(-self.zero) + np.where(y == 1, log_expit(self.one), inside)
        return np.where(y == 0, log_expit(self.zero), rest)

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> np.ndarray:
        zero, one = (random_state.uniform(size=size) < expit(odds) for odds in self[1:])
        inside = self.inside.rvs(size=size, random_state=random_state).clip(1e-300, 1 - 1e-16)
        return np.where(zero, 0, np.where(one, 1, inside))


class _Coding(ResponseCoding):
    needs, atoms = "shares from 0 to 1", (0.0, 1.0)

    def admits(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return (y >= 0) & (y <= 1)

    def refuse(self, rows: Observations, name: str) -> None:
        if rows.y.max(initial=0) > 1:
            _BETA.coding.refuse(rows, name)

    def standardise(self, rows: Observations, offset: np.ndarray) -> Standardised:
        """Return the rows with y as logits, since float32 would round a y near one to one."""
        return super().standardise(rows._replace(y=logit(rows.y).clip(-_END, _END)), offset)


class _Checks(Checks):
    def saturated(self, rows: Observations, *others: np.ndarray) -> None:
        return None


@dataclass(frozen=True)
class ZeroOneBeta(Censorable, name="zero_one_beta", coding=_Coding, checks=_Checks):
    """A share that is 0 with the chance `zero`, else 1 with the chance `one`, and else beta.

    The predictor is the logit of the mean of the shares between 0 and 1.
    """

    arguments = (
        *_BETA.arguments,
        *(Parameter(name, LOGIT, normal_prior(-1, 2.5)) for name in ("zero", "one")),
    )

    def suited_to(self, response: Any, rows: Observations, modelled: Any) -> "ZeroOneBeta":
        if (rows.y % 1 == 0).all():
            raise ValueError(f'{response.text} is 0 or 1 in every row. Use family="binomial".')
        return super().suited_to(response, rows, modelled)

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        inside = abs(rows.y) < _END
        zeros, ones, rest = (
            rows.weights @ a + 0.5 for a in (rows.y == -_END, rows.y == _END, inside)
        )
        own = _BETA.start(rows.take(inside), offset[inside])
        return [*own, np.log(zeros / (ones + rest)), np.log(ones / rest)]

    def _inside(self, rows: Observations) -> Observations:
        return rows._replace(y=jnp.where(abs(rows.y) < _END, rows.y, 0), weights=1)

    def log_seen(self, rows: Observations, eta: Array, *others: Array) -> Array:
        precision, zero, one = others
        rest = jnp.where(rows.y == _END, one, _BETA.log_seen(self._inside(rows), eta, precision))
        by_row = jnp.where(rows.y == -_END, zero, rest - jax.nn.softplus(one))
        return rows.weights * (by_row - jax.nn.softplus(zero))

    def tails(self, rows: Observations, eta: Array, *others: Array) -> Tails:
        precision, zero, one = others
        beyond = jnp.logaddexp(one, _BETA.tails(self._inside(rows), eta, precision).upper)
        rest = beyond - jax.nn.softplus(one)
        return Tails.from_one(
            jnp.where(rows.y == -_END, 0, rest) - jax.nn.softplus(zero), jnp.array(True)
        )

    def mean(self, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        zero, one = map(LOGIT.inverse, others[1:])
        return (1 - zero) * (one + (1 - one) * LOGIT.inverse(eta))

    def distribution(
        self, rows: Observations, eta: np.ndarray, *others: np.ndarray
    ) -> _Distribution:
        return _Distribution(_BETA.distribution(rows, eta, others[0]), *others[1:])

    def interval(self, rows: Observations, arguments: Arguments, level: float) -> Band:
        return interval_with_atoms(self, rows, arguments, level, 1.0)
