"""Compare two routes' fits of the same data sets, replicate by replicate."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

Table = Mapping[str, np.ndarray]  # each column is led by the replicate

_ERRORS = 4.5  # the limit, in Monte Carlo errors
# Those of the difference between two fits that have the default's 400 effective draws: of a mean in
# posterior sds, and of the log width of a 95% interval.
_MEAN_ERROR, _WIDTH_ERROR = (2 / 400) ** 0.5, 0.96 * (2 / 400) ** 0.5
_INDEPENDENT = 5  # the fewest independent stretches that a case's band has
_ROUNDING = 1e-4  # in posterior sds, where both routes solve the same equations


class Gap(NamedTuple):
    """A measure of the difference between the routes, and the most that it may be."""

    name: str
    value: float
    limit: float

    @property
    def holds(self) -> bool:
        return bool(self.value <= self.limit)  # which NaN does not


def _rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt((values**2).mean(1))


def _of_minima(ours: Table, theirs: Table) -> Iterator[Gap]:
    """An optimiser stops at a tolerance, and may stop anywhere along a flat valley."""
    yield Gap("log ratio of sigma", abs(np.log(ours["sigma"] / theirs["sigma"])).max(), 2e-3)
    shifts = _rms(ours["mean"] - theirs["mean"]) / _rms(theirs["mean"] - theirs["truth"])
    yield Gap("shift of the median curve, over its error", np.median(shifts), 0.1)


def _of_posteriors(ours: Table, theirs: Table, exact: bool) -> Iterator[Gap]:
    pairs, limit = len(ours["mean"]), lambda error: _ROUNDING if exact else _ERRORS * error
    shifts = (ours["mean"] - theirs["mean"]) / (theirs["width/pointwise"] / 3.92)
    yield Gap("shift of the worst replicate, in sds", _rms(shifts).max(), limit(_MEAN_ERROR))
    average = abs(shifts.mean(0)).max()
    yield Gap("average shift at the worst point, in sds", average, limit(_MEAN_ERROR / pairs**0.5))
    for kind in ("pointwise", "simultaneous"):
        ratios = np.log(ours[f"width/{kind}"] / theirs[f"width/{kind}"])
        worst, error = abs(ratios.mean(1)).max(), _WIDTH_ERROR / (_INDEPENDENT * pairs) ** 0.5
        yield Gap(f"log ratio of {kind} widths, at worst", worst, limit(_WIDTH_ERROR))
        yield Gap(f"log ratio of {kind} widths, on average", abs(ratios.mean()), limit(error))


def gaps(ours: Table, theirs: Table, agreement: str) -> list[Gap]:
    """Return how far our first replicates are from theirs, and whether all of ours are sound.

    Curves are compared where both routes chose the same K and, unless the chains are too short for
    that, converged. Two close candidates for K can change places by chance.
    """
    count, judged = len(theirs["K"]), agreement != "short chains"
    found = [Gap("replicates that failed", float(np.isnan(ours["mean"]).any(1).sum()), 0)]
    usable = ours["K"][:count] == theirs["K"]
    if judged:
        usable &= ours["converged"][:count] & theirs["converged"]
        found.append(
            Gap("share that did not converge", 1 - ours["converged"].mean(), 0.05 + 1 / count)
        )
    exact = agreement == "exact"
    found.append(
        Gap("share of pairs that cannot be compared", 1 - usable.mean(), 0.3 * (not exact))
    )
    if usable.any():
        a, b = ({name: x[:count][usable] for name, x in each.items()} for each in (ours, theirs))
        found += _of_minima(a, b) if agreement == "minimum" else _of_posteriors(a, b, exact)
    return found
