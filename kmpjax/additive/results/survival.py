"""Survival curves from a fit of lifetimes, their picture, and a check of proportional hazards."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.special import chdtrc

from kmpjax._warnings import ExtrapolationWarning, warn
from kmpjax.additive.results import averages
from kmpjax.additive.results.covariates import Covariates
from kmpjax.additive.results.curves import sides, typical_rows
from kmpjax.additive.results.fitted import Cases, Fitted
from kmpjax.data import levels, limits
from kmpjax.data.coding import Variable, check_numeric
from kmpjax.data.columns import check_complete, single
from kmpjax.data.containers import read
from kmpjax.families.observations import Observations, Timeline
from kmpjax.formula.frame import Frame
from kmpjax.results import bands, plots, residuals
from kmpjax.results.bands import Band, Bounds
from kmpjax.results.curves import CurveDraws
from kmpjax.results.plots import Axes

_MOST_LINES, _AVERAGED = 20, 200  # in a picture, and the rows that its default curve averages
_LEVEL = 0.01  # of the check, over all the covariates


def timeline_of(fitted: Fitted) -> Timeline:
    """Return a fit's intervals of time, and refuse a fit that is not of lifetimes."""
    if fitted.family.timeline is None:
        raise ValueError(f'Survival curves need family="cox", not {fitted.family.name}.')
    return fitted.family.timeline


def _times(timeline: Timeline, given: Any) -> np.ndarray:
    check_numeric(table := read(np.reshape(given, 1) if np.ndim(given) == 0 else given, "times"))
    check_complete([table])
    if (times := single(table).values).min(initial=0) < min(timeline.cuts[0], 0):
        raise ValueError(f"times must not be before the origin, but one is {times.min():g}.")
    if count := int((times > timeline.cuts[-1]).sum()):
        warn(
            f"{count} of {len(times)} times lie past the last one of the fit, "
            f"{timeline.cuts[-1]:g}. "
            "There the hazard stays at its last value.",
            ExtrapolationWarning,
        )
    return times


def _at_rows(fitted: Fitted, times: np.ndarray, integrated: bool) -> Callable[[Covariates], Any]:
    """Return the function from covariates to their draws at each time in turn, each (m, S)."""

    def curves(at: Covariates) -> Iterator[np.ndarray]:
        frozen = fitted.family.distribution(Observations(0, 1, 1), *fitted.evaluator.arguments(at))
        return frozen.at_times(times, integrated)

    return curves


