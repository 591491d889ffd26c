"""Section 5.4: the wage data, over many splits into 300 training rows and 226 test rows."""

from dataclasses import dataclass

import numpy as np

import kmpjax as kmp
from experiments.data import wages
from experiments.peers import smoothers
from experiments.report import Report, estimate
from experiments.studies._shared import Protocol, as_band, draw_fits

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
    rng, grid = np.random.default_rng(config.seed), np.linspace(0, 1, 200)
    splits = [np.split(rng.permutation(len(y)), [300]) for _ in range(config.splits)]

    tables, problems, linear = [], [], []
    errors: dict[str, list[float]] = {"kmpjax": []}
    for train, test in splits:
        post = kmp.fit(x[train], y[train], z[train], **config.options(coef_bound=100))
        tables.append(post.coefficients()[1:])
        errors["kmpjax"].append(np.mean((post.predict(x[test], z[test]) - y[test]) ** 2))
        linear.append(beta := robinson(x[train], y[train], z[train]))
        problems.append((x[train], y[train] - z[train] @ beta, np.r_[x[test], grid]))
    rivals = smoothers.fit_all(problems)
    for name, fits in rivals.items():
        each = zip(splits, linear, fits, strict=True)
        errors[name] = [np.mean((f.mean[:226] + z[t] @ b - y[t]) ** 2) for (_, t), b, f in each]

    spread = lambda values: "{:.4f} to {:.4f}".format(*np.quantile(values, [0.05, 0.95]))
    mean, _, lower, upper = np.transpose(tables, (1, 2, 0))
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
    bands = {name: kmp.Band(*np.array(as_band(fits[-1]))[:, 226:]) for name, fits in rivals.items()}
    names = "experience, scaled", "log wage less the linear terms"
    draw_fits(
        report, "fit", problems[-1][:2], grid, None, {"kmpjax": post.band(grid)} | bands, names
    )
