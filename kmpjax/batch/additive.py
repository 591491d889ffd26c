"""Additive models in a batch."""

import dataclasses
import statistics
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from kmpjax._warnings import held
from kmpjax.additive.draws.sample import unfitted
from kmpjax.additive.results import tables
from kmpjax.additive.results.curves import Question
from kmpjax.additive.results.fitted import Fitted, Named
from kmpjax.additive.results.products import grid_bands
from kmpjax.api import fingerprint
from kmpjax.api.gam import AdditiveEstimator, additive_estimator, gam
from kmpjax.api.methods import completed
from kmpjax.batch.measure import Names, Recipe
from kmpjax.batch.sources import Framed, snapshot
from kmpjax.batch.table import Columns, Notes
from kmpjax.data.columns import Table
from kmpjax.data.containers import read
from kmpjax.formula.frame import Frame
from kmpjax.formula.syntax import without_category
from kmpjax.results.bands import Band, BandRequest
from kmpjax.results.tables import Coefficients
from kmpjax.runtime.plans import Plan

_WIDTH = 100  # about the numbers that a design holds for each row
_BETA, _TERM, _BASELINE, _CODING = "beta/", "term/", " against ", "coding/"


def _coding(fitted: Fitted, named: Named) -> int:
    """Return a checksum, never zero, of the baselines of the interactions that hold a term."""
    own = {without_category(c.expression) for c in named.term.covariates}
    baselines = [
        other.term.baselines
        for other in fitted.terms
        if other.k == named.k
        if own < {without_category(c.expression) for c in other.term.covariates}
    ]
    return 1 + zlib.crc32(repr([each for each in baselines if each]).encode())


def _by_name(fitted: Fitted, level: float) -> Columns:
    """Replicates may hold different levels, so each coefficient and term has a column."""
    columns: Columns = {}
    for named, prefix, report in tables.reports(fitted):
        baselines = [c.levels[0] for c in named.term.covariates if c.levels]
        coding = np.array(_coding(fitted, named))
        for name, *figures in zip(*Coefficients.of(report.linear, level), strict=True):
            columns[f"{_BETA}{prefix}{name}{_BASELINE}{baselines}"] = np.array(figures)
            columns[f"{_CODING}{prefix}{name}"] = coding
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
        self._question, weights = Question.of(**asked), options.pop("weights", None)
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
        return Framed(simulated, snapshot(self.sides))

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

    def tables(self, data: Framed) -> list[Table]:
        """Return the columns that the model names, and then the sides that are given as values."""
        texts, sides = self._estimator.specification(data.frame).texts, data.sides.items()
        used = [name.name for text in texts for name in text.columns]
        used += [value for _, value in sides if isinstance(value, str)]
        given = (read(value, side) for side, value in sides if not isinstance(value, str | None))
        return [Frame(data.frame).table(used), *given]

    def plan(self, data: Framed, replicate: int, notes: Notes) -> Plan[Columns]:
        estimator = self._for(data, replicate)
        with held(notes.warnings):  # a grid that cannot be read fails before any sampling
            checked = estimator.prepare(data.frame)
            blank = estimator.fitted(checked, unfitted(checked))
            blank.read(self._question.quantity(blank, self._grid).needs, self._grid)
        fitted = estimator.fitted(checked, *(yield from estimator.plan(checked)))
        by_kind = yield from grid_bands(self._question, fitted, self._grid, self._bands)
        return self._summary(fitted, by_kind)

    def settings(self, first: Framed, arguments: dict[str, Any]) -> dict[str, Any]:
        specification = self._estimator.specification(first.frame)
        family = specification.likelihood.family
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
            "priors' values": specification.priors.fingerprint(),
            "family's priors": family.prior_fingerprints(),
            "missing": self._estimator.missing,
        }
        checked["seed"] = checked.pop("key")
        checked |= {name: str(value) for name, value in self._question._asdict().items()}
        for side, value in first.sides.items():
            checked[side] = value if isinstance(value, str | None) else "values"
            checked |= (
                {}
                if isinstance(value, str | None)
                else fingerprint.of_table(read(value, side), side)
            )
        return (
            fingerprint.of_options(checked, arguments)
            | fingerprint.of_table(self._table, "grid's")
            | fingerprint.of_table(self.tables(first)[0], "simulate's")
        )

    def truth(self, values: np.ndarray) -> np.ndarray:
        return values if self._question.term is None else values - values.mean()

    def assemble(self, columns: Columns) -> tuple[Columns, Names]:
        """A coefficient counts only where its baselines are those that most replicates have."""
        terms = {key.removeprefix(_TERM): a for key, a in columns.items() if key.startswith(_TERM)}
        beta: dict[str, np.ndarray] = {}
        for key, values in columns.items():
            if key.startswith(_BETA):
                name = key.removeprefix(_BETA).partition(f"{_BASELINE}[")[0]
                if name not in beta or np.isnan(values).sum() < np.isnan(beta[name]).sum():
                    beta[name] = values
        for name, values in beta.items():
            codings = np.where(np.isnan(values[:, 0]), 0, columns.get(_CODING + name, 0))
            if codings.any():  # a checkpoint of format 3 or earlier has none
                usual = statistics.mode(codings[codings > 0].tolist())
                beta[name] = np.where(np.isin(codings, [0, usual])[:, None], values, np.nan)

        def stacked(named: Mapping[str, np.ndarray], figures: int) -> np.ndarray:
            return np.dstack([np.empty((len(columns["K"]), figures, 0)), *named.values()])

        figures, evidence = stacked(beta, 4), stacked(terms, 2)
        rest = {key: a for key, a in columns.items() if not key.startswith((_BETA, _TERM, _CODING))}
        rest |= {"beta": figures[:, 0], "beta_sd": figures[:, 1], "beta_interval": figures[:, 2:]}
        rest |= {"not_flat": evidence[:, 0], "not_straight": evidence[:, 1]}
        return rest, Names(list(beta), list(terms))
