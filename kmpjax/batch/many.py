"""The functions `fit_many` and `study`, which fit many data sets in one call."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from kmpjax._warnings import ConvergenceWarning, DataWarning, warn, warn_for_batch
from kmpjax.additive.inputs.response import SIDES
from kmpjax.additive.results.curves import Question
from kmpjax.api import fingerprint
from kmpjax.api.estimator import AnyEstimator
from kmpjax.api.gam import additive_estimator, gam
from kmpjax.api.methods import completed, estimator_for
from kmpjax.batch.additive import AdditiveMeasure
from kmpjax.batch.batch import Batch
from kmpjax.batch.checkpoint import Checkpoint
from kmpjax.batch.curves import CurveMeasure, numbers
from kmpjax.batch.measure import Measure, Names
from kmpjax.batch.replicates import Work, from_all_processes
from kmpjax.batch.sources import Frames, Simulated, Source, Stacked
from kmpjax.batch.study import Study, judge
from kmpjax.batch.table import Columns, ReplicateSummary, SummaryTable
from kmpjax.data.arguments import check_level, integer, one_of
from kmpjax.data.containers import snapshot
from kmpjax.data.dataset import Data
from kmpjax.results.bands import KINDS, BandRequest
from kmpjax.results.storage import PathLike
from kmpjax.runtime import devices

_MOST_RESIDENT = 4096  # points in a grid on the devices. The host takes a finer one in blocks.
_COMPARED = 3  # replicates, to tell whether simulate uses its key


def _method(
    method: str, grid: Any, bands: BandRequest, options: dict[str, Any]
) -> tuple[AnyEstimator, Measure]:
    """Return the estimator that the user's options ask for, and the measure of its fits."""
    if "formula" not in options:
        paper, curves = estimator_for(method, options), CurveMeasure(grid, bands)
        return dataclasses.replace(paper, may_reside=curves.points <= _MOST_RESIDENT), curves
    if method not in ("posterior", "gam"):
        raise ValueError(f"A formula selects gam, so it cannot go with method={method!r}.")
    asked = {name: options.pop(name) for name in ("scale", "term", "exclude") if name in options}
    weights = options.pop("weights", None)
    additive = additive_estimator(**completed(gam, "gam", options), weights=weights)
    additive.specify()  # a formula that no data could mend fails now
    return additive, AdditiveMeasure(grid, bands, Question.of(**asked))


def _table(done: dict[int, ReplicateSummary]) -> SummaryTable:
    table = SummaryTable.of([done[replicate] for replicate in range(len(done))])
    errors = table.errors
    if len(errors) == len(done):
        raise ValueError(f"Every replicate failed. The first: {errors[0]}")
    warn_for_batch([notes.warnings for notes in table.notes])
    if errors:
        first = min(errors)
        warn(
            f"{len(errors)} of {len(done)} replicates failed, and have `ok` false. The first is "
            f"replicate {first}: {errors[first]}",
            ConvergenceWarning,
        )
    return table


def fit_many(
    x: Any,
    y: Any = None,
    z: Any = None,
    *,
    grid: Any,
    method: str = "posterior",
    weights: Any = None,
    level: float = 0.95,
    kind: str = "pointwise",
    chunk: int | None = None,
    progress: bool | str = "auto",
    **options: Any,
) -> Batch:
    """Fit many data sets, and return each one's mean and band on a grid.

    Args:
        x: (replicates, n) or (replicates, n, p); or (n,) or (n, p) if it is shared. With a
            `formula`, it is all the data: a list of frames, or a dictionary whose columns are
            (replicates, n) or shared.
        y: (replicates, n).
        z: The linear covariates, with shapes as for x.
        grid: The points at which f or eta is evaluated, (m,) or (m, p). With a `formula`, it is a
            frame or a dictionary.
        method: "posterior", "conjugate" or "sieve".
        weights: (replicates, n), or (n,) if they are shared.
        level: The probability of the band.
        kind: The kind of band, as in `Posterior.band`.
        chunk: The number of replicates fitted at a time. None suits the cores, or the devices'
            memory.
        progress: Whether to show a progress bar, as in `fit`.
        **options: The options of `fit`, `fit_conjugate` or `sieve_mle`. A `formula` selects `gam`,
            with its options, and `scale`, `term` and `exclude` as in `band`. A term is centred on
            the grid.

    >>> x = np.linspace(0, 1, 50)
    >>> fit_many(x, [x, 2 * x], grid=[0.5], method="conjugate").mean.round(2).tolist()
    [[0.5], [1.0]]
    """
    bands = BandRequest(check_level(level), (one_of("kind", kind, KINDS),))
    source: Stacked | Frames
    if "formula" in options:
        if y is not None or z is not None:
            raise TypeError("With a formula, the first argument is all the data. Drop y and z.")
        options["weights"] = weights
        source = Frames(x, {side: options.get(side) for side in SIDES})
    else:
        source = Stacked(Data(x, y, z, weights))
    estimator, measure = _method(method, grid, bands, options)
    parts = Work(estimator, measure, source).run(range(source.count), chunk, progress)
    table = _table({r: summary for part in parts for r, summary in part.items()})
    columns, names = measure.assemble(table.columns)
    return Batch(estimator.method, bands.level, columns, table.errors, names)


def _known(truth: Callable[[Any], Any], grid: Any, measure: Measure, dtype: str) -> Columns:
    """Return the true curve on the grid, and the values along the axis of the study's plot."""
    with devices.settings(dtype):
        values = np.asarray(
            truth(np.asarray(grid) if isinstance(grid, list | tuple) else grid), float
        )
    if values.shape != (measure.points,) or not np.isfinite(values).all():
        raise ValueError(
            f"truth must return {measure.points} finite values, one for each grid point, but gave "
            f"shape {values.shape}."
        )
    return {"truth": measure.truth(values)} | ({"grid": measure.axis[1]} if measure.axis else {})


