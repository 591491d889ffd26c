"""The search for the directions of each number of ridges, which both estimators begin with.

Ridges are added one at a time, and all then descend together. The first is often a compromise
between two true ones, so each is later taken out and sought again.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from kmpjax.index.descent import Descent, Minimum, descend, smooth_root
from kmpjax.index.equations import IndexRows
from kmpjax.index.knots import Knots
from kmpjax.index.problem import IndexProblem
from kmpjax.index.screen import AT_ONCE, Screening, at_random, children, from_moments, screen
from kmpjax.runtime.plans import Job, Plan, together
from kmpjax.runtime.trees import cast

STARTS = 1024
_GENERATIONS = 4  # of starts for a new ridge. Half of each later one descends from the best so far.
_MOST_ROWS = 16_384  # in the search. The final descents have them all.
_K = 9  # in the search
_STEPS, _OWN_STEPS = 6, 100  # in a round, for BFGS and for the user's optimiser
_GROUP = 2  # starts in one job, so that every descent shares a program
_CLIMBED, _STARTED = 5, 3  # the screened directions that descend
_ALIKE = 0.9  # the correlation above which two indexes count as one start


class Mode(NamedTuple):
    """A local minimum, with the cells on which it was found."""

    minimum: Minimum
    knots: Knots


class Course(NamedTuple):
    """The settings of a descent."""

    K: int
    rounds: int
    sparse: bool = True
    near: bool = False  # whether it starts within a few standard errors of its end
    optimizer: Any = None  # None is BFGS


def descended(
    problem: IndexProblem,
    starts: list[tuple[Any, Any]],
    course: Course,
    rows: IndexRows | None = None,
) -> Plan[list[Mode]]:
    """Return the minima that some starts reach, best first. A start is its directions and sigma."""
    from kmpjax.paper.sieve.bfgs import BFGS

    x = (rows or problem.rows).x
    knots = Knots.covering(x.reshape(-1, x.shape[-1]) @ problem.unit(starts[0][0]).T, course.K)
    model = problem.model(knots, rows)
    numbers = float(course.sparse), 4.0 if course.near else model.n**0.5, problem.least_sigma
    data = problem.in_precision(Descent(model, smooth_root(knots), *numbers))
    own = course.optimizer is not None
    static = course.optimizer if own else BFGS, _OWN_STEPS if own else _STEPS, problem.branchless
    size = min(len(starts), _GROUP) if own or len(x) > 1 else _GROUP
    groups = np.resize(np.arange(len(starts)), (-(-len(starts) // size), size))
    arrays = problem.in_precision(tuple(map(np.array, zip(*starts, strict=True))))
    outcomes = yield [
        Job(descend, static, data, tuple(a[group] for a in arrays), course.rounds)
        for group in groups
    ]
    ends = [cast(outcome.outputs[-1], np.float64) for outcome in outcomes]
    minima = [jax.tree.map(lambda a, i=i: a[i], end) for end in ends for i in range(size)]
    ranked = sorted(minima[: len(starts)], key=lambda minimum: minimum.deviance)
    if not np.isfinite(ranked[0].deviance):
        raise FloatingPointError('The search for directions is not finite. Use dtype="float64".')
    return [Mode(minimum, knots) for minimum in ranked if np.isfinite(minimum.deviance)]


def ends_of(modes: list[Mode]) -> list[tuple[Any, Any]]:
    """Return the starts from which some descents would go on."""
    return [(mode.minimum.directions, mode.minimum.sigma) for mode in modes]


def _distinct(directions: np.ndarray, count: int) -> np.ndarray:
    """Return the first `count` whitened directions that are not like an earlier one."""
    repeats = np.tril(abs(directions @ directions.T) > _ALIKE, -1).any(1)
    return directions[np.argsort(repeats, kind="stable")[:count]]


class _Search:
    """The rows on which the search runs, and its steps."""

    def __init__(self, problem: IndexProblem, starts: int) -> None:
        self.problem, self.count = problem, -(-starts // AT_ONCE) * AT_ONCE
        few = problem.data.n <= _MOST_ROWS
        self.rows = problem.rows if few else problem.blocks(problem.spread(_MOST_ROWS))
        self.flat = IndexRows(*(a.reshape(-1, *a.shape[2:]).astype(float) for a in self.rows))
        self.K = int(np.clip(problem.data.n // 8, 1, _K))
        sizes, axes = np.linalg.eigh(problem.correlation)
        self.whiten, self.colour = (axes * sizes**power @ axes.T for power in (-0.5, 0.5))
        self.white, self.rng = self.flat.x @ self.whiten, problem.options.generator(0)

    def _residual(self, mode: Mode | None, kept: list[int]) -> np.ndarray:
        """Return what the linear part and some of a mode's ridges leave, times the weights."""
        x, root, linear, left = self.flat
        if mode is not None:
            basis = self.problem.basis(mode.knots)
            ridges = mode.minimum.coefficients[linear.shape[1] :].reshape(-1, basis.size)
            for r in kept:
                interval, past = basis.nodes.locate(x @ mode.minimum.directions[r])
                values, slopes = (table @ ridges[r] for table in basis[1:])
                left = left - root * (values[interval] + past * slopes[interval])
        return root * (left - linear @ np.linalg.lstsq(linear, left)[0])

    def with_new_ridge(self, mode: Mode | None, kept: list[int]) -> Plan[list[Mode]]:
        """Return the best few minima from some of a mode's ridges and one more."""
        problem, residual, p = self.problem, self._residual(mode, kept), self.problem.data.p
        residual /= np.linalg.norm(residual) + 1e-30
        first, started = from_moments(self.white, residual), np.empty((0, p))
        for generation in range(_GENERATIONS):
            fresh = at_random(self.count, p, self.rng, generation == 0)
            if generation:
                fresh[::2] = children(started @ self.whiten, self.count // 2, self.rng)
            starts = np.r_[first, started[: len(first)], fresh @ self.colour][: self.count]
            starts /= np.linalg.norm(starts, axis=1, keepdims=True)
            data = Screening(self.white, residual, starts.reshape(-1, AT_ONCE, p))
            (outcome,) = yield [Job(screen, (), problem.in_precision(data))]
            started, climbed = cast(outcome.outputs[0], np.float64)
            first = _distinct(climbed, len(first))
        new = np.r_[_distinct(climbed, _CLIMBED), _distinct(started, _STARTED)] @ self.whiten
        old = np.empty((0, p)) if mode is None else mode.minimum.directions[kept]
        sigma = 0.7 if mode is None else mode.minimum.sigma
        pairs = [(np.r_[old, direction[None]], sigma) for direction in new]
        found = yield from descended(problem, pairs, Course(self.K, 2), self.rows)
        return (yield from descended(problem, ends_of(found[:4]), Course(self.K, 2), self.rows))


def modes(problem: IndexProblem, starts: int = STARTS) -> Plan[dict[int, list[Mode]]]:
    """Return the best few local minima for each candidate number of ridges, best first."""
    search, found = _Search(problem, starts), {}
    best: list[Mode] = yield from search.with_new_ridge(None, [])
    for count in range(1, max(problem.ridges) + 1):
        if count > 1:
            best = yield from search.with_new_ridge(best[0], list(range(count - 1)))
            others = ([r for r in range(count) if r != out] for out in range(count - 1))
            again = yield from together([search.with_new_ridge(best[0], kept) for kept in others])
            rivals = sorted(sum(again, best), key=lambda mode: mode.minimum.deviance)
            best = yield from descended(
                problem, ends_of(rivals[:4]), Course(search.K, 2), search.rows
            )
        found[count] = best
    return {count: found[count] for count in problem.ridges}
