"""The last stage: the priors, which complete the definition of a posterior."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kmpjax.additive.design.matrix import DesignMatrix
from kmpjax.additive.inputs.data import AdditiveData
from kmpjax.additive.pilot.fit import AdditivePilot
from kmpjax.additive.pilot.likelihood import HostLikelihood
from kmpjax.additive.stages import own_priors
from kmpjax.additive.stages.design import Design
from kmpjax.additive.stages.pilot import Piloted, piloted, suited
from kmpjax.families.likelihood import OwnPriors
from kmpjax.families.numerics import LEAST_VARIANCE
from kmpjax.mcmc.surrogate import Surrogate
from kmpjax.runtime.plans import Plan
from kmpjax.terms.part import Part
from kmpjax.terms.rows import mimicry

NOISE_SHARE = 0.85  # of the noise's variance, in the squared unit of a term's prior
_WORST_CONDITION = 1e9  # of the data's precision over the prior's, for Cholesky's method
_WIDEST_LINEAR = 100.0  # the prior sd of a linear effect, past which it adds to that condition


class Model(NamedTuple):
    """The definition of a posterior, with a pilot fit from which any algorithm can start."""

    design: Design
    response: HostLikelihood
    pilot: AdditivePilot
    units: list[dict[str, float]]  # of the terms' priors, for each predictor
    own_priors: OwnPriors | None = None  # the user's, for the auxiliary parameters
    fixed: tuple[int, ...] = ()  # the places of the auxiliary parameters that the user has fixed
    remarks: tuple[str, ...] = ()  # for a summary

    def first_surrogate(self, k: int) -> tuple[Surrogate, float]:
        """Return predictor k's surrogate at the pilot, and any sum of squares that it leaves out.

        Under normal noise of one size it is the sum of squares, with no factor for sigma.
        """
        matrix, reference, slopes = (
            self.design.matrices[k],
            self.pilot.coefficients[k],
            self.pilot.slopes,
        )
        if not self.response.is_own_surrogate:
            return matrix.surrogate(slopes.weights[k], slopes.scores[k], reference), 0.0
        plain, white = self.design.noise.whitened(self.response.rows, matrix, self.pilot.auxiliary)
        surrogate, floor = white.least_squares(plain, reference)
        return surrogate, floor + self.response.n * LEAST_VARIANCE

    def constants(
        self, matrix: DesignMatrix, units: Mapping[str, float], surrogate: Surrogate
    ) -> dict[str, Any]:
        """Return the constants of the priors of a matrix's parts, given its first surrogate."""
        gain = np.exp(-self.pilot.auxiliary[0]) if self.response.is_own_surrogate else 1
        columns = matrix.by_part(gain * surrogate.columns.T)
        return {name: p.constants(units[name], columns[name].T) for name, p in matrix.parts.items()}

    def needs_qr(self, dtype: str) -> bool:
        """Return whether the data's precision dwarfs the prior's too much for Cholesky's method."""
        each = zip(self.design.matrices, self.units, self.pilot.slopes.weights, strict=False)
        return dtype == "float32" or any(
            weights.sum() * max([1, *units.values()]) ** 2 > _WORST_CONDITION
            or (weights @ matrix.linear.columns**2).max() > _WORST_CONDITION * _WIDEST_LINEAR**2
            for matrix, units, weights in each
        )


def noise_variance(stage: Piloted, k: int) -> float:
    """Return the variance of predictor k's working residuals, as used in the units of priors."""
    weights = stage.pilot.slopes.weights[k]
    if stage.response.is_own_surrogate:
        return 1 / np.median(weights) / stage.pilot.inflation
    return min(stage.design.counts.sum() / weights.sum(), 2.0)


def _units(stage: Piloted) -> list[dict[str, float]]:
    """Return the unit of each part's prior, which is near the sd of its partial residuals.

    For a smooth term, a random term that can mimic it counts as noise too. The pilot cannot tell
    them apart, and a unit from the rows' noise alone would hold the curve too near zero.
    """
    design, counts = stage.design, stage.design.counts
    (family, modelled), sizes = design.likelihood, dict[Part, float]()
    random: list[list[Part]] = [[] for _ in design.linear]
    for k, matrix in enumerate(design.matrices):
        random[design.owners[k]] += [matrix.parts[t.name] for t in design.terms[k] if t.is_random]
        for name, coefficients in matrix.by_part(stage.pilot.coefficients[k]).items():
            rows = matrix.parts[name].rows
            squares = (rows.matrix @ coefficients) ** 2
            sizes[matrix.parts[name]] = float(np.average(squares, 0, counts * rows.values.any(1)))

    def unit(k: int, part: Part) -> float:
        rivals = [] if part in random[design.owners[k]] else random[design.owners[k]]
        shared = sum(sizes[r] * mimicry(part.rows, r.rows, counts) ** 2 for r in rivals)
        spread = np.sqrt(sizes[part] + NOISE_SHARE * (noise_variance(stage, k) + shared))
        return min(float(spread), family.arguments[modelled[k]].largest_unit)

    matrices = enumerate(design.matrices)
    return [{name: unit(k, part) for name, part in m.parts.items()} for k, m in matrices]


def model_of(
    data: AdditiveData, dtype: str, matched: bool = False, splits: bool = True
) -> Plan[Model]:
    """Return the model of some checked data, built through all the stages.

    If `matched` is true, curves are padded to one size, so that fewer programs serve them.
    """
    stage = yield from piloted(Design.of(data, matched, splits), dtype)
    if (design := (yield from suited(stage))) is not stage.design:
        del stage  # its matrices can be large
        stage = yield from piloted(design, dtype)
    units = _units(stage)
    if not data.priors:
        return Model(*stage, units)
    remarks = tuple(own_priors.remarks(stage))
    stage = yield from piloted(own_priors.in_terms(stage.design), dtype)
    tables, pilot = own_priors.of_family(stage)
    fixed = own_priors.fixed_places(stage.design)
    return Model(stage.design, stage.response, pilot, units, tables, fixed, remarks)
