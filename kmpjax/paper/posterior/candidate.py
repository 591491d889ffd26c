"""One candidate K in a fit, with its chains and summaries of their draws."""

import math
from typing import NamedTuple

import numpy as np

from kmpjax.mcmc.chains import Chains, Independent, Population, Schedule, Size, Window
from kmpjax.mcmc.stopping import Convergence
from kmpjax.model.arrays import Leaf
from kmpjax.paper.gaussian.target import Units
from kmpjax.paper.gaussian.tiles import Layout
from kmpjax.paper.posterior.criteria import dic
from kmpjax.paper.posterior.priors import family_of
from kmpjax.paper.problem.convergence import Monitor, diagnose
from kmpjax.paper.problem.options import Options
from kmpjax.paper.problem.problem import Problem
from kmpjax.paper.problem.sample import Sample
from kmpjax.paper.samplers.methods import Demands
from kmpjax.paper.samplers.record import Record
from kmpjax.runtime.lanes import fetch
from kmpjax.runtime.plans import Plan, compute
from kmpjax.runtime.trees import stack

WIDEST_BRIDGE = 100.0  # the largest gap in deviance between modes that tempering can cross
_RESTARTS = 6  # the most restarts of a trapped chain, each of which costs a warm-up


class Tally(NamedTuple):
    """The few summaries of a candidate's draws that the search needs on the host."""

    dic: Leaf  # less `Units.deviance`
    deviance: Leaf  # the mean deviance, less `Units.deviance`
    finite: Leaf
    deviance_range: Leaf  # of the means of the chains or subchains
    active: Leaf  # the mean count of coefficients that press on the bound


class _Recorded(NamedTuple):
    records: list[list[Record]]
    K: Leaf
    units: Units


def collect(layout: Layout, window: Window, data: _Recorded, _: None) -> tuple[Sample, Tally]:
    """Return the chains' records as a `Sample`, and the `Tally` that summarises it."""
    lanes = window.by_lane(data.records)
    record, xp = window.by_chain(lanes), lanes.divergent.__array_namespace__()
    sample = Sample.of(record.draw, record.divergent, data.K, layout, data.units)
    finite = xp.stack([xp.isfinite(a).all() for a in sample[1:]]).all()
    with np.errstate(invalid="ignore"):
        deviance = record.draw.deviance.astype(sample.deviance.dtype)
        scores = dic(deviance), deviance.mean()
        spread = xp.ptp(lanes.draw.deviance.mean(1))
    return sample, Tally(*scores, finite, spread, record.active.mean())


