"""The arguments and the columns of a fit, with which it can be made again on other rows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kmpjax.additive.inputs.data import AdditiveData
from kmpjax.additive.procedure import Framed, Procedure
from kmpjax.data.columns import Column, Table, check_complete, is_number, single
from kmpjax.data.containers import read
from kmpjax.data.graphs import Graph
from kmpjax.formula.frame import Columns, Frame
from kmpjax.formula.syntax import nearest
from kmpjax.formula.tokens import quoted, tokenise
from kmpjax.results.fields import pack_column, unpack_column
from kmpjax.results.storage import Arrays, Fields


def as_frame(columns: Columns) -> dict[str, Table]:
    """Return some typed columns as a dictionary that `gam` takes for its data."""
    return {n: Table("data", [c], c.values.shape, True, None) for n, c in columns.items()}


def _without_dots(formula: Any, names: list[str]) -> Any:
    """Return a formula, or a dictionary of them, with each dot written out as these columns."""
    if isinstance(formula, Mapping):
        return {name: _without_dots(each, names) for name, each in formula.items()}
    for token in tokenise(formula or "")[::-1]:
        if token.text == ".":
            columns = " + ".join(map(quoted, names)) or "1"
            formula = f"{formula[: token.place]}({columns}){formula[token.place + 1 :]}"
    return formula


class Recipe(NamedTuple):
    """All that `gam` was given. The columns hold the rows that were fitted, and no others."""

    arguments: Mapping[str, Any]  # in which weights, trials and censoring name columns
    columns: Columns
    frame: Any = None  # the user's own, whose other columns can group the rows. No file holds it.

    @classmethod
    def of(cls, procedure: Procedure, data: AdditiveData) -> "Recipe":
        """Return the recipe of a fit. It has copies of the columns, which the user may change."""
        arguments, (frame, tables) = dict(procedure.arguments), data.source
        columns = {column.name: column for column in tables["data"].columns}
        mean = procedure.specification(Framed(frame, procedure.sides)).formulas[""]
        taken = [c.name for c in mean._replace(terms=(), offsets=()).columns]
        for side, value in procedure.sides.items():
            if value is not None:
                name = arguments[side] = value if isinstance(value, str) else f"({side})"
                columns[name], taken = single(tables[side])._replace(name=name), [*taken, name]
        others = [name for name in Frame(frame).names if name not in taken]
        arguments |= {
            n: _without_dots(arguments[n], others) for n in ("formula", "sigma", "formulas")
        }
        arguments["priors"] = dict(arguments["priors"] or {})
        arguments["seed"] = np.array(procedure.options.key, np.uint32)
        every = np.arange(len(data.positions))
        return cls(arguments, {name: c.select(every) for name, c in columns.items()}, frame)

    def changed(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Return the arguments with some replaced, and refuse a name that `gam` does not take."""
        if unknown := sorted(set(options) - set(self.arguments)):
            raise TypeError(f"gam has no option {unknown[0]!r}. It has {list(self.arguments)}.")
        arguments = {**self.arguments, **options}
        if (
            arguments["algorithm"] != self.arguments["algorithm"]
        ):  # each counts its draws its own way
            arguments["draws"] = options.get("draws")
        if lost := [name for name, prior in (arguments["priors"] or {}).items() if prior is None]:
            raise ValueError(
                f"This fit was loaded, and a file holds no code for the prior of {lost[0]}. Pass "
                "the fit's priors= again."
            )
        return arguments

    def rows(self, index: np.ndarray) -> dict[str, Column]:
        """Return the columns at some of the fitted rows."""
        return {name: column.select(index) for name, column in self.columns.items()}

    def column(self, given: Any, role: str, positions: np.ndarray) -> Column:
        """Return a column at the fitted rows, from its name or from its values.

        `positions` has the places of those rows in the user's frame.
        """
        if isinstance(given, str) and given in self.columns:
            return self.columns[given]
        if isinstance(given, str):
            given = self._from_frame(given, role, positions)
        table = read(given, role)
        if table.rows != len(positions) and table.rows <= positions.max():
            raise ValueError(
                f"{role} has {table.rows} values, but the fit has {len(positions)} rows."
            )
        table = table if table.rows == len(positions) else table.select(positions)
        check_complete([table])
        return single(table)

    def _from_frame(self, name: str, role: str, positions: np.ndarray) -> Table:
        frame = Frame(as_frame(self.columns) if self.frame is None else self.frame)
        if name not in frame.names:
            raise ValueError(
                f"{role} names {name!r}, but the fit holds only the columns {frame.names[:20]}."
                f"{nearest(name, frame.names)} Otherwise pass the column's values."
            )
        now = frame.table(used for used in self.columns if used in frame.names)
        same = lambda c: np.array_equal(c.values[positions], self.columns[c.name].values)
        if now.rows <= positions.max() or not all(map(same, now.columns)):
            raise ValueError(
                f"The data have changed since the fit. Give {role} as values, in its order."
            )
        return frame.table([name])

    def pack(self) -> tuple[Fields, Arrays]:
        """Return the fields and the arrays for a file. A prior that is a distribution is null."""
        given, arrays, columns = self.arguments, {}, []
        for i, column in enumerate(self.columns.values()):
            fields, arrays[f"column{i}"] = pack_column(column)
            columns.append(fields)
        graphs = given["neighbours"]
        arrays |= {f"graph{i}": graph.edges for i, graph in enumerate(graphs.values())}
        plain = {
            name: a.tolist() if hasattr(a, "tolist") and not isinstance(a, type) else a
            for name, a in given.items()
        }
        plain |= {
            "family": given["family"] if isinstance(given["family"], str) else None,
            "priors": {n: float(p) if is_number(p) else None for n, p in given["priors"].items()},
            "neighbours": {name: graph.nodes for name, graph in graphs.items()},
            "quantile": None if given["quantile"] is None else float(given["quantile"]),
            "dtype": given["dtype"] and np.dtype(given["dtype"]).name,
            "parallel": "auto",
        }
        return {"arguments": plain, "columns": columns}, arrays

    @classmethod
    def unpack(cls, fields: Fields, arrays: Arrays, family: Any) -> "Recipe":
        """Return the recipe in a file. `family` is the user's own, if the fit had one."""
        saved = fields["arguments"]
        graphs = enumerate(saved["neighbours"].items())
        arguments = saved | {
            "family": saved["family"] or family,
            "neighbours": {n: Graph(tuple(nodes), arrays[f"graph{i}"]) for i, (n, nodes) in graphs},
            "seed": np.array(saved["seed"], np.uint32),
        }
        columns = (unpack_column(c, arrays[f"column{i}"]) for i, c in enumerate(fields["columns"]))
        return cls(arguments, {column.name: column for column in columns})