def curves(
    fitted: Fitted, data: Any, times: Any, over: Any, integrated: bool
) -> tuple[Iterator[np.ndarray], int]:
    """Return some survival curves' draws in blocks of (rows, times, S), and the count of times."""
    times, needs = _times(timeline_of(fitted), times), fitted.needs()
    at_rows, size = _at_rows(fitted, times, integrated), fitted.evaluator.size
    limits.check_values(len(times) * size, "The draws", "Ask for fewer times.")
    if over is None:
        at, step = fitted.read(needs, data).alone(), max(2**20 // (size * max(len(times), 8)), 1)
        blocks = (at.take(slice(i, i + step)) for i in range(0, at.size, step))
        return (np.stack([*at_rows(block)], 1) for block in blocks), len(times)
    points, rows = sides(needs, fitted, data, over)

    def average(i: int) -> np.ndarray:
        def total(block: slice) -> np.ndarray:
            j = np.arange(rows.at.size)[block]
            return np.array(
                [a.sum(0) for a in at_rows(averages.pairs_of(needs, points, rows, 0 * j + i, j))]
            )

        return (
            sum(fitted.evaluator.in_blocks(total, rows.at.size), np.zeros(1))[None] / rows.at.size
        )

    return map(average, range(points.at.size)), len(times)


def band(
    fitted: Fitted, data: Any, times: Any, level: float, kind: str, over: Any, integrated: bool
) -> Band:
    """Return a band of (rows, times). A simultaneous one holds over the times of each row."""
    blocks, count = curves(fitted, data, times, over, integrated)
    if not count:
        raise ValueError("times must not be empty.")

    def of_block(values: np.ndarray) -> Any:
        if kind == "pointwise":
            return np.array(bands.pointwise(values, level))
        points, bounds = (
            (np.arange(count), typical_rows(count)),
            Bounds(0.0, np.inf if integrated else 1.0),
        )
        each = (
            CurveDraws(own.__getitem__, fitted.evaluator.shape, *points, bounds=bounds)
            for own in values
        )
        return np.stack([curve.band(level, kind) for curve in each], 1)

    return Band(*np.concatenate([np.empty((3, 0, count)), *map(of_block, blocks)], 1))


def _labels(data: Any, names: list[str]) -> list[str | None]:
    """Return each row's values in the columns that tell the rows apart."""
    frame = Frame(data)
    columns, size = frame.columns(name for name in names if name in frame.names)
    text = lambda value: f"{value:.4g}" if isinstance(value, float) else levels.label(value)
    parts = [
        [f"{name} = {text(value)}" for value in c.values]
        for name, c in columns.items()
        if (c.values != c.values[0]).any()
    ]
    return [plots.plain(", ".join(each)) for each in zip(*parts, strict=True)] or [None] * size


def plot(fitted: Fitted, data: Any, ax: Axes, level: float, over: Any) -> Axes:
    """Draw a survival curve for each row of `data`, or the average over the fitted rows."""
    timeline, needs = timeline_of(fitted), fitted.needs()
    times = np.union1d(np.linspace(timeline.cuts[0], timeline.cuts[-1], 80), timeline.cuts)
    if data is None and over is None:
        at = fitted.read(needs, None).take(
            residuals.rows_to_check(fitted.cases.at.size)[:_AVERAGED]
        )
        mean = np.array([a.mean(0) for a in _at_rows(fitted, times, False)(at)])
        found, labels = bands.pointwise(mean[None], level), [None]
    else:
        labels = [None] if data is None else _labels(data, needs.names)  # type: ignore[assignment]
        limits.check_count(len(labels), _MOST_LINES, "rows to draw", "Use fewer, or over=.")
        found = band(fitted, data, times, level, "pointwise", over, False)
    ax = plots.new_axes(ax)
    for label, *own in zip(labels, *found, strict=True):
        plots.line(
            ax, Variable(fitted.response.covariate.text, "number"), times, Band(*own), (label, None)
        )
    ax.set(ylabel="chance of survival", ylim=(0, 1.02))
    if labels[0]:
        ax.legend(frameon=False)
    return ax


def _trend(values: np.ndarray, expected: np.ndarray, observed: np.ndarray) -> float:
    """Return the p-value of a score test that some columns' effects change with time's rank.

    It is Grambsch and Therneau's (1994) test, on the events of each row and interval.
    """
    totals = expected.sum(0) + 1e-300
    centred = values[:, None] - expected.T @ values / totals[:, None]
    variances = np.einsum("ij,ijk,ijl->jkl", expected, centred, centred)
    scores, rank = (
        np.einsum("ij,ijk->jk", observed - expected, centred),
        np.cumsum(totals) - totals / 2,
    )
    plain, cross, square = (np.tensordot(rank**power, variances, 1) for power in range(3))
    explained = cross @ np.linalg.pinv(plain, hermitian=True)
    score = rank @ scores - explained @ scores.sum(0)
    statistic = score @ np.linalg.pinv(square - explained @ cross, hermitian=True) @ score
    return float(chdtrc(values.shape[1], statistic))


def remarks(fitted: Fitted, cases: Cases) -> Iterator[str]:
    """Yield a summary's lines on strata with no events, and on hazards not in proportion."""
    timeline, every = timeline_of(fitted), fitted.cases
    baseline = [named.term for named in fitted.terms if named.term.name in timeline.baseline]
    for factor in {c for term in baseline for c in term.covariates if c.levels}:
        events = np.bincount(every.at.values[factor], timeline.spells(every.rows)[1])
        if empty := [
            level for level, count in zip(factor.levels, events, strict=True) if not count
        ]:
            yield f"{factor.text} has no events in {empty}, so the prior shapes their baselines."

    rows, log_hazards = fitted.predictive(cases, mean := fitted.evaluator.mean)
    (start, event), intervals = timeline.spells(rows), np.arange(len(log_hazards))
    expected = (
        rows.weights * np.hstack(timeline.exposures(start, rows.y)) * np.exp(np.hstack(log_hazards))
    )
    observed = rows.weights * event * (timeline.interval(rows.y) == intervals)
    terms = [named.term for named in fitted.terms]
    columns = lambda term: {name for c in term.covariates for name in c.columns}
    timed = set(
        itertools.chain(*(columns(term) for term in terms if timeline.column in columns(term)))
    )
    tests = {}
    for term in terms:
        if len(term.covariates) == 1 and not (
            term.is_random or term.histories or columns(term) & timed
        ):
            linear = term.fixed_columns(cases.at.values)
            values = mean.term(0, term, cases.at.values) if linear is None else linear
            if values.shape[1] <= _MOST_LINES and np.ptp(values, axis=0).all():
                tests[term.covariates[0]] = _trend(values / values.std(0), expected, observed)
    for covariate, chance in tests.items():
        if chance < _LEVEL / len(tests):
            name, time = covariate.text, fitted.response.covariate.text
            yield (
                f"The hazards are not proportional in {name} (p = {chance:.1g}): its effect "
                f"changes "
                f"with time. Add s({time}, "
                f"by={name}){f', or use strata({name})' * bool(covariate.levels)}."
            )
