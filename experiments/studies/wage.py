"""Section 5.4: the wage data, over many splits into 300 training rows and 226 test rows."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

import kmpjax as kmp
from experiments import scoring
from experiments.data import wages
from experiments.peers import smoothers
from experiments.report import Report, estimate
from experiments.studies._shared import Protocol, draw_fits

PAPER = [
    (-0.1214, -0.2534, -0.0071),
    (0.0249, -0.0943, 0.1629),
    (0.0903, 0.0373, 0.1404),
    (0.0175, -0.0032, 0.0372),
]


@dataclass(frozen=True)
class Config(Protocol):
    splits: int


def robinson(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """beta from the residuals of smoothing y and z on x, which is what R's np package does."""
    left = lambda column: column - smoothers.local_linear(x, column, x)[0]
    return np.linalg.lstsq(np.transpose([left(column) for column in z.T]), left(y))[0]


def run(config: Config, report: Report) -> None:
    years, wage, frame = wages()
    x, y, z = (years.to_numpy() - 0.5) / years.max(), wage.to_numpy(), frame.to_numpy(float)
    rivals, options = smoothers.competitors(), config.options(coef_bound=100)

    def ours(split: Any) -> np.ndarray:
        train, test = split
        post = kmp.fit(x[train], y[train], z[train], **options)
        _, mean, _, lower, upper = post.coefficients()
        return np.r_[np.mean((post.predict(x[test], z[test]) - y[test]) ** 2), mean, lower, upper]

    def theirs(name: str, split: Any) -> list[float]:
        train, test = split
        left = y - z @ robinson(x[train], y[train], z[train])
        return [np.mean((rivals[name]((x[train], left[train]), x[test]).mean - left[test]) ** 2)]

    methods: dict[str, Any] = {"kmpjax": ours}
    methods |= {name: functools.partial(theirs, name) for name in rivals}
    split = lambda rng, _: np.split(rng.permutation(len(y)), [300])
    found = scoring.simulated(split, ["wage"], methods, config.splits, config.seed)["wage"]
    errors = {name: scores[0] for name, scores in found.items()}
    spread = lambda values: "{:.4f} to {:.4f}".format(*np.quantile(values, [0.05, 0.95]))
    mean, lower, upper = np.split(found["kmpjax"][1:], 3)
    rows = [
        [
            name,
            paper[0],
            estimate(mean[j]),
            spread(mean[j]),
            (paper[2] - paper[1]) / 2,
            estimate((upper[j] - lower[j]) / 2),
        ]
        for j, (name, paper) in enumerate(zip(frame.columns, PAPER, strict=True))
    ]
    report.table(
        "table3",
        ["", "paper's mean", "mean", "5% to 95% of splits", "paper's half-width", "half-width"],
        rows,
    )
    rows = [
        [name, estimate(e), spread(e), estimate(np.subtract(e, errors["kmpjax"]))]
        for name, e in errors.items()
    ]
    report.table(
        "test_error", ["method", "test MSE", "5% to 95% of splits", "excess over kmpjax"], rows
    )
    grid, (train, _) = np.linspace(0, 1, 200), split(np.random.default_rng(config.seed), None)
    x, y, z = x[train], y[train], z[train]
    points, names = (
        (x, y - z @ robinson(x, y, z)),
        ("experience, scaled", "log wage less the linear terms"),
    )
    bands = {"kmpjax": kmp.fit(x, y, z, **options).band(grid)}
    bands |= {name: method(points, grid) for name, method in rivals.items()}
    draw_fits(report, "fit", points, grid, None, bands, names)
