"""A family, with the choice of which of its parameters have formulas."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kmpjax.families.base import AbstractFamily
from kmpjax.families.observations import Observations, Rescaling
from kmpjax.model.tabulated import Tabulated


class OwnPriors(NamedTuple):
    """The user's priors for some arguments, which are in the user's units."""

    tables: dict[int, Tabulated]
    rescalings: list[Rescaling]


class Likelihood(NamedTuple):
    """A family whose arguments are each a predictor or *auxiliary*: one number for all rows."""

    family: AbstractFamily
    # The index of each predictor's argument, in rising order from 0. In the sampler, more
    # predictors may follow that add to those.
    modelled: tuple[int, ...]

    @property
    def auxiliary(self) -> tuple[int, ...]:
        """The indices of the arguments that have no formula."""
        return tuple(i for i in range(len(self.family.arguments)) if i not in self.modelled)

    @property
    def is_own_surrogate(self) -> bool:
        """Whether the noise is normal with one sd, so that sums of squares are sufficient."""
        return self.modelled == (0,) and self.family.is_normal_in(0)

    def arguments(self, predictors: Iterable[Any], auxiliary: Iterable[Any]) -> list[Any]:
        """Return the predictors and the auxiliary values in one list, in the family's order."""
        values = dict(zip(self.auxiliary, auxiliary, strict=True))
        for i, predictor in zip(self.modelled, predictors, strict=True):
            values[i] = values[i] + predictor if i in values else predictor
        return [values[i] for i in sorted(values)]

    def __call__(self, rows: Observations, etas: Iterable[Array], auxiliary: Array) -> Array:
        """Return each row's log likelihood, less the part that `unmoved` returns."""
        eta, *others = self.arguments(etas, auxiliary)
        by_row = self.family.log_likelihood(rows, eta, *others)
        return by_row + self.family.log_normaliser(rows, *others) if any(self.modelled) else by_row

    def unmoved(self, rows: Observations, auxiliary: Array) -> Array | float:
        """Return the costly part of each row's log likelihood, if no predictor changes it, or 0."""
        return 0.0 if any(self.modelled) else self.family.log_normaliser(rows, *auxiliary)

    def log_prior(self, auxiliary: Array, own: OwnPriors | None = None) -> Array:
        """Return the log prior density of the auxiliary arguments, with the user's `own` priors."""
        priors = [
            self.family.arguments[i].log_prior(a)
            for i, a in zip(self.auxiliary, auxiliary, strict=True)
        ]
        if own is not None:
            arguments = self.arguments([0 * auxiliary[0]] * len(self.modelled), auxiliary)
            as_given = self.family.coding.unstandardise(arguments, own.rescalings)
            for i, table in own.tables.items():
                priors[self.auxiliary.index(i)] = table.log_density(as_given[i])
        return jnp.stack(priors).sum()
