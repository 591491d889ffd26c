"""A request for predictions from a fit, and its answer as draws at the requested rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kmpjax.additive.results import averages
from kmpjax.additive.results.averages import Side
from kmpjax.additive.results.covariates import Covariates, Needs
from kmpjax.additive.results.fitted import Fitted
from kmpjax.additive.results.quantities import Quantity, requested
from kmpjax.families.base import AbstractFamily
from kmpjax.formula.frame import Frame
from kmpjax.results.bands import TYPICAL, Bounds
from kmpjax.results.curves import CurveDraws


def typical_rows(count: int) -> np.ndarray:
    """Return some of `count` row numbers, to represent the covariates' distribution in L2 norms."""
    return np.linspace(0, count - 1, min(count, TYPICAL)).astype(int)


def _with_allowances(curve: CurveDraws, quantity: Quantity, at: Covariates) -> CurveDraws:
    """Return the curve with what its simultaneous band needs: its range, and room for its bias."""
    return curve._replace(bounds=quantity.bounds, widening=lambda: quantity.widening(at))


def _on_rows(quantity: Quantity, data: Any, for_mean: bool) -> CurveDraws:
    """Return the draws of a quantity at the rows of `data`, as a curve.

    The curve's points are row numbers, and negative ones count back from the end of the fitted
    rows. `for_mean` says that only the posterior mean is wanted.
    """
    fitted, at = quantity.fitted, quantity.fitted.read(quantity.needs, data)
    at = at.alone() if for_mean else at
    evaluator = fitted.evaluator.mean if for_mean and not quantity.function else fitted.evaluator

    def draws(rows: np.ndarray) -> np.ndarray:
        source = fitted.read(quantity.needs, None) if (rows < 0).any() else at
        return quantity.draws(evaluator, source.take(rows))

    n = fitted.cases.at.size
    return _with_allowances(
        CurveDraws(draws, evaluator.shape, np.arange(at.size), typical_rows(n) - n), quantity, at
    )


def _forecast(quantity: Quantity, fitted: Fitted, data: Any) -> CurveDraws:
    """Return the draws of the mean at new rows, plus the expected noise given each series' past."""
    cases, evaluator = fitted.new_cases(data, None, None), fitted.evaluator
    draws, m = lambda rows: fitted.predictive(cases.take(rows)).arguments[0], cases.at.size
    curve = CurveDraws(draws, evaluator.shape, np.arange(m), typical_rows(m))
    return _with_allowances(curve, quantity, cases.at)


def sides(needs: Needs, fitted: Fitted, data: Any, over: Any) -> tuple[Side, Side]:
    """Return the points that `data` sets, and the rows of `over`, and warn of any extrapolation."""
    points = averages.points_of(needs, None if data is None else Frame(data))
    if data is not None:
        averages.check_spelling(needs, Frame(data), Frame(over))
    rows = averages.rows_of(needs, points.columns, over)
    needs.warn_if_far(averages.some_pairs(needs, points, rows), fitted.cases.at)
    return points, rows


def _averaged(quantity: Quantity, data: Any, over: Any) -> CurveDraws:
    points, rows = sides(quantity.needs, quantity.fitted, data, over)
    values = averages.average(quantity, points, rows)
    shape, m = quantity.fitted.evaluator.shape, len(values)
    curve = CurveDraws(values.__getitem__, shape, np.arange(m), typical_rows(m))
    return _with_allowances(curve, quantity, points.at)


class Question(NamedTuple):
    """A request for predictions, which holds the arguments of `AdditivePosterior.curves`."""

    scale: Any = "response"
    term: Any = None
    derivative: Any = 0
    along: Any = None
    exclude: Any = None
    over: Any = None
    outcome: str | None = None  # whose chance is wanted, in place of the response's mean

    @classmethod
    def of(cls, *arguments: Any, **named: Any) -> "Question":
        """Return a question from its fields. If `exclude` is a generator, it is made a list."""
        question = cls(*arguments, **named)
        once = isinstance(question.exclude, Iterator)
        return question._replace(exclude=list(question.exclude)) if once else question

    def outcomes(self, fitted: Fitted) -> list[str]:
        """Return the outcomes that each have an answer, or none if there is one answer."""
        each = {"response": fitted.family.outcomes, "link": fitted.family.outcome_links}
        return list(each.get(str(self.scale), ())) if self.term is None else []

    def is_relative(self, family: AbstractFamily) -> bool:
        """Return whether the answer has no zero of its own, so that a study must centre it."""
        return self.term is not None or (self.scale == "link" and family.timeline is not None)

    def quantity(self, fitted: Fitted, data: Any) -> Quantity:
        """Return the quantity that this question asks of a fit, given the columns in `data`."""
        frames = [Frame(frame) for frame in (data, self.over) if frame is not None]
        given = (
            [name for frame in frames for name in frame.names] if frames else fitted.needs().names
        )
        return requested(
            fitted.without(self.exclude),
            self.scale,
            self.term,
            self.derivative,
            self.along,
            given,
            self.outcome,
        )

    def forecasts(self, fitted: Fitted, data: Any) -> bool:
        """Return whether the answer is a forecast, which adds the expected noise given the past."""
        whole = self.term is None and self.over is None
        plain = whole and self.scale == "response" and not np.any(self.derivative)
        return plain and bool(fitted.without(self.exclude).given_past(data))

    def answer(self, fitted: Fitted, data: Any, for_mean: bool = False) -> CurveDraws:
        """Return the draws that answer this question at the rows of `data`.

        `for_mean` says that only the posterior mean is wanted, which can be cheaper.
        """
        quantity = self.quantity(fitted, data)
        if self.forecasts(fitted, data):
            return _forecast(quantity, fitted, data)
        if self.over is None:
            return _on_rows(quantity, data, for_mean)
        return _averaged(quantity, data, self.over)

    def check(self, blank: Fitted, grid: Any) -> None:
        """Refuse a grid on which a model with no draws yet could not answer this question."""
        needs = (
            self._replace(outcome=next(iter(self.outcomes(blank)), None))
            .quantity(blank, grid)
            .needs
        )
        if grid is not None and (count := needs.completed(grid)[1].sum()):
            raise ValueError(
                f"{count} rows of the grid lack the history of a lag. Leave out its column of "
                f"times, "
                "to hold each row's value throughout."
            )
        if self.over is None:
            blank.read(needs, grid)
        else:
            sides(needs, blank, grid, self.over)

    def on_grid(self, fitted: Fitted, grid: Any) -> CurveDraws:
        """Return the answer at the rows of a batch's grid, on which a relative one is centred."""
        curve = self.answer(fitted, grid)
        return curve.centred() if self.is_relative(fitted.family) else curve

    def difference(self, fitted: Fitted, first: Any, second: Any) -> CurveDraws:
        """Return the draws of the answer at the rows of `first`, minus that at `second`."""
        a, b = self.answer(fitted, first), self.answer(fitted, second)
        m, n = len(a.points), len(b.points)
        if m != n and 1 not in (m, n):
            raise ValueError(
                f"first has {m} rows but second has {n}. They must have as many, or one must have "
                "a single row."
            )
        size, draws = n if m == 1 else m, lambda rows: a.at(rows % m) - b.at(rows % n)
        widening = lambda: np.maximum(*(each.widening() for each in (a, b) if each.widening))
        span = a.bounds.high - a.bounds.low
        return CurveDraws(
            draws, a.shape, np.arange(size), typical_rows(size), None, Bounds(-span, span), widening
        )
