"""Additive models in a batch."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from kmpjax._warnings import muted
from kmpjax.additive.results import tables
from kmpjax.additive.results.curves import Question
from kmpjax.additive.results.fitted import Fitted
from kmpjax.additive.results.products import grid_bands
from kmpjax.additive.sample import unfitted
from kmpjax.api.gam import AdditiveEstimator, additive_estimator, gam
from kmpjax.api.methods import completed
from kmpjax.batch import fingerprint
from kmpjax.batch.recipe import Names, Recipe
from kmpjax.batch.sources import Framed
from kmpjax.batch.table import Columns
from kmpjax.data.containers import read
from kmpjax.formula.frame import Frame
from kmpjax.results.bands import Band, BandRequest
from kmpjax.results.tables import Coefficients
from kmpjax.runtime.plans import Plan

_WIDTH = 100  # about the numbers that a design holds for each row
_BETA, _TERM, _BASELINE = "beta/", "term/", " against "


def _by_name(fitted: Fitted, level: float) -> Columns:
    """Replicates may hold different levels, so each coefficient and term has a column."""
    columns = {}
    for named, prefix, report in tables.reports(fitted):
        baselines = [c.levels[0] for c in named.term.covariates if c.levels]
        for name, *figures in zip(*Coefficients.of(report.linear, level), strict=True):
            columns[f"{_BETA}{prefix}{name}{_BASELINE}{baselines}"] = np.array(figures)
        if evidence := report.evidence:
            columns[_TERM + named.name] = np.array([evidence.not_flat, evidence.not_straight])
    return columns


class AdditiveRecipe(Recipe):
    method = "gam"

    def __init__(self, grid: Any, bands: BandRequest, options: dict[str, Any]) -> None:
        options, self._grid, self._bands = dict(options), grid, bands
        asked = {
            name: options.pop(name) for name in ("scale", "term", "exclude") if name in options
        }
        self._question, weights = Question(**asked), options.pop("weights", None)
        self._given = completed(gam, "gam", options) | {"weights": weights}
        self._estimator = additive_estimator(**self._given)
        self._estimator.specify()  # a formula that no data could mend fails now
        self.options, self.sides = self._estimator.options, self._estimator.sides
        frame = Frame(grid)
        self._table = frame.table(frame.names)
        self.points = self._table.rows
        if not self.points:
            raise ValueError("grid must not be empty.")
        varying = [c for c in self._table.columns if (c.values != c.values[0]).any()]
        self.axis = varying[0].values if [c.kind for c in varying] == ["number"] else None

    def data_set(self, simulated: Any) -> Framed:
        if isinstance(simulated, tuple | list):
            raise ValueError("With a formula, simulate must return a frame or a dictionary.")
        return Framed(simulated, self.sides)

    def rows(self, data: Framed) -> int:
        return _WIDTH * Frame(data.frame).rows

    def _for(self, data: Framed, replicate: int) -> AdditiveEstimator:
        options = dataclasses.replace(self.options, replicate=replicate)
        return dataclasses.replace(self._estimator, options=options, sides=data.sides, alone=False)

    def _summary(self, fitted: Fitted, by_kind: dict[str, Band]) -> Columns:
        columns = {f"band/{kind}": np.array(by_kind[kind][1:]) for kind in self._bands.kinds}
        columns["mean"] = by_kind["pointwise"].mean
        if not all(np.isfinite(values).all() for values in columns.values()):
            raise FloatingPointError('The fit is not finite on the grid. Try scale="link".')
        cells = [int(row.K.split()[0]) for row in tables.evidence(fitted).values()]
        return (
            columns
            | _by_name(fitted, self._bands.level)
            | {
                "K": max(cells, default=0),
                "sigma": np.mean(tables.scalar_draws(fitted).get("sigma", np.nan)),
                "converged": not fitted.diagnosis.overall.poor,
            }
        )

    def plan(self, data: Framed, replicate: int) -> Plan[Columns]:
        estimator = self._for(data, replicate)
        with muted(replicate > 0):
            checked = estimator.prepare(data.frame)
        with muted():  # a grid that cannot be read fails before any sampling
            blank = estimator.fitted(checked, unfitted(checked))
            self._question.quantity(blank, self._grid).needs.read(self._grid)
        fitted = estimator.fitted(checked, *(yield from estimator.plan(checked)))
        by_kind = yield from grid_bands(self._question, fitted, self._grid, self._bands)
        return self._summary(fitted, by_kind)

    def settings(self, first: Framed, arguments: dict[str, Any]) -> dict[str, Any]:
        specification = self._estimator.specification(first.frame)
        family, frame = specification.likelihood.family, Frame(first.frame)
        used = [name.name for text in specification.texts for name in text.columns]
        checked = dataclasses.asdict(self.options) | {
            "formula": [
                (name, formula.text)
                for name, formula in zip(specification.names, specification.formulas, strict=True)
            ],
            "family": family.name,
            "family's options": family.options,
            "correlation": specification.correlation and specification.correlation.text,
            "priors": sorted(specification.priors.texts.items()),
            "family's values": family.fingerprint(),
            "missing": self._estimator.missing,
        }
        checked["seed"] = checked.pop("key")
        checked |= {name: str(value) for name, value in self._question._asdict().items()}
        for side, value in first.sides.items():
            used += [value] if isinstance(value, str) else []
            checked[side] = value if isinstance(value, str | None) else "values"
            checked |= (
                {}
                if isinstance(value, str | None)
                else fingerprint.of_table(read(value, side), side)
            )
        return (
            fingerprint.of_options(checked, arguments)
            | fingerprint.of_table(self._table, "grid's")
            | fingerprint.of_table(frame.table(used), "simulate's")
        )

    def truth(self, values: np.ndarray) -> np.ndarray:
        return values if self._question.term is None else values - values.mean()

    def assemble(self, columns: Columns) -> tuple[Columns, Names]:
        """A contrast counts only where its baseline is the one that most replicates have."""
        terms = {key.removeprefix(_TERM): a for key, a in columns.items() if key.startswith(_TERM)}
        beta: dict[str, np.ndarray] = {}
        for key, values in columns.items():
            if key.startswith(_BETA):
                name = key.removeprefix(_BETA).partition(f"{_BASELINE}[")[0]
                if name not in beta or np.isnan(values).sum() < np.isnan(beta[name]).sum():
                    beta[name] = values

        def stacked(named: Mapping[str, np.ndarray], figures: int) -> np.ndarray:
            return np.dstack([np.empty((len(columns["K"]), figures, 0)), *named.values()])

        figures, evidence = stacked(beta, 4), stacked(terms, 2)
        rest = {key: a for key, a in columns.items() if not key.startswith((_BETA, _TERM))}
        rest |= {"beta": figures[:, 0], "beta_sd": figures[:, 1], "beta_interval": figures[:, 2:]}
        rest |= {"not_flat": evidence[:, 0], "not_straight": evidence[:, 1]}
        return rest, Names(list(beta), list(terms))
