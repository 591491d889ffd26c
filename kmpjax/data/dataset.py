"""The checks and coding that turn the x, y, z and weights of a fit into a `Dataset`."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kmpjax.data import limits
from kmpjax.data.coding import Coding, Variable, check_numeric, encode, read_weights
from kmpjax.data.columns import Table, check_aligned, check_complete, describe, single
from kmpjax.data.containers import read
from kmpjax.data.rows import Rows
from kmpjax.model.basis import monomials


class Data(NamedTuple):
    """One data set, in the user's own containers."""

    x: Any
    y: Any
    z: Any = None
    weights: Any = None

    def tables(self) -> dict[str, Table]:
        """Return a table for each argument that was given, keyed by the argument's name."""
        given = self._asdict().items()
        return {role: read(v, role) for role, v in given if v is not None or role in ("x", "y")}


@dataclass(frozen=True, eq=False)
class Dataset:
    """The rows that enter a fit, in the user's order. Only x has been rescaled."""

    coding: Coding
    x: np.ndarray  # (n, p), on the unit cube
    y: np.ndarray  # (n,)
    z: np.ndarray  # (n, q)
    weights: np.ndarray  # (n,)
    order: np.ndarray  # (n,): sorts the rows the same way whatever order they came in

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def p(self) -> int:
        return self.x.shape[1]

    def rows(self, order: Any = None) -> Rows:
        """Return the rows in the model's units, sorted unless another `order` is given."""
        c, order = self.coding, self.order if order is None else order
        root = np.sqrt(self.weights[order] / c.weight_scale)
        columns = np.column_stack([self.z[order], self.y[order]])
        columns -= (*c.z_centre, c.y_centre)
        columns /= (*c.z_scale, c.y_scale)
        columns *= root[:, None]
        return Rows(self.x[order], root, columns, np.zeros((columns.shape[1],) * 2))

    @property
    def noise_scale(self) -> float:
        """The value of sigma at which noise would account for all the variation in y."""
        return (
            mean_and_sd(self.y, influence_of(self.weights))[1] * typical_weight(self.weights) ** 0.5
        )

    @property
    def log_jacobian(self) -> float:
        """The constant that converts the log likelihood of the scaled rows to that of y itself."""
        c = self.coding
        return float(np.log(self.weights / c.weight_scale).sum() / 2 - self.n * np.log(c.y_scale))


def usable(tables: dict[str, Table], missing: str) -> tuple[dict[str, Table], np.ndarray]:
    """Return aligned tables without their unusable rows, and a mask of the rows that remain.

    Rows of weight zero are dropped. Other rows with a missing value are dropped if `missing` is
    "drop", and refused if it is "raise".
    """
    if missing not in ("raise", "drop"):
        raise ValueError(f"missing must be one of ['raise', 'drop'], not {missing!r}.")
    select = lambda rows: tables if rows.all() else {k: t.select(rows) for k, t in tables.items()}
    kept = np.ones(given := next(iter(tables.values())).rows, bool)
    if "weights" in tables:
        column = single(tables["weights"])
        kept = column.missing | (column.values != 0)
    if missing == "raise":
        check_complete(list(select(kept).values()), ' Pass missing="drop" to leave such rows out.')
    kept &= ~functools.reduce(
        np.logical_or, (c.missing for t in tables.values() for c in t.columns)
    )
    if (n := int(kept.sum())) < limits.LEAST_ROWS:
        dropped = f" of {given} are complete and have a weight above zero" if n < given else ""
        raise ValueError(f"A fit needs at least {limits.LEAST_ROWS} rows, but n = {n}{dropped}.")
    return select(kept), kept


def _domain(domain: Any, variables: tuple[Variable, ...], x: np.ndarray) -> np.ndarray:
    """Return the ends of each column of x, from `domain` or else from the data: (2, p)."""
    seen = np.stack([x.min(0), x.max(0)])
    for variable, (low, high) in zip(variables, seen.T, strict=True):
        if low == high:
            where = describe("x", variable.name)
            raise ValueError(f"{where} is constant, so no curve can be fitted along it.")
    if domain is None:
        return seen
    try:
        pairs = [domain] * len(variables) if np.ndim(domain) == 1 else list(domain)
    except (TypeError, ValueError):
        pairs = []
    if len(pairs) != len(variables) or any(np.shape(pair) != (2,) for pair in pairs):
        raise ValueError(
            f"domain must be (low, high), or one such pair for each of x's {len(variables)} "
            f"columns, not {domain!r}."
        )
    ends = np.empty_like(seen)
    for j, (variable, pair) in enumerate(zip(variables, pairs, strict=True)):
        table = read(pair, "domain")
        check_complete([table])
        low, high = ends[:, j] = encode((variable,), table)[:, 0]
        if not low < high:
            raise ValueError(f"domain needs low < high, not {pair!r}.")
        if count := int(((x[:, j] < low) | (x[:, j] > high)).sum()):
            where = describe("x", variable.name)
            raise ValueError(f"{where} has {count} values outside the domain {pair!r}.")
    return ends


