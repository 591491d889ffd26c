"""The error and the coverage over many simulated data sets, which `study` returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kmpjax.batch.batch import Replicates
from kmpjax.batch.measure import Names
from kmpjax.batch.table import Columns, ReplicateSummary
from kmpjax.results import frames, plots
from kmpjax.results.bands import KINDS
from kmpjax.results.text import Summary

_MATTERS = 0.95  # the probability above which a term is said to have an effect


def judge(summary: ReplicateSummary, truth: np.ndarray) -> ReplicateSummary:
    """Return a replicate's summary with each band replaced by its coverage and its width."""
    kept = dict(summary.columns)
    for kind in KINDS:
        if (band := kept.pop(f"band/{kind}", None)) is not None:
            kept[f"covered/{kind}"] = (band[0] <= truth) & (truth <= band[1])
            kept[f"width/{kind}"] = band[1] - band[0]
    return summary._replace(columns=kept)


def _with_error(values: Any) -> tuple[Any, Any]:
    """Return the mean over the replicates that are not NaN, and its Monte Carlo error.

    One replicate gives an error of infinity.
    """
    count, mean = (~np.isnan(values)).sum(0), np.nanmean(values, 0)
    squares = np.nansum((values - mean) ** 2, 0)
    error = np.sqrt(squares / np.maximum(count * (count - 1), 1))
    return mean, np.where(count > 1, error, np.inf)[()]


def _where_known(truth: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), np.nan, truth)


class Study(Replicates, kind="study"):
    """The results of a simulation study. Averages leave out the replicates that failed.

    Attributes:
        mse: The mean squared error on the grid, (replicates,).
        mean: The average estimate, (m,).
        truth: The true curve on the grid.
        coverage: For each kind of band, how often it covers each point, (m,). The sieve has none.
        width: For each kind of band, its average width, (m,).
        coverage_error: The Monte Carlo errors of `coverage`.
        width_error: The Monte Carlo errors of `width`.
    """

    def __init__(
        self, method: str, level: float, table: Columns, errors: dict[int, str], names: Names
    ) -> None:
        super().__init__(method, level, table, errors, names)
        self.truth = table["truth"]
        self.mse = ((table["mean"] - self.truth) ** 2).mean(1)
        self.mean = table["mean"][self.ok].mean(0)
        kinds = [kind for kind in KINDS if f"width/{kind}" in table]
        over = lambda name, i: {k: _with_error(table[f"{name}/{k}"][self.ok])[i] for k in kinds}
        self.coverage, self.coverage_error = over("covered", 0), over("covered", 1)
        self.width, self.width_error = over("width", 0), over("width", 1)

    @property
    def measures(self) -> dict[str, tuple[Any, Any]]:
        """Every figure of the summary by name, as (value, Monte Carlo error).

        The figures for beta are (q,), but its bias and coverage have only the coefficients whose
        truth was given. `power` is the share of replicates in which each smooth term's `not_flat`
        exceeds 0.95.
        """
        table, ok = self._table, self.ok
        figures = {"MSE": _with_error(self.mse[ok])}
        if not np.isnan(self.sigma[ok]).all():
            figures["sigma"] = _with_error(self.sigma[ok])
        for kind in self.coverage:
            covered = table[f"covered/{kind}"][ok]
            figures[f"{kind} coverage"] = _with_error(covered.mean(1))
            figures[f"{kind} coverage of the whole curve"] = _with_error(covered.all(1))
            figures[f"{kind} width"] = _with_error(table[f"width/{kind}"][ok].mean(1))
        if self.beta.shape[1]:
            figures["beta mean"] = mean, error = _with_error(self.beta[ok])
            count = (~np.isnan(self.beta[ok])).sum(0)
            sd = error * np.sqrt(count)
            figures["beta sd"] = sd, sd / np.sqrt(2 * np.maximum(count - 1, 1))
            if "beta_sd" in table:
                figures["beta posterior sd"] = _with_error(table["beta_sd"][ok])
            if (true := table.get("true_beta")) is not None:
                given = ~np.isnan(true)
                figures["beta bias"] = (mean - true)[given], error[given]
                if "beta_interval" in table:
                    lower, upper = np.moveaxis(table["beta_interval"][ok], 1, 0)
                    figures["beta coverage"] = _with_error(
                        _where_known((lower <= true) & (true <= upper), lower)[:, given]
                    )
        if self.terms:
            figures["power"] = _with_error(
                _where_known(self.not_flat > _MATTERS, self.not_flat)[ok]
            )
        return figures

    def _labels(self, measure: str) -> Sequence[Any]:
        names = np.array(self.names or range(self.beta.shape[1]))
        if measure in ("beta bias", "beta coverage"):
            return names[~np.isnan(self._table["true_beta"])].tolist()
        return self.terms if measure == "power" else names.tolist()

    def to_frame(self) -> Any:
        """Return a pandas frame with a row for each replicate. Bands are averaged over the grid."""
        columns = self._by_replicate() | {"mse": self.mse}
        for kind in self.coverage:
            for name, saved in (("coverage", "covered"), ("width", "width")):
                means = self._table[f"{saved}/{kind}"].mean(1)
                columns[f"{kind} {name}"] = np.where(self.ok, means, np.nan)
        return frames.frame(columns)

    def summary(self) -> Summary:
        """Return each measure with its Monte Carlo error, as a string."""
        rows: list[Any] = [("measure", "value", "MC error")]
        for name, (value, error) in self.measures.items():
            if np.ndim(value):
                labelled = zip(self._labels(name), value, error, strict=False)
                rows += [(f"{name} [{label}]", *figures) for label, *figures in labelled]
            else:
                rows.append((name, float(value), float(error)))
        lines = self._headline("Study")
        if self.width:
            lines.append(f"bands and intervals at {self.level:g}")
        return Summary.of(lines, rows, *self._K_table())

    def plot(self, ax: Any = None) -> Any:
        """Draw the average estimate, the coverage and the width on three axes, and return them.

        The shading is a 95% interval for the Monte Carlo error. The sieve has no bands, so only its
        estimate is drawn, on one set of axes.
        """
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
        draw(axes[0], *_with_error(self._table["mean"][self.ok]), "average estimate")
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
