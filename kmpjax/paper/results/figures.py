"""The figures of the paper's estimators."""

from collections.abc import Callable

import numpy as np

from kmpjax.data.coding import Coding
from kmpjax.data.dataset import Dataset
from kmpjax.model import cells
from kmpjax.results import plots
from kmpjax.results.bands import Band
from kmpjax.results.plots import MOST_POINTS, Axes, name_axis, new_axes, plain


def _numbers(coding: Coding, j: int, unit: np.ndarray) -> np.ndarray:
    """Return column j of x on its original numeric scale, from positions on the unit interval."""
    return coding.low[j] + unit * coding.span[j]


def _shown(data: Dataset) -> np.ndarray:
    """Return the indices of the rows to plot, thinned evenly if there are very many."""
    return data.order[:: -(-data.n // MOST_POINTS)]


def _line(ax: Axes, data: Dataset, beta: np.ndarray, band: Band, labels: tuple[str, ...]) -> Axes:
    coding, rows = data.coding, _shown(data)
    x = coding.x[0].decode(_numbers(coding, 0, data.x[rows, 0]))
    y = data.y[rows] - data.z[rows] @ beta
    plots.dots(ax, x, y, label="partial residuals" if coding.z else "data")
    plots.line(
        ax, coding.x[0], _numbers(coding, 0, np.linspace(0, 1, len(band.mean))), band, labels
    )
    ax.set_ylabel(plain(coding.y_name) + (", less the linear part" if coding.z else ""))
    ax.legend(frameon=False)
    return ax


def _map(ax: Axes, data: Dataset, values: np.ndarray, title: str, colours: str) -> None:
    coding, side = data.coding, round(len(values) ** 0.5)
    sides = [_numbers(coding, j, np.linspace(0, 1, side)) for j in range(2)]
    rows = [_numbers(coding, j, data.x[_shown(data), j]) for j in range(2)]
    grid = values.reshape(side, side)
    plots.surface(ax, coding.x, sides, grid, rows, "white", cmap=colours)
    ax.set_title(title)


def fit(
    ax: Axes,
    data: Dataset,
    beta: np.ndarray,
    band: Callable[[np.ndarray], Band],
    labels: tuple[str, ...],
) -> Axes:
    """Plot a curve over its data, or a surface, and return the axes.

    `labels` name the estimate and any band.
    """
    if data.p > 2:
        raise ValueError("plot draws one or two columns of x. For three, plot `band` on a slice.")
    ax = new_axes(ax, 1 if data.p == 1 else len(labels))
    if data.p == 1:
        return _line(ax, data, beta, band(np.linspace(0, 1, 512)[:, None]), labels)
    mean, lower, upper = band(cells.lattice(48, 2) / 47)
    _map(np.ravel(ax)[0], data, mean, f"{plain(data.coding.y_name)}: {labels[0]}", "viridis")
    if len(labels) > 1:
        _map(np.ravel(ax)[1], data, upper - lower, f"width of the {labels[1]}", "magma")
    return ax


def scores(ax: Axes, values: dict[int, float], chosen: int, name: str) -> Axes:
    """Plot a criterion's excess over its minimum against K, and return the axes.

    The vertical scale is linear near zero, and logarithmic beyond.
    """
    ax = new_axes(ax)
    least = min(values.values())
    ax.plot(list(values), [value - least for value in values.values()], marker="o")
    ax.axvline(chosen, color="0.55", linestyle=":")
    ax.set_yscale("symlog", linthresh=10)
    ax.set(xlabel="K", ylabel=f"{name}, less its least value", ylim=(-0.5, None))
    ax.xaxis.get_major_locator().set_params(integer=True)
    return ax


def weights(ax: Axes, coding: Coding, values: np.ndarray) -> Axes:
    """Plot mixture weights, given on an even grid of x as (m, K), and return the axes."""
    ax = new_axes(ax)
    ax.plot(coding.x[0].decode(_numbers(coding, 0, np.linspace(0, 1, len(values)))), values)
    name_axis(ax.xaxis, coding.x[0])
    ax.set_ylabel("mixture weight")
    return ax
