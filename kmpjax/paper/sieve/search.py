"""The sieve estimator's global search over (mu, h) for each K, and its choice of K.

The sum of squares has many local minima, which differ in a few neighbouring centres. So after some
random starts, each new start is a good minimum with a few neighbouring centres redrawn.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from kmpjax.model import cells
from kmpjax.paper.problem.problem import MOST_PARTS, Prepared, Problem
from kmpjax.paper.problem.sample import Sample
from kmpjax.paper.sieve.descent import Starts, Trial, descend, steepness
from kmpjax.runtime.plans import Job, Plan, together

_BATCH = 8  # starts in one compiled call
_ROUND = 48  # starts between updates of the best minima
_ELITE = 6  # minima from which new starts are derived
_BRIEF, _LONG = 20, 2000  # steps of the default optimiser, from a start and to converge
_TOLERANCE = 0.1  # on the error of the compressed log likelihood at the optimum, in nats


class Effort(NamedTuple):
    """The user's optimiser and number of starts for the sieve. None means the default."""

    optimizer: Any  # None for the default
    starts: int | None


class Estimate(NamedTuple):
    """The sieve's estimate, whether its optimiser converged, and the BIC of each candidate K."""

    sample: Sample  # of one draw
    converged: bool
    scores: dict[int, float]


