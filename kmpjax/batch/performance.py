"""The performance measures of a simulation study, each with its Monte Carlo error.

The formulas are those of Morris, White and Crowther (2019). Every array is led by the replicate,
and a NaN is left out. One replicate gives an error of infinity.
"""

from typing import Any, NamedTuple

import numpy as np

Figure = tuple[Any, Any]  # a value, and its Monte Carlo error


def _count(values: np.ndarray) -> Any:
    return (~np.isnan(values)).sum(0)


def _finite_if(enough: Any, error: Any) -> Any:
    return np.where(enough, error, np.inf)[()]


def mean(values: np.ndarray) -> Figure:
    """Return the mean over the replicates."""
    count, centre = _count(values), np.nanmean(values, 0)
    squares = np.nansum((values - centre) ** 2, 0)
    return centre, _finite_if(count > 1, np.sqrt(squares / np.maximum(count * (count - 1), 1)))


def share(events: np.ndarray, known: np.ndarray) -> Figure:
    """Return how often an event occurs, among the replicates in which `known` is not NaN."""
    count, chance = _count(known), np.nanmean(np.where(np.isnan(known), np.nan, events), 0)
    return chance, _finite_if(count > 1, np.sqrt(chance * (1 - chance) / count))


def ratio(ours: np.ndarray, theirs: np.ndarray) -> Figure:
    """Return the ratio of two paired means, over the replicates that have both."""
    ours, theirs = ours + 0 * theirs, theirs + 0 * ours
    with np.errstate(divide="ignore", invalid="ignore"):  # a method can be exactly right
        value = np.nanmean(ours, 0) / (below := np.nanmean(theirs, 0))
        return value, mean(np.nan_to_num(ours - value * theirs) + 0 * ours)[1] / below


def bias_and_variance(curves: np.ndarray, truth: np.ndarray) -> dict[str, Figure]:
    """Return the two parts of some curves' MSE, which sum to it. The errors are the jackknife's."""
    count, bias, away = len(curves), curves.mean(0) - truth, curves - curves.mean(0)
    without = ((bias - away / max(count - 1, 1)) ** 2).mean(1)  # each replicate in turn
    # Even with no bias the square of a mean varies, which the jackknife can miss by chance.
    gram = away.T @ away if len(truth) < count else away @ away.T
    least = 2 * (gram**2).sum() / (len(truth) * count**2) ** 2
    error = _finite_if(count > 1, np.sqrt(max((count - 1) * without.var(), least)))
    squares = (away**2).mean(1)
    return {"squared bias": ((bias**2).mean(), error), "variance": mean(squares)}


class Estimates(NamedTuple):
    """Each replicate's estimate of some parameters, with any sds, intervals and true values."""

    mean: np.ndarray  # (replicates, q), or (replicates,) for one
    sd: np.ndarray | None
    lower: np.ndarray | None
    upper: np.ndarray | None
    true: np.ndarray | None  # NaN where it is unknown

    def covered(self, value: Any) -> np.ndarray:
        """Return 1 where a replicate's interval holds a value, 0 where not, and NaN with none."""
        assert self.lower is not None
        assert self.upper is not None
        return ((self.lower <= value) & (value <= self.upper)) + 0 * (self.lower + value)

    def measures(self) -> dict[str, Figure]:
        """Return every measure that can be computed, by name.

        Those that need the truth have only the parameters for which it is known.
        """
        (centre, error), count = mean(self.mean), _count(self.mean)
        sd, sampling = error * np.sqrt(count), 1 / (2 * np.maximum(count - 1, 1))
        figures = {"mean": (centre, error), "sd": (sd, sd * np.sqrt(sampling))}
        if self.sd is not None:
            variance, noise = mean(self.sd**2)
            with np.errstate(divide="ignore", invalid="ignore"):  # an estimate can be constant
                quotient = np.sqrt(variance) / sd
                spread = quotient * np.sqrt((noise / variance / 2) ** 2 + sampling)
            figures |= {"posterior sd": mean(self.sd), "sd ratio": (quotient, spread)}
        if self.true is not None:
            known = ~np.isnan(self.true) if np.ndim(self.true) else ...
            figures["bias"] = (centre - self.true)[known], np.asarray(error)[known]
            figures["MSE"] = mean(((self.mean - self.true) ** 2)[:, known])
            if self.lower is not None:
                figures["coverage"] = share(covered := self.covered(self.true)[:, known], covered)
        if self.lower is not None:
            figures["bias-eliminated coverage"] = share(self.covered(centre), self.lower)
            figures["power"] = share(1 - self.covered(0), self.lower)
        return {name: (np.asarray(a)[()], np.asarray(b)[()]) for name, (a, b) in figures.items()}
