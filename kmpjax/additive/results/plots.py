"""Figures of an additive model."""

import numpy as np
from scipy.special import ndtri

from kmpjax.additive.results.fitted import Fitted, Named
from kmpjax.additive.results.summary import checked_cases
from kmpjax.results import plots
from kmpjax.results.plots import MOST_POINTS, Axes, plain
from kmpjax.terms.panel import Panel


def terms(fitted: Fitted, chosen: list[Named], ax: Axes, level: float) -> np.ndarray:
    if not chosen:
        raise ValueError("The model has no term to draw.")
    axes, evaluator = plots.grid_of_axes(ax, len(chosen)), fitted.evaluator
    shown = fitted.cases.take(slice(None, None, -(-fitted.cases.at.size // MOST_POINTS)))
    law = fitted.predictive(shown, evaluator.mean)
    working = [fitted.family.working_residuals(*law, i) for i in fitted.sample.likelihood.modelled]

    def draw(ax: Axes, named: Named) -> None:
        k, term, name = named
        panel = Panel(
            ax,
            name,
            level,
            fitted.draws_of(named),
            fitted=fitted.cases.at.values,
            shown=shown.at.values,
            effect=lambda values: evaluator.term(k, term, values),
            mean_effect=lambda values: evaluator.mean.term(k, term, values)[:, 0],
            working=working[k],
            wild_share=fitted.family.wild_share,
        )
        ax.set_ylabel(plain(name))
        term.plot(panel)

    for pair in zip(axes, chosen, strict=True):
        draw(*pair)
    return axes


def check(fitted: Fitted, ax: Axes) -> np.ndarray:
    normal, against_fit, in_order = axes = plots.grid_of_axes(ax, 3)
    cases, rows, z = checked_cases(fitted)
    plots.dots(normal, ndtri((np.arange(len(z)) + 0.5) / len(z)), np.sort(z), alpha=0.9)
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
