"""What the experiments of Section 5 have in common: the paper's protocol, and their figures."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

import kmpjax as kmp
from experiments.report import Report, with_error


@dataclass(frozen=True)
class Protocol:
    seed: int
    K: list[int]
    sampler: Literal["gibbs", "collapsed", "tempered"]
    warmup: int
    draws: int

    def options(self, **prior: Any) -> dict[str, Any]:
        """One chain for each K under the paper's prior, on the unit interval."""
        own = {name: getattr(self, name) for name in ("seed", "K", "sampler", "warmup", "draws")}
        return own | {"chains": 1, "prior": kmp.Prior.paper(**prior), "domain": (0, 1)}


def draw_fits(
    report: Report,
    name: str,
    points: tuple[Any, Any],
    grid: np.ndarray,
    truth: Any,
    bands: dict[str, kmp.Band],
    names: tuple[str, str] = ("x", "y"),
) -> None:
    axes = report.axes(len(bands))
    for ax, (label, band) in zip(axes, bands.items(), strict=True):
        ax.scatter(*points, s=4, color="0.7")
        ax.fill_between(grid, band.lower, band.upper, alpha=0.4, lw=0, label="95% band")
        ax.plot(grid, band.mean, label="estimate")
        if truth is not None:
            ax.plot(grid, truth, "k-.", lw=1, label="truth")
            label += f", MSE {np.mean((band.mean - truth) ** 2):.3g}"
        ax.set(title=label, xlabel=names[0], ylabel=names[1])
    axes[0].legend(frameon=False)
    report.figure(name, axes[0])


def report_bands(
    report: Report,
    bands: dict[str, tuple[kmp.Study, str]],
    grid: np.ndarray,
    focus: tuple[float, float] | None = None,
) -> None:
    """Write a table of errors, coverage and width, and draw their curves.

    `bands` has a study and a kind of band for each row. `focus` is a range of x.
    """
    header, rows = ["method", "replicates", "MSE", "coverage", "width"], []
    axes = report.axes(4 if focus else 3)
    for name, (study, kind) in bands.items():
        measures, count, coverage = study.measures, study.ok.sum(), study.coverage[kind]
        shown = "MSE", f"{kind} coverage", f"{kind} width"
        rows.append([name, count, *(with_error(*measures[each]) for each in shown)])
        if focus:
            share = coverage[(focus[0] <= grid) & (grid <= focus[1])].mean()
            # An upper bound on the error, which is reached if the points are covered all or none.
            rows[-1].append(with_error(share, (share * (1 - share) / count) ** 0.5))
        curves = study.mean, coverage, study.width[kind], coverage
        for ax, values in zip(axes, curves, strict=False):
            ax.plot(grid, values, label=name, lw=1.2)
    axes[0].plot(grid, study.truth, "k-.", lw=1, label="truth")
    axes[0].legend(frameon=False, fontsize=8)
    for ax, label in zip(axes, ("average estimate", "coverage", "width", "coverage"), strict=False):
        ax.set(xlabel="x", ylabel=label)
    for ax in axes[1::2]:
        ax.axhline(0.95, color="0.5", linestyle=":")
    if focus:
        header.append(f"coverage on [{focus[0]:.2f}, {focus[1]:.2f}]")
        axes[3].axvspan(*focus, color="0.9")
        axes[3].set_xlim(focus[0] - 0.05, focus[1] + 0.05)
    report.table("replicates", header, rows)
    report.figure("replicates", axes[0])
