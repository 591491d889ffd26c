"""The design of one study: its method, its source of data and its truth, checked before any fit."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kmpjax._warnings import DataWarning, held, warn
from kmpjax.additive.results.curves import Question
from kmpjax.api import fingerprint
from kmpjax.api.estimator import AnyEstimator
from kmpjax.api.gam import additive_estimator, gam
from kmpjax.api.methods import completed, estimator_for
from kmpjax.api.paper import CurveEstimator
from kmpjax.batch.additive import AdditiveMeasure
from kmpjax.batch.curves import CurveMeasure, numbers
from kmpjax.batch.estimands import Estimands
from kmpjax.batch.index import IndexMeasure
from kmpjax.batch.measure import Measure
from kmpjax.batch.sources import FIRST, Simulated, Through
from kmpjax.batch.study import Study
from kmpjax.batch.table import Columns, Notes, SummaryTable
from kmpjax.batch.work import FAILURES, Work
from kmpjax.data.containers import snapshot
from kmpjax.results.bands import BandRequest
from kmpjax.runtime import devices

_MOST_RESIDENT = 4096  # points in a grid on the devices. The host takes a finer one in blocks.
_MOST_PROBED = 32  # data sets, among which a coefficient must occur if one of its levels is rare


def method_of(
    options: Mapping[str, Any], grid: Any, bands: BandRequest, estimands: Estimands
) -> tuple[AnyEstimator, Measure]:
    """Return the estimator that the user's options ask for, and the measure of its fits."""
    options, grid = dict(options), snapshot(grid)
    method = options.pop("method", "posterior")
    if "formula" not in options:
        if not isinstance(paper := estimator_for(method, options), CurveEstimator):
            return paper, IndexMeasure(grid, bands, estimands)
        curves = CurveMeasure(grid, bands, estimands)
        return dataclasses.replace(paper, may_reside=curves.points <= _MOST_RESIDENT), curves
    if method not in ("posterior", "gam"):
        raise ValueError(f"A formula selects gam, so it cannot go with method={method!r}.")
    asked = {name: options.pop(name) for name in ("scale", "term", "exclude") if name in options}
    question = Question.of(**asked, over=snapshot(options.pop("over", None)))
    weights = options.pop("weights", None)
    additive = additive_estimator(**completed(gam, "gam", options), weights=weights)
    family = additive.procedure.specify().family  # a formula that no data could mend fails now
    return additive, AdditiveMeasure(grid, bands, estimands, question, family)


def true_curve(
    truth: Callable[[Any], Any] | None, grid: Any, averaged: bool, dtype: str
) -> np.ndarray | None:
    """Return the values of the user's `truth` on the grid, or None if there is no such function.

    A prediction that is `averaged` over a frame needs no grid.
    """
    if (truth is None) != (grid is None and not averaged):
        raise ValueError("Give both truth and grid, or neither if only the coefficients matter.")
    if truth is None:
        return None
    with devices.settings(dtype):
        return np.asarray(
            truth(np.asarray(grid) if isinstance(grid, list | tuple) else grid), float
        )


def _known(truth: np.ndarray | None, measure: Measure) -> Columns:
    """Return the true curve and estimands, and the values along the axis of the study's plot."""
    if truth is None:
        return measure.estimands.of_truth(np.empty(0))
    values = truth.reshape(1) if measure.points == truth.size == 1 else truth
    if not measure.admits_truth(values.shape) or not np.isfinite(values).all():
        raise ValueError(
            f"truth must return {measure.points} finite values, one for each grid point, but gave "
            f"shape {values.shape}."
        )
    known = {"truth": (values := measure.truth(values.ravel()))} | measure.estimands.of_truth(
        values
    )
    return known | ({"grid": measure.axis[1]} if measure.axis else {})


def labelled(beta: Any) -> Any:
    """Return the true beta, as a dictionary if its values have names, as those of a Series can."""
    labels = list(beta.keys()) if hasattr(beta, "keys") else []
    if labels and all(isinstance(label, str) for label in labels):
        if len(set(labels)) < len(labels):
            raise ValueError(f"beta names a coefficient twice: {labels}.")
        beta = {label: np.ravel(beta[label]) for label in labels}
    if beta is not None:
        numbers(beta, "beta")
    return beta


