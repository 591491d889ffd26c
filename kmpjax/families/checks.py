"""The part of a family that checks a fit: its residuals, and what to say when it is degenerate."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from kmpjax.families.distributions import just_below
from kmpjax.families.observations import Arguments, Observations


class Checks:
    """The checks of a fit that suit most families. A family overrides those that differ."""

    def __init__(self, family: Any) -> None:
        self.family = family

    def refuse_row_effects(self, term: str) -> None:
        """Refuse the named term, with a level for each row, if it is confounded with the noise."""

    def quantile_residuals(
        self, rows: Observations, arguments: Arguments, rng: np.random.Generator
    ) -> np.ndarray:
        """Return each row's randomised quantile residual (Dunn and Smyth), over the draws.

        The residuals are standard normal if the model is right.
        """
        distribution = self.family.distribution(rows, *arguments)
        low, high = (a.mean(1) for a in self.ranks(rows, distribution))
        return ndtri((high + rng.uniform(size=len(low)) * (low - high)).clip(1e-15, 1 - 1e-15))

    def ranks(self, rows: Observations, distribution: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper end of each response's rank under a distribution.

        These are P(Y < y) and P(Y <= y). The range of a censored response reaches 0 or 1.
        """
        low = high = distribution.cdf(rows.y)
        if self.family.coding.discrete or self.family.coding.atoms:
            low = distribution.cdf(just_below(rows.y))
        if self.family.coding.discrete and not self.family.includes_limits:
            low, high = (
                np.where(rows.censored > 0, high, low),
                np.where(rows.censored < 0, low, high),
            )
        return np.where(rows.censored < 0, 0, low), np.where(rows.censored > 0, 1, high)

    def working_residuals(
        self, rows: Observations, arguments: Arguments, argument: int
    ) -> np.ndarray | None:
        """Return each row's residual on the scale of one argument, or None if there is none.

        `arguments` holds one draw, and `argument` is an index in it.
        """
        if argument:
            return None
        eta, *others = arguments
        at = lambda shift: self.family.mean(eta + shift, *others)
        with np.errstate(all="ignore"):
            misses = (rows.y / rows.trials - at(0)) * 0.02 / (at(0.01) - at(-0.01))
        return np.where(rows.censored, np.nan, misses)[:, 0]

    def saturated(self, rows: Observations, *others: np.ndarray) -> np.ndarray | None:
        """Return the eta that maximises each row's likelihood, or None if that is not known.

        `others` are the family's other arguments.
        """
        forward = self.family.arguments[0].link.forward
        return forward(rows.y / np.maximum(rows.trials, 1)) if forward else None

    def remarks(self, rows: Observations, arguments: Arguments) -> list[str]:
        """Return further lines for a summary, from the arguments of one draw."""
        return []

    def degeneracy(
        self, rows: Observations, eta: Callable[[], np.ndarray], name: str
    ) -> str | None:
        """Return why the response `name` leaves eta to the prior, or None if the fit is sound.

        Calling `eta` returns the fitted linear predictor.
        """
        constant = self.family.coding.discrete and not rows.y.any()
        return f"{name} is the same in every row" if constant else None

    def remedies(self, rows: Observations) -> list[str]:
        """Return advice for these rows, to be given if an algorithm has not converged."""
        rare = self.family.coding.discrete and np.mean(rows.y == 0) > 0.9
        return ["use fewer terms, since nearly all responses are zero"] if rare else []
