"""The posterior draws for one K, in the units of the rows, as NumPy or JAX arrays."""

from typing import NamedTuple

import numpy as np

from kmpjax.data.rows import Rows
from kmpjax.model.arrays import AnyArray, Leaf
from kmpjax.paper.gaussian.target import Draw, Units
from kmpjax.paper.gaussian.tiles import Layout
from kmpjax.paper.problem.curves import Curves, Evaluation, Function
from kmpjax.runtime.trees import cast


class Sample(NamedTuple):
    """The draws for one K. Every field but K has leading axes (chains, draws).

    Lengths are in cell widths. On the devices, idle cells pad `shift` and `xi`, so that every K has
    one shape.
    """

    K: Leaf
    shift: Leaf  # (..., K**p, p)
    width: Leaf
    xi: Leaf  # (..., K**p, terms)
    beta: Leaf  # (..., q)
    sigma: Leaf
    deviance: Leaf
    divergent: Leaf

    @classmethod
    def of(
        cls, draw: Draw, divergent: AnyArray, K: int | AnyArray, layout: Layout, units: Units
    ) -> "Sample":
        """Return draws that are in engine units as a sample in the units of the rows."""
        xp, real = draw.xi.__array_namespace__(), layout.real(layout.capacity)
        if xp is np:
            draw, K = cast(draw, np.float64), int(K)
            real = layout.real(K)
        return cls(
            K,
            draw.shift[..., real, :],
            draw.width,
            units.sigma * draw.xi[..., real, :],
            units.beta + units.sigma * draw.beta,
            units.sigma * xp.exp(draw.log_sigma),
            units.deviance + draw.deviance,
            divergent,
        )

    @property
    def size(self) -> int:
        """The number of draws in all chains."""
        return self.width.size

    def padded(self, cells: int) -> "Sample":
        """Return a NumPy sample padded with zeros to `cells` cells, like those on the devices."""

        def pad(a: np.ndarray) -> np.ndarray:
            out = np.zeros((*a.shape[:2], max(cells, a.shape[2]), a.shape[3]))
            out[:, :, : a.shape[2]] = a
            return out

        return self._replace(K=np.int32(self.K), shift=pad(self.shift), xi=pad(self.xi))

    def pick(self, index: np.ndarray) -> "Sample":
        """Return the draws at the given indices of the flattened (chains, draws), as one chain."""
        chain, draw = np.unravel_index(index[None], self.width.shape)
        return Sample(self.K, *(a[chain, draw] for a in self[1:]))

    def thinned(self, count: int) -> "Sample":
        """Return at most `count` evenly spaced draws, as one chain."""
        return self.pick(np.linspace(0, self.size - 1, min(count, self.size)).astype(int))

    def draws_last(self, values: AnyArray) -> AnyArray:
        """Return one of this sample's fields in the shape (..., chains * draws)."""
        flat = values.reshape(self.size, *values.shape[2:])
        return values.__array_namespace__().moveaxis(flat, 0, -1)

    def function(self, evaluation: Evaluation) -> Function:
        """Return a function that evaluates the draws of f at given points."""
        return evaluation(Curves(self.K, *map(self.draws_last, (self.shift, self.width, self.xi))))

    def residuals(self, f: Function, rows: Rows) -> Leaf:
        """Return each row's weighted residual over sigma, under each draw: (rows, S)."""
        left = rows.columns[:, -1:] - rows.columns[:, :-1] @ self.draws_last(self.beta)
        return (left - rows.root[:, None] * f(rows.x)) / self.sigma.ravel()

    def squares(self, f: Function, rows: Rows) -> Leaf:
        """Return the residual sum of squares over sigma**2, under each draw: (S,)."""
        rest = rows.rest[:, :-1] @ self.draws_last(self.beta) - rows.rest[:, -1:]
        parts = (self.residuals(f, part) for part in rows.batches(2**21 // self.size))
        return sum(((part**2).sum(0) for part in parts), ((rest / self.sigma.ravel()) ** 2).sum(0))