def canonical_order(x: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Return the permutation that sorts the rows by x, with ties broken by the other columns."""
    order = np.argsort(x[:, 0])
    if (np.diff(x[order, 0]) > 0).all():
        return order
    return np.lexsort(np.column_stack([x, *others]).T[::-1])


def mean_and_sd(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the weighted mean and sd, computed without overflow.

    For constant values, the second result is their absolute value, or one if they are zero.
    """
    if (span := np.ptp(values)) == 0:
        return float(values[0]), abs(float(values[0])) or 1.0
    centre = np.average(values, weights=weights)
    variance = np.average(((values - centre) / span) ** 2, weights=weights)
    return float(centre), float(span * variance**0.5)


def influence_of(weights: np.ndarray) -> np.ndarray:
    """Return the weights capped at their median, so that a few cannot set a mean or an sd."""
    return weights if weights.min() == weights.max() else np.minimum(weights, np.median(weights))


def typical_weight(weights: np.ndarray) -> float:
    """Return the harmonic mean of the weights, after the extreme tenths are winsorised."""
    if weights.min() == weights.max():
        return float(weights[0])
    ordered, tail = np.sort(weights), max(len(weights) // 10, 1)
    return float(
        ordered[tail] / np.mean(ordered[tail] / ordered.clip(ordered[tail], ordered[~tail]))
    )


def _check_identified(x: np.ndarray, z: np.ndarray, names: list[str], degree: int) -> None:
    """Refuse columns of z that are collinear with each other or with a polynomial in x."""
    if constant := [name for name, column in zip(names, z.T, strict=True) if np.ptp(column) == 0]:
        raise _confounded(constant, "constant")
    z = (z - z.mean(0)) / np.ptp(z, axis=0)
    z /= np.linalg.norm(z, axis=0)
    lines = np.column_stack([np.ones(len(x)), 2 * x - 1])
    polynomials = monomials(2 * x - 1, degree) if degree > 1 else lines
    left = z - polynomials @ np.linalg.lstsq(polynomials, z, rcond=1e-12)[0]
    _, sizes, directions = np.linalg.svd(np.linalg.qr(left, mode="r"))
    null = directions[np.count_nonzero(sizes > 1e-6) :]
    if len(null):
        involved = [
            name for name, part in zip(names, null.T, strict=True) if abs(part).max() > 1e-3
        ]
        raise _confounded(involved, "collinear, with each other or with a polynomial in x")


def _confounded(names: list[str], why: str) -> ValueError:
    return ValueError(
        f"The z columns {names} are {why}, so their coefficients cannot be told apart from each "
        "other or from eta, which includes the intercept. Drop what is redundant."
    )


def dataset_of(
    data: Data,
    *,
    domain: Any,
    missing: str,
    standardize: bool,
    degree: int,
    exact: bool = False,
    wide: bool = False,
) -> Dataset:
    """Return the checked and coded `Dataset` for (x, y, z, weights).

    `wide` lifts the limit on the columns of x that the grid of cells sets. `exact` says that the
    rows will not be compressed, which lowers the limit on their number.
    """
    shape = getattr(data.x, "shape", ())
    if shape:  # refuse a huge array before reading it
        limits.check_rows(shape[0], not exact and shape[1:] in ((), (1,)))
        limits.check_p(shape[1] if len(shape) == 2 else 1, wide)
    tables = data.tables()
    if "z" in tables and not tables["z"].columns:
        del tables["z"]
    if not tables["x"].columns:
        raise ValueError(f"x must have at least one column, but has shape {tables['x'].shape}.")
    check_aligned(list(tables.values()))
    limits.check_p(len(tables["x"].columns), wide)
    limits.check_rows(tables["x"].rows, not exact and len(tables["x"].columns) == 1)
    for table in tables.values():
        check_numeric(table)
    tables, _ = usable(tables, missing)

    y = single(tables["y"])
    weights = read_weights(tables["weights"]) if "weights" in tables else np.ones(len(y.values))
    x_variables = tuple(Variable.of(column, "x") for column in tables["x"].columns)
    x = encode(x_variables, tables["x"])
    low, high = _domain(domain, x_variables, x)
    x = (x - low) / (high - low)

    z_variables: tuple[Variable, ...] = ()
    z = np.zeros((len(x), 0))
    if "z" in tables:
        z_variables = tuple(Variable.of(column, "z") for column in tables["z"].columns)
        if lone := [variable.name for variable in z_variables if not variable.names]:
            raise _confounded(lone, "constant")
        names = [name for variable in z_variables for name in variable.names]
        limits.check_q(len(names), max(z_variables, key=lambda v: len(v.names)).name)
        limits.check_values(len(x) * len(names), "z", "Use fewer rows or columns.")
        z = encode(z_variables, tables["z"]).copy()
        _check_identified(x, z, names, degree)

    order = canonical_order(x, y.values, z, weights)
    influence = influence_of(weights[order])
    centres, scales = zip(
        *(
            mean_and_sd(c[order], influence) if standardize else (0.0, 1.0)
            for c in (y.values, *z.T)
        ),
        strict=True,
    )
    coding = Coding(
        x=x_variables,
        z=z_variables,
        y_name=y.name,
        by_name=(tables["x"].named, "z" in tables and tables["z"].named),
        low=tuple(low.tolist()),
        high=tuple(high.tolist()),
        y_centre=centres[0],
        y_scale=scales[0],
        z_centre=centres[1:],
        z_scale=scales[1:],
        weight_scale=typical_weight(weights) if standardize else 1.0,
    )
    return Dataset(coding, x, y.values.copy(), z, weights.copy(), order)