def _true_beta(beta: Any, names: Sequence[str | None]) -> np.ndarray:
    """Return the true value of each coefficient, with NaN for any that a dictionary leaves out."""
    values = numbers(beta, "beta").ravel()
    if isinstance(beta, Mapping) and None not in names:
        return np.array([dict(zip(beta, values, strict=True)).get(name, np.nan) for name in names])
    if len(values) != len(names):
        raise ValueError(f"beta has {len(values)} values, but z codes to {len(names)} columns.")
    return values


def _are_all(names: Sequence[str | None], beta: Any) -> bool:
    """Return whether some coefficients include all those of a true beta."""
    by_name = isinstance(beta, Mapping) and None not in names
    return set(beta) <= set(names) if by_name else len(names) >= numbers(beta, "beta").size


def warn_if_key_is_ignored(work: Work, replicates: int) -> None:
    """Warn if the first few data sets of a work are the same."""
    one, *others = (
        work.estimator.fingerprint(work.source(r)) for r in range(min(replicates, FIRST))
    )
    if others and one[1:] and all(fingerprint.same_replicate(one, other) for other in others):
        warn(
            f"simulate ignores its key: the first {1 + len(others)} replicates have the same data. "
            "Take all its randomness from the key, as with kmp.numpy_rng(key).",
            DataWarning,
        )


class StudyDesign(NamedTuple):
    """One study, before it is run."""

    work: Work
    level: float
    known: Columns  # the truth
    beta: Any

    @classmethod
    def of(
        cls,
        method: tuple[AnyEstimator, Measure],
        simulated: Simulated,
        truth: np.ndarray | None,
        beta: Any,
        level: float,
        fingerprinted: bool,
    ) -> "StudyDesign":
        """Return the design in which a method is judged against a true curve and a true beta."""
        (estimator, measure), known = method, _known(truth, method[1])
        source = Through(estimator.data_set, simulated)
        rows = estimator.size(source(0))
        work = Work(estimator, measure, source, rows, fingerprinted, known.get("truth"))
        return cls(work, level, known, labelled(beta))

    def coefficients(self, replicates: int) -> list[str | None] | None:
        """Return the coefficients' names in the first data sets, or None if none can be fitted.

        It reads on until it has seen those that beta names, and refuses a beta of the wrong length.
        """
        (work, _, _, beta), found = self, None
        for replicate in range(min(replicates, _MOST_PROBED)):
            data = work.source(replicate)
            with held(), contextlib.suppress(*FAILURES):
                work.measure.check(checked := work.estimator.prepare(data), Notes())
                names = list(work.measure.coefficients(checked))
                found = names if not found or None in names else [*dict.fromkeys([*found, *names])]
            if found is not None and (beta is None or _are_all(found, beta)):
                break
        if found is not None and beta is not None:
            _true_beta(beta, found)
        return found

    def settings(self) -> dict[str, Any]:
        """Return all that the results depend on, as plain values for a checkpoint."""
        work, known = self.work, {name: np.asarray(a).tolist() for name, a in self.known.items()}
        own = {"method": work.estimator.method, "level": self.level, "truth": known.get("truth")}
        own |= {"estimands": list(work.measure.estimands.functions)}
        own |= {name: float(f"{a:.6g}") for name, a in known.items() if isinstance(a, float)}
        return own | work.measure.settings() | work.estimator.settings(work.source(0))

    def study(self, table: SummaryTable) -> Study:
        """Return the study that has these summaries."""
        measure, count = self.work.measure, len(table.notes)
        if table.columns:
            columns, names = measure.assemble(table.columns)
        else:
            columns, names = Measure.assemble(measure, {"converged": np.zeros(count, bool)})
            columns |= {"mean": np.full((count, measure.points), np.nan)} if measure.points else {}
        if self.beta is not None and "beta" in columns:
            z = next((n.z for i, n in enumerate(table.notes) if n.z and i not in table.errors), ())
            labels: Sequence[str | None] = (
                names.coefficients or z or [None] * columns["beta"].shape[1]
            )
            columns = columns | {"true_beta": _true_beta(self.beta, labels)}
        names = names._replace(axis=measure.axis[0] if measure.axis else "")
        method = self.work.estimator.method
        return Study(
            method, self.level, columns | self.known, table.errors, names, table.unconverged
        )


def check_beta_names(beta: Any, known: Sequence[str | None]) -> None:
    """Refuse a true beta that names a coefficient which is not among the `known` ones."""
    if isinstance(beta, Mapping) and None not in known:
        for name in (name for name in beta if name not in known):
            raise ValueError(f"beta names {name!r}, but the coefficients are {list(known)}.")
