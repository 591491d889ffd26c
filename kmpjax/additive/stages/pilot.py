"""The second stage: a pilot fit of a design, and the bases that suit it."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from kmpjax.additive.pilot.fit import AdditivePilot, quick_fit
from kmpjax.additive.pilot.likelihood import HostLikelihood
from kmpjax.additive.stages.design import Design
from kmpjax.runtime.plans import Plan, together
from kmpjax.terms.base import Term
from kmpjax.terms.part import Working


class Piloted(NamedTuple):
    """A design, its calibrated response, and the pilot fit of that design to that response."""

    design: Design
    response: HostLikelihood
    pilot: AdditivePilot


def piloted(design: Design, dtype: str) -> Plan[Piloted]:
    """Return the design with its pilot fit.

    A family that is a loss is calibrated and fitted in turn, until the calibration settles.
    """
    likelihood, copies, matrices = design.likelihood, design.copies(0), design.matrices
    fit = functools.partial(quick_fit, [matrices[j] for j in copies], design.counts.sum())
    calibration = likelihood.family.calibration
    rows, start = calibration.first(design.rows, fit), np.take(design.start, likelihood.auxiliary)
    pilot: AdditivePilot
    eta = lambda: np.sum([matrices[j].eta(pilot.coefficients[j]) for j in copies], 0)
    while rows is not None:
        response = HostLikelihood(likelihood, rows, dtype)
        pilot = yield from design.noise.pilot(response, matrices, start)
        rows = calibration.again(rows, eta, fit)
    return Piloted(design, response, pilot)


def _suited_terms(stage: Piloted, k: int) -> Plan[list[Term]]:
    design, response, pilot = stage
    (family, modelled), matrix = design.likelihood, design.matrices[k]
    scores, weights = pilot.slopes.scores[k], pilot.slopes.weights[k]
    if not response.is_own_surrogate:
        # No row may stand more than five sds out, as one can where the curvature passes zero.
        weights = np.maximum(weights, scores**2 / 25 / design.counts)
    if family.timeline:  # an early event is far out even among all the episodes of its row
        weights = (weights + scores**2 / design.counts) / 2
    residuals, normal = scores / np.maximum(weights, 1e-200), family.is_normal_in(modelled[k])
    working = Working(residuals, weights, pilot.dispersion, normal, design.counts)
    coefficients = matrix.by_part(pilot.coefficients[k])
    plans = {
        term.name: term.suited(
            part, part.rows.matrix @ coefficients[term.name], working, design.values
        )
        for term in design.terms[k]
        if (part := matrix.parts.get(term.name))
    }
    suited = dict(zip(plans, (yield from together(list(plans.values()))), strict=True))
    return [suited.get(term.name, term) for term in design.terms[k]]


def suited(stage: Piloted) -> Plan[Design]:
    """Return a design whose bases suit the pilot, or the same object if no basis changes."""
    design = stage.design
    terms = yield from together([_suited_terms(stage, k) for k in range(len(design.terms))])
    same = [{t.name for t in new if t in old} for new, old in zip(terms, design.terms, strict=True)]
    known = {
        k: {name: part for name, part in matrix.parts.items() if name in same[k]}
        for k, matrix in enumerate(design.matrices)
    }
    return (
        design if terms == design.terms else dataclasses.replace(design, terms=terms, known=known)
    )
