"""Spatially correlated effects of areas, plus independent ones: `mrf(area)`.

This is the model BYM2 of Riebler and others (2016). Each connected component of the graph is scaled
separately, and an island has only an independent effect, as Freni-Sterrantino and others (2018)
advise.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.data import limits
from kmpjax.data.graphs import Graph
from kmpjax.data.levels import positions
from kmpjax.formula.frame import Covariate, Values
from kmpjax.formula.syntax import Special, TermSyntax, as_category
from kmpjax.model import tabulated
from kmpjax.model.arrays import Leaf
from kmpjax.model.ceiling import under
from kmpjax.results.storage import Fields
from kmpjax.terms.base import WATCHED, Report, Term, confounded
from kmpjax.terms.effects import by_level, same_groups
from kmpjax.terms.panel import Panel
from kmpjax.terms.part import Part, TermDraws
from kmpjax.terms.prior import Choice, TermPrior
from kmpjax.terms.rows import SparseRows
from kmpjax.terms.scope import Scope

_MOST_AREAS = 500  # the cost of a step is cubic in their number
_LOG_CEILING = math.log(2.5)  # of the sd over its unit, as for a random intercept


class _Modes(NamedTuple):
    """The eigenvectors and the eigenvalues of the spatial covariance, and the unit of the sd."""

    vectors: Leaf
    variances: Leaf
    unit: Leaf
    table: Leaf  # quantiles of the log sd under the user's prior, or None


def _spatial_covariance(graph: Graph) -> np.ndarray:
    """Return the covariance of an intrinsic autoregression (ICAR) on the graph.

    The variances in each connected component have a geometric mean of one.
    """
    from scipy.sparse.csgraph import connected_components, laplacian  # slow to import

    adjacent, covariance = np.zeros((len(graph.nodes),) * 2), np.eye(len(graph.nodes))
    adjacent[*graph.edges.T] = adjacent[*graph.edges.T[::-1]] = 1
    _, pieces = connected_components(adjacent)
    for piece in np.flatnonzero(np.bincount(pieces) > 1):
        block = np.ix_(pieces == piece, pieces == piece)
        inverse = np.linalg.pinv(laplacian(adjacent[block]), 1e-10, hermitian=True)
        covariance[block] = inverse / np.exp(np.log(np.diagonal(inverse)).mean())
    return covariance


@dataclass(frozen=True)
class AreasPrior(TermPrior):
    """The BYM2 prior, whose position sets the sd and the spatial share of the variance.

    That share is uniform a priori.
    """

    size: int
    coordinates = 2

    def root(self, constants: _Modes, position: Array) -> Choice:
        """Return the symmetric root of the covariance, which no order of the areas can change."""
        vectors, variances, unit, table = constants
        sd = unit * jnp.exp(under(_LOG_CEILING, 1.5 * position[0] - 1))
        sd = sd if table is None else jnp.exp(tabulated.quantile(table, position[0]))
        own, spatial = jax.scipy.special.ndtr(jnp.stack([-position[1], position[1]]))
        root = vectors * (sd * jnp.sqrt(own + spatial * variances)) @ vectors.T
        return Choice(root, {"sd": sd, "spatial": spatial})


@dataclass(frozen=True, eq=False)
class AreasPart(Part):
    """The part for `mrf(area)`, with an indicator column for each area."""

    covariance: np.ndarray  # of the spatial part
    table: np.ndarray | None = None

    def constants(self, unit: float, columns: np.ndarray) -> _Modes:
        variances, vectors = np.linalg.eigh(self.covariance)
        return _Modes(vectors, variances.clip(0), np.float64(unit), self.table)

    def with_priors(self, tables: Mapping[int, np.ndarray]) -> Part:
        return dataclasses.replace(self, table=tables[0])

    def sd_ranges(self, coefficients: np.ndarray, edf: float) -> np.ndarray:
        return np.array([[0, np.inf]])

    def draws(self, coefficients: np.ndarray, recorded: TermDraws, factor: float) -> TermDraws:
        return {**recorded, "coefficients": factor * coefficients, "sd": factor * recorded["sd"]}


@dataclass(frozen=True, eq=False)
class Areas(Term, kind="areas"):
    """The term `mrf(area)`, with an effect for each node of a graph, even one that has no rows."""

    example, functions = "mrf(area)", ("mrf",)

    area: Covariate  # whose levels are the nodes
    edges: np.ndarray

    @classmethod
    def identity(cls, syntax: TermSyntax) -> Hashable | None:
        if not (isinstance(syntax, Special) and syntax.function == "mrf"):
            return None
        if len(syntax.arguments) != 1 or syntax.options:
            raise syntax.place.error("mrf takes one column. Its graph goes in neighbours=.")
        return syntax.arguments

    @classmethod
    def expand(cls, written: list[Special], scope: Scope) -> Iterator[Self]:
        for syntax in written:
            area = scope.coded(as_category(syntax.arguments[0]))
            name = area.variable.name
            if (graph := scope.context.graphs.get(name)) is None:
                raise ValueError(f"{syntax.text} needs its graph: neighbours={{{name!r}: graph}}.")
            limits.check_count(len(graph.nodes), _MOST_AREAS, "areas", "Merge some.")
            places = zip(area.levels, positions(area.levels, graph.nodes), strict=True)
            if absent := [level for level, place in places if place is None]:
                raise ValueError(
                    f"The graph of {syntax.text} lacks {len(absent)} areas, such as {absent[0]!r}. "
                    "Give an island an empty list of neighbours, or pair it with itself."
                )
            if len(area.levels) < 2:
                raise confounded([syntax.text, "intercept"], "the rows are all of one area")
            nodes = dataclasses.replace(area.variable, levels=graph.nodes)
            yield cls(scope.use(area._replace(variable=nodes)), graph.edges)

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
        return 1

    @property
    def sd_names(self) -> list[str]:
        return [f"sd({self.name})"]

    def rows(self, values: Values) -> SparseRows:
        return by_level(values[self.area], np.ones((len(values[self.area]), 1)), self.size)

    def check_against(self, other: Term, values: Values) -> None:
        theirs, ours = other.partition(values), np.unique(values[self.area], return_inverse=True)[1]
        if theirs is not None and same_groups(theirs, ours):
            raise confounded([other.name, self.name], "mrf includes each area's own effect")

    def part(self, values: Values, counts: np.ndarray) -> Part:
        covariance = _spatial_covariance(Graph(self.area.levels, self.edges))
        return AreasPart(self.rows(values), AreasPrior(self.size), covariance)

    def watched(self, draws: TermDraws) -> np.ndarray:
        some = draws["coefficients"][..., :: -(-self.size // WATCHED)]
        return np.dstack([draws["sd"], draws["spatial"], some])

    def report(self, draws: TermDraws) -> Report:
        scalars = [(f"{name}({self.name})", draws[name]) for name in ("sd", "spatial")]
        levels = f"area of {self.area.text}", self.area.levels
        return Report((), scalars, draws["coefficients"], levels)

    def plot(self, panel: Panel) -> None:
        panel.in_order_of_effect(self.area)

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        return {"area": number(self.area), "edges": self.edges}

    @classmethod
    def unpack(cls, fields: Fields, covariates: Sequence[Covariate]) -> Self:
        return cls(covariates[fields["area"]], fields["edges"])
