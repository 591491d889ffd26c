"""The posterior of a predictor's coefficients under a surrogate, given the roots of its priors.

Everything here takes NumPy or JAX arrays.
"""

from collections.abc import Sequence
from typing import NamedTuple

from kmpjax.additive.design.layout import PredictorLayout
from kmpjax.mcmc.surrogate import Surrogate, Triangle, along_levels, solve, triangulate
from kmpjax.model import stacks
from kmpjax.model.arrays import Leaf
from kmpjax.model.stacks import Elimination


def without_levels(levels: Elimination, rows: Leaf, dense: int) -> Leaf:
    """Return rows over a surrogate's equations, with the absorbed term integrated out of them.

    The first `dense` equations do not hold that term.
    """
    tail = along_levels(levels.whitening, rows[:, dense:])
    return rows.__array_namespace__().concat([rows[:, :dense], tail], axis=1)


class SurrogatePosterior(NamedTuple):
    """The normal posterior of the white coefficients. A vector may also be one for each row."""

    dense: Triangle  # of the unabsorbed coefficients, with the absorbed ones integrated out
    coupling: Leaf  # (P, absorbed)
    mean: Leaf  # of the absorbed ones, where the others are zero
    levels: Elimination

    @classmethod
    def of(
        cls, layout: PredictorLayout, surrogate: Surrogate, roots: Sequence[Leaf], stable: bool
    ) -> "SurrogatePosterior":
        """Return the posterior under a surrogate, given the roots for each block of the layout."""
        columns = layout.times([root.mT for root in roots], surrogate.columns)
        levels, P = Elimination.of(layout.white_levels(roots, surrogate)), len(columns)
        rows = columns.__array_namespace__().concat([columns, surrogate.y[None]])
        rest, gains = without_levels(levels, rows, P), along_levels(levels.gain, rows[:, P:])
        return cls(triangulate(rest[:-1], rest[-1], 1, stable), gains[:-1], gains[-1], levels)

    def _split(self, values: Leaf) -> list[Leaf]:
        return [values[..., : len(self.dense.y)], values[..., len(self.dense.y) :]]

    def white(self, normal: Leaf) -> Leaf:
        """Return the white coefficients that some standard normal coordinates stand for."""
        head, tail = self._split(normal)
        head = solve(self.dense.R, self.dense.y + head)
        spread = along_levels(stacks.transpose(self.levels.spread), tail)
        tail = self.mean - head @ self.coupling + spread
        return head.__array_namespace__().concat([head, tail], axis=-1)

    def normal(self, white: Leaf) -> Leaf:
        """Return the standard normal coordinates that stand for some white coefficients."""
        head, tail = self._split(white)
        away = tail - self.mean + head @ self.coupling
        tail = along_levels(stacks.transpose(self.levels.root), away)
        return head.__array_namespace__().concat([self.dense.R @ head - self.dense.y, tail])

    def pull_back(self, gradient: Leaf) -> Leaf:
        """Return the gradient in the normal coordinates, given that in the white coefficients."""
        head, tail = self._split(gradient)
        head = solve(self.dense.R, head - tail @ self.coupling.T, transposed=True)
        tail = along_levels(self.levels.spread, tail)
        return head.__array_namespace__().concat([head, tail], axis=-1)

    def evidence(self, surrogate: Surrogate, mode: Leaf, mean: Leaf) -> Leaf:
        """Return the log evidence, given the means of the white coefficients and the others."""
        xp = surrogate.y.__array_namespace__()
        pivots = sum(xp.log(xp.diagonal(a)).sum() for a in (self.dense.R, self.levels.root))
        return -pivots - (surrogate.squares(mean) + mode @ mode) / 2
