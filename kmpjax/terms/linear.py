"""Linear terms, their interactions, and random intercepts."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from kmpjax.formula.frame import Covariate, Values
from kmpjax.terms.rows import Slab


class Linear(NamedTuple):
    """A product of numbers and of the indicators of levels."""

    name: str
    covariates: tuple[Covariate, ...]
    baselines: tuple[bool, ...]  # whether each factor's first level is left out
    lacks_first: bool = False  # whether the first column is left out too, for the intercept

    def _factors(self) -> list[list[str]]:
        return [
            [f"{each.text}[{level}]" for level in each.levels[baseline:]]
            if each.levels
            else [each.text]
            for each, baseline in zip(self.covariates, self.baselines, strict=True)
        ]

    @property
    def size(self) -> int:
        return math.prod(map(len, self._factors())) - self.lacks_first

    @property
    def names(self) -> list[str]:
        """The names of its coefficients."""
        return list(map(":".join, itertools.product(*self._factors())))[self.lacks_first :]

    def columns(self, values: Values) -> np.ndarray:
        def factor(covariate: Covariate, baseline: bool) -> Slab:
            own, count = values[covariate][:, None], len(covariate.levels)
            return Slab.full(1.0 * (own == np.arange(baseline, count)) if count else own)

        product = functools.reduce(Slab.tensor, map(factor, self.covariates, self.baselines))
        return product.values[:, self.lacks_first :]

    def slab(self, values: Values) -> Slab:
        return Slab.full(self.columns(values))


class Random(NamedTuple):
    """An intercept for each group, from a normal law with a learned sd."""

    group: Covariate

    @property
    def name(self) -> str:
        return f"(1 | {self.group.text})"

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return (self.group,)

    @property
    def size(self) -> int:
        return len(self.group.levels)

    def slab(self, values: Values) -> Slab:
        """A new level has a row of zeros."""
        codes = values[self.group][:, None]
        return Slab(codes.clip(0).astype(np.int32), 1.0 * (codes >= 0), self.size)

    def new_effects(self, values: Values, sd: np.ndarray) -> np.ndarray:
        """Draws for the rows of new levels, which depend on the label alone: (m, S)."""
        codes, places = np.unique(values[self.group].clip(None, 0), return_inverse=True)
        draws = sd * [
            np.random.default_rng(-code).normal(size=len(sd)) * (code < 0) for code in codes
        ]
        return (draws - draws.mean(1, keepdims=True))[places]
