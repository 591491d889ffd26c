"""An additive model on the host: its units, its bases, and the pilot fit on them."""

import functools
from typing import Self

import numpy as np

from kmpjax.additive.design.matrix import HostDesign, LinearPart
from kmpjax.additive.inputs.data import AdditiveData
from kmpjax.additive.pilot.fit import AdditivePilot, fit_pilot, quick_fit, serial_pilot
from kmpjax.additive.pilot.likelihood import HostLikelihood
from kmpjax.additive.stages import own_priors
from kmpjax.data.dataset import canonical_order
from kmpjax.families.base import Observations, Rescaling
from kmpjax.families.bases import SerialFamily
from kmpjax.families.likelihood import Likelihood, OwnPriors
from kmpjax.families.parameters import Parameter
from kmpjax.formula.frame import Values
from kmpjax.runtime.plans import Plan, together
from kmpjax.runtime.threads import in_threads
from kmpjax.terms.base import Term
from kmpjax.terms.part import Part, Working
from kmpjax.terms.predictor import Predictor
from kmpjax.terms.rows import mimicry

NOISE_SHARE = 0.85  # of the noise's variance, in the squared unit of a term's prior
# Coefficients of a second random term, past which a joint draw costs more than it saves.
_MOST_TOGETHER = 256


def _apart(predictor: Predictor) -> list[Term]:
    """Its large random terms, but for the largest."""
    random = sorted((term for term in predictor.terms if term.groups), key=lambda term: term.size)
    return [term for term in random[:-1] if term.size > _MOST_TOGETHER]


