"""Figures. Matplotlib is imported only when one is drawn."""

import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np

from kmpjax._extras import require
from kmpjax.data.coding import Coding, Variable
from kmpjax.data.dataset import Dataset
from kmpjax.model import cells
from kmpjax.results.bands import Band

Axes = Any
MOST_POINTS = 5000


def new_axes(ax: Axes, count: int = 1) -> Axes:
    """The given axes, or new ones: one, or an array of `count`."""
    if ax is None:
        size = (6.4, 4.2) if count == 1 else (4.8 * count, 4)
        pyplot = require("matplotlib.pyplot", "plot")
        return pyplot.subplots(1, count, figsize=size, layout="constrained")[1]
    if np.size(ax) != count:
        raise ValueError(f"This plot needs {count} axes, but ax holds {np.size(ax)}.")
    return ax


def plain(name: str) -> str:
    """A column's name, safe from being read as Matplotlib mathematics."""
    return name.replace("$", r"\$")


def _coordinates(coding: Coding, j: int, unit: np.ndarray) -> np.ndarray:
    return coding.x[j].decode(coding.low[j] + unit * coding.span[j])


def name_axis(axis: Any, variable: Variable) -> None:
    unit = "seconds" if variable.kind == "duration" else None
    if variable.kind == "date":
        dates = require("matplotlib.dates", "plot")
        zone = variable.zone if variable.zone in zoneinfo.available_timezones() else "UTC"
        unit = variable.zone and zone
        axis.set_major_locator(locator := dates.AutoDateLocator(tz=zone))
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=zone))
    axis.set_label_text(plain(variable.name) + (f" ({unit})" if unit else ""))


def _shown(data: Dataset) -> np.ndarray:
    """The rows to draw, thinned evenly if there are very many."""
    return data.order[:: -(-data.n // MOST_POINTS)]


def _line(ax: Axes, data: Dataset, beta: np.ndarray, band: Band, labels: tuple[str, ...]) -> Axes:
    coding, rows = data.coding, _shown(data)
    grid = _coordinates(coding, 0, np.linspace(0, 1, len(band.mean)))
    ax.scatter(
        _coordinates(coding, 0, data.x[rows, 0]),
        data.y[rows] - data.z[rows] @ beta,
        s=9,
        color="0.55",
        alpha=0.55,
        linewidths=0,
        label="partial residuals" if coding.z else "data",
    )
    (line,) = ax.plot(grid, band.mean, linewidth=2, label=labels[0])
    if len(labels) > 1:
        ax.fill_between(grid, *band[1:], color=line.get_color(), alpha=0.3, lw=0, label=labels[1])
    name_axis(ax.xaxis, coding.x[0])
    ax.set_ylabel(plain(coding.y_name) + (", less the linear part" if coding.z else ""))
    ax.legend(frameon=False)
    return ax


def _map(ax: Axes, data: Dataset, values: np.ndarray, title: str, colours: str) -> None:
    coding, side, rows = data.coding, round(len(values) ** 0.5), _shown(data)
    axes = [_coordinates(coding, j, np.linspace(0, 1, side)) for j in range(2)]
    mesh = ax.pcolormesh(*axes, values.reshape(side, side).T, shading="gouraud", cmap=colours)
    points = [_coordinates(coding, j, data.x[rows, j]) for j in range(2)]
    ax.scatter(*points, s=2, color="white", alpha=0.35, linewidths=0)
    ax.figure.colorbar(mesh, ax=ax)
    ax.set_title(title)
    name_axis(ax.xaxis, coding.x[0])
    name_axis(ax.yaxis, coding.x[1])


def fit(
    ax: Axes,
    data: Dataset,
    beta: np.ndarray,
    band: Callable[[np.ndarray], Band],
    labels: tuple[str, ...],
) -> Axes:
    """Draw a curve over its data, or a surface. `labels` name the estimate and any band."""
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
    """Draw a criterion by K, as its excess over the least, on a scale that is linear near zero."""
    ax = new_axes(ax)
    least = min(values.values())
    ax.plot(list(values), [value - least for value in values.values()], marker="o")
    ax.axvline(chosen, color="0.55", linestyle=":")
    ax.set_yscale("symlog", linthresh=10)
    ax.set(xlabel="K", ylabel=f"{name}, less its least value", ylim=(-0.5, None))
    ax.xaxis.get_major_locator().set_params(integer=True)
    return ax


def weights(ax: Axes, coding: Coding, values: np.ndarray) -> Axes:
    """Draw mixture weights, given on an even grid as (m, K)."""
    ax = new_axes(ax)
    ax.plot(_coordinates(coding, 0, np.linspace(0, 1, len(values))), values)
    name_axis(ax.xaxis, coding.x[0])
    ax.set_ylabel("mixture weight")
    return ax