def _true_beta(beta: Any, count: int, names: Sequence[str]) -> np.ndarray:
    """Return the true value of each coefficient, with NaN for any that a dictionary leaves out."""
    values = numbers(beta, "beta").ravel()
    if isinstance(beta, Mapping) and (names or not count):
        if unknown := [name for name in beta if name not in names]:
            raise ValueError(f"beta names {unknown[0]!r}, but the coefficients are {list(names)}.")
        return np.array([dict(zip(beta, values, strict=True)).get(name, np.nan) for name in names])
    if len(values) != count:
        raise ValueError(f"beta has {len(values)} values, but z codes to {count} columns.")
    return values


def _labelled(beta: Any) -> Any:
    """Return the true beta, as a dictionary if its values have names, as those of a Series can."""
    labels = list(beta.keys()) if hasattr(beta, "keys") else []
    if labels and all(isinstance(label, str) for label in labels):
        if len(set(labels)) < len(labels):
            raise ValueError(f"beta names a coefficient twice: {labels}.")
        beta = {label: np.ravel(beta[label]) for label in labels}
    numbers(beta, "beta")
    return beta


def _source(simulate: Callable[[Any], Any], estimator: AnyEstimator, replicates: int) -> Source:
    """Return the map from a replicate to its data, and warn if the first few are the same."""
    simulated = Simulated(simulate, estimator.options)
    fresh = lambda replicate: estimator.data_set(simulated(replicate))
    first = list(map(fresh, range(min(replicates, _COMPARED))))
    one, *others = map(estimator.fingerprint, first)
    if others and one[1:] and all(fingerprint.same_replicate(one, other) for other in others):
        warn(
            f"simulate ignores its key: the first {len(first)} replicates have the same data. Take "
            "all its randomness from the key, as with "
            "np.random.default_rng(np.asarray(jax.random.key_data(key))).",
            DataWarning,
        )
    return lambda replicate: first[replicate] if replicate < len(first) else fresh(replicate)


def study(
    simulate: Callable[[Any], Any],
    truth: Callable[[Any], Any],
    *,
    replicates: int = 1000,
    grid: Any,
    checkpoint: PathLike | None = None,
    method: str = "posterior",
    beta: Any = None,
    level: float = 0.95,
    chunk: int | None = None,
    progress: bool | str = "auto",
    **options: Any,
) -> Study:
    """Simulate and fit many data sets, and return their error, coverage and width.

    Args:
        simulate: A function from a JAX key to (x, y) or (x, y, z), or with a `formula` to a frame
            or a dictionary. It must take all its randomness from the key, and is called once for
            each replicate.
        truth: A function from the grid to the true f or eta, (m,).
        replicates: The number of data sets.
        grid: The points at which the estimate is judged, as in `fit_many`.
        checkpoint: A file that is written after each chunk, and from which the study resumes.
            It serves for any number of replicates.
        method: "posterior", "conjugate" or "sieve".
        beta: The true beta, for its bias and coverage. Where the coefficients have names, it can
            be a dictionary or a Series of some of them.
        level: The probability of the bands and intervals.
        chunk: The number of replicates fitted at a time, as in `fit_many`.
        progress: Whether to show a progress bar, as in `fit`.
        **options: The estimator's options, as in `fit_many`. `seed` also sets the data.

    >>> def simulate(key):
    ...     x = np.linspace(0, 1, 100)
    ...     return x, x + 0.1 * jax.random.normal(key, (100,))
    >>> result = study(simulate, lambda x: x, replicates=8, grid=[0.2, 0.8], method="conjugate")
    >>> bool(result.mse.mean() < 0.002)
    True
    """
    bands, replicates = BandRequest(check_level(level), KINDS), integer("replicates", replicates, 1)
    estimator, measure = _method(method, snapshot(grid), bands, options)
    known = _known(truth, grid, measure, estimator.options.dtype)
    beta = None if beta is None else _labelled(beta)
    source = _source(simulate, estimator, replicates)

    def assembled(table: SummaryTable) -> tuple[Columns, Names]:
        columns, names = measure.assemble(table.columns)
        if beta is None:
            return columns, names
        z = next((n.z for i, n in enumerate(table.notes) if n.z and i not in table.errors), ())
        true = _true_beta(beta, columns["beta"].shape[1], names.coefficients or z)
        return columns | {"true_beta": true}, names

    done: dict[int, ReplicateSummary] = {}
    saved = None
    if checkpoint is not None:
        own = {"method": estimator.method, "level": bands.level, "truth": known["truth"].tolist()}
        saved = Checkpoint(checkpoint, own | measure.settings() | estimator.settings(source(0)))
        done = {r: row for r, row in from_all_processes(saved.read())[0].items() if r < replicates}
        saved.check(done, lambda replicate: estimator.fingerprint(source(replicate)))
        if not done and jax.process_index() == 0:
            saved.write(done)  # a path that cannot be written fails now, before any work

    left = [replicate for replicate in range(replicates) if replicate not in done]
    work = Work(estimator, measure, source, saved is not None)
    for count, part in enumerate(work.run(left, chunk, progress)):
        done |= {replicate: judge(summary, known["truth"]) for replicate, summary in part.items()}
        if saved is not None and jax.process_index() == 0:
            saved.write(done)
        if not count and (early := SummaryTable.of(list(done.values()))).columns:
            assembled(early)  # a wrong beta fails now
    columns, names = assembled(table := _table(done))
    names = names._replace(axis=measure.axis[0] if measure.axis else "")
    return Study(estimator.method, bands.level, columns | known, table.errors, names)
