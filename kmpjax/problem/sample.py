"""The draws for one K, in the units of the rows, and their diagnostics."""

from typing import NamedTuple

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from kmpjax.data.rows import Rows
from kmpjax.gaussian.target import Units
from kmpjax.gaussian.tiles import Layout
from kmpjax.mcmc.sampler import Record
from kmpjax.model import cells
from kmpjax.problem.curves import Curves, Evaluator
from kmpjax.problem.options import Options


class Diagnostics(NamedTuple):
    """Convergence, over f on a grid, sigma and beta."""

    rhat: float  # the worst split R-hat
    ess: float  # the least effective sample size
    divergences: int


class Sample(NamedTuple):
    """Every array is led by (chains, draws). Lengths are in cell widths."""

    K: int
    shift: np.ndarray  # (..., K**p, p)
    width: np.ndarray
    xi: np.ndarray  # (..., K**p, terms)
    beta: np.ndarray  # (..., q)
    sigma: np.ndarray
    deviance: np.ndarray
    divergent: np.ndarray

    @classmethod
    def of(cls, record: Record, K: int, layout: Layout, units: Units) -> "Sample":
        """Convert from the engine's units, and drop the idle slots."""
        draw, real = record.draw, layout.real(K)
        wide = lambda a: np.asarray(a, np.float64)
        return cls(
            K,
            wide(draw.shift[..., real, :]),
            wide(draw.width),
            units.sigma * wide(draw.xi[..., real, :]),
            units.beta + units.sigma * wide(draw.beta),
            units.sigma * np.exp(wide(draw.log_sigma)),
            units.deviance + wide(draw.deviance),
            np.asarray(record.divergent),
        )

    def pick(self, index: np.ndarray) -> "Sample":
        """The draws at the given places in the flattened (chains, draws), as one chain."""
        chain, draw = np.unravel_index(index[None], self.width.shape)
        return Sample(self.K, *(a[chain, draw] for a in self[1:]))

    def thinned(self, count: int) -> "Sample":
        """At most `count` draws, evenly spread."""
        size = self.width.size
        return self.pick(np.linspace(0, size - 1, min(count, size)).astype(int))

    def evaluator(self, options: Options) -> Evaluator:
        last = lambda a: np.moveaxis(a.reshape(self.width.size, *a.shape[2:]), 0, -1)
        curves = Curves(self.K, last(self.shift), self.width.ravel(), last(self.xi))
        return Evaluator(options.basis(self.shift.shape[-1]), curves, options.dtype)

    def residuals(self, f: Evaluator, rows: Rows) -> np.ndarray:
        """Each row's residual over sigma, under each draw: (rows, S)."""
        beta = self.beta.reshape(self.width.size, -1)
        left = rows.columns[:, -1:] - rows.columns[:, :-1] @ beta.T
        return (left - rows.root[:, None] * f(rows.x)) / self.sigma.ravel()

    def squares(self, f: Evaluator, rows: Rows) -> np.ndarray:
        """The sum of squared residuals over sigma**2, under each draw: (S,)."""
        beta = self.beta.reshape(self.width.size, -1)
        rest = (rows.rest[:, :-1] @ beta.T - rows.rest[:, -1:]) / self.sigma.ravel()
        parts = (self.residuals(f, part) for part in rows.batches(2**21 // self.width.size))
        return sum(((part**2).sum(0) for part in parts), (rest**2).sum(0))


def diagnostic_grid(K: int, p: int) -> np.ndarray:
    """Points of the unit cube at which f is monitored: (m, p)."""
    side = {1: 64 * -(-K // 32), 2: max(8, K + 1), 3: max(4, K + 1)}[p]
    return cells.centres(side, p)


def diagnose_sample(sample: Sample, options: Options) -> Diagnostics:
    chains, draws = sample.width.shape
    f = sample.evaluator(options)(diagnostic_grid(sample.K, sample.shift.shape[-1]))
    series = [f.T.reshape(chains, draws, -1), sample.beta]
    if np.ptp(sample.sigma) > 0:
        series.append(np.log(sample.sigma)[..., None])
    values = np.concatenate(series, axis=-1)
    with np.errstate(all="ignore"):
        rhat, ess = split_gelman_rubin(values), effective_sample_size(values)
    # A chain that never moved gives NaN. A short antithetic one can give a negative size.
    ess = np.where(np.isnan(ess), 1, np.where(ess > 0, ess, chains * draws))
    worst = np.nan_to_num(rhat, nan=np.inf, posinf=np.inf).max()
    return Diagnostics(
        float(worst), float(min(ess.min(), chains * draws)), int(sample.divergent.sum())
    )
