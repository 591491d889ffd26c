"""The first stage: a model's rows in a fixed order, its units, and its design matrices."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from kmpjax.additive.design.matrix import DesignMatrix, LinearPart
from kmpjax.additive.inputs.data import AdditiveData
from kmpjax.additive.noise import Noise
from kmpjax.data.dataset import canonical_order
from kmpjax.families.likelihood import Likelihood
from kmpjax.families.observations import Observations, Rescaling
from kmpjax.formula.frame import Values
from kmpjax.runtime.threads import in_threads
from kmpjax.terms.base import Term
from kmpjax.terms.part import Part
from kmpjax.terms.predictor import Predictor

# Coefficients of a second random term, past which a joint draw costs more than it saves.
_MOST_TOGETHER = 256
_MOST_SERIAL = 5000  # rows, up to which threads would cost more than they save in making the parts


def _apart(predictor: Predictor) -> list[Term]:
    """Return the random terms that get predictors of their own: all large ones but the largest."""
    random = sorted((term for term in predictor.terms if term.is_random), key=lambda t: t.size)
    return [term for term in random[:-1] if term.size > _MOST_TOGETHER]


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A model's data and design matrices, in the units that an algorithm works in.

    The rows are sorted, so their order in the user's frame cannot change a result.

    A large random term that cannot be absorbed gets a predictor of its own, which adds to the
    user's predictor that is its *owner*. That extra predictor has a copy of the linear terms, so
    that the random term moves together with them.
    """

    data: AdditiveData
    order: np.ndarray  # the permutation that sorts the user's rows
    values: Values
    noise: Noise
    rows: Observations
    counts: np.ndarray  # the number of identical observations that each row stands for
    rescalings: list[Rescaling]  # of the family's arguments
    start: list[float]  # a guess at each of the family's arguments
    origins: list[float]  # the zero point of each of the user's predictors, and of its priors
    offsets: list[np.ndarray]
    linear: Sequence[LinearPart]
    owners: list[int]
    terms: Sequence[Sequence[Term]]  # of each predictor
    matched: bool  # whether curves are padded to one size, so that fewer programs serve them
    known: Mapping[int, Mapping[str, Part]]  # parts that need not be made again, by predictor

    @classmethod
    def of(cls, data: AdditiveData, matched: bool = False, splits: bool = True) -> "Design":
        """Return the design of some checked data, with bases chosen from the covariates alone."""
        (family, modelled), n = data.likelihood, len(data.rows.y)
        keys = [*data.values.values(), *jax.tree.leaves(data.rows)]
        order = canonical_order(keys[0].reshape(n, -1), *keys[1:])
        values = {key: a[order] for key, a in data.values.items()}
        noise, rows = data.noise.reordered(order), data.rows.take(order)
        offsets = [predictor.offset(values, n) for predictor in data.predictors]
        counts = family.coding.repeats(rows.weights)
        rows, offsets[0], rescalings = family.coding.standardise(rows, offsets[0])
        start = family.start(rows, offsets[0])
        origins = [start[i] - (offsets[k].mean() if k else 0) for k, i in enumerate(modelled)]
        linear, terms, owners = [], [], list(range(len(modelled)))
        apart = [_apart(p) if splits and noise.linked is None else [] for p in data.predictors]
        for i, predictor, others in zip(modelled, data.predictors, apart, strict=True):
            columns = {term.name: term.fixed_columns(values) for term in predictor.terms}
            fixed = {name: a for name, a in columns.items() if a is not None}
            linear.append(LinearPart.of(fixed, counts, family.arguments[i]))
            terms.append([term for term in predictor.terms if term not in others])
        terms += [[term] for others in apart for term in others]
        owners += [k for k, others in enumerate(apart) for _ in others]
        units = noise.rescalings(rescalings), start, origins, list(map(np.add, offsets, origins))
        return cls(
            data, order, values, noise, rows, counts, *units, linear, owners, terms, matched, {}
        )

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood, with an entry for each of an algorithm's predictors."""
        family, modelled = self.data.likelihood
        return Likelihood(family, tuple(modelled[k] for k in self.owners))

    def copies(self, k: int) -> list[int]:
        """Return the indices of the algorithm's predictors that sum to the user's predictor k."""
        return [j for j, owner in enumerate(self.owners) if owner == k]

    def rescaling(self, k: int) -> Rescaling:
        """Return the shift and the scale that take the user's predictor k to the user's units."""
        centre, factor = self.rescalings[self.data.likelihood.modelled[k]]
        return Rescaling(centre + factor * self.origins[k], factor)

    def _matrix(self, k: int) -> DesignMatrix:
        def part(term: Term) -> Part | None:
            made = self.known.get(k, {}).get(term.name) or term.part(self.values, self.counts)
            linked = self.noise.linked
            return made.with_linked_rows(linked) if made and linked is not None else made

        each = in_threads if len(self.counts) > _MOST_SERIAL else map
        made = zip(self.terms[k], each(part, self.terms[k]), strict=True)
        parts, owner = {term.name: part for term, part in made if part}, self.owners[k]
        if self.matched:
            parts = {name: part.padded_to_match(parts.values()) for name, part in parts.items()}
        offset = self.offsets[k] if k == owner else np.zeros(len(self.counts))
        return DesignMatrix(self.linear[owner].shared(self.owners.count(owner)), parts, offset)

    @functools.cached_property
    def matrices(self) -> list[DesignMatrix]:
        """Each predictor's design matrix, built on first use so that old ones can be freed."""
        return list(map(self._matrix, range(len(self.owners))))
