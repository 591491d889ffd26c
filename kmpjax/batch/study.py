"""The error and the coverage over many simulated data sets, which `study` returns."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from kmpjax.batch import performance
from kmpjax.batch.batch import Replicates
from kmpjax.batch.estimands import ESTIMATED, TRUE
from kmpjax.batch.measure import Names
from kmpjax.batch.performance import Estimates, Figure
from kmpjax.batch.table import Columns
from kmpjax.results import frames, plots
from kmpjax.results.bands import KINDS
from kmpjax.results.text import Summary

_MATTERS = 0.95  # the probability above which a term is said to have an effect


class Study(Replicates, kind="study"):
    """The results of a simulation study. Averages leave out the replicates that failed.

    Attributes:
        mse: The mean squared error on the grid, (replicates,). It is NaN with no grid.
        mean: The average estimate, (m,).
        truth: The true curve on the grid.
        coverage: For each kind of band, how often it covers each point, (m,). The sieve has none.
        width: For each kind of band, its average width, (m,).
        coverage_error: The Monte Carlo errors of `coverage`.
        width_error: The Monte Carlo errors of `width`.
    """

    def __init__(
        self,
        method: str,
        level: float,
        table: Columns,
        errors: dict[int, str],
        names: Names,
        unconverged: Mapping[int, str],
    ) -> None:
        super().__init__(method, level, table, errors, names, unconverged)
        self.truth, ok = table.get("truth", np.empty(0)), self.ok
        self.mse, self.mean = np.full(len(ok), np.nan), self.truth + np.nan
        if len(self.truth) and ok.any():
            self.mse, self.mean = (
                ((table["mean"] - self.truth) ** 2).mean(1),
                table["mean"][ok].mean(0),
            )
        kinds = [kind for kind in KINDS if f"width/{kind}" in table]
        over = lambda name, i: {k: performance.mean(table[f"{name}/{k}"][ok])[i] for k in kinds}
        self.coverage, self.coverage_error = over("covered", 0), over("covered", 1)
        self.width, self.width_error = over("width", 0), over("width", 1)

    def _estimates(self, rows: np.ndarray) -> dict[str, Estimates]:
        """Return some replicates' estimates of beta and of each estimand, by name."""
        table, found = self._table, {}
        if self.beta.shape[1]:
            lower, upper = (
                table["beta_interval"][rows].swapaxes(0, 1)
                if "beta_interval" in table
                else (None, None)
            )
            sd = table["beta_sd"][rows] if "beta_sd" in table else None
            found["beta"] = Estimates(self.beta[rows], sd, lower, upper, table.get("true_beta"))
        for name in (key.removeprefix(ESTIMATED) for key in table if key.startswith(ESTIMATED)):
            mean, *rest = table[ESTIMATED + name][rows].T
            sd, lower, upper = [None] * 3 if np.isnan(table[ESTIMATED + name][:, 1]).all() else rest
            found[name] = Estimates(mean, sd, lower, upper, table[TRUE + name])
        return found

    @property
    def measures(self) -> dict[str, Figure]:
        """Every figure of the summary by name, as (value, Monte Carlo error).

        The figures for beta are (q,), but its bias, MSE and coverage have only the coefficients
        whose truth was given. `power` is the share of replicates in which each smooth term's
        `not_flat` exceeds 0.95, and `beta power` the share whose interval leaves out zero.
        """
        table, ok, figures = self._table, self.ok, {}
        if len(self.truth) and ok.any():
            figures["MSE"] = performance.mean(self.mse[ok])
            figures |= performance.bias_and_variance(table["mean"][ok], self.truth)
        if not np.isnan(self.sigma[ok]).all():
            figures["sigma"] = performance.mean(self.sigma[ok])
        for kind in self.coverage:
            covered = table[f"covered/{kind}"][ok]
            figures[f"{kind} coverage"] = performance.mean(covered.mean(1))
            figures[f"{kind} coverage of the whole curve"] = performance.share(
                covered.all(1), self.mse[ok]
            )
            figures[f"{kind} width"] = performance.mean(table[f"width/{kind}"][ok].mean(1))
        for name, estimates in self._estimates(ok).items():
            figures |= {f"{name} {measure}": a for measure, a in estimates.measures().items()}
        if self.terms:
            figures["power"] = performance.share(self.not_flat[ok] > _MATTERS, self.not_flat[ok])
        return figures

    def _labels(self, measure: str) -> list[Any]:
        names = np.array(self.names or range(self.beta.shape[1]))
        if measure in ("beta bias", "beta MSE", "beta coverage"):
            return names[~np.isnan(self._table["true_beta"])].tolist()
        return list(self.terms) if measure == "power" else names.tolist()

    def _rows(self) -> Iterator[tuple[str, float, float]]:
        """Yield the name, value and error of each measure, with one for each entry of a vector."""
        for name, (value, error) in self.measures.items():
            if np.ndim(value):
                labelled = zip(self._labels(name), value, error, strict=True)
                yield from ((f"{name} [{label}]", float(a), float(b)) for label, a, b in labelled)
            else:
                yield name, float(value), float(error)

    def _scores(self) -> dict[tuple[str, str], np.ndarray]:
        """Return each replicate's squared error and coverage, or NaN, by measure and subject."""
        scores = {("MSE", ""): self.mse} if len(self.truth) else {}
        if "pointwise" in self.coverage:
            scores["coverage", ""] = self._table["covered/pointwise"].mean(1) + 0 * self.mse
        for name, found in self._estimates(np.ones(len(self.ok), bool)).items():
            if found.true is not None:
                subjects = (
                    [f"{name} [{label}]" for label in self._labels("")]
                    if name == "beta"
                    else [name]
                )
                each = {"MSE": (found.mean - found.true) ** 2}
                each |= {} if found.lower is None else {"coverage": found.covered(found.true)}
                for measure, values in each.items():
                    scores |= {
                        (measure, s): a
                        for s, a in zip(subjects, np.atleast_2d(values.T), strict=True)
                    }
        return scores

    def _by_replicate(self) -> dict[str, np.ndarray]:
        columns = super()._by_replicate() | ({"mse": self.mse} if len(self.truth) else {})
        for kind in self.coverage:
            for name, saved in (("coverage", "covered"), ("width", "width")):
                means = self._table[f"{saved}/{kind}"].mean(1)
                columns[f"{kind} {name}"] = np.where(self.ok, means, np.nan)
        for name, found in self._estimates(np.ones(len(self.ok), bool)).items():
            figures = zip(("estimate", "sd", "lower", "upper"), found, strict=False)
            columns |= {
                f"{name} {figure}": a for figure, a in figures if a is not None and name != "beta"
            }
        return columns

    def to_frame(self) -> Any:
        """Return a pandas frame with a row for each replicate. Bands are averaged over the grid."""
        return frames.frame(self._by_replicate())

    def summary(self) -> Summary:
        """Return each measure with its Monte Carlo error, as a string."""
        rows = [("measure", "value", "MC error"), *self._rows()]
        lines = self._headline("Study")
        if self.width:
            lines.append(f"bands and intervals at {self.level:g}")
        return Summary.of(lines, rows, *self._K_table())

    def plot(self, ax: Any = None) -> Any:
        """Draw the average estimate, the coverage and the width on three axes, and return them.

        The shading is a 95% interval for the Monte Carlo error. The sieve has no bands, so only its
        estimate is drawn, on one set of axes.
        """
        if not len(self.truth):
            raise ValueError("The study has no curve to draw, since it was given no grid.")
        ax = plots.new_axes(ax, 3 if self.width else 1)
        grid, axes = self._table.get("grid"), np.ravel(ax)
        label = "grid point" if grid is None else plots.plain(self._axis)
        grid = np.arange(len(self.truth)) if grid is None else grid

        def draw(panel: Any, values: np.ndarray, error: np.ndarray, name: str) -> None:
            (line,), reach = (
                panel.plot(grid, values, label=name),
                1.96 * np.nan_to_num(error, posinf=0),
            )
            panel.fill_between(
                grid, values - reach, values + reach, color=line.get_color(), alpha=0.2, lw=0
            )

        axes[0].plot(grid, self.truth, "k--", label="truth")
        draw(axes[0], *performance.mean(self._table["mean"][self.ok]), "average estimate")
        for kind in self.width:
            draw(axes[1], self.coverage[kind], self.coverage_error[kind], kind)
            draw(axes[2], self.width[kind], self.width_error[kind], kind)
        if self.width:
            axes[1].axhline(self.level, color="0.55", linestyle=":")
            axes[1].set_ylim(top=1.005)
        for panel, name in zip(axes, ("f", "coverage", "width"), strict=False):
            panel.set(xlabel=label, ylabel=name)
            panel.legend(frameon=False)
        return ax
