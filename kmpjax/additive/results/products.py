"""Credible bands as a job, in which a device forms each predictor as a design times draws."""

from typing import NamedTuple

import numpy as np

from kmpjax._warnings import held
from kmpjax.additive.draws.sample import AdditiveSample
from kmpjax.additive.results.covariates import Covariates
from kmpjax.additive.results.curves import Question, typical_rows
from kmpjax.additive.results.fitted import Fitted
from kmpjax.additive.results.quantities import OnScale, Quantity
from kmpjax.data.rows import padded_size
from kmpjax.model.arrays import Leaf
from kmpjax.results.bands import TYPICAL, Band, BandRequest, credible
from kmpjax.runtime.plans import Plan, portable

# The limits of a dense design. The host takes a larger one in sparse form, block by block.
_MOST_ROWS, _MOST_VALUES = 4096 + TYPICAL, 2**19


class Factored(NamedTuple):
    """One of the family's arguments at some rows, factored as the product `design @ draws`."""

    design: Leaf  # (rows, P)
    draws: Leaf  # (P, S)

    @classmethod
    def of(cls, sample: AdditiveSample, i: int, at: Covariates) -> "Factored":
        """Return the factors of the family's argument i at the rows `at`."""
        likelihood, ones, size = sample.likelihood, np.ones((at.size, 1)), sample.divergent.size
        if i not in likelihood.modelled:
            return cls(ones, sample.auxiliary[..., likelihood.auxiliary.index(i)].reshape(1, size))
        _, predictor, intercept, terms = sample.predictors[likelihood.modelled.index(i)]
        offset = predictor.offset(at.values, at.size)[:, None]
        pieces = [(ones, intercept.reshape(1, size)), (offset, np.ones((1, size)))]
        for term in predictor.terms:
            draws = terms[term.name]
            coefficients = draws["coefficients"].reshape(size, -1).T
            pieces.append((term.rows(at.values).matrix.toarray(), coefficients))
            if (unseen := term.unseen(at.values, draws, term.rows)) is not None:
                new = np.flatnonzero(unseen.any(1))
                pieces.append((np.arange(at.size)[:, None] == new, unseen[new]))
        designs, factors = zip(*pieces, strict=True)
        return cls(np.hstack(designs), np.vstack(factors))

    def centred(self, points: int) -> "Factored":
        """Return a copy in which each draw is centred on its mean over the first `points` rows."""
        return self._replace(design=self.design - self.design[:points].mean(0))

    def padded(self, rows: int) -> "Factored":
        """Return a copy that is padded with zeros, to `rows` rows and a width that like fits share.

        No draw differs from another in the added rows.
        """
        (m, P), wider = self.design.shape, padded_size(len(self.draws), 16)
        design, draws = np.zeros((rows, wider)), np.zeros((wider, self.draws.shape[1]))
        design[:m, :P], draws[:P] = self
        return Factored(design, draws)


def product_bands(
    request: BandRequest, function: OnScale | None, data: tuple[list[Factored], Leaf], _: None
) -> tuple[dict[str, Band], None]:
    """Return the requested bands of `function` applied to some factored sums, and no output.

    `data` holds the sums, and the simultaneous band's widening at each of their first rows. The
    bands are for those rows. The other rows represent the covariates' distribution in the L2 norm.
    """
    sums, widening = data
    points = len(widening)
    (rows, _width), size = sums[0].design.shape, sums[0].draws.shape[1]

    def curves(at: Leaf) -> Leaf:
        arguments = [design[at] @ draws for design, draws in sums]
        return function(*arguments) if function else arguments[0]

    every = sums[0].design.__array_namespace__().arange(rows)
    return credible(request, curves, size, every[:points], every[points:], None, widening), None


def _suits_devices(quantity: Quantity, grid: Covariates, rows: int) -> bool:
    terms = quantity.needs.terms
    unseen = sum((grid.values[group] < 0).sum() for term in terms for group in term.groups)
    small = rows <= _MOST_ROWS and rows * (unseen + sum(t.size for t in terms)) <= _MOST_VALUES
    return small and not (quantity.function and quantity.fitted.family.is_custom)


def grid_bands(
    question: Question, fitted: Fitted, grid: object, request: BandRequest
) -> Plan[dict[str, Band]]:
    """Return the requested bands at the rows of `grid`, by kind. A term is centred on the grid.

    The question must have no derivative.
    """
    with held():  # holding warnings must not span a job, since other plans run meanwhile
        if question.outcome or question.over is not None or question.forecasts(fitted, grid):
            return question.on_grid(fitted, grid).bands(request)
        quantity = question.quantity(fitted, grid)
        at, typical = quantity.needs.read(grid), TYPICAL * ("l2" in request.kinds)
        points, centre = at.size, question.is_relative(fitted.family)
        if not _suits_devices(quantity, at, points + typical):
            return question.on_grid(fitted, grid).bands(request)

    widening = quantity.widening(at) if "simultaneous" in request.kinds else np.ones(points)
    if typical:
        at = at.above(fitted.read(quantity.needs, None).take(typical_rows(fitted.cases.at.size)))
    products = (Factored.of(quantity.fitted.sample, i, at) for i in quantity.arguments)
    sums = [(p.centred(points) if centre else p).padded(points + typical) for p in products]
    static = request._replace(bounds=quantity.bounds), quantity.function
    (outcome,) = yield [portable(product_bands, static, (sums, widening))]
    return outcome.carry
