"""Where an experiment puts its tables, figures and checkpoints."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import gmean

from kmpjax._extras import require


def estimate(values: Any) -> str:
    """A mean over replicates, with its Monte Carlo error in brackets."""
    values = np.asarray(values, float)
    error = values.std(ddof=1) / len(values) ** 0.5 if len(values) > 1 else np.inf
    return with_error(values.mean(), error)


def with_error(value: float, error: float) -> str:
    return f"{value:.4g} ({error:.2g})"


def paired_ratio(ours: Any, theirs: Any) -> tuple[float, float]:
    """The ratio of paired means, and its standard error."""
    ratio = ours.mean() / theirs.mean()
    return ratio, (ours - ratio * theirs).std(ddof=1) / len(ours) ** 0.5 / theirs.mean()


def geometric_mean(ratios: Any) -> str:
    """The geometric mean of independent ratios, with its standard error."""
    values, errors = np.transpose(ratios)
    mean = gmean(values)
    return with_error(mean, mean * float(np.linalg.norm(errors / values)) / len(values))


def markdown(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    cell = lambda value: f"{value:.4g}" if isinstance(value, float) else str(value)
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines)


class Report:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True)

    def table(self, name: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        text = markdown(header, rows)
        (self.folder / f"{name}.md").write_text(text + "\n")
        print(f"\n{name}\n\n{text}", flush=True)

    def axes(self, count: int) -> Any:
        """That many axes, two or three to a row."""
        columns = count if count < 4 else 2 if count == 4 else 3
        rows = -(-count // columns)
        size = 4.6 * columns, 3.3 * rows
        plt = require("matplotlib.pyplot", "plot")
        _, table = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
        axes = table.ravel()
        for spare in axes[count:]:
            spare.remove()
        return axes[:count]

    def figure(self, name: str, ax: Any) -> None:
        ax.figure.savefig(self.folder / f"{name}.png", dpi=90)
        require("matplotlib.pyplot", "plot").close(ax.figure)

    def checkpoint(self, name: str) -> Path:
        return self.folder / f"{name}.checkpoint"
