"""Spatially correlated effects of areas, plus independent ones: `mrf(area)`.

This is the model of Besag, York and Mollié, with the spatial part scaled as in BYM2 (Riebler and
others, 2016). A small graph has a coefficient for each of its modes, which carries both parts. In a
large one the spatial part is the sum of the smoothest modes. The own effects are then random
intercepts, whose cost is linear in their number, and which take up any roughness that is left.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.data.levels import positions
from kmpjax.data.rows import padded_size
from kmpjax.formula.frame import Covariate, Values
from kmpjax.formula.syntax import Special, TermSyntax, as_category
from kmpjax.mcmc.evidence import evidence
from kmpjax.mcmc.hmc import HMCState
from kmpjax.model import tabulated
from kmpjax.model.arrays import Leaf
from kmpjax.model.ceiling import under
from kmpjax.model.modes import smoothest
from kmpjax.results.storage import Fields
from kmpjax.terms.base import WATCHED, Report, Term, confounded
from kmpjax.terms.effects import EffectsPart, by_level, same_groups
from kmpjax.terms.effects_prior import EffectsPrior
from kmpjax.terms.intercepts import Intercepts
from kmpjax.terms.panel import Panel
from kmpjax.terms.part import Part, TermDraws
from kmpjax.terms.prior import Choice, TermPrior
from kmpjax.terms.rows import SparseRows
from kmpjax.terms.scope import Scope

# The cost of a step is cubic in the modes. A large graph has at most one for every two areas, so
# that its own effects stay apart from them.
_MOST_SMALL, _MOST_MODES = 160, 128
_LOG_CEILING = math.log(2.5)  # of an sd over its unit, as for a random intercept


class _Constants(NamedTuple):
    variances: Leaf  # (sds, modes): what the square of each sd adds to each mode
    unit: Leaf
    tables: dict[int, Leaf]  # quantiles of the log sds that have priors of the user's


@dataclass(frozen=True)
class AreasPrior(TermPrior):
    """The prior of the modes. Its position sets the spatial sd, and in a small graph the own sd."""

    size: int
    coordinates: int

    def _sds(self, constants: _Constants, position: Array) -> tuple[Array, Array]:
        """Return the sd of each mode, and the sds that the position sets."""
        variances, unit, tables = constants
        sds = list(unit * jnp.exp(under(_LOG_CEILING, 1.5 * position - 1)))
        for i, table in tables.items():
            sds[i] = jnp.exp(tabulated.quantile(table, position[i]))
        return jnp.sqrt(jnp.stack(sds) ** 2 @ variances), jnp.stack(sds)

    def root(self, constants: _Constants, position: Array) -> Choice:
        modes, sds = self._sds(constants, position)
        return Choice(jnp.diag(modes), dict(zip(("sd", "own"), sds, strict=False)))

    def log_posterior(
        self, constants: _Constants, seen: Any, position: Array, stable: bool
    ) -> HMCState:
        """Return the same as for any prior, with half the products, since the root is diagonal."""
        modes, pullback, _ = jax.vjp(lambda at: self._sds(constants, at), position, has_aux=True)
        found = evidence(seen.R * modes, seen.y, stable)
        gradient = pullback(found.slope / modes)[0] - position
        return HMCState(position, found.log_density - position @ position / 2, gradient, None)


@dataclass(frozen=True, eq=False)
class AreasPart(Part):
    """The part with a column for each mode."""

    vectors: np.ndarray
    variances: np.ndarray
    tables: Mapping[int, np.ndarray]

    def constants(self, unit: float, columns: np.ndarray) -> _Constants:
        return _Constants(self.variances, np.float64(unit), dict(self.tables))

    def pilot_root(self) -> tuple[np.ndarray, np.ndarray]:
        return np.diag(np.sqrt(self.variances.mean(0))), np.ones(self.rows.size, bool)

    def with_priors(self, tables: Mapping[int, np.ndarray]) -> Part:
        return dataclasses.replace(self, tables=tables)

    def sd_ranges(self, coefficients: np.ndarray, edf: float) -> np.ndarray:
        return np.array([[0, np.inf]] * len(self.variances))

    def draws(self, coefficients: np.ndarray, recorded: TermDraws, factor: float) -> TermDraws:
        sds = {name: factor * recorded[name] for name in ("sd", "own") if name in recorded}
        return {**recorded, **sds, "coefficients": factor * coefficients @ self.vectors.T}


class _OwnEffects(Intercepts):
    """The areas' own effects, with one for every node. Their draws end up in those of `Areas`."""

    def part(self, values: Values, counts: np.ndarray) -> Part:
        levels, codes = len(self.group.levels), values[self.group]
        rows = by_level(codes, np.ones((len(codes), 1)), padded_size(levels, 16))
        return EffectsPart(rows, EffectsPrior(rows.size), levels, np.eye(1))


