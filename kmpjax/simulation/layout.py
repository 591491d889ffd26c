"""The function `experiment`, which crosses conditions with methods and runs them as one batch."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from kmpjax._warnings import ConvergenceWarning, warn, warn_for_batch
from kmpjax.api import fingerprint
from kmpjax.api.estimator import AnyEstimator
from kmpjax.batch import design
from kmpjax.batch.checkpoint import Checkpoint
from kmpjax.batch.design import StudyDesign
from kmpjax.batch.estimands import Estimands
from kmpjax.batch.executors import check_sendable
from kmpjax.batch.measure import Measure
from kmpjax.batch.replicates import Runner
from kmpjax.batch.sources import Simulated
from kmpjax.batch.table import ReplicateSummary, SummaryTable
from kmpjax.batch.work import Summaries, Work, fitted_here
from kmpjax.data.arguments import check_level, integer
from kmpjax.data.containers import shape_of
from kmpjax.results.bands import KINDS, BandRequest
from kmpjax.results.storage import PathLike
from kmpjax.runtime.options import RunOptions, run_options
from kmpjax.runtime.progress import Progress
from kmpjax.simulation.competitors import WRONG_SHAPE, Answers, Competitor, tables_of
from kmpjax.simulation.conditions import Condition, check_taken, read_conditions, under
from kmpjax.simulation.result import Experiment, part_name


class _Shared(NamedTuple):
    """The arguments of an experiment that all its methods share."""

    grid: Any
    estimands: Estimands
    level: float
    options: Mapping[str, Any]  # for kmpjax's own methods
    run: RunOptions  # which set the data

    def method(
        self, name: str, given: Any, truth: Any, beta: Any
    ) -> tuple[AnyEstimator, Measure, float]:
        """Return a method's estimator, its measure, and the level of its intervals."""
        if callable(given):
            grid = np.asarray(self.grid) if isinstance(self.grid, list | tuple) else self.grid
            points = int(truth is not None) if grid is None else shape_of(grid)[0]
            competitor = Competitor(self.run, given, grid, method="function")
            return (
                competitor,
                Answers(grid, points, self.estimands, design.labelled(beta)),
                self.level,
            )
        if not isinstance(given, Mapping):
            raise TypeError(
                f"The method {name!r} must be a dictionary of options or a function of (data, "
                f"grid), not {given!r}."
            )
        options = {**self.options, **given}
        bands = BandRequest(check_level(options.pop("level", self.level)), KINDS)
        return *design.method_of(options, self.grid, bands, self.estimands), bands.level


def _check_uses_only_its_key(simulated: Simulated) -> None:
    marks = [
        fingerprint.of_replicate(tables_of(data)) for data in (simulated(0), simulated.fresh(0))
    ]
    if not fingerprint.same_replicate(*marks):
        raise ValueError(
            "simulate gave two data sets for one key, so the methods would not see the same data. "
            "Take all its randomness from the key, as with kmp.numpy_rng(key)."
        )


def _check_coefficients(designs: Mapping[str, StudyDesign], replicates: int) -> None:
    """Refuse a true beta that names a coefficient which none of a condition's methods has."""
    judged = [d for d in designs.values() if d.beta is not None and not _gives_curves(d.work)]
    found = [each.coefficients(replicates) for each in judged]
    if judged and None not in found:
        design.check_beta_names(
            judged[0].beta, list(dict.fromkeys(n for names in found for n in names or ()))
        )


def _gives_curves(work: Work) -> bool:
    return isinstance(work.estimator, Competitor) and bool(work.measure.points)


def _once(name: str, work: Work, replicate: int) -> ReplicateSummary:
    (part,) = fitted_here({name: work}, [(name, replicate)], None, Progress())
    return part[name, replicate]


def _same_answer(one: ReplicateSummary, other: ReplicateSummary) -> bool:
    ours, theirs = (
        np.asarray(s.columns.get("mean", s.columns.get("beta")), float) for s in (one, other)
    )
    close = lambda: np.allclose(ours, theirs, 1e-6, 1e-6 * np.ptp(ours))
    return np.shape(ours) == np.shape(theirs) and close()


def _try_competitor(method: str, works: Mapping[str, Work], done: Summaries) -> Summaries:
    """Call a user's method once, and return that summary unless a checkpoint has it already.

    An answer of the wrong shape is refused, and so is one that differs from the checkpoint's. A
    method that never gives the same answer twice cannot be checked in that way.
    """
    saved = (task for task, row in done.items() if task[0] in works and row.error is None)
    name, replicate = task = next(saved, (next(iter(works)), 0))
    summary = _once(name, works[name], replicate)
    if (summary.error or "").startswith(WRONG_SHAPE):
        raise ValueError(f"The method {method!r} cannot be used. {summary.error}")
    if task not in done:
        return {task: summary}
    changed = done[task].error is None and not _same_answer(summary, done[task])
    if changed and _same_answer(summary, _once(name, works[name], replicate)):
        raise ValueError(
            f"The checkpoint is from another method {method!r}, which gave another answer for "
            f"replicate {replicate}. Restore it, give it a new name, or use another file."
        )
    return {}


def _check_can_fit(method: str, designs: list[StudyDesign], replicates: int) -> None:
    """Refuse a method that can take none of the first data sets, under any condition."""
    if all(each._replace(beta=None).coefficients(replicates) is None for each in designs):
        error = _once("", designs[0].work, 0).error
        raise ValueError(
            f"The method {method!r} can fit none of the data sets. For the first: {error}"
        )


