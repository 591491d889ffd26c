"""The paper's estimators in a batch."""

import math
from typing import Any

import numpy as np

from kmpjax._warnings import held
from kmpjax.api import fingerprint
from kmpjax.api.methods import estimator_for, with_defaults
from kmpjax.batch.measure import Recipe
from kmpjax.batch.sources import shape_of
from kmpjax.batch.summary import Request, summarise
from kmpjax.batch.table import Columns, Notes
from kmpjax.data.coding import Variable, check_numeric, encode
from kmpjax.data.columns import Table, check_complete
from kmpjax.data.containers import read
from kmpjax.data.dataset import Data
from kmpjax.paper.results import schema
from kmpjax.paper.results.ensemble import warn_if_far
from kmpjax.results.bands import BandRequest
from kmpjax.runtime.plans import Plan

_MOST_RESIDENT_POINTS = 4096  # in a grid; the host takes a finer one block by block


def numbers(value: Any, role: str) -> np.ndarray:
    """A grid or a domain as numbers, with dates in seconds: (m, p)."""
    table = read(value, role)
    check_numeric(table._replace(role="x"))
    check_complete([table])
    if not table.rows:
        raise ValueError(f"{role} must not be empty.")
    return encode(tuple(Variable(c.name, c.kind, c.zone) for c in table.columns), table)


class CurveRecipe(Recipe):
    def __init__(self, method: str, grid: Any, bands: BandRequest, options: dict[str, Any]) -> None:
        self.method, self._given = method, options
        self._estimator = estimator_for(method, options)
        self._grid, self.options = numbers(grid, "grid"), self._estimator.options
        self.points, self.axis = (
            len(self._grid),
            self._grid[:, 0] if self._grid.shape[1] == 1 else None,
        )
        self._request = Request(read(grid, "x"), bands)

    def data_set(self, simulated: Any) -> Data:
        if not isinstance(simulated, tuple | list) or len(simulated) not in (2, 3):
            raise ValueError("simulate must return (x, y) or (x, y, z), or with a formula a frame.")
        return Data(*simulated)

    def rows(self, data: Data) -> int:
        return math.prod(shape_of(data.y))

    def tables(self, data: Data) -> list[Table]:
        return list(data.tables().values())

    def plan(self, data: Data, replicate: int, notes: Notes) -> Plan[Columns]:
        with held(notes.warnings):
            problem = self._estimator.prepare(data, replicate, self.points <= _MOST_RESIDENT_POINTS)
            coding = problem.data.coding
            warn_if_far(coding.new_x(self._request.grid), problem.data.x)
        notes.z = coding.names if coding.by_name[1] else None
        findings = yield from self._estimator.plan(problem)
        return (yield from summarise(findings, problem, self._request))

    def settings(self, first: Data, arguments: dict[str, Any]) -> dict[str, Any]:
        checked = schema.pack_options(self._estimator.options)
        checked["seed"] = checked.pop("key")
        arguments |= {"grid": self._grid.ravel()} | with_defaults(self.method, self._given)
        return fingerprint.of_options(checked, arguments) | fingerprint.of_data(first)
