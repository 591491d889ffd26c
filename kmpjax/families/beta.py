"""The beta family, for proportions whose variance is mean * (1 - mean) / (1 + precision)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import digamma, expit, logit

from kmpjax.data.dataset import mean_and_sd
from kmpjax.families.censoring import Censorable
from kmpjax.families.checks import Checks
from kmpjax.families.coding import ResponseCoding
from kmpjax.families.numerics import LEAST_VARIANCE, scipy_stats, stirling_error
from kmpjax.families.observations import Observations, Standardised
from kmpjax.families.parameters import LOG, LOGIT, Parameter, normal_prior
from kmpjax.families.tails import Tails, beta_tails


class _Coding(ResponseCoding):
    needs = "shares strictly between 0 and 1"

    def admits(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return (y > 0) & (y < 1)

    def refuse(self, rows: Observations, name: str) -> None:
        ends = int(np.isin(rows.y, (0, 1)).sum())
        if 0 < ends == (~self.admits(rows.y, 1)).sum() < len(rows.y):
            raise ValueError(
                f"The beta family needs {self.needs}, but {name} is exactly 0 or 1 in {ends} rows. "
                'If they are counts over trials, use the counts with family="binomial" and '
                "trials=. If they are rounded, move them inside by half of the last digit. "
                'Otherwise use family="zero_one_beta".'
            )
        if rows.y.min() >= 0 and 1 < rows.y.max() <= 100:
            raise ValueError(
                f"The beta family needs {self.needs}, but {name} goes up to {rows.y.max():g}. If "
                f"these are percentages, divide by 100, as in I({name} / 100)."
            )

    def standardise(self, rows: Observations, offset: np.ndarray) -> Standardised:
        """Return the rows with y as logits, since float32 would round a y near one to one."""
        return super().standardise(rows._replace(y=logit(rows.y)), offset)


class _Checks(Checks):
    def saturated(self, rows: Observations, *others: np.ndarray) -> np.ndarray:
        """Return the eta that maximises each row's likelihood, by finding the root of its score.

        At a low precision, the best mean is far nearer to a half than y is.
        """
        from scipy.optimize import elementwise  # slow to import

        def score(eta: np.ndarray, precision: np.ndarray, odds: np.ndarray) -> np.ndarray:
            return digamma(precision * expit(eta)) - digamma(precision * expit(-eta)) - odds

        odds = logit(rows.y)
        bracket = -1 - abs(odds), 1 + abs(odds)
        return elementwise.find_root(score, bracket, args=(np.exp(others[0]), odds)).x


@dataclass(frozen=True)
class Beta(Censorable, name="beta", coding=_Coding, checks=_Checks):
    """The beta distribution, with a mean under the logit link and a precision."""

    arguments = Parameter("mean", LOGIT), Parameter("precision", LOG, normal_prior(2.5, 3))
    advice: ClassVar[Mapping[str, str]] = {
        "uneven": 'Give the precision a formula, such as formulas={{"precision": "~ {}"}}.'
    }

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        """Return the method-of-moments estimates of the arguments."""
        mean, sd = mean_and_sd(expit(rows.y).clip(1e-15, 1 - 1e-15), rows.weights)
        precision = np.clip(mean * (1 - mean) / sd**2 - 1, 0.5, 1e12)
        return [logit(mean) - offset.mean(), np.log(precision)]

    def log_seen(self, rows: Observations, eta: Array, *others: Array) -> Array:
        """Return each row's log likelihood, less a constant. `rows.y` holds logits."""
        precision, total = jnp.exp(others[0]), others[0] / 2 + stirling_error(jnp.exp(others[0]))
        for side in (1, -1):
            log_mean = jax.nn.log_sigmoid(side * eta)
            shape = precision * jnp.exp(log_mean)
            excess = jax.nn.log_sigmoid(side * rows.y) - log_mean
            # The two sides' expm1 add up to zero. With them, neither term is large near the fit.
            miss = jnp.expm1(excess) - excess + LEAST_VARIANCE
            total += log_mean / 2 - stirling_error(shape) - shape * miss
        return rows.weights * total

    def tails(self, rows: Observations, eta: Array, *others: Array) -> Tails:
        a, b = (jnp.exp(others[0]) * jax.nn.sigmoid(side * eta) for side in (1, -1))
        return beta_tails(a, b, rows.y)

    def distribution(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        precision = np.exp(others[0])
        return scipy_stats().beta(precision * expit(eta), precision * expit(-eta))
