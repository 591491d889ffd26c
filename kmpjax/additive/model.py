"""An additive model on the host: its units, its bases, and the pilot fit on them."""

import numpy as np

from kmpjax.additive.data import AdditiveData
from kmpjax.additive.design import HostDesign, LinearPart
from kmpjax.additive.pilot import AdditivePilot, HostLikelihood, fit_pilot
from kmpjax.data.dataset import canonical_order
from kmpjax.families.base import Observations, Rescaling
from kmpjax.families.parameters import Parameter
from kmpjax.formula.frame import Values
from kmpjax.runtime.threads import in_threads
from kmpjax.terms.part import Working

NOISE_SHARE = 0.85  # of the noise's variance, in the squared unit of a term's prior


class Model:
    """Rows are sorted here, so that their order cannot change the result."""

    designs: list[HostDesign]
    pilot: AdditivePilot

    def __init__(self, data: AdditiveData, dtype: str) -> None:
        self.data, self.likelihood, self.dtype = data, data.specification.likelihood, dtype
        (family, modelled), n = self.likelihood, len(data.rows.y)
        keys = [*data.values.values(), *data.rows]
        self.order = order = canonical_order(keys[0][:, None], *keys[1:])
        self.values: Values = {key: values[order] for key, values in data.values.items()}
        self.predictors = list(data.predictors)

        offsets = [predictor.offset(self.values, n) for predictor in self.predictors]
        rows = Observations(*(column[order] for column in data.rows))
        rows, offsets[0], self.rescalings = family.standardise(rows, offsets[0])
        self.response = HostLikelihood(self.likelihood, rows, dtype)
        start = family.start(rows, offsets[0])
        # Each predictor is measured from its start, so that its intercept's prior is centred there.
        for k, i in enumerate(modelled):
            start[i] -= offsets[k].mean() if k else 0
            centre, factor = self.rescalings[i]
            self.rescalings[i], offsets[k] = (
                Rescaling(centre + start[i], factor),
                offsets[k] + start[i],
            )
        self._offsets, self._start = (
            offsets,
            np.array([start[i] for i in self.likelihood.auxiliary]),
        )
        self._linear = [self._linear_part(k) for k in range(len(modelled))]

        self._fit()
        if any([self._learn(k) for k in range(len(modelled))]):  # noqa: C419  (all must learn)
            del self.designs  # they can be large
            self._fit()
        self.units = [self._units(k) for k in range(len(modelled))]

    def _parameter(self, k: int) -> Parameter:
        return self.likelihood.family.arguments[self.likelihood.modelled[k]]

    def _linear_part(self, k: int) -> LinearPart:
        columns = {term.name: term.fixed_columns(self.values) for term in self.predictors[k].terms}
        fixed = {name: values for name, values in columns.items() if values is not None}
        return LinearPart.of(fixed, self.response.n, self._parameter(k).linear_sd)

    def _design(self, k: int) -> HostDesign:
        terms = self.predictors[k].terms
        parts = zip(
            terms, in_threads(lambda term: term.part(self.values, self.dtype), terms), strict=True
        )
        return HostDesign(
            self._linear[k], {term.name: part for term, part in parts if part}, self._offsets[k]
        )

    def _fit(self) -> None:
        self.designs = [self._design(k) for k in range(len(self.predictors))]
        self.pilot = fit_pilot(self.response, self.designs, self._start)

    def _learn(self, k: int) -> bool:
        """Let each term of a predictor suit its basis to the pilot. Returns whether any has."""
        _, scores, weights = self.pilot.slopes
        scores, weights, dispersion = scores[k], weights[k], (0.0, 1.0)
        if not self.response.is_own_surrogate:
            # No row may stand more than five sds out, as one can where the curvature passes zero.
            weights, dispersion = np.maximum(weights, scores**2 / 25), (1, np.inf)
        normal = self.likelihood.family.is_normal_in(self.likelihood.modelled[k])
        working = Working(scores / np.maximum(weights, 1e-200), weights, dispersion, normal)
        design, predictor = self.designs[k], self.predictors[k]
        coefficients = design.by_part(self.pilot.coefficients[k])
        learn = lambda name: design.parts[name].learn(coefficients[name], working, self.values)
        learned = {term.name: term for term in in_threads(learn, design.parts) if term}
        terms = tuple(learned.get(term.name, term) for term in predictor.terms)
        self.predictors[k] = predictor._replace(terms=terms)
        return bool(learned)

    def noise(self, k: int) -> float:
        """The variance of a working residual, as far as it counts toward the unit of a prior."""
        weights = self.pilot.slopes.weights[k]
        return (
            1 / np.median(weights)
            if self.response.is_own_surrogate
            else min(1 / weights.mean(), 2.0)
        )

    def _units(self, k: int) -> dict[str, float]:
        """The unit of each part's prior, which is near the sd of its partial residuals."""
        design, noise, units = self.designs[k], self.noise(k), {}
        for name, coefficients in design.by_part(self.pilot.coefficients[k]).items():
            rows = design.parts[name].rows
            values = (rows.matrix @ coefficients)[rows.values.any(1)]
            unit = float(np.sqrt(np.mean(values**2) + NOISE_SHARE * noise))
            units[name] = min(unit, self._parameter(k).largest_unit)
        return units
