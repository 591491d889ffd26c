"""Apply the adjustments that a model needs to an algorithm's draws."""

import numpy as np

from kmpjax.additive.draws.linearised import Linearised
from kmpjax.additive.draws.sandwich import corrected
from kmpjax.additive.draws.shapes import with_shapes
from kmpjax.additive.stages.model import Model
from kmpjax.terms.part import Part

_DRAWS = 32  # over which a loss's slopes and curvatures are averaged


def adjusted(
    model: Model, k: int, each: list[np.ndarray], calibrated: bool
) -> tuple[list[np.ndarray], dict[Part, np.ndarray]]:
    """Return the draws of the user's predictor k after any adjustments, and their strains.

    `each` has the coefficients of the algorithm's predictors that sum to predictor k. Under a loss
    they get the sandwich covariance if they are to be `calibrated`, and shape constraints are then
    imposed. A constrained part's strain is each draw's squared distance from the shape, before it
    was imposed.
    """
    family = model.design.likelihood.family
    designs = [model.design.matrices[j] for j in model.design.copies(k)]
    shaped = any(part.generators() is not None for d in designs for part in d.parts.values())
    calibrated &= not family.has_distribution
    if not (shaped or calibrated):
        return each, {}

    linear, shape = Linearised(model, k), each[0].shape[:2]
    draws, strains = np.dstack(each).reshape(np.prod(shape), -1), dict[Part, np.ndarray]()
    if calibrated:
        offset, few = sum(design.offset for design in designs), draws[:: -(-len(draws) // _DRAWS)]
        etas = (offset + linear.matrix @ draw for draw in few)
        draws = corrected(linear, draws, family.calibration.sandwich(model.response.rows, etas))
    if shaped:
        draws, strains = with_shapes(linear, draws)
    ends = np.cumsum([design.layout.size for design in designs])[:-1]
    each = np.split(draws.reshape(*shape, -1), ends, axis=2)
    return each, {part: strain.reshape(shape) for part, strain in strains.items()}
