"""The part of a family that judges a fit: its residuals, and what to say when it is degenerate."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from kmpjax.families.observations import Arguments, Observations


class Checks:
    """The checks that suit most families. A family overrides what differs."""

    def __init__(self, family: Any) -> None:
        self.family = family

    def refuse_row_effects(self, term: str) -> None:
        """Refuse the named term, which has an effect for each row, if that is just the noise."""

    def quantile_residuals(
        self, rows: Observations, arguments: Arguments, rng: np.random.Generator
    ) -> np.ndarray:
        """Return Dunn and Smyth's residual for each row, which is standard normal if the fit is right."""
        distribution = self.family.distribution(rows, *arguments)
        low, high = (a.mean(1) for a in self.ranks(rows, distribution))
        return ndtri((high + rng.uniform(size=len(low)) * (low - high)).clip(1e-15, 1 - 1e-15))

    def ranks(self, rows: Observations, distribution: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the chances of a response that is surely below each row's, and of one that may be."""
        high = distribution.cdf(rows.y)
        low = distribution.cdf(rows.y - 1) if self.family.coding.discrete else high
        return np.where(rows.censored < 0, 0, low), np.where(rows.censored > 0, 1, high)

    def working_residuals(
        self, rows: Observations, arguments: Arguments, argument: int
    ) -> np.ndarray | None:
        """Return each row's residual on the scale of one argument, or None if there is none.

        The arguments are those of one draw.
        """
        if argument:
            return None
        eta, *others = arguments
        at = lambda shift: self.family.mean(eta + shift, *others)
        with np.errstate(all="ignore"):
            return ((rows.y / rows.trials - at(0)) * 0.02 / (at(0.01) - at(-0.01)))[:, 0]

    def saturated(self, rows: Observations, *others: np.ndarray) -> np.ndarray | None:
        """Return the eta at which each row is likeliest given the other arguments, if it is known."""
        forward = self.family.arguments[0].link.forward
        return forward(rows.y / np.maximum(rows.trials, 1)) if forward else None

    def remarks(self, rows: Observations, arguments: Arguments) -> list[str]:
        """Return further lines for a summary, from the arguments of one draw."""
        return []

    def degeneracy(
        self, rows: Observations, eta: Callable[[], np.ndarray], name: str
    ) -> str | None:
        """Return why the response `name` leaves the predictor to the prior, or None if it does not.

        `eta` returns the fitted predictor.
        """
        constant = self.family.coding.discrete and not rows.y.any()
        return f"{name} is the same in every row" if constant else None

    def remedies(self, rows: Observations) -> list[str]:
        """Return what to try on these rows if an algorithm has not converged."""
        rare = self.family.coding.discrete and np.mean(rows.y == 0) > 0.9
        return ["use fewer terms, since nearly all responses are zero"] if rare else []
