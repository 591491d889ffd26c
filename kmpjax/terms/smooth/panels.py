"""The plots of a curve and of a surface."""

from collections.abc import Callable, Sequence

import numpy as np

from kmpjax.formula.frame import Values
from kmpjax.model.cells import lattice
from kmpjax.results import plots
from kmpjax.results.plots import plain
from kmpjax.terms.panel import Panel
from kmpjax.terms.smooth.margin import Margin

_SIDE = 64  # points along each axis of a surface
_TOO_FAR = 0.04  # from any row, as a share of the range, for a surface to be drawn


def curve(
    panel: Panel, margin: Margin, rows_of: Callable[[Values], np.ndarray], dots: bool
) -> None:
    """Draw a curve with its band, and with its partial residuals if `dots` is true.

    `rows_of` returns a mask of the rows that bear on the curve.
    """
    covariate, period = margin.covariate, margin.axis.high
    x, shown = panel.fitted[covariate][rows_of(panel.fitted)], panel.shown[covariate]
    if margin.cells.periodic:
        start = np.floor(x.min() / period) * period
        grid, shown = np.linspace(start, start + period, 300), start + (shown - start) % period
    else:  # with more points where the rows are
        grid = np.union1d(
            np.linspace(x.min(), x.max(), 300), np.quantile(x, np.linspace(0, 1, 200))
        )
    band = panel.band({covariate: grid})
    plots.line(panel.ax, covariate.variable, grid, band, (panel.label, None))
    if dots:
        panel.residuals(covariate.variable.decode(shown), panel.shown, band, rows_of(panel.shown))


def surface(
    panel: Panel, margins: Sequence[Margin], rows_of: Callable[[Values], np.ndarray]
) -> None:
    """Draw a surface's mean in colour near the data, with contours of its band's half-width.

    `rows_of` returns a mask of the rows that bear on the surface.
    """
    from scipy.spatial import KDTree  # slow to import

    covariates, grid = [margin.covariate for margin in margins], lattice(_SIDE, 2)
    sides = [np.linspace(m.axis.low, m.axis.high, _SIDE) for m in margins]
    points = (side[i] for side, i in zip(sides, grid.T, strict=True))
    band = panel.band(dict(zip(covariates, points, strict=True)))
    rows = [panel.shown[covariate][rows_of(panel.shown)] for covariate in covariates]
    shares = np.column_stack([margin.axis(x) for margin, x in zip(margins, rows, strict=True)])
    distance = KDTree(shares).query(grid / (_SIDE - 1))[0].reshape(_SIDE, _SIDE)
    # A few rows must still colour some ground between them.
    near = distance <= (farthest := max(_TOO_FAR, len(shares) ** -0.5))
    mean, lower, upper = (a.reshape(_SIDE, _SIDE) for a in band)
    variables, reach = [c.variable for c in covariates], abs(mean[near]).max() or 1
    colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    bar = plots.surface(ax := panel.ax, variables, sides, mean, rows, "0.2", **colours)
    bar.set_label(plain(panel.name))
    places = [variable.decode(side) for variable, side in zip(variables, sides, strict=True)]
    ax.contourf(*places, distance.T, [farthest, 2], colors=[ax.get_facecolor()], zorder=2.4)
    half = (upper - lower) / 2
    if np.ptp(half) > 0:
        levels = sorted({float(f"{a:.2g}") for a in np.quantile(half[near], [0.4, 0.8])})
        style = {"colors": "0.2", "linewidths": 0.7, "linestyles": ["-", ":"]}
        lines, _ = ax.contour(*places, half.T, levels, **style).legend_elements()
        above = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 2, "frameon": False}
        ax.legend(lines, [f"band ±{level:g}" for level in levels], fontsize="small", **above)
