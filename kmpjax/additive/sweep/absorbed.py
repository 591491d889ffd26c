"""The absorbed term, which is integrated out of every other term's move, and then follows it.

If it were held, a curve for the population could hardly move against the levels' own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kmpjax.additive.design.layout import PredictorState, TermRows
from kmpjax.additive.sweep.correction import Fit, Held
from kmpjax.mcmc.surrogate import DenseEquations, LevelEquations, along_levels
from kmpjax.model.stacks import Elimination
from kmpjax.runtime.trees import entry
from kmpjax.terms.prior import times


class Absorbed(NamedTuple):
    root: Array
    columns: Array  # (d, d, L), of its white coefficients
    law: Elimination
    rows: TermRows | None

    @classmethod
    def of(cls, held: Held, state: PredictorState) -> "Absorbed":
        columns, design = held.layout.white_levels(state, held.target.surrogate), held.target.design
        root = state.blocks[-1].root[0]
        rows = entry(design.blocks[-1], 0) if design else None
        return cls(root, columns, Elimination.of(columns), rows)

    def explained(self, white: Array, residual: Array) -> Array:
        return LevelEquations(self.columns, residual).explained(white)

    def without(self, equations: DenseEquations, white: Array) -> DenseEquations:
        def whitened(values: Array) -> Array:
            head, tail = jnp.split(values, [values.shape[-1] - len(white)], axis=-1)
            return jnp.concatenate([head, along_levels(self.law.whitening, tail)], axis=-1)

        residual = equations.residual + self.explained(white, equations.residual)
        return DenseEquations(whitened(equations.columns), whitened(residual))

    def follow(self, explained: Array, white: Array, fit: Fit) -> tuple[Array, Fit]:
        """Keep it at its quantile, where another term has taken `explained` from the residual."""
        shift = -along_levels(self.law.gain, explained[-len(white) :])
        residual = fit.residual - self.explained(shift, fit.residual)
        if self.rows is None:
            return white + shift, Fit(residual)
        return white + shift, Fit(residual, fit.eta + self.rows.times(times(self.root, shift)))
