"""The posterior of beta against the normal law of Theorem 4, as n grows."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import stats

import kmpjax as kmp
from experiments.data import volterra
from experiments.report import Report, estimate

BETA = np.array([1.0, -0.5])


@dataclass(frozen=True)
class Config:
    seed: int
    sizes: list[int]
    replicates: int
    draws: int


def _standardised(n: int, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws of sqrt(n) (beta - beta_0), on the scale where the limit is standard normal."""
    x, z, noise = rng.uniform(size=n), rng.uniform(-1, 1, (n, 2)), rng.normal(size=n)
    K, prior = int(np.ceil(n ** (1 / 3))), kmp.Prior.paper(beta_scale=1, sigma=1)
    y, seed = z @ BETA + volterra(x) + noise, rng.integers(2**32)
    post = kmp.fit(x, y, z, K=K, prior=prior, domain=(0, 1), chains=2, draws=draws, seed=seed)
    # E zz' is I / 3. Delta_n has 1 / sqrt(n), where the paper prints 1 / n.
    delta = 3 * z.T @ noise / np.sqrt(n)
    return (np.sqrt(n) * (post.draws["beta"].reshape(-1, 2) - BETA) - delta) / np.sqrt(3)


def _measures(samples: Iterable[np.ndarray]) -> list[str]:
    """The distance of the mean from zero, the sd, and the Kolmogorov distance from N(0, 1)."""
    found = [(abs(v.mean()), v.std(), stats.kstest(v, "norm").statistic) for v in samples]
    return [estimate(column) for column in np.transpose(found)]


def run(config: Config, report: Report) -> None:
    rng, axes, rows = np.random.default_rng(config.seed), report.axes(len(config.sizes)), []
    for n, ax in zip(config.sizes, axes, strict=True):
        found = [_standardised(n, config.draws, rng)[:, 0] for _ in range(config.replicates)]
        rows.append([n, *_measures(found)])
        ax.hist(found[0], 40, density=True, alpha=0.6, label="posterior")
        ax.plot(grid := np.linspace(-4, 4, 200), stats.norm.pdf(grid), "k", label="limit")
        ax.set(title=f"n = {n}", xlabel="standardised beta 1", ylabel="density")
    exact = rng.normal(size=(200, 2 * config.draws))
    rows.append(["the limit, with as many draws", *_measures(exact)])
    report.table("limit", ["n", "distance of the mean", "sd", "Kolmogorov distance"], rows)
    axes[0].legend(frameon=False)
    report.figure("limit", axes[0])
