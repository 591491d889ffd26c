"""Figures of an additive model."""

from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri

from kmpjax.additive.results import averages
from kmpjax.additive.results.checks import checked_cases
from kmpjax.additive.results.fitted import Cases, Fitted, Named
from kmpjax.additive.results.quantities import requested
from kmpjax.data import levels
from kmpjax.data.coding import Variable
from kmpjax.data.columns import Column, Table
from kmpjax.formula.frame import Frame
from kmpjax.formula.syntax import Name, without_category
from kmpjax.results import bands, plots, residuals
from kmpjax.results.plots import MOST_POINTS, Axes, plain
from kmpjax.terms.panel import Panel

_GRID, _AVERAGED = 100, 500  # points along a column, and rows of the others
_MOST_TIED = 0.5  # of the responses at 0 or 1, past which residuals are drawn as means of bins


def _draw(fitted: Fitted, named: Named, ax: Axes, level: float, shown: Cases, **style: Any) -> None:
    (k, term, name), evaluator = named, fitted.evaluator
    panel = Panel(
        ax,
        name,
        level,
        fitted.draws_of(named),
        fitted=fitted.cases.at.values,
        shown=shown.at.values,
        effect=lambda values: evaluator.term(k, term, values),
        mean_effect=lambda values: evaluator.mean.term(k, term, values)[:, 0],
        **style,
    )
    ax.set_ylabel(plain(name))
    term.plot(panel)


def _some(cases: Cases, most: int) -> Cases:
    return cases.take(residuals.rows_to_check(cases.at.size)[:most])


def terms(fitted: Fitted, chosen: list[Named], ax: Axes, level: float) -> np.ndarray:
    """Draw each chosen term with its partial residuals on its own panel, and return the axes."""
    if not chosen:
        raise ValueError("The model has no term to draw.")
    axes, shown = plots.grid_of_axes(ax, len(chosen)), _some(fitted.cases, MOST_POINTS)
    predictive = fitted.predictive(shown, fitted.evaluator.mean)
    working = [
        fitted.family.checks.working_residuals(*predictive, i)
        for i in fitted.sample.likelihood.modelled
    ]
    (rows, (eta, *others)), pooling = predictive, None
    # Where most responses are zero or one, their residuals would lie on copies of the curve.
    if working[0] is not None and np.mean((rows.y == 0) | (rows.y == rows.trials)) > _MOST_TIED:
        rise = np.subtract(*(fitted.family.mean(eta + step, *others) for step in (0.01, -0.01)))
        pooling = (rows.weights * rows.trials * abs(rise) / 0.02)[:, 0] + 1e-300
    for panel, named in zip(axes, chosen, strict=True):
        weights = None if named.k else pooling
        _draw(fitted, named, panel, level, shown, working=working[named.k], pooling=weights)
    return axes


def together(fitted: Fitted, curves: list[Named], name: str, ax: Axes, level: float) -> Axes:
    """Draw the curves of a term's levels on one panel that is labelled `name`, and return it."""
    ax, shown = plots.new_axes(ax), _some(fitted.cases, 1)
    for named in curves:
        label = named.name.removeprefix(name).removeprefix(":")
        _draw(fitted, named, ax, level, shown, label=plain(label))
    ax.set_ylabel(plain(name))
    ax.legend(frameon=False)
    return ax


def _grid(fitted: Fitted, name: str) -> tuple[Variable, np.ndarray | None, Column]:
    """Return a column's coding, a numeric grid along it, and the column of values to draw at.

    The grid is None if the column has levels, or at most two values.
    """
    plainly = {
        covariate: values
        for covariate, values in fitted.cases.at.values.items()
        if without_category(covariate.expression) == Name(name, name)
    }
    if not plainly or name not in fitted.needs().names:
        names = [c.columns[0] for c in fitted.cases.at.values if c.text == c.columns[0]]
        raise ValueError(
            f"along must be one of the columns {list(dict.fromkeys(names))}, not {name!r}."
        )
    covariate = min(plainly, key=lambda covariate: len(covariate.levels))
    variable, x = covariate.variable, np.unique(plainly[covariate])
    grid = np.linspace(x[0], x[-1], _GRID) if len(x) > 2 and not variable.levels else None
    values = np.array(variable.levels, object) if variable.levels else x if grid is None else grid
    if variable.kind in ("date", "duration"):
        values = (
            variable.decode(values) if variable.kind == "date" else (1e6 * values).astype("m8[us]")
        )
    return variable, grid, Column(name, values, np.zeros(len(values), bool), variable.zone)


def response(fitted: Fitted, name: str, ax: Axes, level: float) -> Axes:
    """Draw the averaged mean response against the column `name`, and return the axes.

    A family with several outcomes gets a line for the probability of each.
    """
    (variable, grid, column), outcomes = _grid(fitted, name), fitted.family.outcomes
    frame, ax = Frame(Table("data", [column], column.values.shape, True, None)), plots.new_axes(ax)
    for i, outcome in enumerate(list(outcomes) or [None]):
        quantity = requested(fitted, "response", outcome=outcome)
        rows = averages.fitted_rows(quantity.needs, [name], _some(fitted.cases, _AVERAGED).at)
        points, label = averages.points_of(quantity.needs, frame), outcome and plain(outcome)
        band = bands.pointwise(averages.average(quantity, points, rows), level)
        if grid is None:
            plots.intervals(ax, band, list(map(levels.label, column.values)), f"C{i}", label)
            ax.set_xlabel(plain(name))
        else:
            plots.line(ax, variable, grid, band, (label, None))
    ax.set_ylabel(plain(f"{fitted.family.predicts} of {fitted.response.covariate.text}"))
    if outcomes:
        ax.legend(frameon=False)
    return ax


def check(fitted: Fitted, ax: Axes) -> np.ndarray:
    """Draw the three panels of quantile residuals that check a fit, and return their axes."""
    normal, against_fit, in_order = axes = plots.grid_of_axes(ax, 3)
    cases, rows, z = checked_cases(fitted)
    ranks = np.arange(1, len(z) + 1)
    expected, ends = (
        ndtri((ranks - 0.5) / len(z)),
        ndtri(betaincinv(ranks, ranks[::-1], [[0.025], [0.975]])),
    )
    normal.fill_between(expected, *ends, alpha=0.2, lw=0, zorder=-1, label="95% at each rank")
    plots.dots(normal, expected, np.sort(z), alpha=0.9, color="0.3")
    normal.legend(frameon=False)
    normal.axline((0, 0), slope=1)
    eta, few = fitted.evaluator.mean.predictor(0, cases.at)[:, 0], slice(MOST_POINTS)
    for panel, x in ((against_fit, eta), (in_order, rows)):
        plots.dots(panel, x[few], z[few])
        panel.axhline(0)
    for panel, label in zip(
        axes, ("standard normal quantile", "fitted predictor", "row"), strict=True
    ):
        panel.set(xlabel=label, ylabel="quantile residual")
    return axes