class _Search:
    """The multi-start search for one K, with the local minima found so far, best first."""

    prepared: Prepared

    def __init__(self, problem: Problem, K: int, largest: int, optimizer: Any) -> None:
        from kmpjax.paper.sieve.bfgs import BFGS

        self.problem, self.K, self.largest = problem, K, largest
        self.optimizer, self.patience = (BFGS, 1) if optimizer is None else (optimizer, 3)
        self.rng = problem.options.generator(K)
        self.minima: Trial | None = None  # stacked along a leading axis
        self.tried = 0

    def prepare(self, parts: int) -> Plan[None]:
        self.prepared = yield from self.problem.prepare(self.K, self.largest, parts)

    def _starts(self, count: int, random_until: float) -> np.ndarray:
        """Return the next `count` starting points, as angles: (count, 1 + slots * p)."""
        layout, K, p, rng = self.prepared.layout, self.K, self.problem.data.p, self.rng
        number, real = self.tried + np.arange(count), layout.real(K)
        # Uniform angles favour the ends of each interval.
        width = rng.uniform(-np.pi / 2, np.pi / 2, count)
        angles = rng.uniform(-np.pi / 2, np.pi / 2, (count, K**p, p))
        bred = number >= random_until
        if self.minima is not None and bred.any():
            chance, renew, radius = rng.uniform(size=(3, count))
            parents = self.minima.angles[(chance**2 * len(self.minima.angles)).astype(int)]
            distance = np.abs(cells.lattice(K, p) - rng.uniform(-0.5, K - 0.5, (count, 1, p))).max(
                2
            )
            inherits = bred[:, None] & (distance >= 0.5 + 1.5 * radius[:, None])
            angles[inherits] = parents[:, 1:].reshape(count, -1, p)[:, real][inherits]
            width = np.where(bred & (renew >= 0.25), parents[:, 0], width)
        # The first two are the cell centres, with wide and with narrow kernels.
        angles[number < 2], width[number == 0], width[number == 1] = 0, 1.2, -1.0
        shifts = np.zeros((count, layout.slots, p))
        shifts[:, real] = angles
        self.tried += count
        # At the very end of its interval a parameter has no gradient, and could not leave.
        return np.arcsin(0.99 * np.sin(np.column_stack([width, shifts.reshape(count, -1)])))

    def _descend(self, starts: np.ndarray, steps: int, rivals: Trial | None) -> Plan[None]:
        """Optimise from each start, and store the best distinct minima among those and `rivals`."""
        (layout, target, _), options = self.prepared, self.problem.options
        few_jobs = self.problem.tactics.few_jobs
        size = len(starts) if few_jobs and len(starts) % _ROUND == 0 else _BATCH
        calls = max(-(-len(starts) // size), 1 + (len(starts) > 4 and not few_jobs))
        jobs = []
        for batch in np.array_split(starts.astype(options.dtype), calls):
            place = np.arange(size)
            limits = np.int32(steps * self.patience) * (place < len(batch))
            data = Starts(target, batch[place % len(batch)], limits)
            jobs.append(Job(descend, (layout, self.optimizer), data))
        parts = [outcome.outputs[0] for outcome in (yield jobs)] + [rivals] * (rivals is not None)
        trials = jax.tree.map(lambda *a: np.concatenate(a), *parts) if parts[1:] else parts[0]

        values, places = trials.draw.deviance.copy(), np.sin(trials.angles)
        kept: list[int] = []
        values[np.isnan(values)] = np.inf
        while len(kept) < _ELITE and np.isfinite(values[best := values.argmin()]):
            kept.append(best)
            values[np.abs(places - places[best]).max(1) <= 0.3] = np.inf
        if kept:
            self.minima = jax.tree.map(lambda a: a[kept], trials)

    def explore(self, starts: int) -> Plan[None]:
        """Optimise briefly from new starts until `starts` are tried. The first half are random."""
        while self.tried < starts:
            unguided = (starts // 2 - self.tried) // _ROUND * _ROUND  # random starts, run at once
            count = min(starts - self.tried, max(unguided, _ROUND), max(starts // 2, 2))
            yield from self._descend(self._starts(count, starts / 2), _BRIEF, self.minima)

    def polish(self, count: int) -> Plan[None]:
        """Optimise the best `count` minima to convergence."""
        assert self.minima is not None
        yield from self._descend(self.minima.angles[:count], _LONG, None)

    @property
    def best(self) -> Trial:
        return jax.tree.map(lambda a: a[0], self.minima)

    @property
    def sample(self) -> Sample:
        layout, _, units = self.prepared
        draw = jax.tree.map(lambda a: a[None, None], self.best.draw)
        return Sample.of(draw, np.zeros((1, 1), bool), self.K, layout, units)

    @property
    def squares(self) -> float:
        if self.minima is None:
            return math.inf
        return max(float(self.minima.draw.deviance[0]), 0) * self.prepared.units.sigma**2


def _bic(problem: Problem, K: int, squares: float) -> float:
    data, terms = problem.data, problem.basis.terms
    size = K**data.p * terms + (K**data.p * data.p + 1) * (K > 1) + data.z.shape[1] + 1
    return problem.least_deviance(squares) + size * math.log(data.n)


def _refine(search: _Search) -> Plan[tuple[Sample, float]]:
    """Reoptimise on finer compressions until the sum of squares agrees with that of the data.

    Return the estimate, and its residual sum of squares on the data.
    """
    problem, parts = search.problem, 1
    while True:
        sample = search.sample
        relative = yield from problem.squares(sample.padded(search.prepared.layout.cells), search.K)
        squares = (relative * sample.sigma**2).item()
        error = abs(squares - search.squares) / (2 * problem.variance(squares))
        if error < _TOLERANCE or not problem.compressible or parts == MOST_PARTS:
            return sample, squares
        parts *= 8
        yield from search.prepare(parts)
        yield from search.polish(2)


def sieve(problem: Problem, effort: Effort) -> Plan[Estimate]:
    """Return the sieve maximum-likelihood estimate, for the candidate K with the lowest BIC."""
    searches: dict[int, _Search] = {}
    scores: dict[int, float] = {}
    Ks = problem.first_candidates()
    alone = len(Ks) == 1 and problem.options.K is not None
    while Ks:
        room = max(Ks) if problem.options.K else problem.room(max(Ks))
        new = {K: _Search(problem, K, room, effort.optimizer) for K in Ks[::-1]}
        yield from together([search.prepare(1) for search in new.values()])
        starts = effort.starts or ((768 if problem.data.p == 1 else 16) if alone else 2)
        yield from together([search.explore(starts) for search in new.values()])
        searches |= new
        scores = {K: _bic(problem, K, searches[K].squares) for K in sorted(searches)}
        Ks = problem.wider(scores)

    chosen = searches[min(scores, key=scores.__getitem__)]
    if chosen.minima is None:
        raise FloatingPointError(
            "The normal equations had no finite solution from any start. Look for extreme values "
            "in y, z or the weights."
        )
    yield from chosen.explore(effort.starts or (16 if problem.data.p == 1 else 4))
    yield from chosen.polish(_ELITE if chosen.tried > _ROUND else 2)
    sample, squares = yield from _refine(chosen)
    scores[chosen.K] = min(scores[chosen.K], _bic(problem, chosen.K, squares))

    # A kernel with corners leaves small kinks, at which the slope does not vanish.
    smooth = problem.options.kernel.name == "bump" and problem.options.dtype == "float64"
    exact = squares <= problem.data.n * problem.variance(0)
    converged = exact or steepness(chosen.best) < (1e-4 if smooth else 1e-2)
    sigma = np.full((1, 1), math.sqrt(squares / problem.data.n))
    return Estimate(sample._replace(sigma=sigma), bool(converged), scores)
