"""Figures of an additive model."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri

from kmpjax.additive.results import averages, simulation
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
from kmpjax.runtime.options import run_options
from kmpjax.terms.panel import Panel

_GRID, _AVERAGED = 100, 500  # points along a column, and rows of the others
_MOST_LINES = 20  # for the levels of `by`
_SIMULATED, _MOST_VALUES = 100, 30  # responses in a predictive check, and values that get bars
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


def _grid(fitted: Fitted, name: str, role: str) -> tuple[Variable, np.ndarray | None, Column]:
    """Return a column's coding, a numeric grid along it, and the column of values to draw at.

    The grid is None if the column has levels, or at most two values.
    """
    plainly = {
        covariate: values
        for covariate, values in fitted.cases.at.values.items()
        if without_category(covariate.expression) == Name(name, name)
    }
    if not plainly or name not in {*fitted.needs(0).names, *fitted.needs().names}:
        names = [c.columns[0] for c in fitted.cases.at.values if c.text == c.columns[0]]
        raise ValueError(
            f"{role} must be one of the columns {list(dict.fromkeys(names))}, not {name!r}."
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


def _lines(fitted: Fitted, name: str, by: str | None) -> Iterator[tuple[Any, Any, list[Column]]]:
    """Yield the label of each line of the response, its outcome, and any column that it sets."""
    settings: dict[str, list[Column]] = {"": []}
    if by is not None:
        _, grid, column = _grid(fitted, by, "by")
        if by == name or grid is not None or len(column.values) > _MOST_LINES:
            raise ValueError(
                f"by must be another column than along, of at most {_MOST_LINES} levels."
            )
        settings = {levels.label(v): [column.select([i])] for i, v in enumerate(column.values)}
    outcomes: list[Any] = list(fitted.family.outcomes)
    for outcome, level in itertools.product(outcomes or [None], settings):
        yield plain(", ".join(filter(None, [outcome, level]))) or None, outcome, settings[level]


def response(fitted: Fitted, name: str, by: str | None, ax: Axes, level: float) -> Axes:
    """Draw the averaged mean response against the column `name`, and return the axes.

    There is a line for each level of the column `by`, and for each of a family's outcomes.
    """
    (variable, grid, column), lines = _grid(fitted, name, "along"), list(_lines(fitted, name, by))
    ax, m = plots.new_axes(ax), len(column.values)
    for i, (label, outcome, others) in enumerate(lines):
        columns = [column, *(other.select(np.zeros(m, int)) for other in others)]
        frame = Frame(Table("data", columns, (m,), True, None))
        quantity = requested(fitted, "response", outcome=outcome)
        rows = averages.fitted_rows(quantity.needs, frame.names, _some(fitted.cases, _AVERAGED).at)
        points = averages.points_of(quantity.needs, frame)
        band = bands.pointwise(averages.average(quantity, points, rows), level)
        if grid is None:
            shift = 0.5 * ((i + 0.5) / len(lines) - 0.5)
            plots.intervals(ax, band, list(map(levels.label, column.values)), f"C{i}", label, shift)
            ax.set_xlabel(plain(name))
        else:
            plots.line(ax, variable, grid, band, (label, None))
    of_what = f" of {fitted.response.covariate.text}" * (fitted.family.timeline is None)
    ax.set_ylabel(plain(fitted.family.predicts + of_what))
    if lines[0][0]:
        ax.legend(frameon=False, title=by and plain(by))
    return ax


def predictive(fitted: Fitted, ax: Axes) -> Axes:
    """Draw the distribution of the response beside those of simulated ones, and return the axes.

    A response with few values gets their shares, and any other its distribution function.
    """
    few = dataclasses.replace(fitted, sample=fitted.evaluator.thinned(_SIMULATED).sample)
    (new,), rows = simulation.simulate(few, few.cases, None, run_options()), fitted.cases.rows
    new, ax = (
        fitted.family.coding.as_observed(new, rows, np.random.default_rng(0), rows)[0],
        plots.new_axes(ax),
    )
    counts, values = fitted.family.coding.repeats(rows.weights), np.unique(rows.y)
    if fitted.family.coding.discrete and np.ptp(values) < _MOST_VALUES:
        values = values if fitted.family.outcomes else np.arange(min(values[0], 0), values[-1] + 1)
        shares = lambda y: (y[..., None, :] == values[:, None]) @ counts / counts.sum()
        names = fitted.response.covariate.levels or map(
            levels.label, fitted.family.coding.as_given(values)
        )
        plots.intervals(
            ax,
            bands.pointwise(shares(new).T, 0.9),
            list(names)[: len(values)],
            legend="simulated, 90%",
        )
        ax.bar(range(len(values)), shares(rows.y), color="0.8", zorder=0, label="observed")
        ax.set_ylabel("share of rows")
    else:
        for i, y in enumerate(new):
            ax.ecdf(y, counts, color="C0", alpha=0.15, lw=1, label=None if i else "simulated")
        ax.ecdf(rows.y, counts, color="k", label="observed")
        low, high = values[[0, -1]] + np.ptp(values) * np.array([-0.15, 0.15])
        ax.set(xlim=(low, high) if low < high else None, ylabel="share of rows below")
    ax.set_xlabel(plain(fitted.response.covariate.text))
    for handle in ax.legend(frameon=False).legend_handles:
        handle.set_alpha(1)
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
