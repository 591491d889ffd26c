"""The building blocks of plots. Matplotlib is imported only when a plot is drawn."""

import zoneinfo
from collections.abc import Sequence
from typing import Any

import numpy as np

from kmpjax._extras import require
from kmpjax.data.coding import Variable
from kmpjax.results.bands import Band

Axes = Any
MOST_POINTS = 5000  # in a scatter: more would slow the drawing, and show no more
_MOST_LABELS = 30  # along an axis. More could not be read.
_DOTS = {"s": 9, "color": "0.55", "alpha": 0.5, "linewidths": 0}


def new_axes(ax: Axes, count: int = 1) -> Axes:
    """Return `ax`, or if it is None new axes: one set, or an array of `count`."""
    if ax is None:
        size = (6.4, 4.2) if count == 1 else (4.8 * count, 4)
        pyplot = require("matplotlib.pyplot", "plot")
        return pyplot.subplots(1, count, figsize=size, layout="constrained")[1]
    if np.size(ax) != count:
        raise ValueError(f"This plot needs {count} axes, but ax holds {np.size(ax)}.")
    return ax


def plain(name: str) -> str:
    """Return a name escaped so that Matplotlib does not read it as mathematics."""
    return name.replace("$", r"\$")


def name_axis(axis: Any, variable: Variable) -> None:
    """Label an axis with a variable's name and unit, and give dates concise ticks."""
    unit = "seconds" if variable.kind == "duration" else None
    if variable.kind == "date":
        dates = require("matplotlib.dates", "plot")
        zone = variable.zone if variable.zone in zoneinfo.available_timezones() else "UTC"
        unit = variable.zone and zone
        locator = dates.AutoDateLocator(tz=zone, minticks=3, maxticks=8)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
    axis.set_label_text(plain(variable.name) + (f" ({unit})" if unit else ""))


def grid_of_axes(ax: Axes, count: int) -> np.ndarray:
    """Return `ax` as a flat array, or if it is None `count` new axes in rows of up to three."""
    if ax is not None or count == 1:
        return np.ravel(new_axes(ax, count))
    columns = 2 if count in (2, 4) else min(count, 3)
    rows, pyplot = -(-count // columns), require("matplotlib.pyplot", "plot")
    size = 4.4 * columns, 3.3 * rows
    axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def dots(ax: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    """Draw data or residuals as dots, behind everything else."""
    ax.scatter(x, y, zorder=0, **_DOTS | style)


def line(
    ax: Axes,
    variable: Variable,
    x: np.ndarray,
    band: Band,
    labels: Sequence[str | None] = (None, None),
) -> None:
    """Draw a band's mean against x, which holds a variable's coded values.

    `labels` has the legend's entry for the mean, and then for the band. With only one entry, the
    band is not drawn.
    """
    places = variable.decode(x)
    (drawn,) = ax.plot(places, band.mean, linewidth=2, label=labels[0])
    if len(labels) > 1:
        ax.fill_between(
            places, *band[1:], color=drawn.get_color(), alpha=0.3, lw=0, label=labels[1]
        )
    if variable.kind == "number":
        ax.locator_params("x", nbins=6)
    name_axis(ax.xaxis, variable)


def surface(
    ax: Axes,
    variables: Sequence[Variable],
    sides: Sequence[np.ndarray],
    values: np.ndarray,
    rows: Sequence[np.ndarray],
    dot_colour: str,
    **style: Any,
) -> Any:
    """Draw `values` in colour on the grid of two `sides`, and return the colour bar.

    The two coordinates in `rows` are drawn on top as dots.
    """
    decoded = lambda pair: (v.decode(x) for v, x in zip(variables, pair, strict=True))
    mesh = ax.pcolormesh(*decoded(sides), values.T, shading="gouraud", **style)
    ax.scatter(*decoded(rows), s=2, color=dot_colour, alpha=0.6, linewidths=0, zorder=4)
    name_axis(ax.xaxis, variables[0])
    name_axis(ax.yaxis, variables[1])
    return ax.figure.colorbar(mesh, ax=ax)


def intervals(
    ax: Axes,
    band: Band,
    labels: Sequence[str],
    colour: str = "C0",
    legend: str | None = None,
    shift: float = 0,
) -> None:
    """Draw a mean and an interval for each label, `shift` to the right of its tick."""
    places, few = np.arange(len(labels)), len(labels) <= _MOST_LABELS
    ax.vlines(places + shift, band.lower, band.upper, colour, linewidth=2 if few else 0.5)
    ax.plot(
        places + shift, band.mean, "o" if few else "-", markersize=4, color=colour, label=legend
    )
    ax.set_xlim(-0.6, len(labels) - 0.4)
    if few:
        slant = {"rotation": 35, "ha": "right"} if sum(map(len, labels)) > 36 else {}
        ax.set_xticks(places, map(plain, labels), fontsize="small", **slant)
