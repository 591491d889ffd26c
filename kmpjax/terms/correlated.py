"""Several correlated random effects for each level: `(1 + t | g)`."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.data import limits
from kmpjax.data.rank import independent
from kmpjax.data.rows import padded_size
from kmpjax.formula.frame import Covariate, Values
from kmpjax.formula.syntax import Grouped, Product, TermSyntax
from kmpjax.mcmc.hmc import HMCState
from kmpjax.mcmc.surrogate import Equations
from kmpjax.model import stacks
from kmpjax.model.stacks import Elimination
from kmpjax.results import plots
from kmpjax.results.storage import Fields
from kmpjax.terms.base import WATCHED, Report, Term, confounded
from kmpjax.terms.effects import ByGroup, random_sd, same_groups
from kmpjax.terms.panel import Panel
from kmpjax.terms.part import FollowPath, Part, Proposal, Proposer, TermDraws, TermState
from kmpjax.terms.rows import SparseRows
from kmpjax.terms.scope import Scope

_MOST_EFFECTS = 4  # their algebra is written out, and its compilation grows with their cube
_TANGENT_SD = 1.5  # of r / sqrt(1 - r**2) for a correlation r. It puts 4% of the mass beyond 0.95.
_MOST_LINES = 100  # in a panel


@dataclass(frozen=True)
class CorrelatedProposer(Proposer):
    """The root is a lower triangle that all levels share, and the prior is its unit."""

    size: int
    width: int = 2
    coordinates: int = 3  # the sds, and then the tangents of the partial correlations

    def _root(self, unit: Array, position: Array) -> Array:
        rows = jnp.eye(self.width, dtype=position.dtype)
        rows = rows.at[np.tril_indices(self.width, -1)].set(_TANGENT_SD * position[self.width :])
        sd = random_sd(unit, position[: self.width])
        return (sd / jnp.linalg.norm(rows, axis=1))[:, None] * rows

    def start(self, prior: Array, position: Array) -> TermState:
        root = prior * jnp.eye(self.width, dtype=prior.dtype)
        return TermState(position, root, jnp.zeros(self.size, prior.dtype), {"root": root})

    def times(self, root: Array, white: Array) -> Array:
        return (root @ white.reshape(self.width, -1)).reshape(white.shape)

    def whiten(self, root: Array, columns: Array) -> Array:
        return self.times(root.T, columns)

    def edf(self, root: Array, equations: Equations, stable: bool) -> Array:
        law = Elimination.of(self.whiten(root, equations.by_level(self.width)[0]))
        return self.size - (law.spread**2).sum()

    def propose(
        self,
        prior: Array,
        state: TermState,
        equations: Equations,
        follow: FollowPath,
        random: None,
        stable: bool,
    ) -> Proposal:
        columns, residual = equations.by_level(self.width)
        white, law = (
            state.white.reshape(self.width, -1),
            lambda root: Elimination.of(self.whiten(root, columns)),
        )
        y = residual + stacks.times(stacks.transpose(columns), state.root @ white)

        def log_density(position: Array) -> Array:
            root, _, _, whitening = law(self._root(prior, position))
            squares = (stacks.times(whitening, y) ** 2).sum() + position @ position
            return -jnp.log(jnp.diagonal(root)).sum() - squares / 2

        end, path = follow(lambda at: HMCState(at, *jax.value_and_grad(log_density)(at), None))
        old, new = law(state.root), law(root := self._root(prior, end.position))
        normal = stacks.times(stacks.transpose(old.root), white - stacks.times(old.gain, y))
        white = stacks.times(new.gain, y) + stacks.times(stacks.transpose(new.spread), normal)
        return Proposal(
            TermState(end.position, root, white.ravel(), {"root": root}), end.gradient, path
        )


@dataclass(frozen=True, eq=False)
class _CorrelatedPart(Part):
    levels: int
    change: np.ndarray  # (d, d): from a level's coefficients to the user's

    def prior(self, unit: float, columns: np.ndarray) -> np.float64:
        return np.float64(unit)

    def draws(self, coefficients: np.ndarray, kept: TermDraws, factor: float) -> TermDraws:
        shape, change = coefficients.shape[:2], factor * self.change
        effects = change @ coefficients.reshape(*shape, len(change), -1)[..., : self.levels]
        return {**kept, "coefficients": effects.reshape(*shape, -1), "root": change @ kept["root"]}


def _by_level(codes: np.ndarray, columns: np.ndarray, levels: int) -> SparseRows:
    places = codes.clip(0)[:, None] + levels * np.arange(width := columns.shape[1])
    return SparseRows(places.astype(np.int32), columns * (codes >= 0)[:, None], width * levels)


@dataclass(frozen=True)
class Correlated(ByGroup, kind="correlated"):
    """The coefficients are led by the effect, and then by the level."""

    example = "(1 + t | g)"

    intercept: bool
    effects: tuple[Covariate, ...]

    @classmethod
    def identity(cls, syntax: TermSyntax) -> Hashable | None:
        if not isinstance(syntax, Grouped) or syntax.intercept + len(syntax.effects) < 2:
            return None
        plain = all(isinstance(e, Product) and len(e.factors) == 1 for e in syntax.effects)
        return (syntax.intercept, frozenset(syntax.effects), syntax.group) if plain else None

    @classmethod
    def expand(cls, written: list[Grouped], scope: Scope) -> Iterator[Self]:
        for syntax in written:
            *effects, group = map(scope.covariate, syntax.expressions)
            term = cls(group, syntax.intercept, tuple(effects))
            term.check_levels()
            if not syntax.intercept and any(effect.levels for effect in effects):
                raise ValueError(f"{term.name} holds a factor, so it needs an intercept.")
            limits.check_count(
                term.entries, _MOST_EFFECTS, f"effects in {term.name}", "Use || for some."
            )
            if not independent(term._columns(scope.values)).all() or not all(
                np.ptp(scope.values[e]) for e in effects
            ):
                raise ValueError(
                    f"The effects in {term.name} cannot be told apart: one is constant, or they "
                    "are collinear. Drop what is redundant."
                )
            if len(group.levels) == len(scope.values[group]):
                scope.family.check_saturated(term.name)
            yield term

    @property
    def name(self) -> str:
        effects = " + ".join(effect.text for effect in self.effects)
        return f"({int(self.intercept)} + {effects} | {self.group.text})"

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return *self.effects, self.group

    @property
    def _labels(self) -> list[str]:
        names = (name for effect in self.effects for name in effect.variable.names)
        return [*["intercept"] * self.intercept, *names]

    @property
    def entries(self) -> int:
        return len(self._labels)

    @property
    def size(self) -> int:
        return self.entries * len(self.group.levels)

    def _columns(self, values: Values) -> np.ndarray:
        """A factor has treatment coding."""
        ones = np.ones((len(values[self.group]), int(self.intercept)))
        coded = lambda c: values[c][:, None] == np.arange(1, len(c.levels))
        return np.column_stack([ones, *(coded(c) if c.levels else values[c] for c in self.effects)])

    def rows(self, values: Values, dtype: str) -> SparseRows:
        return _by_level(values[self.group], self._columns(values), len(self.group.levels))

    def partition(self, values: Values) -> np.ndarray | None:
        return values[self.group] if self.intercept else None

    def check_against(self, other: Term, values: Values) -> None:
        means = other.partition(values) if self.intercept else None
        slopes = [values[g] for g in other.groups if set(other.covariates) & set(self.effects)]
        if any(g is not None and same_groups(g, values[self.group]) for g in (means, *slopes)):
            raise confounded([other.name, self.name], "they make the same groups")

    def part(self, values: Values, dtype: str) -> Part:
        """The prior is for orthonormal columns, so no covariate's origin or unit matters."""
        columns, count = self._columns(values), len(self.group.levels)
        orthogonal, triangle = np.linalg.qr(columns / len(columns) ** 0.5)
        rows = _by_level(
            values[self.group], orthogonal * len(columns) ** 0.5, padded_size(count, 16)
        )
        proposer = CorrelatedProposer(
            rows.size, self.entries, self.entries * (self.entries + 1) // 2
        )
        return _CorrelatedPart(rows, proposer, 1.0, count, np.linalg.inv(triangle))

    def _scalars(self, draws: TermDraws) -> list[tuple[str, np.ndarray]]:
        covariance, group = draws["root"] @ draws["root"].swapaxes(2, 3), self.group.text
        sd, labels = np.diagonal(covariance, axis1=2, axis2=3) ** 0.5, self._labels
        names = [f"sd({group})"] * self.intercept + [
            f"sd({name} | {group})" for name in labels[self.intercept :]
        ]
        return list(zip(names, np.moveaxis(sd, 2, 0), strict=True)) + [
            (
                f"cor({labels[i]}, {labels[j]} | {group})",
                covariance[..., i, j] / sd[..., i] / sd[..., j],
            )
            for i, j in itertools.combinations(range(len(labels)), 2)
        ]

    def watched(self, draws: TermDraws) -> np.ndarray:
        some = draws["coefficients"][..., :: -(-self.size // WATCHED)]
        return np.dstack([*(values for _, values in self._scalars(draws)), some])

    def unseen(self, values: Values, draws: TermDraws) -> np.ndarray | None:
        effects = self.new_effects(values, draws["root"].reshape(-1, self.entries, self.entries))
        return None if effects is None else (effects @ self._columns(values)[..., None])[..., 0]

    def report(self, draws: TermDraws) -> Report:
        labels = [f"{level}: {name}" for name in self._labels for level in self.group.levels]
        return Report(
            (), self._scalars(draws), draws["coefficients"], (f"effect in {self.name}", labels)
        )

    def plot(self, panel: Panel) -> None:
        """Each level's line in the first covariate, with any others at their first rows' values."""
        along, count = self.effects[0], min(len(self.group.levels), _MOST_LINES)
        x = (
            np.arange(len(along.levels))
            if along.levels
            else np.quantile(panel.fitted[along], [0, 1])
        )
        values: dict[Covariate, Any] = {
            c: panel.fitted[c][:1].repeat(count * len(x)) for c in self.effects
        }
        values |= {along: np.tile(x, count), self.group: np.arange(count).repeat(len(x))}
        lines = panel.mean_effect(values).reshape(count, -1).T
        panel.ax.plot(along.variable.decode(x), lines, color="C0", alpha=0.6, linewidth=1)
        plots.name_axis(panel.ax.xaxis, along.variable)
        if along.levels:
            panel.ax.set_xticks(x, map(plots.plain, along.levels))

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        effects = list(map(number, self.effects))
        return {"group": number(self.group), "intercept": self.intercept, "effects": effects}

    @classmethod
    def unpack(cls, fields: Fields, covariates: Sequence[Covariate]) -> Self:
        effects = tuple(covariates[i] for i in fields["effects"])
        return cls(covariates[fields["group"]], fields["intercept"], effects)
