"""The chains of one candidate: side by side, or as a population of short subchains."""

import abc
from typing import Any, NamedTuple

import jax
import numpy as np

from kmpjax.mcmc import adaptation
from kmpjax.mcmc.population import advance_population, start_population
from kmpjax.mcmc.sampler import AnySampler, Chain, Record, Seed, advance, start
from kmpjax.paper.problem.problem import Problem
from kmpjax.runtime.lanes import fetch
from kmpjax.runtime.plans import Job, Plan
from kmpjax.runtime.trees import stack

WIDEST_BRIDGE = 100.0  # between the deviances of modes that a ladder of temperatures can join
_RESTARTS = 6
_FEWEST_LANES, _MOST_LANES = 16, 64  # of a population
_SUBCHAIN_DRAWS = 200  # as many as in the warm-up: shorter subchains would save few steps


class Size(NamedTuple):
    chains: int
    draws: int  # in each


class Schedule(NamedTuple):
    """How the chains of one K run."""

    K: int
    warmup: int
    steps: int  # in one compiled call
    short_paths: bool


class Window(NamedTuple):
    """Where the draws lie in the records."""

    size: Size
    skip: int  # steps of the warm-up that the records hold
    subchain_draws: int | None  # the length of a subchain, if chains are made of several


def join(window: Window, records: list[list[Record]]) -> Record:
    """The draws of each chain or subchain, from its calls' records: (lanes, draws, ...)."""
    kept = slice(window.skip, window.skip + (window.subchain_draws or window.size.draws))
    xp = records[0][0].divergent.__array_namespace__()
    return stack(jax.tree.map(lambda *calls: xp.concat(calls)[kept], *lane) for lane in records)


def by_chain(window: Window, record: Record) -> Record:
    """Lay each chain's subchains end to end: (chains, draws, ...)."""
    chains, draws = window.size
    length = record.divergent.size // chains
    return jax.tree.map(lambda a: a.reshape(chains, length, *a.shape[2:])[:, :draws], record)


class Chains(abc.ABC):
    """Markov chains that can be extended. They keep no call that lay wholly in the warm-up."""

    def __init__(
        self, problem: Problem, sampler: AnySampler, target: Any, schedule: Schedule
    ) -> None:
        self.problem, self.sampler, self.target, self.schedule = problem, sampler, target, schedule
        self.window = Window(Size(0, 0), schedule.warmup % schedule.steps, None)
        self._states: dict[int, Chain[Any, Any]] = {}
        self._calls: dict[int, int] = {}
        self._records: dict[int, list[Record]] = {}

    def _seed(self, chain: int) -> Seed:
        options, schedule = self.problem.options, self.schedule
        path = np.array([options.replicate, schedule.K, chain], np.uint32)
        key = np.array(options.key, np.uint32)
        return Seed(key, path, np.int32(schedule.warmup), np.bool_(schedule.short_paths))

    def _start(self, program: Any, static: tuple[Any, ...], seeds: dict[int, Seed]) -> Plan[None]:
        resident = self.problem.resident
        begun = yield [
            Job(program, static, self.target, seed, resident=resident, quick=True)
            for seed in seeds.values()
        ]
        for i, outcome in zip(seeds, begun, strict=True):
            self._states[i], self._calls[i], self._records[i] = outcome.carry, 0, []

    def _advance(self, program: Any, count: int, draws: int) -> Plan[None]:
        """Bring the first `count` states to `draws` steps past the warm-up."""
        warmup, steps = self.schedule.warmup, self.schedule.steps
        calls = -(-(warmup + draws) // steps)
        behind = sorted(
            (i for i in range(count) if self._calls[i] < calls), key=self._calls.__getitem__
        )
        static, resident = (self.sampler, steps), self.problem.resident
        outcomes = yield [
            Job(program, static, self.target, self._states[i], calls - self._calls[i], resident)
            for i in behind
        ]
        for i, outcome in zip(behind, outcomes, strict=True):
            self._records[i] += outcome.outputs[max(warmup // steps - self._calls[i], 0) :]
            self._states[i], self._calls[i] = outcome.carry, calls

    @abc.abstractmethod
    def extend(self, size: Size) -> Plan[None]:
        """Run until at least so many chains have so many draws after the warm-up."""

    @property
    @abc.abstractmethod
    def records(self) -> list[list[Record]]:
        """For each chain or subchain in the window, the records of its calls."""

    @property
    def active(self) -> np.ndarray:
        """Which xi are active in any chain: (slots, terms)."""
        sets = np.array([fetch(state).tuning.active_set.active for state in self._states.values()])
        return sets.reshape(-1, *sets.shape[-2:]).max(0)


class Independent(Chains):
    """Each chain is a job, and adapts alone. With short paths they then compare what they found."""

    def extend(self, size: Size) -> Plan[None]:
        seeds = {chain: self._seed(chain) for chain in range(len(self._states), size.chains)}
        yield from self._start(start, (self.sampler,), seeds)
        if self.schedule.short_paths and seeds and size.chains > 1:
            yield from self._warm_up(size.chains)
            self._share_tuning()
        yield from self._advance(advance, size.chains, size.draws)
        self.window = self.window._replace(size=size)

    def _warm_up(self, count: int) -> Plan[None]:
        """A chain that ends it in a mode of no mass starts afresh, so chains stay independent."""
        yield from self._advance(advance, count, 0)
        for attempt in range(1, _RESTARTS + 1):
            draws = stack(self._states[i].state.draw for i in range(count))
            noise = 2 * np.sqrt(np.count_nonzero(draws.xi[0]))  # the sd of a gap in deviance
            trapped = draws.deviance > np.fmin.reduce(draws.deviance) + WIDEST_BRIDGE + 2 * noise
            if not trapped.any():
                return
            seeds = {i: self._seed(attempt * count + i) for i in range(count) if trapped[i]}
            yield from self._start(start, (self.sampler,), seeds)
            yield from self._advance(advance, count, 0)

    def _share_tuning(self) -> None:
        common = adaptation.shared([chain.tuning.adaptation for chain in self._states.values()])
        for i, chain in self._states.items():
            adapted = adaptation.borrowed(chain.tuning.adaptation, common)
            self._states[i] = chain._replace(tuning=chain.tuning._replace(adaptation=adapted))

    @property
    def records(self) -> list[list[Record]]:
        return [self._records[i] for i in range(self.window.size.chains)]


class Population(Chains):
    """One job holds all the chains, each as subchains. On an accelerator, only steps cost time."""

    @property
    def _subchains(self) -> int:
        options = self.problem.options
        fewest, most = (-(-lanes // options.chains) for lanes in (_FEWEST_LANES, _MOST_LANES))
        if options.draws is None:
            return fewest
        wanted = max(fewest, min(options.draws // _SUBCHAIN_DRAWS, most))
        # Each half of a subchain must be long enough to show its autocorrelation.
        return max(min(wanted, options.draws // 20), 1)

    def extend(self, size: Size) -> Plan[None]:
        size, subchains = size._replace(chains=self.problem.options.chains), self._subchains
        if not self._states:
            seeds = stack(map(self._seed, range(size.chains)))
            yield from self._start(start_population, (self.sampler, subchains), {0: seeds})
        length = -(-size.draws // subchains)
        yield from self._advance(advance_population, 1, length)
        self.window = self.window._replace(size=size, subchain_draws=length)

    @property
    def records(self) -> list[list[Record]]:
        whole = jax.tree.map(lambda *calls: np.concatenate(calls, axis=1), *self._records[0])
        return [[jax.tree.map(lambda a, i=i: a[i], whole)] for i in range(len(whole.divergent))]
