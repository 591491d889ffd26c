"""The reading of graphs that say which areas are neighbours."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from kmpjax.data import limits
from kmpjax.data.columns import check_complete, is_number
from kmpjax.data.containers import read
from kmpjax.data.levels import factorise, label


class Graph(NamedTuple):
    """An undirected graph with no loops."""

    nodes: tuple[str, ...]  # their labels, sorted
    edges: np.ndarray  # (count, 2): the numbers of two nodes, each pair once

    @property
    def digest(self) -> str:
        """A checksum of the nodes and the edges."""
        return hashlib.sha256(repr((self.nodes, self.edges.tolist())).encode()).hexdigest()[:16]


def _graph(given: Any, role: str) -> Graph:
    if isinstance(given, Graph):
        return given
    if isinstance(given, Mapping):
        limits.check_count(len(given), limits.MOST_LEVELS, f"areas in {role}", "Merge some.")
        if any(isinstance(a, str) or not isinstance(a, Iterable) for a in given.values()):
            raise TypeError(f"{role} must give each area a list of its neighbours.")
        if any(is_number(b) and not np.isfinite(b) for a in given for b in (a, *given[a])):
            raise ValueError(f"{role} holds a missing value. Give an island an empty list.")
        pairs = {(label(a), label(b)) for a, others in given.items() for b in others}
        if lone := sorted((a, b) for a, b in pairs if (b, a) not in pairs):
            raise ValueError(
                f"{role} is not symmetric: {lone[0][0]!r} lists {lone[0][1]!r}, which does not "
                "list it. Add the missing neighbours, or pass a frame with each pair once."
            )
        pairs |= {(label(a), label(a)) for a in given}
    else:
        check_complete([table := read(given, role)])
        if len(table.columns) != 2:
            raise ValueError(f"{role} must be a dictionary of lists, or a frame of two columns.")
        sides = (np.array(names, object)[at] for names, at in map(factorise, table.columns))
        pairs = set(zip(*sides, strict=True))
    numbers = {node: i for i, node in enumerate(sorted({node for pair in pairs for node in pair}))}
    limits.check_count(len(numbers), limits.MOST_LEVELS, f"areas in {role}", "Merge some.")
    edges = {(numbers[min(pair)], numbers[max(pair)]) for pair in pairs if pair[0] != pair[1]}
    return Graph(tuple(numbers), np.array(sorted(edges), int).reshape(-1, 2))


def read_graphs(neighbours: Any) -> dict[str, Graph]:
    """Return the graphs in `gam`'s argument `neighbours`, by the names of their columns."""
    if not isinstance(neighbours, Mapping | None):
        raise TypeError('neighbours must be a dictionary of graphs, such as {"area": graph}.')
    return {name: _graph(g, f"neighbours[{name!r}]") for name, g in (neighbours or {}).items()}