@dataclass(frozen=True, eq=False)
class Areas(Term, kind="areas"):
    """The term `mrf(area)`, with an effect for each node of a graph, even one that has no rows."""

    example, functions = "mrf(area)", ("mrf",)

    area: Covariate  # whose levels are the nodes
    edges: np.ndarray
    carrier: str | None = None  # the term of a large graph's own effects, until the fit is over

    @classmethod
    def identity(cls, syntax: TermSyntax) -> Hashable | None:
        if not (isinstance(syntax, Special) and syntax.function == "mrf"):
            return None
        if len(syntax.arguments) != 1 or syntax.options:
            raise syntax.place.error("mrf takes one column. Its graph goes in neighbours=.")
        return syntax.arguments

    @classmethod
    def expand(cls, written: list[Special], scope: Scope) -> Iterator[Any]:
        for syntax in written:
            area = scope.coded(as_category(syntax.arguments[0]))
            name = area.variable.name
            if (graph := scope.context.graphs.get(name)) is None:
                raise ValueError(f"{syntax.text} needs its graph: neighbours={{{name!r}: graph}}.")
            places = zip(area.levels, positions(area.levels, graph.nodes), strict=True)
            if absent := [level for level, place in places if place is None]:
                raise ValueError(
                    f"The graph of {syntax.text} lacks {len(absent)} areas, such as {absent[0]!r}. "
                    "Give an island an empty list of neighbours, or pair it with itself."
                )
            if len(area.levels) < 2:
                raise confounded([syntax.text, "intercept"], "the rows are all of one area")
            if not len(graph.edges):
                raise ValueError(
                    f"The graph of {syntax.text} has no neighbours. Use (1 | {area.text})."
                )
            nodes = area._replace(variable=dataclasses.replace(area.variable, levels=graph.nodes))
            own = [_OwnEffects(nodes)] * (len(graph.nodes) > _MOST_SMALL)
            yield from (*own, cls(scope.use(nodes), graph.edges, own[0].name if own else None))

    @property
    def name(self) -> str:
        return f"mrf({self.area.text})"

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return (self.area,)

    @property
    def size(self) -> int:
        return len(self.area.levels)

    @property
    def entries(self) -> int:
        return min(self.size, _MOST_MODES)

    @property
    def map_key(self) -> Covariate:
        return self.area

    @property
    def sd_names(self) -> list[str]:
        return [f"sd({self.name})", *[f"sd({self.area.text})"] * (not self.carrier)]

    def rows(self, values: Values) -> SparseRows:
        return by_level(values[self.area], np.ones((len(values[self.area]), 1)), self.size)

    def check_against(self, other: Term, values: Values) -> None:
        theirs, ours = other.partition(values), np.unique(values[self.area], return_inverse=True)[1]
        if theirs is not None and not isinstance(other, _OwnEffects) and same_groups(theirs, ours):
            raise confounded([other.name, self.name], "mrf includes each area's own effect")

    def part(self, values: Values, counts: np.ndarray) -> Part:
        most = min(_MOST_MODES, self.size // 2) if self.carrier else self.size
        vectors, spatial = smoothest(self.size, self.edges, most)
        if not self.carrier:  # the own effects need the modes in which the field is zero too
            spatial, vectors = np.linalg.eigh(vectors * spatial @ vectors.T)
        spare = (
            (0, 0),
            (0, padded_size(len(spatial), 8) - len(spatial)),
        )  # like graphs share a program
        variances = np.stack([spatial.clip(0), np.ones(len(spatial))])[: len(self.sd_names)]
        vectors, variances = np.pad(vectors, spare), np.pad(variances, spare, constant_values=1)
        rows = SparseRows.full(vectors[values[self.area]])
        return AreasPart(rows, AreasPrior(rows.size, len(variances)), vectors, variances, {})

    def settle(self, draws: dict[str, TermDraws]) -> None:
        if not self.carrier:
            return
        own, spatial = draws.pop(self.carrier), draws[self.name]
        effects = spatial["coefficients"] + own["coefficients"]
        draws[self.name] = {**spatial, "coefficients": effects, "own": own["root"][..., 0, 0]}

    def watched(self, draws: TermDraws) -> np.ndarray:
        some = draws["coefficients"][..., :: -(-self.size // WATCHED)]
        return np.dstack([draws["coefficients"].std(2), some])

    def report(self, draws: TermDraws) -> Report:
        share = draws["sd"] ** 2 / (draws["sd"] ** 2 + draws["own"] ** 2)
        scalars = [(f"sd({self.name})", draws["sd"]), (f"sd({self.area.text})", draws["own"])]
        levels = f"area of {self.area.text}", self.area.levels
        return Report(
            (), [*scalars, (f"spatial({self.name})", share)], draws["coefficients"], levels
        )

    def plot(self, panel: Panel) -> None:
        panel.in_order_of_effect(self.area)

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        return {"area": number(self.area), "edges": self.edges}

    @classmethod
    def unpack(cls, fields: Fields, covariates: Sequence[Covariate]) -> Self:
        return cls(covariates[fields["area"]], fields["edges"])
