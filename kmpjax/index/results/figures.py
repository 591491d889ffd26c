"""The figures of an index model."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from kmpjax.data.coding import Variable
from kmpjax.index.ridges import Ridges
from kmpjax.results import plots
from kmpjax.results.bands import Band, Draws
from kmpjax.results.plots import MOST_POINTS, Axes


def _shown(ridges: Ridges, r: int, u: np.ndarray) -> np.ndarray:
    """Return one ridge's indexes in the user's units, from the model's."""
    problem, coding = ridges.problem, ridges.problem.data.coding
    direction = problem.in_user_units(ridges.directions[r])
    stretch = np.linalg.norm(ridges.directions[r] / (problem.scale * coding.span))
    return (coding.low + problem.centre * coding.span) @ direction + u / stretch


def _shifted(ridges: Ridges, r: int, shift: np.ndarray, u: np.ndarray) -> np.ndarray:
    return ridges.along(r, u[:, None]) + shift


def _name(ridges: Ridges, r: int) -> Variable:
    return Variable("index" + f" {r + 1}" * (ridges.count > 1), "number")


def fit(
    ax: Axes,
    ridges: Ridges,
    band: Callable[[Draws, np.ndarray, np.ndarray], Band],
    directions: list[Band],
    labels: tuple[str, ...],
) -> Any:
    """Plot each ridge over its partial residuals, then the directions, and return the axes.

    `band` takes a ridge's draws as a function of the index, a grid, and the rows' indexes.
    """
    axes, problem, data = (
        plots.grid_of_axes(ax, ridges.count + 1),
        ridges.problem,
        ridges.problem.data,
    )
    rows, few = problem.spread(MOST_POINTS), ridges.thinned(64)
    left = data.y[rows] - few.means(data.x[rows], data.z[rows]).mean(1)
    typical = ridges.each(data.x[problem.spread(200)])
    levels = np.mean(typical, axis=1)  # each ridge is drawn at the level of their sum
    indexes = problem.standard(data.x[rows]) @ ridges.directions.T
    for r, (own, u, values) in enumerate(
        zip(axes, indexes.T, few.each(data.x[rows]), strict=False)
    ):
        shift = ridges.intercept + levels.sum(0) - levels[r]
        grid = np.linspace(u.min(), u.max(), 256)
        curve = band(functools.partial(_shifted, ridges, r, shift), grid, u[:: len(u) // 512 + 1])
        partial = ridges.count > 1 or bool(data.coding.z)
        y = left + values.mean(1) + shift.mean()
        plots.dots(own, _shown(ridges, r, u), y, label="partial residuals" if partial else "data")
        plots.line(own, _name(ridges, r), _shown(ridges, r, grid), curve, labels)
        own.set_ylabel(plots.plain(data.coding.y_name) + ", less the other parts" * partial)
    axes[0].legend(frameon=False, fontsize="small")
    names, shifts = [v.name for v in data.coding.x], np.linspace(-0.4, 0.4, ridges.count + 2)[1:]
    for r, entries in enumerate(directions):
        plots.intervals(axes[-1], entries, names, f"C{r}", _name(ridges, r).name, shifts[r])
    axes[-1].axhline(0, color="0.55", linewidth=0.8, zorder=0)
    axes[-1].set_ylabel("entry of the direction")
    if ridges.count > 1:
        axes[-1].legend(frameon=False, fontsize="small")
    return axes


def weights(ax: Axes, ridges: Ridges) -> Axes:
    """Plot the mixture weights along the first index, and return the axes."""
    ax, knots = plots.new_axes(ax), ridges.knots
    near, values = knots.weights(u := knots.even(512), ridges.problem.options.kernel)
    ax.plot(
        _shown(ridges, 0, u), ((near[..., None] == np.arange(knots.K)) * values[..., None]).sum(1)
    )
    ax.set(xlabel=_name(ridges, 0).name, ylabel="mixture weight")
    return ax
