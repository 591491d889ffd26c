"""Posterior draws as functions of x and z, in the user's units."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from kmpjax._warnings import ExtrapolationWarning, warn
from kmpjax.data.coding import Coding
from kmpjax.data.gaps import REACH, far_from
from kmpjax.model import cells
from kmpjax.paper.problem.curves import Function, continued
from kmpjax.paper.problem.options import Options
from kmpjax.paper.problem.sample import Sample
from kmpjax.runtime.blocks import in_blocks

T = TypeVar("T")


def warn_if_far(x: np.ndarray, rows: np.ndarray | None = None, reach: float = REACH) -> None:
    """Warn of points x that lie outside the unit cube, or inside it but far from all `rows`."""
    outside, faults = (np.abs(x - 0.5) > 0.5 + 1e-9).any(1), []
    if count := int(outside.sum()):
        faults.append(
            f"{count} of {len(x)} points lie outside the domain of the fit. There each draw "
            "continues as a straight line."
        )
    if rows is not None and (count := int(far_from(rows, x[~outside], reach).sum())):
        faults.append(
            f"{count} of {len(x)} points lie in a gap, far from any row of the fit. The data say "
            "little about the curve there."
        )
    if faults:
        warn(" ".join(faults), ExtrapolationWarning)


class Ensemble:
    """Draws of f or eta, beta and sigma in the user's units, which may come from several K.

    `source` has shape (chains, draws), and says from which of the `samples` each draw is taken.
    """

    def __init__(
        self, coding: Coding, options: Options, samples: list[Sample], source: Any = None
    ) -> None:
        self.coding, self.options, self.samples = coding, options, samples
        self.shape = samples[0].width.shape if source is None else source.shape
        source = np.zeros(self.shape, int) if source is None else source
        self.size = source.size
        self._places = [np.flatnonzero(source == i) for i in range(len(samples))]
        self.beta = self.gather(lambda s: s.beta) * coding.y_scale / np.array(coding.z_scale)
        self.sigma = self.gather(lambda s: s.sigma) * coding.y_scale * coding.weight_scale**0.5
        self.intercept = coding.y_centre - self.beta @ np.array(coding.z_centre)

    def gather(self, field: Callable[[Sample], np.ndarray]) -> np.ndarray:
        """Return `field` for every draw, padded with zeros to the largest K: (S, ...)."""
        values = [field(sample) for sample in self.samples]
        shape = max(value.shape[2:] for value in values)
        out = np.zeros((self.size, *shape), values[0].dtype)
        for places, value in zip(self._places, values, strict=True):
            index: Any = places, *map(slice, value.shape[2:])
            out[index] = value.reshape(len(places), *value.shape[2:])
        return out

    @functools.cached_property
    def _evaluators(self) -> list[Function]:
        evaluation = self.options.evaluation(len(self.coding.x))
        return [sample.function(evaluation) for sample in self.samples]

    @property
    def largest_coefficient(self) -> float:
        """The largest posterior median of |xi|, in the prior's units."""
        orders = self.options.basis(len(self.coding.x)).orders
        return float(np.median(self.gather(lambda s: abs(s.xi) * float(s.K) ** orders), 0).max())

    def model_curves(self, x: np.ndarray, orders: tuple[int, ...] | None = None) -> np.ndarray:
        """Return draws of f or a derivative at x on the unit cube, in the model's units: (m, S)."""
        parts = [continued(f, x, orders) for f in self._evaluators]
        if len(parts) == 1:
            return parts[0]
        return np.concatenate(parts, axis=1)[:, np.argsort(np.concatenate(self._places))]

    def curves(self, x: np.ndarray, orders: tuple[int, ...] | None = None) -> np.ndarray:
        """Return draws of f or eta, or of a derivative, in the user's units: (m, S).

        x is on the scale of the unit cube.
        """
        values = self.coding.y_scale * self.model_curves(x, orders)
        if orders and any(orders):
            return values / np.prod(self.coding.span ** np.array(orders))
        return values + self.intercept

    def means(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return draws of z'beta + eta(x): (m, S)."""
        return self.curves(x) + z @ self.beta.T

    def in_blocks(self, function: Callable[[slice], T], x: np.ndarray) -> Iterator[T]:
        """Yield `function(rows)` for slices of the points x, small enough to bound memory."""
        return in_blocks(function, x, self.size)

    def predict(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the mean of z'beta + eta(x) over the draws: (m,)."""
        parts = self.in_blocks(lambda rows: self.curves(x[rows]).mean(1), x)
        return np.concatenate(list(parts)) + z @ self.beta.mean(0)

    def parameters(self) -> dict[str, np.ndarray]:
        """Return the draws of every parameter by name, each with leading axes (chains, draws)."""
        p = len(self.coding.x)
        orders = self.options.basis(p).orders
        xi = self.gather(lambda s: s.xi * float(s.K) ** orders) * self.coding.y_scale
        real = self.gather(lambda s: np.ones(s.xi.shape[:3]))
        xi[..., 0] += real * self.intercept[:, None]  # the weights sum to one
        mu = self.gather(lambda s: cells.centres(s.K, p) + s.shift / s.K)
        values = {
            "sigma": self.sigma,
            "beta": self.beta,
            "xi": xi,
            "mu": mu[..., 0] if p == 1 else mu,
            "h": self.gather(lambda s: s.width / s.K),
        }
        if len(self.samples) > 1:
            values["K"] = self.gather(lambda s: np.full(s.width.shape, s.K))
        return {name: a.reshape(*self.shape, *a.shape[1:]).copy() for name, a in values.items()}
