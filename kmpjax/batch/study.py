"""Error and coverage over many simulated data sets: what `study` returns."""

from typing import Any

import numpy as np

from kmpjax.batch.batch import Replicates
from kmpjax.batch.table import Columns, ReplicateSummary
from kmpjax.results import frames, plots
from kmpjax.results.bands import KINDS
from kmpjax.results.text import Grid, Summary


def judge(summary: ReplicateSummary, truth: np.ndarray) -> ReplicateSummary:
    """Replace a replicate's bands by what a study needs of them."""
    kept = dict(summary.columns)
    for kind in KINDS:
        if (band := kept.pop(f"band/{kind}", None)) is not None:
            kept[f"covered/{kind}"] = (band[0] <= truth) & (truth <= band[1])
            kept[f"width/{kind}"] = band[1] - band[0]
    return summary._replace(columns=kept)


def _with_error(values: Any) -> tuple[Any, Any]:
    """The mean over replicates, and its Monte Carlo error. One replicate gives infinity."""
    if len(values) < 2:
        return values.mean(0), np.inf + values.mean(0)
    return values.mean(0), values.std(0, ddof=1) / np.sqrt(len(values))


class Study(Replicates, kind="study"):
    """The results of a simulation study. Averages leave out the replicates that failed.

    Attributes:
        mse: The mean squared error on the grid, (replicates,).
        mean: The average estimate, (m,).
        truth: The true curve on the grid.
        coverage: For each kind of band, how often it covers each point, (m,). The sieve has none.
        width: For each kind of band, its average width, (m,).
        coverage_error: The Monte Carlo errors of `coverage`.
        width_error: Those of `width`.
    """

    def __init__(self, method: str, level: float, table: Columns, errors: dict[int, str]) -> None:
        super().__init__(method, level, table, errors)
        self.truth = table["truth"]
        self.mse = ((table["mean"] - self.truth) ** 2).mean(1)
        self.mean = table["mean"][self.ok].mean(0)
        kinds = [kind for kind in KINDS if f"width/{kind}" in table]
        over = lambda name, i: {k: _with_error(table[f"{name}/{k}"][self.ok])[i] for k in kinds}
        self.coverage, self.coverage_error = over("covered", 0), over("covered", 1)
        self.width, self.width_error = over("width", 0), over("width", 1)

    @property
    def measures(self) -> dict[str, tuple[Any, Any]]:
        """Every figure of the summary, as (value, Monte Carlo error). Those of beta are (q,)."""
        table, ok = self._table, self.ok
        figures = {"MSE": _with_error(self.mse[ok]), "sigma": _with_error(self.sigma[ok])}
        for kind in self.coverage:
            covered = table[f"covered/{kind}"][ok]
            figures[f"{kind} coverage"] = _with_error(covered.mean(1))
            figures[f"{kind} coverage of the whole curve"] = _with_error(covered.all(1))
            figures[f"{kind} width"] = _with_error(table[f"width/{kind}"][ok].mean(1))
        if self.beta.shape[1]:
            figures["beta mean"] = mean, error = _with_error(self.beta[ok])
            sd = error * np.sqrt(ok.sum())
            figures["beta sd"] = sd, sd / np.sqrt(2 * max(ok.sum() - 1, 1))
            if "beta_sd" in table:
                figures["beta posterior sd"] = _with_error(table["beta_sd"][ok])
            if (true := table.get("true_beta")) is not None:
                figures["beta bias"] = mean - true, error
                if "beta_interval" in table:
                    lower, upper = np.moveaxis(table["beta_interval"][ok], 1, 0)
                    figures["beta coverage"] = _with_error((lower <= true) & (true <= upper))
        return figures

    def to_frame(self) -> Any:
        """A pandas frame with a row for each replicate. Bands are averaged over the grid."""
        columns = self._by_replicate() | {"mse": self.mse}
        for kind in self.coverage:
            for name, saved in (("coverage", "covered"), ("width", "width")):
                means = self._table[f"{saved}/{kind}"].mean(1)
                columns[f"{kind} {name}"] = np.where(self.ok, means, np.nan)
        return frames.frame(columns)

    def summary(self) -> Summary:
        """Each measure with its Monte Carlo error, as a string."""
        rows: list[Any] = [("measure", "value", "MC error")]
        for name, (value, error) in self.measures.items():
            if np.ndim(value):
                rows += [(f"{name} [{j}]", value[j], error[j]) for j in range(len(value))]
            else:
                rows.append((name, float(value), float(error)))
        lines = self._headline("Study")
        if self.width:
            lines.append(f"bands and intervals at {self.level:g}")
        tables: list[Grid] = [rows, self._K_table()]
        return Summary.of(lines, *tables)

    def plot(self, ax: Any = None) -> Any:
        """Draw the average estimate, the coverage and the width on three axes, and return them.

        The sieve has no bands, and needs one axes.
        """
        ax = plots.new_axes(ax, 3 if self.width else 1)
        grid, axes = self._table.get("grid"), np.ravel(ax)
        label, grid = ("grid point", np.arange(len(self.truth))) if grid is None else ("x", grid)
        axes[0].plot(grid, self.truth, "k--", label="truth")
        axes[0].plot(grid, self.mean, label="average estimate")
        for kind in self.width:
            axes[1].plot(grid, self.coverage[kind], label=kind)
            axes[2].plot(grid, self.width[kind], label=kind)
        if self.width:
            axes[1].axhline(self.level, color="0.55", linestyle=":")
        for panel, name in zip(axes, ("f", "coverage", "width"), strict=False):
            panel.set(xlabel=label, ylabel=name)
            panel.legend(frameon=False)
        return ax
