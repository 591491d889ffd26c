"""The widening of a simultaneous band that allows for a smooth term's bias.

A posterior rounds off kinks, cusps and steep rises, and a band for the whole curve fails at the one
place where that is worst. So the band is widened where the draws bend far more than they do
elsewhere, and where their mean bends much within the distance over which they are correlated. The
constants were chosen on generated curves, and not on those by which the experiment `coverage`
judges them.
"""

import numpy as np

from kmpjax.model.splines import Cells

LEAST, _MOST = 1.08, 2.0
_FOR_CONTRAST = 0.3  # for each factor of e by which the draws bend more than at the median place
_FOR_BEND = 0.05  # for each sd by which the mean departs from a line, over the draws' own distance
_DRAWS = 400


def widening(cells: Cells, coefficients: np.ndarray) -> np.ndarray:
    """Return a factor for the sd of each of a curve's coefficients, from draws of (draws, size)."""
    few = coefficients[:: -(-len(coefficients) // _DRAWS)]
    peaks = (np.arange(cells.size) - 1) / len(cells.widths)  # of the splines, counted in cells
    t = cells.at(peaks % 1 if cells.periodic else peaks)
    values, slopes, bends = (few @ cells.splines(t, order).T for order in range(3))
    tiny = 1e-9 * abs(slopes).max() + 1e-150  # so that lines and flat curves count as even
    size = lambda a: abs(a).mean(0) + 1e-3 * abs(a).mean() + tiny  # a shape can make a stretch flat
    spread, roughness = lambda a: size(a - a.mean(0)), size(bends) + 1e3 * tiny
    contrast = np.log(roughness / np.median(roughness)).clip(0)
    bend = abs(bends.mean(0)) * spread(values) / spread(slopes) ** 2
    excess = np.pad(
        _FOR_CONTRAST * contrast + _FOR_BEND * bend, 2, "wrap" if cells.periodic else "edge"
    )
    return np.minimum(LEAST + np.convolve(excess, [1, 4, 6, 4, 1], "valid") / 16, _MOST)
