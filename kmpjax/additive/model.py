"""An additive model on the host: its units, its cells, and the pilot fit on them."""

from typing import NamedTuple

import numpy as np

from kmpjax.additive.data import AdditiveData
from kmpjax.additive.design import CAPACITIES, HostDesign, LinearPart, Part, Resolved
from kmpjax.additive.pilot import Outcomes, Pilot, fit_pilot
from kmpjax.data.dataset import canonical_order, influence_of, mean_and_sd, typical_weight
from kmpjax.data.noise import neighbour_sigma
from kmpjax.families.base import Likelihood, Observations
from kmpjax.formula.frame import Values
from kmpjax.model.surface import SURFACE_K
from kmpjax.runtime.threads import in_threads
from kmpjax.terms.predictor import Outline
from kmpjax.terms.smooth import resolution
from kmpjax.terms.smooth.axes import choose_axis
from kmpjax.terms.smooth.partial import Partial
from kmpjax.terms.smooth.resolution import NO_WINDOWS
from kmpjax.terms.smooth.term import Margin, Smooth

NOISE_SHARE = 0.55  # of the noise's variance, in the squared unit of a term's prior
_MOST_POINTS = 4096  # that place the first cells


class Scale(NamedTuple):
    """An argument of the family is `centre + factor * value` in the user's units."""

    centre: float = 0.0
    factor: float = 1.0


def _location_scale(family: Likelihood, y: np.ndarray, weights: np.ndarray) -> Scale:
    centre, sd = mean_and_sd(y, influence_of(weights))
    if family.quadratic:
        return Scale(centre, sd)
    # No outlier may set the units, and ties may leave the median deviation at zero.
    centre = float(np.median(y))
    return Scale(centre, next((d for d in np.quantile(abs(y - centre), [0.68, 0.9]) if d), sd))


def _cell_counts(margin: Margin, asked: int | None, surface: bool, alone: bool) -> list[int]:
    """The K among which a margin chooses. They fill the programs' capacities."""
    if asked or surface:
        return [asked or SURFACE_K]
    return [size - 3 * (not margin.cells.periodic) for size in CAPACITIES[alone:-1]]


class _Working(NamedTuple):
    """The pilot's working residuals, as in iteratively reweighted least squares."""

    residuals: np.ndarray
    weights: np.ndarray
    dispersion: tuple[float, float]  # the range within which a curve's own estimate is believed


