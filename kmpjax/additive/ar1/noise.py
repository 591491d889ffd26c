"""AR(1) noise along a time, within each subject: `correlation="ar1(day | subject)"`."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kmpjax.additive.ar1 import pilot
from kmpjax.additive.ar1.family import Autoregressive
from kmpjax.additive.ar1.move import SerialMove
from kmpjax.additive.ar1.pairs import Pairs, pair
from kmpjax.additive.ar1.series import FAR, Links, Series
from kmpjax.additive.design.matrix import DesignMatrix
from kmpjax.additive.noise import Given, Noise, Residuals
from kmpjax.additive.pilot.fit import AdditivePilot
from kmpjax.additive.pilot.likelihood import HostLikelihood
from kmpjax.families.base import AbstractFamily
from kmpjax.families.observations import Observations, Predictive, Rescaling
from kmpjax.formula.frame import Columns, Covariate, Frame, Values
from kmpjax.results.storage import Fields
from kmpjax.runtime.plans import Plan


@dataclasses.dataclass(frozen=True, eq=False)
class AR1(Noise, kind="ar1"):
    """The AR(1) noise model: a stationary Markov process with correlation rho**d across a gap d."""

    families, move = {"gaussian": Autoregressive()}, SerialMove  # type: ignore[assignment]

    series: Series
    family: Autoregressive
    values: Values = dataclasses.field(default_factory=dict)

    @classmethod
    def check(cls, family: AbstractFamily, modelled: Sequence[str]) -> None:
        if family.is_custom or not cls.families.get(family.name):
            raise ValueError(
                f'correlation needs family="gaussian", not {family.name}. For another family, let '
                "a term take what is shared: (1 | subject), (s(day) | subject), or s(day) with a "
                "large K."
            )
        if not family.is_normal_in(0):
            raise ValueError("correlation needs the identity link. Fit log(y) instead.")
        if modelled:
            raise ValueError(
                f"correlation cannot go with a formula for {modelled[0]}. Give known differences "
                "in the noise's size as weights."
            )

    @classmethod
    def read(
        cls, syntax: Any, columns: Columns, family: AbstractFamily, rows: Observations
    ) -> tuple[Noise, AbstractFamily]:
        if rows.censored.any():
            raise ValueError("correlation cannot go with censored rows. Use (1 | subject).")
        series, values = Series.of(syntax, columns)
        # Where the times are numbers, the user's rho is for a gap of one.
        step = series.unit if series.time.variable.kind == "number" else 1.0
        serial = Autoregressive(signed=series.has_whole_steps(values), step=step)
        return cls(series, serial, values), serial

    def reordered(self, order: np.ndarray) -> Noise:
        return dataclasses.replace(self, values={c: a[order] for c, a in self.values.items()})

    def on_rows(self, columns: Columns) -> Noise:
        return dataclasses.replace(self, values={c: c.encode(columns, True) for c in self.values})

    @functools.cached_property
    def links(self) -> Links:
        """The links from each row to its predecessor, with gaps counted in usual steps."""
        return self.series.links(self.values, self.series.spacing)

    @property
    def linked(self) -> np.ndarray:  # type: ignore[override]
        return self.links.rows

    def rescalings(self, usual: list[Rescaling]) -> list[Rescaling]:
        shift = 0.0 if self.family.signed else np.log(self.series.spacing / self.series.unit)
        return [*usual[:2], Rescaling(shift)]

    def pilot(
        self, response: HostLikelihood, matrices: list[DesignMatrix], start: np.ndarray
    ) -> Plan[AdditivePilot]:
        return pilot.serial_pilot(self.family, self.links, response.rows, matrices[0], start[1])

    def whitened(
        self, rows: Observations, matrix: DesignMatrix, auxiliary: np.ndarray
    ) -> tuple[Observations, DesignMatrix]:
        return pilot.whitened(self.family, self.links, rows, matrix, auxiliary[1])

    def log_determinant(self, auxiliary: np.ndarray) -> float:
        return float(np.log(pilot.factors(self.family, self.links, auxiliary[1])[0]).sum())

    def arrays(self, rows: Observations, matrix: DesignMatrix, reference: np.ndarray) -> Pairs:
        return pair(matrix, rows, self.links, reference)

    def describe(self) -> list[str]:
        return [self.series.describe()]

    def _places(self, data: Any) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the times and the subjects of a frame's rows, or None if it lacks them."""
        if data is None:
            return self.series.places(self.values)
        names, frame = [name for c in self.values for name in c.columns], Frame(data)
        if not set(names) <= set(frame.names):
            return None
        columns, _ = frame.columns(names)
        return self.series.places({c: c.encode(columns, open_ended=True) for c in self.values})

    def given_past(self, data: Any) -> Given:
        """Return links from the rows that lie past the end of their series to its last row."""
        if not (new := self._places(data)):
            return ()
        times, subjects = self.series.places(self.values)
        order = np.lexsort([times, subjects])
        last = order[np.r_[np.diff(subjects[order]) != 0, True]][new[1].clip(0)]
        gaps = self.series.steps(new[0] - times[last], self.series.unit)
        later = (gaps > 0) & (new[1] >= 0)
        return (Links(last, np.where(later, gaps, FAR)),) if later.any() else ()

    def given_neighbours(self, both_sides: bool) -> Given:
        directions = [False, True][: 1 + both_sides]
        return tuple(self.series.links(self.values, self.series.unit, d) for d in directions)

    def new_weights(self, given: Given, fitted: np.ndarray) -> np.ndarray | float:
        """Return each series' last weight for the new rows that continue it, and 1 for others."""
        return np.where(given[0].gaps < FAR, fitted[given[0].rows], 1) if given else 1.0

    def conditional(self, marginal: Predictive, given: Given, residuals: Residuals) -> Predictive:
        (rows, (eta, log_sigma, rho)), precision, pull = marginal, np.ones((1, 1)), 0.0
        for links in given:
            correlation, fresh = self.family.decay(rho, links.gaps[:, None])
            precision = precision + correlation**2 / fresh
            pull = pull + correlation / fresh * residuals(links.rows)
        eta = eta + self.family.scale(rows, log_sigma) * pull / precision
        return Predictive(rows, [eta, log_sigma - np.log(precision) / 2, rho])

    def simulator(
        self, data: Any, given: Given, auxiliary: np.ndarray, residuals: Residuals, rng: Any
    ) -> Callable[[Predictive, slice], np.ndarray] | None:
        """Return a function that draws responses as whole series, or None if `data` has no times.

        A forecast continues from the noise in the last fitted row of its series.
        """
        if not (places := self._places(data)):
            return None
        (times, subjects), rho = places, auxiliary[..., 1].ravel()
        (ends,) = given or [Links(np.zeros(len(times), int), np.full(len(times), FAR))]
        previous, gaps = Links.backward(times, 2 * subjects + (ends.gaps < FAR))
        normal = lambda *shape: rng.normal(size=(*shape, len(rho), 2)) @ [1, 1j]
        noise, gaps = normal(len(times)), self.series.steps(gaps, self.series.unit)
        for row in np.argsort(times, kind="stable"):
            gap, before = gaps[row], noise[previous[row]]
            if gap == FAR and ends.gaps[row] < FAR:  # whole steps leave the imaginary part unseen
                gap, before = ends.gaps[row], residuals(ends.rows[[row]])[0] + 1j * normal().imag
            factor = self.family.turn(rho, gap)
            noise[row] = factor * before + np.sqrt((1 - abs(factor) ** 2).clip(0)) * noise[row]
        sd = lambda marginal: self.family.scale(marginal.rows, marginal.arguments[1])
        return lambda marginal, rows: marginal.arguments[0] + sd(marginal) * noise[rows].real

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        steps = {name: getattr(self.series, name) for name in ("spacing", "unit", "grain")}
        return {"covariates": list(map(number, self.values))} | steps

    @classmethod
    def unpack(cls, fields: Fields, values: Values, family: Any) -> Noise:
        time, subject, *_ = *(list(values)[i] for i in fields["covariates"]), None
        series = Series(time, subject, fields["spacing"], fields["unit"], fields["grain"])
        return cls(series, family, {c: values[c] for c in (time, subject) if c})