class Model:
    """Rows are sorted here, so that their order cannot change the result.

    A large random term that cannot be absorbed gets a predictor of its own, which adds to its
    *owner*. It has a copy of the linear terms, so that it moves together with them.
    """

    designs: list[HostDesign]
    pilot: AdditivePilot
    response: HostLikelihood
    units: list[dict[str, float]]

    def __init__(self, data: AdditiveData, dtype: str, vectorised: bool = False) -> None:
        self.data, self.dtype, self.vectorised = data, dtype, vectorised
        (family, modelled), self.n = data.specification.likelihood, len(data.rows.y)
        keys = [*data.values.values(), *data.rows]
        self.order = order = canonical_order(keys[0][:, None], *keys[1:])
        self.values: Values = {key: values[order] for key, values in data.values.items()}
        self.links = data.series and data.series.links(self.values, data.series.spacing)

        offsets = [predictor.offset(self.values, self.n) for predictor in data.predictors]
        rows = Observations(*(column[order] for column in data.rows))
        self.counts = family.repeats(rows.weights)
        self._rows, offsets[0], self.rescalings = family.standardise(rows, offsets[0])
        if isinstance(family, SerialFamily) and data.series:
            self.rescalings[-1] = family.rescaling(data.series.spacing / data.series.unit)
        start = family.start(self._rows, offsets[0])
        # Each predictor is measured from its start, so that its intercept's prior is centred there.
        self.origins = [start[i] - (offsets[k].mean() if k else 0) for k, i in enumerate(modelled)]
        self._offsets = list(map(np.add, offsets, self.origins))
        self._start = np.array([start[i] for i in data.specification.likelihood.auxiliary])
        self.linear = list(map(self._linear_part, range(len(modelled))))
        self.sd_tables: dict[tuple[int, str], dict[int, np.ndarray]] = {}

        self.predictors, self.owners = list(data.predictors), list(range(len(modelled)))
        for k, predictor in enumerate(() if data.series else data.predictors):
            apart = _apart(predictor)
            together = tuple(term for term in predictor.terms if term not in apart)
            self.predictors[k] = predictor._replace(terms=together)
            self.predictors += [Predictor((term,), ()) for term in apart]
            self.owners += [k] * len(apart)
        self.likelihood = Likelihood(family, tuple(modelled[k] for k in self.owners))
        self.own_priors: OwnPriors | None = None
        self.remarks: list[str] = []
        self._parts: list[dict[str, Part | None]] = [{} for _ in self.predictors]

    def piloted(self) -> Plan[Self]:
        """Fit a pilot, suit the bases to it, and fit it again if any has changed."""
        yield from self._fit()
        if any((yield from together([self._learn(k) for k in range(len(self.owners))]))):
            yield from self._fit()
        self.units = [self._units(k) for k in range(len(self.owners))]
        if self.data.specification.priors:
            self.remarks = own_priors.remarks(self)
            self.linear, self.sd_tables = own_priors.of_terms(self)
            yield from self._fit()
            self.own_priors, self.pilot = own_priors.of_family(self)
        return self

    def _parameter(self, k: int) -> Parameter:
        return self.likelihood.family.arguments[self.likelihood.modelled[k]]

    def copies(self, k: int) -> list[int]:
        """Return the sampler's predictors that add up to the user's predictor k."""
        return [j for j, owner in enumerate(self.owners) if owner == k]

    def rescaling(self, k: int) -> Rescaling:
        """Of one of the user's predictors."""
        centre, factor = self.rescalings[self.likelihood.modelled[k]]
        return Rescaling(centre + factor * self.origins[k], factor)

    def _linear_part(self, k: int) -> LinearPart:
        (family, modelled), terms = (
            self.data.specification.likelihood,
            self.data.predictors[k].terms,
        )
        columns = {term.name: term.fixed_columns(self.values) for term in terms}
        fixed = {name: values for name, values in columns.items() if values is not None}
        parameter = family.arguments[modelled[k]]
        return LinearPart.of(fixed, self.counts, parameter.linear_sd, parameter.intercept_sd)

    def _part(self, k: int, term: Term) -> Part | None:
        if term.name not in self._parts[k]:
            self._parts[k][term.name] = term.part(self.values, self.counts)
        part = self._parts[k][term.name]
        if part and (tables := self.sd_tables.get((self.owners[k], term.name))):
            part = part.given(tables)
        return part.in_series(self.links.rows) if part and self.links else part

    def _design(self, k: int) -> HostDesign:
        terms, owner = self.predictors[k].terms, self.owners[k]
        made = zip(terms, in_threads(functools.partial(self._part, k), terms), strict=True)
        parts = {term.name: part for term, part in made if part}
        if self.vectorised:  # where a further block costs more launches, and a further program
            parts = {name: part.beside(parts.values()) for name, part in parts.items()}
        linear, copies = self.linear[owner], self.owners.count(owner)
        return HostDesign(
            linear.shared(copies) if copies > 1 else linear,
            parts,
            self._offsets[k] if k == owner else np.zeros(self.n),
        )

    def _fit(self) -> Plan[None]:
        self.designs = []  # the old ones can be large
        self.designs = [self._design(k) for k in range(len(self.predictors))]
        family, copies = self.likelihood.family, self.copies(0)
        fit = functools.partial(quick_fit, [self.designs[j] for j in copies], self.counts.sum())
        rows = family.calibrated(self._rows, fit)
        eta = lambda: np.sum([self.designs[j].eta(self.pilot.coefficients[j]) for j in copies], 0)
        while rows is not None:
            self.response = HostLikelihood(self.likelihood, rows, self.dtype)
            if self.links:
                plan = serial_pilot(self.response, self.designs[0], self.links, self._start)
            else:
                plan = fit_pilot(self.response, self.designs, self._start)
            self.pilot = yield from plan
            rows = family.recalibrated(rows, eta, fit)

    def _learn(self, k: int) -> Plan[bool]:
        """Let each term of a predictor suit its basis to the pilot. Returns whether any has."""
        _, scores, weights = self.pilot.slopes
        scores, weights, dispersion = scores[k], weights[k], (1.0 * bool(self.links), 1.0)
        if not self.response.is_own_surrogate:
            # No row may stand more than five sds out, as one can where the curvature passes zero.
            weights, dispersion = np.maximum(weights, scores**2 / 25 / self.counts), (1, np.inf)
        normal = self.likelihood.family.is_normal_in(self.likelihood.modelled[k])
        residuals = scores / np.maximum(weights, 1e-200)
        working = Working(residuals, weights, dispersion, normal, self.counts)
        design, predictor = self.designs[k], self.predictors[k]
        coefficients = design.by_part(self.pilot.coefficients[k])
        learn = lambda name: design.parts[name].learn(coefficients[name], working, self.values)
        plans = [plan for plan in in_threads(learn, design.parts) if plan]
        suited = yield from together(plans)
        learned = {term.name: term for term in suited if term not in predictor.terms}
        self._parts[k] = {name: p for name, p in self._parts[k].items() if name not in learned}
        terms = tuple(learned.get(term.name, term) for term in predictor.terms)
        self.predictors[k] = predictor._replace(terms=terms)
        return bool(learned)

    def noise(self, k: int) -> float:
        """The variance of a working residual, as far as it counts toward the unit of a prior."""
        weights = self.pilot.slopes.weights[k]
        return (
            1 / np.median(weights) / self.pilot.inflation
            if self.response.is_own_surrogate
            else min(self.counts.sum() / weights.sum(), 2.0)
        )

    def _sizes(self, k: int) -> dict[Part, float]:
        """Return the mean square of each part in the pilot, over the rows that it bears on."""
        design, sizes = self.designs[k], {}
        for name, coefficients in design.by_part(self.pilot.coefficients[k]).items():
            rows = design.parts[name].rows
            squares, counts = (rows.matrix @ coefficients) ** 2, self.counts * rows.values.any(1)
            sizes[design.parts[name]] = float(np.average(squares, 0, counts))
        return sizes

    def _units(self, k: int) -> dict[str, float]:
        """Return the unit of each part's prior, which is near the sd of its partial residuals.

        To a smooth term, a random term that can mimic it is noise too. The pilot cannot tell them
        apart, and a unit from the rows' noise alone would hold the curve too near zero.
        """
        copies, noise, units = self.copies(self.owners[k]), self.noise(k), {}
        sizes = {part: size for j in copies for part, size in self._sizes(j).items()}
        terms = ((j, term) for j in copies for term in self.predictors[j].terms)
        random = [self.designs[j].parts[term.name] for j, term in terms if term.groups]
        for name, part in self.designs[k].parts.items():
            rivals = [] if part in random else random
            shared = sum(sizes[r] * mimicry(part.rows, r.rows, self.counts) ** 2 for r in rivals)
            unit = float(np.sqrt(sizes[part] + NOISE_SHARE * (noise + shared)))
            units[name] = min(unit, self._parameter(k).largest_unit)
        return units