class _Predictor:
    """One predictor on the sorted rows."""

    def __init__(
        self, found: Outline, order: np.ndarray, offset: np.ndarray, sd: float, dtype: str
    ) -> None:
        self.outline, self.offset, self.dtype = found, offset, dtype
        self.values: Values = {key: values[order] for key, values in found.values.items()}
        self.linear = LinearPart.of(found.predictor, self.values, len(order), sd)
        self.random = [Part.random(term, self.values) for term in found.predictor.random]

    def design(self, smooths: list[Resolved]) -> HostDesign:
        parts = list(in_threads(lambda each: Part.smooth(each, self.values, self.dtype), smooths))
        return HostDesign(self.linear, parts + self.random, self.offset)

    def first_cells(self, term: Smooth) -> Resolved:
        """The term with cells that follow its covariates alone."""
        rows, surface = np.flatnonzero(term.multiplier(self.values)), len(term.margins) > 1

        def placed(margin: Margin) -> Margin:
            t = np.unique(
                margin.axis(self.values[margin.covariate][rows[:: -(-len(rows) // _MOST_POINTS)]])
            )
            counts = _cell_counts(margin, self.outline.asked_K[term.name], surface, False)[:1]
            return margin._replace(
                cells=resolution.choose_cells(t, NO_WINDOWS, margin.cells.periodic, counts)
            )

        return Resolved(term._replace(margins=tuple(map(placed, term.margins))))

    def partial(self, part: Part, own: np.ndarray, working: _Working) -> Partial:
        """A curve's partial residuals, from the working ones and its coefficients `own`."""
        assert isinstance(part.term, Smooth)
        (margin,), multiplier = part.term.margins, part.term.multiplier(self.values) / part.scale
        x = self.values[margin.covariate]
        x = x % margin.axis.high if margin.cells.periodic else x
        rows = np.flatnonzero(multiplier**2 * working.weights > 1e-200)
        rows = rows[np.argsort(x[rows])]
        y = (working.residuals + part.slab.matrix @ own)[rows] / multiplier[rows]
        x, weights = x[rows], working.weights[rows] * multiplier[rows] ** 2
        # A first fit that misses a sharp feature takes it for noise, and neighbouring rows do not.
        variance = np.clip(neighbour_sigma(x, y, weights) ** 2, *working.dispersion)
        least = 1e-8 * np.var(y) * np.median(weights) + 1e-8
        return Partial(x, weights / max(variance, least), y)

    def learned_cells(self, term: Smooth, rows: Partial, alone: bool) -> Resolved:
        """The curve with the axis and the cells that its partial residuals ask for."""
        (margin,) = term.margins
        axis = choose_axis(margin.axis, data := rows.binned())
        windows = resolution.rough_windows(data._replace(x=(t := axis(data.x))))
        counts = _cell_counts(margin, self.outline.asked_K[term.name], False, alone)
        cells = resolution.choose_cells(t, windows, margin.cells.periodic, counts)
        finest = resolution.finest_features(axis(rows.x), windows, cells)
        return Resolved(term._replace(margins=(Margin(margin.covariate, axis, cells),)), finest)


class Model:
    """Rows are sorted here, so that their order cannot change the result."""

    designs: list[HostDesign]
    pilot: Pilot

    def __init__(self, data: AdditiveData, family: Likelihood, dtype: str) -> None:
        self.data, self.family, n = data, family, len(data.rows.y)
        keys = [values for each in data.outlines for values in each.values.values()]
        self.order = order = canonical_order(
            np.column_stack([*keys, data.rows.y][:1]), *keys[1:], *data.rows
        )
        y, weights, trials = (each[order] for each in data.rows)
        offsets = [each.predictor.offset(each.values, n)[order] for each in data.outlines]

        self.scales = [Scale()] * (1 + len(family.parameters))
        if family.located:
            centre, factor = self.scales[0] = _location_scale(family, y - offsets[0], weights)
            y, offsets[0] = (y - offsets[0] - centre) / factor, 0 * y
            weights = weights / (typical := typical_weight(weights))
            self.scales[1] = Scale(np.log(factor * typical**0.5))
        self.response = Outcomes(family, Observations(y, weights, trials), len(offsets), dtype)
        start = family.start(self.response.rows, offsets[0])
        if len(offsets) > 1:
            start[1] -= offsets[1].mean()
        self._predictors = []
        for k, (found, offset) in enumerate(zip(data.outlines, offsets, strict=True)):
            self.scales[k] = self.scales[k]._replace(centre=self.scales[k].centre + start[k])
            sd = 10.0 if family.located and k == 0 else 2.5
            self._predictors.append(_Predictor(found, order, offset + start[k], sd, dtype))
        self._start = np.array(start[len(offsets) :])

        self._fit([list(map(p.first_cells, p.outline.predictor.smooths)) for p in self._predictors])
        if any(len(term.margins) == 1 for each in data.outlines for term in each.predictor.smooths):
            smooths = [self._learn(k) for k in range(len(offsets))]
            del self.designs  # they can be large
            self._fit(smooths)
        self.units = [self._units(k) for k in range(len(offsets))]

    def _units(self, k: int) -> list[float]:
        """The unit of each part's prior, which is near the sd of its partial residuals."""
        weights, found = self.pilot.slopes.weights[k], []
        noise = 1 / np.median(weights) if self.response.exact else min(1 / weights.mean(), 2.0)
        most = np.inf if self.family.located and k == 0 else 3.0  # a pilot may run off to infinity
        for part, place in self.designs[k].places():
            values = (part.slab.matrix @ self.pilot.coefficients[k][place])[part.slab.values.any(1)]
            found.append(min(float(np.sqrt(np.mean(values**2) + NOISE_SHARE * noise)), most))
        return found

    def _fit(self, smooths: list[list[Resolved]]) -> None:
        self.designs = [
            each.design(own) for each, own in zip(self._predictors, smooths, strict=True)
        ]
        self.pilot = fit_pilot(self.response, self.designs, self._start)

    def _learn(self, k: int) -> list[Resolved]:
        predictor, scores = self._predictors[k], self.pilot.slopes.scores[k]
        # No row may stand more than five sds out, as one can where the curvature passes zero.
        weights = np.maximum(
            self.pilot.slopes.weights[k], scores**2 / 25 * (not self.response.exact)
        )
        dispersion = (0, 1) if self.response.exact else (1, np.inf)
        working = _Working(scores / np.maximum(weights, 1e-200), weights, dispersion)
        alone = sum(len(each.predictor.smooths) for each in self.data.outlines) == 1

        def learned(part: Part, place: slice) -> Resolved:
            term = part.term
            assert isinstance(term, Smooth)
            if not part.is_curve:
                return Resolved(term)
            data = predictor.partial(part, self.pilot.coefficients[k][place], working)
            normal = self.family.quadratic and k == 0
            return predictor.learned_cells(term, data.robust() if normal else data, alone)

        smooths = [each for each in self.designs[k].places() if each[0].dictionary]
        return list(in_threads(lambda each: learned(*each), smooths))
