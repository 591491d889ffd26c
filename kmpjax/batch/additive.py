"""The measure that `fit_many` and `study` apply to each fit of an additive model."""

import statistics
import zlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from kmpjax._warnings import held
from kmpjax.additive.draws.sample import Findings, unfitted
from kmpjax.additive.inputs.data import AdditiveData
from kmpjax.additive.results import tables
from kmpjax.additive.results.curves import Question
from kmpjax.additive.results.fitted import Fitted, Named
from kmpjax.additive.results.products import grid_bands
from kmpjax.api import fingerprint
from kmpjax.batch.estimands import Estimands
from kmpjax.batch.measure import Measure, Names
from kmpjax.batch.table import DIAGNOSTICS, Columns, Notes
from kmpjax.families.base import AbstractFamily
from kmpjax.formula.frame import Frame
from kmpjax.formula.syntax import without_category
from kmpjax.results.bands import BandRequest
from kmpjax.results.tables import Coefficients
from kmpjax.runtime.plans import Plan, together

_BETA, _TERM, _BASELINE, _CODING = "beta/", "term/", " against ", "coding/"


def _coding(fitted: Fitted, named: Named) -> int:
    """Return a nonzero checksum of the baselines of the interactions that contain a term."""
    own = {without_category(c.expression) for c in named.term.covariates}
    baselines = [
        other.term.baselines
        for other in fitted.terms
        if other.k == named.k
        if own < {without_category(c.expression) for c in other.term.covariates}
    ]
    return 1 + zlib.crc32(repr([each for each in baselines if each]).encode())


def _by_name(fitted: Fitted, level: float) -> Columns:
    """Return a named column for each coefficient and smooth term, since levels may differ."""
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


class AdditiveMeasure(Measure):
    """The measure of a `gam` fit: bands on a grid, coefficients, and smooth terms' evidence."""

    def __init__(
        self,
        grid: Any,
        bands: BandRequest,
        estimands: Estimands,
        question: Question,
        family: AbstractFamily,
    ) -> None:
        self._relative, self._classes, self._judged = (
            question.is_relative(family),
            not family.has_mean,
            False,
        )
        self._grid, self._bands, self.estimands, self._question = grid, bands, estimands, question
        self._tables = {
            name: Frame(frame).table(Frame(frame).names)
            for name, frame in (("grid's", grid), ("over's", question.over))
            if frame is not None
        }
        columns = [] if grid is None else self._tables["grid's"].columns
        self.points = len(columns[0].values) if columns else int(question.over is not None)
        if columns and not self.points:
            raise ValueError("grid must not be empty.")
        varying = [c for c in columns if (c.values != c.values[0]).any()]
        is_line = [c.kind for c in varying] == ["number"]
        self.axis = (varying[0].name, varying[0].values) if is_line and not self._classes else None

    def check(self, checked: AdditiveData, notes: Notes) -> None:
        if self.points:
            self._question.check(Fitted.of(checked, unfitted(checked)), self._grid)

    def coefficients(self, checked: AdditiveData) -> list[str]:
        return [
            checked.prefix(k) + name
            for k, (terms, _) in enumerate(checked.predictors)
            for term in terms
            for name in term.fixed_names
            if all(other.carrier != term.name for other in terms)
        ]

    def _on_grid(self, fitted: Fitted) -> Plan[Columns]:
        outcomes = self._question.outcomes(fitted) * self._classes
        questions = [self._question._replace(outcome=name) for name in outcomes] or [self._question]
        each = yield from together(
            [grid_bands(q, fitted, self._grid, self._bands) for q in questions]
        )
        # A study judges the chances of all the classes at all the points as one curve.
        flat = self._judged or not outcomes
        joined = lambda *a: np.stack(a, -1).reshape(-1 if flat else (len(a[0]), -1))
        by_kind = jax.tree.map(joined, *each)
        columns: Columns = {
            f"band/{kind}": np.array(by_kind[kind][1:]) for kind in self._bands.kinds
        }
        columns["mean"] = by_kind["pointwise"].mean
        if not all(np.isfinite(values).all() for values in columns.values()):
            raise FloatingPointError('The fit is not finite on the grid. Try scale="link".')
        if self.estimands.functions:
            with held():
                values = np.stack([q.on_grid(fitted, self._grid).values() for q in questions], -1)
            draws = values.reshape(-1, len(columns["mean"]))
            columns |= self.estimands.columns(draws, self._bands.level)
        return columns

    def columns(self, checked: AdditiveData, findings: Findings, notes: Notes) -> Plan[Columns]:
        fitted, report = Fitted.of(checked, *findings), findings.report
        columns = (yield from self._on_grid(fitted)) if self.points else {}
        columns |= _by_name(fitted, self._bands.level) | {"converged": not report.warning}
        figures = ((name, getattr(report.diagnostics, name)) for name in DIAGNOSTICS)
        columns |= {name: np.float64(value) for name, value in figures if value is not None}
        notes.worst = report.warning and report.worst
        if evidence := tables.evidence(fitted):
            columns["K"] = np.max([max(row.cells) for row in evidence.values()])
        if (sigma := tables.scalar_draws(fitted).get("sigma")) is not None:
            columns["sigma"] = sigma.mean()
        return columns

    def settings(self) -> dict[str, Any]:
        question = self._question._replace(over="a frame" if "over's" in self._tables else None)
        asked: dict[str, Any] = {name: str(value) for name, value in question._asdict().items()}
        for owner, table in self._tables.items():
            asked |= fingerprint.of_table(table, owner)
        return {"grid's columns": []} | asked

    def truth(self, values: np.ndarray) -> np.ndarray:
        self._judged = True
        return values - values.mean() if self._relative else values

    def admits_truth(self, shape: tuple[int, ...]) -> bool:
        by_class = self._classes and self._question.term is None and len(shape) == 2
        return shape[: 1 if by_class else None] == (self.points,)

    def assemble(self, columns: Columns) -> tuple[Columns, Names]:
        """Return the arrays of a result and their names, with the named columns stacked.

        A coefficient is NaN in any replicate whose baselines are not the most common ones.
        """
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
            return np.dstack([np.empty((len(columns["converged"]), figures, 0)), *named.values()])

        figures, evidence = stacked(beta, 4), stacked(terms, 2)
        rest = {key: a for key, a in columns.items() if not key.startswith((_BETA, _TERM, _CODING))}
        rest |= {"beta": figures[:, 0], "beta_sd": figures[:, 1], "beta_interval": figures[:, 2:]}
        rest |= {"not_flat": evidence[:, 0], "not_straight": evidence[:, 1]}
        return rest, Names(list(beta), list(terms))
