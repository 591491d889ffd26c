"""The proportional hazards model, with a baseline that is smooth across short intervals of time.

The hazard is constant within each interval. A row's likelihood is then that of Poisson counts, one
for each *episode*: an interval in which the row is at risk (Holford, 1980). The episodes are what
an algorithm sees, so any term may depend on the time.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from jax import Array

from kmpjax.families.base import AbstractFamily
from kmpjax.families.checks import Checks
from kmpjax.families.coding import ResponseCoding
from kmpjax.families.counts import log_rate
from kmpjax.families.observations import Arguments, Observations, Timeline
from kmpjax.families.parameters import LOG, Parameter
from kmpjax.families.poisson import Poisson
from kmpjax.formula.frame import Covariate
from kmpjax.formula.syntax import Formula, Name
from kmpjax.formula.tokens import quoted

_POISSON = Poisson()
_MOST_INTERVALS = 20  # the episodes, and so the time of a fit, grow with them
_DERIVED = "(time)"  # the column for a time that is an expression


class _Piecewise(NamedTuple):
    """The time of an event after `start`, with the methods of a frozen SciPy distribution."""

    timeline: Timeline
    hazards: list[np.ndarray]  # of each interval. The last goes on for ever.
    start: Any

    def cumulative(self, time: np.ndarray) -> np.ndarray:
        """Return the integral of the hazard from the start to a time."""
        exposures = self.timeline.exposures(self.start, time)
        return sum((h * own for h, own in zip(self.hazards, exposures, strict=True)), np.zeros(1))

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return -np.expm1(-self.cumulative(y))

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> np.ndarray:
        left, time = random_state.exponential(size=size), self.start + np.zeros(size)
        for hazard, room in zip(
            self.hazards, self.timeline.exposures(self.start, np.inf), strict=True
        ):
            time = time + (spent := np.minimum(left / hazard, room))
            left = (left - spent * hazard) * (spent == room)
        return time

    def at_times(self, times: np.ndarray, integrated: bool) -> Iterator[np.ndarray]:
        """Yield the survival function at each time, or its integral from the start."""
        within = lambda j, span: -np.expm1(-self.hazards[j] * span) / self.hazards[j]
        alive, areas, edges = [np.ones(1)], [np.zeros(1)], np.r_[self.start, self.timeline.cuts[1:]]
        for j, span in enumerate(np.diff(edges)):
            areas.append(areas[j] + alive[j] * within(j, span) if integrated else areas[j])
            alive.append(alive[j] * np.exp(-self.hazards[j] * span))
        for j, time in zip(self.timeline.interval(times), times, strict=True):
            span = max(time - edges[j], 0)
            yield (
                areas[j] + alive[j] * within(j, span)
                if integrated
                else alive[j] * np.exp(-self.hazards[j] * span)
            )


class _Coding(ResponseCoding):
    left_side, suggested, sides = "Surv", False, ("weights",)

    def arranged(self, formula: Formula) -> Formula:
        """Return the formula with the stop as its response, and the event and any start beside."""
        if formula.function is None or len(formula.beside) > 2:
            raise ValueError(
                "The cox family needs Surv(time, event) or Surv(start, stop, event) on the left."
            )
        *start, stop, event = formula.response, *formula.beside
        return formula._replace(response=stop, beside=(event, *start))  # type: ignore[arg-type]

    def refuse(self, rows: Observations, name: str) -> None:
        event, *start = rows.beside
        codes, fitted = set(np.unique(event).tolist()), self.family.cuts
        allowed = [{self.family.event - 1, self.family.event}] if fitted else [{0, 1}, {1, 2}]
        if not any(codes <= each for each in allowed):
            raise ValueError(
                f"An event must be coded as "
                f"{' or as '.join(str(sorted(map(int, a))) for a in allowed)}, "
                f"but Surv's last argument holds {[f'{a:g}' for a in sorted(codes)[:6]]}. Say "
                f"which "
                "value is the event, as in Surv(time, status == 2)."
            )
        if start and (early := rows.y <= start[0]).any():
            raise ValueError(
                f"Each stop must be after its start, but {early.sum()} are not, as where {name} is "
                f"{rows.y[early][0]:g} and the start is {start[0][early][0]:g}."
            )
        if not start and (rows.y < 0).any():
            raise ValueError(f"A time must not be negative, but {name} holds {rows.y.min():g}.")

    def as_observed(
        self, y: np.ndarray, fitted: Observations, rng: np.random.Generator, rows: Observations
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return simulated times cut short by the end of follow-up, and 1 where they are.

        Those ends are drawn from their Kaplan-Meier estimate, given each row's start.
        """
        (start, _), (entry, event) = self.family.spells(rows), self.family.spells(fitted)
        times, ended = np.unique(fitted.y[~event], return_counts=True)
        entered, left = (
            np.searchsorted(np.sort(a + 0 * fitted.y), times) for a in (entry, fitted.y)
        )
        hazard = np.r_[
            0, np.cumsum(-np.log1p(-(ended / (entered - left).clip(ended)).clip(None, 1 - 1e-12)))
        ]
        reached = hazard[np.searchsorted(times, start, "right")] + rng.exponential(size=y.shape)
        limits = np.r_[times, fitted.y.max()][np.searchsorted(hazard[1:], reached)]
        return np.minimum(y, limits), 1.0 * (y > limits)

    @property
    def simulated_left_side(self) -> str:  # type: ignore[override]
        return f"Surv(`(start)`, {quoted(self.family.column)}, `(event)`)"

    def simulated_columns(self, y: np.ndarray, sides: Any, rows: Observations) -> dict[str, Any]:
        start = self.family.spells(rows)[0] + 0 * y
        return {"(start)": start, self.family.column: y, "(event)": 1 - sides}

    def describe(self, response: Covariate, rows: Observations) -> str:
        events, coded = self.family.spells(rows)[1].sum(), ", coded as 2" * (self.family.event == 2)
        return f"cox family, in {len(self.family.cuts) - 1} intervals; {events} events{coded}"


