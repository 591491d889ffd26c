"""The absorbed random term, which is integrated out of every other term's move and follows it.

If the absorbed term were held fixed, a curve for the population could hardly move against the
levels' own curves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kmpjax.additive.design.layout import PredictorState, TermRows
from kmpjax.additive.sweep.correction import ConditionalTarget, Fit
from kmpjax.mcmc.surrogate import DenseEquations, LevelEquations, along_levels
from kmpjax.model.stacks import Elimination
from kmpjax.runtime.trees import entry
from kmpjax.terms.prior import times


class Absorbed(NamedTuple):
    """The absorbed term's conditional distribution under the surrogate, given the other terms."""

    root: Array
    columns: Array  # (d, d, L), of its white coefficients
    elimination: Elimination
    rows: TermRows | None

    @classmethod
    def of(cls, conditional: ConditionalTarget, state: PredictorState) -> "Absorbed":
        """Return the absorbed term's conditional distribution, at its prior's root in `state`."""
        columns, design = (
            conditional.layout.white_levels(state.roots, conditional.target.surrogate),
            conditional.target.design,
        )
        root = state.blocks[-1].root[0]
        rows = entry(design.blocks[-1], 0) if design else None
        return cls(root, columns, Elimination.of(columns), rows)

    def explained(self, white: Array, residual: Array) -> Array:
        """Return the fit of the absorbed term's `white` coefficients, shaped like `residual`."""
        return LevelEquations(self.columns, residual).explained(white)

    def without(self, equations: DenseEquations, white: Array) -> DenseEquations:
        """Return another term's equations, with the absorbed term integrated out.

        `white` holds the absorbed term's current white coefficients.
        """

        def whitened(values: Array) -> Array:
            head, tail = jnp.split(values, [values.shape[-1] - len(white)], axis=-1)
            return jnp.concatenate([head, along_levels(self.elimination.whitening, tail)], axis=-1)

        residual = equations.residual + self.explained(white, equations.residual)
        return DenseEquations(whitened(equations.columns), whitened(residual))

    def follow(self, explained: Array, white: Array, fit: Fit) -> tuple[Array, Fit]:
        """Return the absorbed term's white coefficients and the fit, after another term has moved.

        That move has taken `explained` from the residual. The absorbed coefficients stay at the
        same quantile of their conditional distribution.
        """
        shift = -along_levels(self.elimination.gain, explained[-len(white) :])
        residual = fit.residual - self.explained(shift, fit.residual)
        if self.rows is None:
            return white + shift, Fit(residual)
        return white + shift, Fit(residual, fit.eta + self.rows.times(times(self.root, shift)))
