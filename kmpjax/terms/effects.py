"""Random effects: each level of a factor has coefficients from a learned normal distribution."""

import abc
import dataclasses
import itertools
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from kmpjax.data import limits
from kmpjax.data.rows import padded_size
from kmpjax.formula.frame import Covariate, Values
from kmpjax.results import plots
from kmpjax.terms.base import WATCHED, Report, Term, confounded
from kmpjax.terms.effects_prior import EffectsConstants, EffectsPrior
from kmpjax.terms.panel import Panel
from kmpjax.terms.part import Part, TermDraws
from kmpjax.terms.rows import SparseRows
from kmpjax.terms.scope import Scope

MOST_LINES = 100  # levels that a panel draws as lines


def by_level(codes: np.ndarray, columns: np.ndarray, levels: int) -> SparseRows:
    """Return the design matrix in which each of the `levels` has its own copy of the `columns`.

    The coefficients are ordered by effect, and then by level. A negative code marks a new level,
    whose row is zero.
    """
    places = codes.clip(0)[:, None] + levels * np.arange(width := columns.shape[1])
    return SparseRows(places.astype(np.int32), columns * (codes >= 0)[:, None], width * levels)


@dataclass(frozen=True, eq=False)
class EffectsPart(Part):
    """The part for random effects, with d coefficients for each level of a factor."""

    prior: EffectsPrior
    levels: int
    change: np.ndarray  # (d, d): from a level's coefficients to the user's
    log_frequencies: np.ndarray | None = None
    tables: tuple[np.ndarray, ...] = ()

    @classmethod
    def of(
        cls,
        codes: np.ndarray,
        columns: np.ndarray,
        change: np.ndarray,
        log_frequencies: np.ndarray | None = None,
    ) -> Self:
        """Return the part for rows with these level codes and columns.

        The prior treats the columns of `columns @ change` alike. Any `log_frequencies` belong to
        the last columns, which are the modes of a random curve.
        """
        levels, d = int(codes.max()) + 1, len(change)
        rows = by_level(codes, columns @ change, padded_size(levels, 16))
        correlated = d if log_frequencies is None else d - len(log_frequencies)
        return cls(rows, EffectsPrior(rows.size, d, correlated), levels, change, log_frequencies)

    def _sd_scales(self) -> np.ndarray:
        """Return the ratio of each of the user's sds to the sampler's."""
        scales = np.linalg.norm(self.change, axis=1)
        return scales[: self.prior.correlated + 1]

    def with_priors(self, tables: Mapping[int, np.ndarray]) -> Self:
        """Return this part with the user's priors for some of its sds.

        The effects with such priors are no longer mixed with others by `change`. Conditional on
        them, the other effects keep the prior that they had.
        """
        scales, own = self._sd_scales(), list(tables)
        precision, change = np.linalg.inv(self.change), np.diag(np.linalg.norm(self.change, axis=1))
        if rest := [i for i in range(self.prior.correlated) if i not in own]:
            triangle = np.linalg.qr(precision[:, rest], mode="r")
            triangle *= np.sign(np.diagonal(triangle))[:, None]
            change[np.ix_(rest, rest)] = np.linalg.inv(triangle)
            explained = np.linalg.lstsq(precision[:, rest], precision[:, own])[0]
            change[np.ix_(rest, own)] = -explained * np.diagonal(change)[own]
        values = self.rows.values @ precision @ change
        return dataclasses.replace(
            self,
            rows=self.rows._replace(values=values),
            prior=dataclasses.replace(self.prior, own=tuple(tables)),
            change=change,
            tables=tuple(table - np.log(scales[i]) for i, table in tables.items()),
        )

    def sd_ranges(self, coefficients: np.ndarray, edf: float) -> np.ndarray:
        effects = self.change @ coefficients.reshape(len(self.change), -1)[:, : self.levels]
        c, share = self.prior.correlated, max(edf / effects.size, 1e-3)
        variances = np.add.reduceat((effects**2).mean(1), range(len(self._sd_scales()))) / share
        reach = np.where(
            np.arange(len(variances)) < c, 3 * (2 / self.levels) ** 0.5 / share, np.inf
        )
        return np.sqrt([variances / (1 + reach) ** 2 * (reach < 3), variances * (1 + reach) ** 2]).T

    def with_linked_rows(self, linked: np.ndarray) -> Self:
        return self.undivided() if (self.rows.places != self.rows.places[linked]).any() else self

    def undivided(self) -> Self:
        return dataclasses.replace(self, prior=dataclasses.replace(self.prior, entangled=True))

    def scaled_pilot_root(self, scale: float) -> np.ndarray:
        return scale * np.diag(self.pilot_sds())

    def constants(self, unit: float, columns: np.ndarray) -> EffectsConstants:
        return EffectsConstants(np.float64(unit), self.log_frequencies, self.tables)

    def pilot_root(self) -> tuple[np.ndarray, np.ndarray]:
        sds = self.pilot_sds().repeat(self.rows.size // len(self.change))
        return np.diag(sds), np.ones(len(sds), bool)

    def pilot_sds(self) -> np.ndarray:
        modes = () if self.log_frequencies is None else np.exp(-1.5 * self.log_frequencies)
        return np.r_[np.ones(self.prior.correlated), modes]

    def typical_root(self, draws: np.ndarray) -> Any:
        """Return a sparse covariance root that matches some draws, and that all levels share."""
        by_level = draws.reshape(len(draws), d := len(self.change), -1)[..., : self.levels]
        root = super().typical_root(by_level.swapaxes(1, 2).reshape(-1, d))
        return sparse.kron(root, sparse.eye_array(self.rows.size // d))

    def draws(self, coefficients: np.ndarray, recorded: TermDraws, factor: float) -> TermDraws:
        shape, change = coefficients.shape[:2], factor * self.change
        effects = change @ coefficients.reshape(*shape, len(change), -1)[..., : self.levels]
        return {
            **recorded,
            "coefficients": effects.reshape(*shape, -1),
            "root": change @ recorded["root"],
        }


def same_groups(a: np.ndarray, b: np.ndarray) -> bool:
    """Return whether two arrays of level codes split the rows into the same groups."""
    return a.max() == b.max() and len(np.unique(a * (b.max() + 1) + b)) == a.max() + 1


@dataclass(frozen=True, eq=False)
class ByGroup(Term):
    """A term whose coefficients belong to the levels of a factor, and are exchangeable."""

    is_random = True
    overlap: ClassVar[str] = "they make the same groups"  # why a like term beside it is refused

    group: Covariate

    @property
    @abc.abstractmethod
    def labels(self) -> Sequence[str]:
        """The names of the effects that have an sd. Any further effects share the last sd."""

    @abc.abstractmethod
    def columns(self, values: Values) -> np.ndarray:
        """Return the columns that a level's effects multiply, at these values: (m, entries)."""

    @property
    def has_means(self) -> bool:
        """Whether each level has an intercept among its effects."""
        return True

    def partition(self, values: Values) -> np.ndarray | None:
        return values[self.group] if self.has_means else None

    def check_against(self, other: Term, values: Values) -> None:
        """Refuse another term that gives the same groups an intercept or a slope of this one."""
        theirs = [other.partition(values)] * self.has_means
        theirs += [values[g] for g in other.groups if {*other.covariates} & {*self.covariates[:-1]}]
        if any(groups is not None and same_groups(groups, values[self.group]) for groups in theirs):
            raise confounded([other.name, self.name], self.overlap)

    def check_levels(self) -> None:
        """Refuse a grouping factor that has only one level, or too many."""
        count = len(self.group.levels)
        limits.check_count(count, limits.MOST_LEVELS, f"levels in {self.name}", "Merge some.")
        if count < 2:
            raise ValueError(
                f"{self.name} has one level, so it cannot be told apart from a fixed effect."
            )

    def check_saturated(self, scope: Scope) -> None:
        """Refuse a level for each row, if the family cannot tell such effects from its noise."""
        if (
            len(self.group.levels) == len(scope.values[self.group])
            and not scope.context.known_noise
        ):
            scope.context.family.checks.refuse_row_effects(self.name)

    @property
    def groups(self) -> tuple[Covariate, ...]:
        """The grouping factor, which may have new levels in a prediction."""
        return (self.group,)

    @property
    def entries(self) -> int:
        """The number of effects for each level."""
        return len(self.labels)

    @property
    def size(self) -> int:
        """The number of effects over all the levels."""
        return self.entries * len(self.group.levels)

    @property
    def sd_names(self) -> list[str]:
        """The names of the effects' sds, such as "sd(g)" and "sd(t | g)"."""
        names = (f"{label} | " * (label != "intercept") for label in self.labels)
        return [f"sd({name}{self.group.text})" for name in names]

    def rows(self, values: Values) -> SparseRows:
        """Return the design matrix at these values, ordered by effect and then by level."""
        return by_level(values[self.group], self.columns(values), len(self.group.levels))

    def part(self, values: Values, counts: np.ndarray) -> Part:
        """Return a part whose prior is on orthonormalised columns.

        The prior therefore does not depend on any covariate's origin or unit.
        """
        columns = self.columns(values)
        triangle = np.linalg.qr(columns * np.sqrt(counts / counts.sum())[:, None], mode="r")
        triangle *= np.sign(np.diagonal(triangle))[:, None]
        return EffectsPart.of(values[self.group], columns, np.linalg.inv(triangle))

    def _scalars(self, draws: TermDraws) -> list[tuple[str, np.ndarray]]:
        """Return the named draws of the effects' sds and correlations."""
        covariance, labels = draws["root"] @ draws["root"].swapaxes(2, 3), self.labels
        variances = np.diagonal(covariance, axis1=2, axis2=3)
        sd = np.add.reduceat(variances, range(len(labels)), axis=2) ** 0.5
        pairs = itertools.combinations(range(len(labels) - (self.entries > len(labels))), 2)
        return list(zip(self.sd_names, np.moveaxis(sd, 2, 0), strict=True)) + [
            (
                f"cor({labels[i]}, {labels[j]} | {self.group.text})",
                covariance[..., i, j] / sd[..., i] / sd[..., j],
            )
            for i, j in pairs
        ]

    def watched(self, draws: TermDraws) -> np.ndarray:
        """Return the draws of the sds, the correlations, and an evenly spaced few effects."""
        some = draws["coefficients"][..., :: -(-self.size // WATCHED)]
        return np.dstack([*(values for _, values in self._scalars(draws)), some])

    def unseen(
        self, values: Values, draws: TermDraws, rows: Callable[[Values], SparseRows]
    ) -> np.ndarray | None:
        """Return draws of the effects of new levels, (m, S), or None if there are none.

        A new level's random numbers are seeded by its label and by the draws of the covariance
        root, which differ between terms.
        """
        if (values[self.group] >= 0).all():
            return None
        codes, places = np.unique(values[self.group].clip(None, 0), return_inverse=True)
        roots = draws["root"].reshape(-1, self.entries, self.entries)
        stream = zlib.crc32(roots.tobytes())
        scores = ndtri((np.arange(len(roots)) + 0.5) / len(roots))
        scores = np.broadcast_to(scores[:, None] / (scores.std() or 1), roots.shape[:2])
        # Each effect takes every normal score once, which steadies quantiles and means.
        normal = lambda code: np.random.default_rng([-code, stream]).permuted(scores, axis=0)
        effects = (roots @ [normal(code)[..., None] * (code < 0) for code in codes])[..., 0]
        columns = rows({**values, self.group: 0 * places}).values
        return ((effects - effects.mean(1, keepdims=True))[places] @ columns[..., None])[..., 0]

    def fresh(self, values: Values, draws: TermDraws, rng: np.random.Generator) -> np.ndarray:
        """Return the term's value at each row, with new effects under its first draw: (m,)."""
        codes, places = np.unique(values[self.group], return_inverse=True)
        effects = rng.normal(size=(len(codes), self.entries)) @ draws["root"][0, 0].T
        return (effects[places] * self.columns(values)).sum(1)

    def report(self, draws: TermDraws) -> Report:
        """Return the draws of the sds, the correlations and the effects, with their labels."""
        levels = f"level of {self.group.text}", self.group.levels
        if self.entries > 1:
            names = (f"{level}: {name}" for name in self.labels for level in self.group.levels)
            levels = f"effect in {self.name}", tuple(names)
        latent = self.entries > len(self.labels)
        return Report((), self._scalars(draws), draws["coefficients"], None if latent else levels)

    def plot(self, panel: Panel) -> None:
        """Draw an interval for each level's effect, from the lowest up."""
        panel.in_order_of_effect(self.group)

    def plot_lines(self, panel: Panel, along: Covariate, x: np.ndarray) -> None:
        """Draw a line for each level, at the values x of the covariate `along`.

        Any other covariates are held at their values in the first row.
        """
        count = min(len(self.group.levels), MOST_LINES)
        values = {c: panel.fitted[c][:1].repeat(count * len(x)) for c in self.covariates}
        values |= {along: np.tile(x, count), self.group: np.arange(count).repeat(len(x))}
        lines = panel.mean_effect(values).reshape(count, -1).T
        panel.ax.plot(along.variable.decode(x), lines, color="C0", alpha=0.6, linewidth=1)
        plots.name_axis(panel.ax.xaxis, along.variable)


@dataclass(frozen=True)
class LinearEffects(ByGroup):
    """A term that gives each level an intercept, or coefficients of some covariates, or both."""

    intercept: bool = True
    effects: tuple[Covariate, ...] = ()

    @property
    def has_means(self) -> bool:
        return self.intercept

    @property
    def name(self) -> str:
        effects = " + ".join([str(int(self.intercept)), *(effect.text for effect in self.effects)])
        return f"({effects} | {self.group.text})"

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return *self.effects, self.group

    @property
    def labels(self) -> list[str]:
        names = (name for effect in self.effects for name in effect.variable.names)
        return [*["intercept"] * self.intercept, *names]

    def columns(self, values: Values) -> np.ndarray:
        """Return the intercept's column, if any, and each effect's, with treatment coding."""
        ones = np.ones((len(values[self.group]), int(self.intercept)))
        coded = lambda c: values[c][:, None] == np.arange(1, len(c.levels))
        return np.column_stack([ones, *(coded(c) if c.levels else values[c] for c in self.effects)])
