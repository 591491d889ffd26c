"""The plan of the sieve estimator: a global search over (mu, h) for each K, and the choice of K.

The sum of squares has many local minima, which differ in a few neighbouring centres. So after
some random starts, each new start is a good minimum with a few neighbours drawn afresh.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from kmpjax.estimators.sieve.descent import Starts, Trial, descend, steepness
from kmpjax.model import cells
from kmpjax.problem.problem import MOST_PARTS, Prepared, Problem
from kmpjax.problem.sample import Sample
from kmpjax.runtime.plans import Job, Plan, together

_BATCH = 8  # starts in one compiled call
_ROUND = 48  # starts between two looks at the results
_ELITE = 6  # minima from which new starts are bred
_BRIEF, _LONG = 20, 2000  # steps of the default optimiser, from a start and to converge
_TOLERANCE = 0.1  # on the error of the compressed log likelihood at the optimum, in nats


class Effort(NamedTuple):
    optimizer: Any  # None for the default
    starts: int | None


class Estimate(NamedTuple):
    sample: Sample  # of one draw
    converged: bool
    scores: dict[int, float]


class _Search:
    """The minima found so far for one K, best first."""

    prepared: Prepared

    def __init__(self, problem: Problem, K: int, largest: int, optimizer: Any) -> None:
        from kmpjax.estimators.sieve.bfgs import BFGS  # it imports optax, which is slow

        self.problem, self.K, self.largest = problem, K, largest
        self.optimizer, self.patience = (BFGS, 1) if optimizer is None else (optimizer, 3)
        self.rng = problem.options.generator(K)
        self.found: list[Trial] = []
        self.tried = 0

    def prepare(self, parts: int) -> Plan[None]:
        self.prepared = yield from self.problem.prepare(self.K, self.largest, parts)

    def _start(self, fresh: bool) -> np.ndarray:
        layout, K, p = self.prepared.layout, self.K, self.problem.data.p
        real = layout.real(K)
        # Uniform angles favour the ends of each interval.
        random = lambda *shape: np.pi * np.asarray(self.rng.uniform(-0.5, 0.5, shape))
        width, shifts = random(1), np.zeros((layout.slots, p))
        if self.tried < 2:  # the cell centres, with wide and with narrow kernels
            width = np.array([(1.2, -1.0)[self.tried]])
        elif fresh:
            shifts[real] = random(K**p, p)
        else:
            parent = self.found[int(self.rng.uniform() ** 2 * min(len(self.found), _ELITE))].angles
            distance = np.abs(cells.lattice(K, p) - self.rng.uniform(-0.5, K - 0.5, p)).max(1)
            near = distance < self.rng.uniform(0.5, 2)
            shifts[real] = np.where(near[:, None], random(K**p, p), parent[1:].reshape(-1, p)[real])
            width = width if self.rng.uniform() < 0.25 else parent[:1]
        self.tried += 1
        # At the very end of its interval a parameter has no gradient, and could not leave.
        return np.arcsin(0.99 * np.sin(np.concatenate([width, shifts.ravel()])))

    def _descend(self, starts: list[np.ndarray], steps: int) -> Plan[list[Trial]]:
        layout, target, _ = self.prepared
        jobs, calls = [], max(-(-len(starts) // _BATCH), 2 if len(starts) > 4 else 1)
        for batch in np.array_split(np.array(starts, self.problem.options.dtype), calls):
            limits = np.int32(steps * self.patience) * (np.arange(_BATCH) < len(batch))
            data = Starts(target, np.resize(batch, (_BATCH, batch.shape[1])), limits)
            jobs.append(Job(descend, (layout, self.optimizer), data))
        outputs = [outcome.outputs[0] for outcome in (yield jobs)]
        return [
            jax.tree.map(lambda a, i=i: a[i], output)
            for output in outputs
            for i in np.flatnonzero(np.isfinite(output.draw.deviance))
        ]

    def _keep(self, trials: list[Trial]) -> None:
        """Keep the best few distinct minima."""
        kept: list[Trial] = []
        for trial in sorted(trials + self.found, key=lambda trial: trial.draw.deviance):
            if all(np.abs(np.sin(trial.angles) - np.sin(k.angles)).max() > 0.3 for k in kept):
                kept.append(trial)
                if len(kept) == _ELITE:
                    break
        self.found = kept

    def explore(self, starts: int) -> Plan[None]:
        """Go on until `starts` starts have been tried. The first half are wholly random."""
        while self.tried < starts:
            count = min(starts - self.tried, _ROUND, max(starts // 2, 2))
            batch = [self._start(2 * self.tried < starts or not self.found) for _ in range(count)]
            self._keep((yield from self._descend(batch, _BRIEF)))

    def polish(self, count: int) -> Plan[None]:
        """Run the best few minima to convergence."""
        trials = yield from self._descend([trial.angles for trial in self.found[:count]], _LONG)
        self.found = sorted(trials, key=lambda trial: trial.draw.deviance) or self.found

    @property
    def sample(self) -> Sample:
        layout, _, units = self.prepared
        draw = jax.tree.map(lambda a: a[None, None], self.found[0].draw)
        return Sample.of(draw, np.zeros((1, 1), bool), self.K, layout, units)

    @property
    def squares(self) -> float:
        unit = self.prepared.units.sigma
        return max(float(self.found[0].draw.deviance), 0) * unit**2 if self.found else math.inf


def _bic(problem: Problem, K: int, squares: float) -> float:
    data, terms = problem.data, problem.basis.terms
    size = K**data.p * terms + (K**data.p * data.p + 1) * (K > 1) + data.z.shape[1] + 1
    return problem.least_deviance(squares) + size * math.log(data.n)


def _refine(search: _Search) -> Plan[tuple[Sample, float]]:
    """Polish on finer rows until they agree with the data. Returns the true sum of squares too."""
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
    searches: dict[int, _Search] = {}
    scores: dict[int, float] = {}
    Ks = problem.first_candidates()
    alone = len(Ks) == 1 and problem.options.K is not None
    while Ks:
        new = {K: _Search(problem, K, max(Ks), effort.optimizer) for K in Ks[::-1]}
        yield from together([search.prepare(1) for search in new.values()])
        starts = effort.starts or ((768 if problem.data.p == 1 else 16) if alone else 2)
        yield from together([search.explore(starts) for search in new.values()])
        searches |= new
        scores = {K: _bic(problem, K, searches[K].squares) for K in sorted(searches)}
        Ks = problem.wider(scores)

    best = searches[min(scores, key=scores.__getitem__)]
    if not best.found:
        raise FloatingPointError(
            "The normal equations had no finite solution from any start. Look for extreme values "
            "in y, z or the weights."
        )
    yield from best.explore(effort.starts or (16 if problem.data.p == 1 else 4))
    yield from best.polish(_ELITE if best.tried > _ROUND else 2)
    sample, squares = yield from _refine(best)
    scores[best.K] = min(scores[best.K], _bic(problem, best.K, squares))

    # A kernel with corners leaves small kinks, at which the slope does not vanish.
    smooth = problem.options.kernel.name == "bump" and problem.options.dtype == "float64"
    exact = squares <= problem.data.n * problem.variance(0)
    converged = exact or steepness(best.found[0]) < (1e-4 if smooth else 1e-2)
    sigma = np.full((1, 1), math.sqrt(squares / problem.data.n))
    return Estimate(sample._replace(sigma=sigma), bool(converged), scores)
