"""The figure of an experiment: one measure along one condition."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kmpjax.batch.performance import Figure
from kmpjax.data.columns import is_number
from kmpjax.data.levels import label
from kmpjax.results import plots
from kmpjax.results.plots import Axes, plain
from kmpjax.simulation.conditions import Condition

_MARKERS = "osD^v<>P"  # which tell the methods apart in grey print
_WIDE = 4.0  # the ratio of the largest value to the least, past which an axis is logarithmic


class Figures(NamedTuple):
    """The measures of one method under one condition."""

    condition: Condition
    method: str
    measures: dict[str, Figure]


def _is_wide(values: Sequence[float]) -> bool:
    return 0 < _WIDE * min(values) <= max(values)


def _horizontal(ax: Axes, values: list[Any]) -> dict[Any, float]:
    """Put a tick at each of a condition's values, and return their places."""
    numeric = all(is_number(v) and not isinstance(v, bool) and np.isfinite(v) for v in values)
    places = dict(zip(values, values if numeric else range(len(values)), strict=True))
    if numeric and _is_wide(values):
        ax.set_xscale("log")
    ax.set_xticks(list(places.values()), [plain(label(v) if numeric else str(v)) for v in values])
    ax.set_xticks([], minor=True)
    ax.margins(x=0.1)
    return places


def measure(
    figures: list[Figures], name: str, along: str | None, nominal: float, ax: Axes
) -> np.ndarray:
    """Draw a measure against the condition `along`, and return the panels' axes."""
    methods = list(dict.fromkeys(each.method for each in figures))
    figures, panels = (
        [each for each in figures if name in each.measures],
        dict[str, list[Figures]](),
    )
    for each in figures:
        title = ", ".join(f"{n} = {v}" for n, v in each.condition.items() if n != along)
        panels.setdefault(title, []).append(each)
    axes, place = (
        plots.grid_of_axes(ax, len(panels)),
        lambda f: f.condition[along] if along else f.method,
    )
    for panel, (title, shown) in zip(axes, panels.items(), strict=True):
        places = _horizontal(panel, list(dict.fromkeys(map(place, figures))))
        for i, method in enumerate(methods):
            if points := sorted(
                (places[place(f)], *f.measures[name]) for f in shown if f.method == method
            ):
                x, y, error = np.transpose(points)
                style = {"color": f"C{i}", "marker": _MARKERS[i % len(_MARKERS)], "markersize": 4.5}
                reach = 1.96 * np.nan_to_num(error, posinf=0)
                panel.errorbar(x, y, reach, capsize=2, lw=1.3, label=plain(method), **style)
        if "coverage" in name or ("bias" in name.split() and "squared" not in name):
            panel.axhline(nominal * ("coverage" in name), color="0.55", linestyle=":", zorder=0)
        if name.endswith(("MSE", "seconds")) and _is_wide([f.measures[name][0] for f in figures]):
            panel.set_yscale("log")
        panel.set(title=plain(title), xlabel=plain(along or ""), ylabel=plain(name))
    for panel in axes[1:]:
        panel.sharey(axes[0])
    axes[0].autoscale(axis="y")
    if along:
        axes[0].legend(frameon=False)
    return axes