def _warn(tables: Mapping[str, SummaryTable]) -> None:
    warn_for_batch([notes.warnings for table in tables.values() for notes in table.notes])
    if failed := [(name, r, e) for name, table in tables.items() for r, e in table.errors.items()]:
        (name, replicate, error), total = failed[0], sum(len(t.notes) for t in tables.values())
        warn(
            f"{len(failed)} of {total} fits failed, and are left out of the measures. The first is "
            f"replicate {replicate} of {name}: {error}",
            ConvergenceWarning,
        )


def experiment(
    simulate: Callable[..., Any],
    truth: Callable[..., Any] | None = None,
    *,
    grid: Any = None,
    replicates: int = 1000,
    conditions: Any = None,
    methods: Mapping[str, Any] | None = None,
    estimands: Mapping[str, Callable[[Any], Any]] | None = None,
    beta: Any = None,
    level: float = 0.95,
    checkpoint: PathLike | None = None,
    executor: Executor | None = None,
    chunk: int | None = None,
    progress: bool | str = "auto",
    **options: Any,
) -> Experiment:
    """Run a study for each condition and method, with all the methods on the same data sets.

    Args:
        simulate: A function of a JAX key and of every condition by name, which returns a data set
            as for `study`. A replicate has the same key under every condition.
        truth: A function of the grid and of any conditions that it names, which returns the true
            curve. It and `grid` may be left out if only the coefficients matter.
        grid: The points at which the estimates are judged.
        replicates: The number of data sets under each condition.
        conditions: A dictionary of lists, which are crossed, or a frame with a row for each.
        methods: For each name, a dictionary of options of `study`, or a function of `(data, grid)`
            that returns the estimate or `(estimate, lower, upper)`. With no truth, that estimate
            is of the coefficients in `beta`. A function that raises is counted as a failure.
        estimands: Functions of curves on the grid by name, as in `study`.
        beta: The true beta as in `study`, or a function of any conditions that returns it.
        level: The probability of the bands and intervals.
        checkpoint: A file from which the experiment resumes. More replicates, conditions or
            methods add to it.
        executor: A `concurrent.futures.Executor`, whose workers then simulate and fit.
        chunk: The number of fits at a time, as in `fit_many`.
        progress: Whether to show a progress bar, as in `fit`.
        **options: Options of `study` for all of kmpjax's methods. `seed` also sets the data.

    >>> def simulate(key, n):
    ...     x = np.linspace(0, 1, n)
    ...     return x, x + 0.1 * kmp.numpy_rng(key).normal(size=n)
    >>> line = lambda data, grid: np.polyval(np.polyfit(*data, 1), grid)
    >>> result = experiment(simulate, lambda x: x, grid=[0.2, 0.8], replicates=8,
    ...     conditions={"n": [20, 80]}, methods={"line": line, "ours": {"method": "conjugate"}})
    >>> result["line", {"n": 80}].mse.shape
    (8,)
    """
    replicates, rows = integer("replicates", replicates, 1), read_conditions(conditions)
    methods = {"kmpjax": {}} if methods is None else methods
    if not (isinstance(methods, Mapping) and methods and all(isinstance(n, str) for n in methods)):
        raise TypeError(
            'methods must be a dictionary by name, such as {"sieve": {"method": "sieve"}}.'
        )
    if all(map(callable, methods.values())) and (
        idle := set(options) - {"seed", "dtype", "parallel"}
    ):
        raise TypeError(f"experiment has no option {min(idle)!r} for methods that are functions.")
    run = run_options(**{name: options[name] for name in ("seed", "dtype") if name in options})
    shared = _Shared(grid, Estimands.of(estimands), check_level(level), options, run)
    own_options = [options, *(given for given in methods.values() if isinstance(given, Mapping))]
    averaged = any(given.get("over") is not None for given in own_options)
    if callable(simulate):
        check_taken(simulate, rows[0])

    def designs_under(condition: Condition) -> dict[str, StudyDesign]:
        simulated = Simulated(under(simulate, "simulate", condition), run)
        curve = design.true_curve(
            truth and under(truth, "truth", condition), grid, averaged, run.dtype
        )
        true = under(beta, "beta", condition, 0)() if callable(beta) else beta
        found = {}
        for name, given in methods.items():
            estimator, measure, own = shared.method(name, given, curve, true)
            found[name] = StudyDesign.of(
                (estimator, measure), simulated, curve, true, own, checkpoint is not None
            )
        _check_uses_only_its_key(simulated)
        _check_coefficients(found, replicates)
        return found

    by_condition = list(map(designs_under, rows))
    each = [
        {part_name(m, row): d for m, d in found.items()}
        for row, found in zip(rows, by_condition, strict=True)
    ]
    designs = {name: d for found in each for name, d in found.items()}
    works, runner = {name: d.work for name, d in designs.items()}, Runner(chunk, progress, executor)
    design.warn_if_key_is_ignored(next(iter(works.values())), replicates)
    for name in (name for name, given in methods.items() if not callable(given)):
        _check_can_fit(name, [found[name] for found in by_condition], replicates)
    if executor is not None:
        sent = {"simulate": simulate, "the conditions": rows, "estimands": estimands}
        check_sendable(
            executor,
            sent | {f"the method {n!r}": d.work.estimator for n, d in by_condition[0].items()},
        )
    saved = (
        None
        if checkpoint is None
        else Checkpoint(checkpoint, {n: d.settings() for n, d in designs.items()})
    )
    done, tried = runner.resumed(works, replicates, saved), Summaries()
    for name in (name for name, given in methods.items() if callable(given)):
        tried |= _try_competitor(
            name, {part_name(name, row): works[part_name(name, row)] for row in rows}, done
        )
    tasks = [(name, r) for found in each for r in range(replicates) for name in found]
    summaries = runner.run(works, tasks, done, saved, tried)
    _warn(tables := {name: SummaryTable.of(summaries.pop(name)) for name in works})
    return Experiment.of(rows, list(methods), designs, tables, run, simulate)
