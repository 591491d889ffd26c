"""What the experiments of Section 5 have in common: the paper's protocol, and their figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

import kmpjax as kmp
from experiments.peers.mgcv import Fit
from experiments.report import Report, estimate, with_error

Z95 = 1.959964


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


def as_band(fit: Fit) -> kmp.Band:
    return kmp.Band(fit.mean, fit.mean - Z95 * fit.sd, fit.mean + Z95 * fit.sd)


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


class Record(NamedTuple):
    """One kind of band, over many replicates."""

    mse: np.ndarray  # (replicates,)
    mean: np.ndarray  # (m,), like the next two
    coverage: np.ndarray
    width: np.ndarray
    overall: tuple[str, str]  # the coverage and width over the whole grid, with errors

    @classmethod
    def of_study(cls, study: kmp.Study, kind: str) -> "Record":
        coverage, width = (
            with_error(*study.measures[f"{kind} {m}"]) for m in ("coverage", "width")
        )
        return cls(
            study.mse[study.ok],
            study.mean,
            study.coverage[kind],
            study.width[kind],
            (coverage, width),
        )

    @classmethod
    def of_fits(cls, fits: Sequence[Fit], truth: np.ndarray) -> "Record":
        mean, sd = np.array([fit.mean for fit in fits]), np.array([fit.sd for fit in fits])
        covered, width = np.abs(mean - truth) <= Z95 * sd, 2 * Z95 * sd
        overall = estimate(covered.mean(1)), estimate(width.mean(1))
        return cls(
            ((mean - truth) ** 2).mean(1), mean.mean(0), covered.mean(0), width.mean(0), overall
        )


def report_records(
    report: Report,
    records: dict[str, Record],
    grid: np.ndarray,
    truth: np.ndarray,
    focus: tuple[float, float] | None = None,
) -> None:
    """A table of errors, coverage and width, and their curves. `focus` is a range of x."""
    header = ["method", "replicates", "MSE", "coverage", "width"]
    rows = [[name, len(r.mse), estimate(r.mse), *r.overall] for name, r in records.items()]
    if focus:
        header.append(f"coverage on [{focus[0]:.2f}, {focus[1]:.2f}]")
        for row, record in zip(rows, records.values(), strict=True):
            share = record.coverage[(focus[0] <= grid) & (grid <= focus[1])].mean()
            # An upper bound on the error, which is reached if the points are covered all or none.
            row.append(with_error(share, (share * (1 - share) / len(record.mse)) ** 0.5))
    report.table("replicates", header, rows)

    axes = report.axes(4 if focus else 3)
    for name, record in records.items():
        for ax, values in zip(
            axes, (record.mean, record.coverage, record.width, record.coverage), strict=False
        ):
            ax.plot(grid, values, label=name, lw=1.2)
    axes[0].plot(grid, truth, "k-.", lw=1, label="truth")
    axes[0].legend(frameon=False, fontsize=8)
    for ax, label in zip(axes, ("average estimate", "coverage", "width", "coverage"), strict=False):
        ax.set(xlabel="x", ylabel=label)
    for ax in axes[1::2]:
        ax.axhline(0.95, color="0.5", linestyle=":")
    if focus:
        axes[3].axvspan(*focus, color="0.9")
        axes[3].set_xlim(focus[0] - 0.05, focus[1] + 0.05)
    report.figure("replicates", axes[0])
