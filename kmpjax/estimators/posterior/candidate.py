"""The chains for one K: started, extended, and restarted if their data prove too coarse."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from kmpjax.estimators.posterior import adaptive
from kmpjax.gaussian.tiles import Layout
from kmpjax.mcmc.collapsed import LEVELS, Collapsed
from kmpjax.mcmc.gibbs import Gibbs
from kmpjax.mcmc.marginal import PaperMarginal
from kmpjax.mcmc.sampler import Chain, Record, Sampler, advance, start
from kmpjax.problem.options import Options
from kmpjax.problem.problem import Problem
from kmpjax.problem.sample import Diagnostics, Sample, diagnose_sample
from kmpjax.runtime.driver import Job, Plan


def batch(options: Options) -> int:
    """The unit in which default numbers of steps are counted."""
    return 1000 if options.sampler == "gibbs" else 100


def warmup_length(options: Options, hard: bool) -> int:
    """The user's warm-up, or one that grows with the draws that it has to serve."""
    if options.warmup is not None:
        return options.warmup
    batches = min(max((options.draws or 0) // (3 * batch(options)), 3 if hard else 1), 10)
    return batches * batch(options)


def paper_sampler(layout: Layout, options: Options) -> Sampler:
    return Gibbs(layout) if options.sampler == "gibbs" else Collapsed(PaperMarginal(layout))


def work(layout: Layout, rows: int) -> int:
    """Roughly the multiplications that solving the normal equations takes."""
    dense = 0 if layout.banded else (layout.slots * layout.basis.terms) ** 3
    return rows * (len(layout.window) * layout.basis.terms) ** 2 + dense


def chunk_length(sampler: Sampler, work: int) -> int:
    """Steps in one compiled call: few enough that Ctrl-C and the progress bar stay prompt."""
    choices, solves = ((200, 50, 10, 2), 1) if isinstance(sampler, Gibbs) else ((50, 10, 2), 20)
    return next((steps for steps in choices if steps * solves * work < 1.5e9), 1)


class Candidate:
    def __init__(self, problem: Problem, K: int, largest: int) -> None:
        options = problem.options
        # The collapsed sampler skips its padding, so room to widen costs it almost nothing.
        roomy = options.sampler != "gibbs" and problem.compressible and not options.vectorised
        self.problem, self.K, self.largest = problem, K, max(largest, 32 if roomy else 1)
        self.error = 0.0  # of the compression, once measured
        self.begin(parts=1, tempered=options.sampler == "tempered")

    def begin(self, parts: int, tempered: bool) -> None:
        """Drop all chains, and take each cell in `parts` pieces from now on."""
        problem, options = self.problem, self.problem.options
        hard = tempered or (options.adaptive and adaptive.is_sharp(problem.data.n, self.K))
        self.parts, self.tempered, self.warmup = parts, tempered, warmup_length(options, hard)
        self.sampler: Sampler
        target: Any
        if options.adaptive:
            layout, target, self.units = adaptive.prepare(problem, self.K, parts)
            self.sampler = Collapsed(adaptive.AdaptiveMarginal(layout))
            self.steps = chunk_length(self.sampler, 2 * target.design.size * len(target.y))
        else:
            layout, target, self.units = problem.prepare_compressed(self.K, self.largest, parts)
            self.sampler = paper_sampler(layout, options)
            self.steps = chunk_length(self.sampler, work(layout, target.tiles.stack.y.size))
        self.target = target._replace(levels=np.int32(LEVELS if tempered else 1))
        self.chains: list[Chain] = []
        self.records: list[list[Record]] = []
        self.size = (0, 0)  # the chains and draws on offer

    def extend(self, chains: int, draws: int) -> Plan[None]:
        """Run until the first `chains` chains each have `draws` draws after the warm-up."""
        options = self.problem.options
        key = np.array(options.key, np.uint32)
        paths = np.array([(options.replicate, self.K, c) for c in range(chains)], np.uint32)
        seeds = [(key, path, np.int32(self.warmup)) for path in paths[len(self.chains) :]]
        for begun in (yield [Job(start, (self.sampler,), self.target, seed) for seed in seeds]):
            self.chains.append(begun.carry)
            self.records.append([])

        rounds = -(-(self.warmup + draws) // self.steps)
        behind = {c: rounds - len(self.records[c]) for c in range(chains)}
        behind = {c: behind[c] for c in sorted(behind, key=lambda c: -behind[c]) if behind[c] > 0}
        static = self.sampler, self.steps
        jobs = [Job(advance, static, self.target, self.chains[c], n) for c, n in behind.items()]
        for c, outcome in zip(behind, (yield jobs), strict=True):
            self.chains[c] = outcome.carry
            self.records[c] += outcome.outputs
        if self.size != (chains, draws):
            self.size = chains, draws
            for stale in ("sample", "diagnostics"):
                self.__dict__.pop(stale, None)

    def extend_checked(self, chains: int, draws: int) -> Plan[None]:
        """Extend, and start again on finer data for as long as the compression is too coarse."""
        while True:
            yield from self.extend(chains, draws)
            if not self.finite:
                return
            parts, self.error = self.problem.parts_needed(self.sample, self.parts)
            if parts == self.parts:
                return
            self.begin(parts, self.tempered)

    @property
    def record(self) -> Record:
        """The draws on offer, in the engine's units and led by (chains, draws)."""
        chains, draws = self.size
        kept = slice(self.warmup, self.warmup + draws)

        def join(records: Sequence[Record]) -> Record:
            return jax.tree.map(lambda *chunks: np.concatenate(chunks)[kept], *records)

        return jax.tree.map(lambda *c: np.stack(c), *map(join, self.records[:chains]))

    @functools.cached_property
    def sample(self) -> Sample:
        return Sample.of(self.record, self.K, self.sampler.layout, self.units)

    @property
    def finite(self) -> bool:
        return all(np.isfinite(a).all() for a in self.sample[1:])

    @property
    def active_share(self) -> float:
        """The share of the coefficients that press on the bound."""
        active = np.mean([chain.tuning.active_set.active.sum() for chain in self.chains])
        return float(active) / self.sample.xi[0, 0].size

    @functools.cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnose_sample(self.sample, self.problem.options)
