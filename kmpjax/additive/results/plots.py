"""Figures of an additive model."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from kmpjax._extras import require
from kmpjax.additive.results.evaluator import Evaluator, Scenario
from kmpjax.additive.results.fitted import Fitted, Named
from kmpjax.additive.results.summary import checked_cases
from kmpjax.model.cells import lattice
from kmpjax.results import bands
from kmpjax.results.plots import MOST_POINTS, Axes, name_axis, new_axes, plain
from kmpjax.terms.linear import Linear, Random
from kmpjax.terms.smooth.term import Smooth

_DOTS: dict[str, Any] = {"s": 9, "color": "0.55", "alpha": 0.5, "linewidths": 0}
_MOST_LABELS, _SIDE = 30, 64
_TOO_FAR = 0.1  # from any row, as a share of the range, for a surface to be drawn


def _grid_of_axes(ax: Axes, count: int) -> np.ndarray:
    if ax is not None or count == 1:
        return np.ravel(new_axes(ax, count))
    columns = 2 if count in (2, 4) else min(count, 3)
    rows, pyplot = -(-count // columns), require("matplotlib.pyplot", "plot")
    size = 4.4 * columns, 3.3 * rows
    axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


class _Panels:
    def __init__(self, fitted: Fitted, level: float) -> None:
        self.fitted, self.level, n = fitted, level, fitted.cases.at.size
        self.cases = fitted.cases.take(slice(None, None, -(-n // MOST_POINTS)))

    def centred(self, evaluator: Evaluator, named: Named, at: Scenario) -> np.ndarray:
        """A term's draws. A slope is drawn through its covariate's mean."""
        if isinstance(named.term, Linear) and not (first := named.term.covariates[0]).levels:
            at = at._replace(values={first: at.values[first] - self.cases.at.values[first].mean()})
        return evaluator.term(*named, at)

    def band(self, named: Named, at: Scenario) -> bands.Band:
        return bands.pointwise(self.centred(self.fitted.evaluator, named, at), self.level)

    def partial_residuals(self, named: Named) -> np.ndarray | None:
        """The term plus the working residuals, where those say something."""
        family, mean = self.fitted.family, self.fitted.evaluator.mean
        _, rows, (eta, *others) = law = self.fitted.predictive(self.cases, mean)
        if named.k:  # for a normal law, log |residual| has the mean log sigma - 0.635
            z = abs(law.quantile_residuals(np.random.default_rng(0)))[:, None]
            working = np.log(z + 1e-12) + 0.635
        elif family.located:
            working = rows.y - eta
        else:
            try:
                at = lambda shift: family.mean(eta + shift, *others)
                with np.errstate(all="ignore"):
                    working = (rows.y / rows.trials - at(0)) * 0.02 / (at(0.01) - at(-0.01))
            except ValueError:  # the family has no mean
                return None
        return (self.centred(mean, named, self.cases.at) + working)[:, 0]

    def dots(self, ax: Axes, x: np.ndarray, y: np.ndarray, band: bands.Band) -> None:
        """Residuals, of which the wildest may not set the panel's range."""
        ax.scatter(x[finite := np.isfinite(y)], y[finite], **_DOTS, zorder=0)
        tail = 0.005 if self.fitted.family.located else 0.04
        low, high = np.quantile(y[finite], [tail, 1 - tail]) if finite.any() else (0, 0)
        low, high = min(low, band.lower.min()), max(high, band.upper.max())
        if high > low:
            ax.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))

    def line(self, ax: Axes, named: Named, x: np.ndarray, rows: np.ndarray) -> None:
        covariate = named.term.covariates[0]
        band, decode = self.band(named, Scenario({covariate: x}, len(x))), covariate.variable.decode
        (drawn,) = ax.plot(decode(x), band.mean, linewidth=2)
        ax.fill_between(decode(x), *band[1:], color=drawn.get_color(), alpha=0.3, lw=0)
        seen = self.cases.at.values[covariate][rows]
        if isinstance(named.term, Smooth) and named.term.margins[0].cells.periodic:
            seen = x[0] + (seen - x[0]) % named.term.margins[0].axis.high
        varying = isinstance(named.term, Smooth) and named.term.by and named.term.level is None
        if not varying and (partial := self.partial_residuals(named)) is not None:
            self.dots(ax, decode(seen), partial[rows], band)
        if covariate.variable.kind == "number":
            ax.locator_params("x", nbins=6)
        name_axis(ax.xaxis, covariate.variable)

    def curve(self, ax: Axes, named: Named, term: Smooth) -> None:
        ((covariate, axis, cells),) = term.margins
        x = self.fitted.cases.at.values[covariate][
            term.multiplier(self.fitted.cases.at.values) != 0
        ]
        start = np.floor(x.min() / axis.high) * axis.high if cells.periodic else x.min()
        grid = np.linspace(start, start + axis.high if cells.periodic else x.max(), 300)
        if not cells.periodic:  # more points where the rows are
            grid = np.union1d(grid, np.quantile(x, np.linspace(0, 1, 200)))
        self.line(ax, named, grid, term.multiplier(self.cases.at.values) != 0)

    def surface(self, ax: Axes, named: Named, term: Smooth) -> None:
        from scipy.spatial import KDTree  # here, to keep it out of every start-up

        covariates = [margin.covariate for margin in term.margins]
        sides = [np.linspace(m.axis.low, m.axis.high, _SIDE) for m in term.margins]
        points = (side[i] for side, i in zip(sides, lattice(_SIDE, 2).T, strict=True))
        band = self.band(named, Scenario(dict(zip(covariates, points, strict=True)), _SIDE**2))
        rows = term.multiplier(self.cases.at.values) != 0
        shares = [axis(self.cases.at.values[each][rows]) for each, axis, _ in term.margins]
        far = KDTree(np.column_stack(shares)).query(lattice(_SIDE, 2) / (_SIDE - 1))[0] > _TOO_FAR
        mean, lower, upper = (np.ma.array(each, mask=far).reshape(_SIDE, _SIDE).T for each in band)
        places = [each.variable.decode(side) for each, side in zip(covariates, sides, strict=True)]
        reach = abs(mean).max() or 1
        mesh = ax.pcolormesh(*places, mean, cmap="RdBu_r", vmin=-reach, vmax=reach)
        if np.ptp(half := (upper - lower) / 2) > 0:
            lines = ax.contour(*places, half, 3, colors="0.25", linewidths=0.6)
            ax.clabel(lines, fmt="±%g", fontsize=7)
        seen = (each.variable.decode(self.cases.at.values[each][rows]) for each in covariates)
        ax.scatter(*seen, s=2, color="0.2", alpha=0.4, linewidths=0)
        ax.figure.colorbar(mesh, ax=ax, label=plain(named.name))
        name_axis(ax.xaxis, covariates[0].variable)
        name_axis(ax.yaxis, covariates[1].variable)

    def intervals(self, ax: Axes, band: bands.Band, labels: list[str]) -> None:
        places = np.arange(len(labels))
        ax.vlines(
            places, band.lower, band.upper, linewidth=2 if len(labels) <= _MOST_LABELS else 0.5
        )
        ax.plot(places, band.mean, "o" if len(labels) <= _MOST_LABELS else "-", markersize=4)
        ax.set_xlim(-0.6, len(labels) - 0.4)
        if len(labels) <= _MOST_LABELS:
            slant = {"rotation": 35, "ha": "right"} if sum(map(len, labels)) > 36 else {}
            ax.set_xticks(places, map(plain, labels), fontsize="small", **slant)

    def levels(self, ax: Axes, named: Named, term: Linear | Random) -> None:
        (covariate,) = term.covariates
        codes = np.arange(len(covariate.levels))
        band = self.band(named, Scenario({covariate: codes}, len(codes)))
        order = np.argsort(band.mean) if isinstance(term, Random) else codes
        self.intervals(
            ax, bands.Band(*(a[order] for a in band)), [covariate.levels[i] for i in order]
        )
        if isinstance(term, Linear) and (partial := self.partial_residuals(named)) is not None:
            jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(partial))
            self.dots(ax, self.cases.at.values[covariate] + jitter, partial, band)
        ax.set_xlabel(plain(covariate.text) + ", in order of effect" * isinstance(term, Random))

    def draw(self, ax: Axes, named: Named) -> None:
        term, first = named.term, named.term.covariates[0]
        if isinstance(term, Smooth) and len(term.margins) > 1:
            return self.surface(ax, named, term)
        if isinstance(term, Smooth):
            self.curve(ax, named, term)
        elif isinstance(term, Linear) and len(term.covariates) > 1:
            draws = self.fitted.sample.predictors[named.k].terms[term.name].coefficients
            self.intervals(
                ax, bands.pointwise(draws.reshape(-1, term.size).T, self.level), term.names
            )
        elif first.levels:
            self.levels(ax, named, term)
        else:
            x = self.fitted.cases.at.values[first]
            self.line(
                ax, named, np.linspace(x.min(), x.max(), 50), np.ones(self.cases.at.size, bool)
            )
        ax.set_ylabel(plain(named.name))
        return None


def terms(fitted: Fitted, chosen: list[Named], ax: Axes, level: float) -> np.ndarray:
    if not chosen:
        raise ValueError("The model has no term to draw.")
    axes, panels = _grid_of_axes(ax, len(chosen)), _Panels(fitted, level)
    for each, named in zip(axes, chosen, strict=True):
        panels.draw(each, named)
    return axes


def check(fitted: Fitted, ax: Axes) -> np.ndarray:
    normal, against_fit, in_order = axes = _grid_of_axes(ax, 3)
    cases, rows, z = checked_cases(fitted)
    expected = ndtri((np.arange(len(z)) + 0.5) / len(z))
    normal.scatter(expected, np.sort(z), **_DOTS | {"alpha": 0.9})
    normal.axline((0, 0), slope=1)
    eta, few = fitted.evaluator.mean.predictor(0, cases.at)[:, 0], slice(MOST_POINTS)
    for each, x in ((against_fit, eta), (in_order, rows)):
        each.scatter(x[few], z[few], **_DOTS)
        each.axhline(0)
    labels = "standard normal quantile", "fitted predictor", "row"
    for each, label in zip(axes, labels, strict=True):
        each.set(xlabel=label, ylabel="quantile residual")
    return axes