class _Checks(Checks):
    def ranks(self, rows: Observations, distribution: Any) -> tuple[np.ndarray, np.ndarray]:
        low = distribution.cdf(rows.y)
        return low, np.where(self.family.spells(rows)[1], low, 1)

    def saturated(self, rows: Observations, *others: np.ndarray) -> None:
        return None

    def working_residuals(self, rows: Observations, arguments: Arguments, argument: int) -> None:
        return None


@dataclass(frozen=True)
class Cox(AbstractFamily, name="cox", coding=_Coding, checks=_Checks):
    """The proportional hazards model.

    Its likelihood takes episodes. Its other methods take rows, with each interval's log hazard.
    """

    arguments, predicts = (Parameter("mean", LOG),), "hazard ratio"

    cuts: tuple[float, ...] = field(default=(), compare=False)
    column: str = field(default="", compare=False)  # of the time
    event: float = field(default=1.0, compare=False)  # the code of one
    baseline: tuple[str, ...] = field(default=(), compare=False)  # the names of its terms

    @property
    def timeline(self) -> Timeline:
        return Timeline(self.column, np.array(self.cuts), self.baseline, self.spells)

    def spells(self, rows: Observations) -> tuple[Any, Any]:
        """Return the rows' starts, and whether each ends in an event. New rows have neither."""
        event, *start = rows.beside or [np.array(0)]
        return start[0] if start else min((*self.cuts[:1], 0.0)), event == self.event

    def suited_to(self, response: Covariate, rows: Observations, modelled: Collection[str]) -> Self:
        """Return a copy whose intervals hold similar numbers of events, with fewer at the ends."""
        code = max(float(rows.beside[0].max()), 1.0)
        start, event = self.changed(event=code).spells(rows)
        if not event.any() or rows.y.max() <= np.min(start):
            raise ValueError(
                f"There are no events after the start of {response.text}, so no hazard to fit."
            )
        times, weights = rows.y[event], rows.weights[event]
        count = int(np.clip(2 * weights.sum() ** 0.5, 1, _MOST_INTERVALS))
        shares = np.arange(1, count) / count
        shares = (shares + np.sin(np.pi * shares / 2) ** 2) / 2
        inner = np.quantile(times, shares, weights=weights, method="inverted_cdf")
        inner = (
            np.unique(times)[:-1] if len(np.unique(times)) <= count else inner[inner < times.max()]
        )
        cuts = tuple(np.unique(np.r_[np.min(start), inner, rows.y.max()]).tolist())
        column = response.expression.name if isinstance(response.expression, Name) else _DERIVED
        return self.changed(cuts=cuts, column=column, event=code)

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        return [log_rate(rows, offset + rows.beside[0])]

    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        """Return each episode's log likelihood. Its y counts events, beside its log exposure."""
        return _POISSON.log_likelihood(rows, eta + rows.beside[0])

    def distribution(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> _Piecewise:
        return _Piecewise(
            self.timeline, list(map(LOG.inverse, (eta, *others))), self.spells(rows)[0]
        )

    def log_density(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        last = self.timeline.interval(rows.y)
        at_end = sum((last == j) * log_hazard for j, log_hazard in enumerate((eta, *others)))
        return self.spells(rows)[1] * at_end - self.distribution(rows, eta, *others).cumulative(
            rows.y
        )

    def mean(self, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Return the mean time of the event, from the origin and under the last hazard for ever."""
        frozen = self.distribution(Observations(0, 1, 1), eta, *others)
        return frozen.start + next(frozen.at_times(np.array([np.inf]), True))
