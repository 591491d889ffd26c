"""A family, with the choice of which of its parameters have formulas."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kmpjax.families.base import AbstractFamily, Observations


class Likelihood(NamedTuple):
    """Some arguments are predictors. The rest are *auxiliary*: one number each, for all rows."""

    family: AbstractFamily
    modelled: tuple[int, ...]  # the argument that each predictor is, in increasing order from 0

    @property
    def auxiliary(self) -> tuple[int, ...]:
        return tuple(i for i in range(len(self.family.arguments)) if i not in self.modelled)

    @property
    def is_own_surrogate(self) -> bool:
        """Whether it is that of normal noise of one size, which needs only sums of squares."""
        return self.modelled == (0,) and self.family.is_normal_in(0)

    def arguments(self, predictors: Iterable[Any], auxiliary: Iterable[Any]) -> list[Any]:
        """The two kinds together, in the family's order."""
        values = dict(zip(self.modelled + self.auxiliary, (*predictors, *auxiliary), strict=True))
        return [values[i] for i in sorted(values)]

    def __call__(self, rows: Observations, etas: Iterable[Array], auxiliary: Array) -> Array:
        """Each row's log likelihood."""
        return self.family.log_likelihood(rows, *self.arguments(etas, auxiliary))

    def log_prior(self, auxiliary: Array) -> Array:
        pairs = zip(self.auxiliary, auxiliary, strict=True)
        return jnp.stack([self.family.arguments[i].log_prior(value) for i, value in pairs]).sum()
