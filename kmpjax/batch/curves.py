"""The measure that `fit_many` and `study` apply to `fit`, `fit_conjugate` and `sieve_mle`."""

from typing import Any

import numpy as np

from kmpjax.batch.estimands import Estimands
from kmpjax.batch.measure import Measure
from kmpjax.batch.summary import Request, summarise
from kmpjax.batch.table import Columns, Notes
from kmpjax.data.coding import Variable, check_numeric, encode
from kmpjax.data.columns import check_complete
from kmpjax.data.containers import read
from kmpjax.paper.problem.problem import Problem
from kmpjax.paper.results.ensemble import warn_if_far
from kmpjax.results.bands import BandRequest
from kmpjax.runtime.plans import Plan


def numbers(value: Any, role: str) -> np.ndarray:
    """Return an argument such as a grid as numbers, with dates in seconds: (m, p).

    `role` names the argument in errors.
    """
    table = read(value, role)
    check_numeric(table._replace(role="x"))
    check_complete([table])
    if not table.rows:
        raise ValueError(f"{role} must not be empty.")
    return encode(tuple(Variable(c.name, c.kind, c.zone) for c in table.columns), table)


class CurveMeasure(Measure):
    """The measure of a fitted curve: its mean and bands on a grid, with K, sigma and beta."""

    def __init__(self, grid: Any, bands: BandRequest, estimands: Estimands) -> None:
        self._grid = np.empty((0, 0)) if grid is None else numbers(grid, "grid")
        table, self.estimands = None if grid is None else read(grid, "x"), estimands
        self._request, self.points = (
            Request(table, bands, bool(estimands.functions)),
            len(self._grid),
        )
        self.axis = (
            (table.columns[0].name, self._grid[:, 0]) if table and len(table.columns) == 1 else None
        )

    def check(self, checked: Problem, notes: Notes) -> None:
        coding = checked.data.coding
        if self._request.grid:
            self._check_grid(coding.new_x(self._request.grid), checked)
        notes.z = coding.names if coding.by_name[1] else None

    def _check_grid(self, x: np.ndarray, checked: Any) -> None:
        warn_if_far(x, checked.data.x)

    def _summarise(self, checked: Any, findings: Any) -> Plan[Columns]:
        return summarise(findings, checked, self._request)

    def coefficients(self, checked: Problem) -> list[str | None]:
        coding = checked.data.coding
        return [name if coding.by_name[1] else None for name in coding.names]

    def columns(self, checked: Problem, findings: Any, notes: Notes) -> Plan[Columns]:
        columns = yield from self._summarise(checked, findings)
        notes.worst = None if columns["converged"] else columns["worst"]
        columns |= self.estimands.columns(
            columns.pop("curves", None), self._request.bands.level, "beta_sd" in columns
        )
        unwanted = ("worst", *("mean", "band/") * (not self.points))
        return {name: a for name, a in columns.items() if not name.startswith(unwanted)}

    def settings(self) -> dict[str, Any]:
        return {"grid": self._grid.ravel().tolist()}