def _warmup_length(options: Options, hard: bool, wide: bool) -> int:
    """Return the user's warm-up length, or one that grows with a chain's or subchain's draws."""
    if options.warmup is not None:
        return options.warmup
    batch = options.sampler.batch
    earned = min((options.draws or 0) // (3 * batch), 2 if wide else 10)
    return batch * max(earned, 3 if hard else 1)


def _warm_up(chains: Independent, count: int) -> Plan[None]:
    """Warm up `count` chains, and then let them share their tuning.

    A chain that ends its warm-up in a mode of negligible mass is restarted.
    """
    yield from chains.run_to(count, chains.schedule.warmup)
    for attempt in range(1, _RESTARTS + 1):
        draws = stack(chains.states[i].state.draw for i in range(count))
        noise = 2 * np.sqrt(np.count_nonzero(draws.xi[0]))  # the sd of a gap in deviance
        trapped = draws.deviance > np.fmin.reduce(draws.deviance) + WIDEST_BRIDGE + 2 * noise
        if not trapped.any():
            break
        yield from chains.restart({i: attempt * count + i for i in range(count) if trapped[i]})
        yield from chains.run_to(count, chains.schedule.warmup)
    chains.share_tuning()


class Candidate:
    """One candidate K in a fit, with its model, chains and draws.

    Call `begin` first. After `extend`, `sample` and `tally` describe the draws.
    """

    chains: Chains
    sample: Sample
    tally: Tally

    def __init__(self, problem: Problem, K: int, largest: int) -> None:
        self.problem, self.K, self.largest = problem, K, largest
        self.error = 0.0  # of the compression, once measured
        self.parts, self._bounded = 0, False

    def begin(self, parts: int, tempered: bool) -> Plan[None]:
        """Replace all chains by new ones, on rows compressed in `parts` pieces for each cell."""
        problem, options = self.problem, self.problem.options
        family = family_of(options)
        if parts != self.parts:
            self.model = yield from family.prepare(problem, self.K, self.largest, parts)
        self.parts, self.tempered = parts, tempered
        wide = problem.tactics.wide
        demands = Demands(tempered, self._bounded, wide, self.model.num_integration_steps)
        warmup = _warmup_length(options, tempered or self.model.sharp, wide)
        steps = options.sampler.steps_in_a_call(self.model.work, demands)
        self._demands, sampler = demands, options.sampler.kernel(self.model.marginal, demands)
        schedule = Schedule(
            warmup, steps, self.K, problem.tactics.short_paths, resident=problem.resident
        )
        self.chains = (Population if wide else Independent)(
            sampler, self.model.target, options, schedule
        )

    @property
    def size(self) -> Size:
        return self.chains.window.size

    @property
    def layout(self) -> Layout:
        return self.model.marginal.layout

    @property
    def active(self) -> np.ndarray:
        """The mask of the xi that press on their bound in any chain: (slots, terms)."""
        sets = np.array([fetch(c).tuning.active_set.active for c in self.chains.states.values()])
        return sets.reshape(-1, *sets.shape[-2:]).max(0)

    def extend(self, size: Size) -> Plan[None]:
        """Run until there are as many chains and draws as `size` says, and summarise the draws."""
        before, chains = self.size, self.chains
        grows = size.chains > max(len(chains.states), 1)
        if grows and chains.schedule.short_paths and isinstance(chains, Independent):
            yield from _warm_up(chains, size.chains)
        yield from chains.extend(size)
        if self.size == before:
            return
        self._convergence: Convergence | None = None
        data = _Recorded(self.chains.records, np.int32(self.K), self.model.units)
        static = self.layout, self.chains.window
        self.sample, self.tally = yield from compute(collect, static, data)
        if self.tally.active > 0 and not self._bounded:
            self._bounded, method = True, self.problem.options.sampler
            able = method.kernel(self.model.marginal, self._demands._replace(bounded=True))
            if able != self.chains.sampler:
                yield from self.begin(self.parts, self.tempered)
                yield from self.extend(size)

    def refine(self) -> Plan[bool]:
        """Restart on finer rows if the compression proves too coarse, and return whether it did."""
        if not self.tally.finite:
            return False
        parts, self.error = yield from self.problem.parts_needed(
            self.sample, self.K, self.parts, self.layout.cells
        )
        if coarse := parts != self.parts:
            yield from self.begin(parts, self.tempered)
        return coarse

    def extend_checked(self, size: Size) -> Plan[None]:
        """Run the chains to `size`, restarting for as long as the compression is too coarse."""
        yield from self.extend(size)
        while (yield from self.refine()):
            yield from self.extend(size)

    def convergence(self) -> Plan[Convergence]:
        """Return the draws' convergence diagnostics, which are cached until the chains grow."""
        if self._convergence is None:
            problem = self.problem
            monitor = Monitor.of(problem.evaluation, self.K, self.chains.window.subchain_draws)
            _, self._convergence = yield from compute(diagnose, (monitor,), self.sample)
        return self._convergence

    @property
    def dic(self) -> float:
        return float(self.tally.dic) + float(self.model.units.deviance)

    @property
    def dic_error(self) -> float:
        """The Monte Carlo standard error of the DIC, taken as that of its variance term.

        The draws count as independent, since each has freshly drawn coefficients.
        """
        penalty = float(self.tally.dic) - float(self.tally.deviance)
        return penalty * math.sqrt(2 / math.prod(self.size))

    @property
    def steady_dic(self) -> float:
        """The mean deviance plus the parameter count: a DIC robust to a drifting chain."""
        count = self.K**self.problem.data.p * (self.problem.basis.terms + self.problem.data.p)
        return float(self.tally.deviance) + float(self.model.units.deviance) + count

    @property
    def active_share(self) -> float:
        """The share of the coefficients that press on the bound."""
        return float(self.tally.active) / (self.K**self.problem.data.p * self.problem.basis.terms)
