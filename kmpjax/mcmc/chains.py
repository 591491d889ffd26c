"""Runners of Markov chains: independent, forked into subchains, or as one population of those."""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from kmpjax.mcmc.population import advance_population, start_population
from kmpjax.mcmc.sampler import AnySampler, Chain, Seed, advance, start
from kmpjax.runtime.options import RunOptions
from kmpjax.runtime.plans import Job, Plan, placed
from kmpjax.runtime.trees import join, stack

_FEWEST_LANES, _MOST_LANES = 16, 64  # subchains in a population, over all its chains
_SUBCHAIN_DRAWS = 200  # as many as in the warm-up: shorter subchains would save few steps


class Size(NamedTuple):
    """A number of chains, and the number of draws in each."""

    chains: int
    draws: int


class Schedule(NamedTuple):
    """The settings of a set of chains: their warm-up, the steps in a call, and what is recorded."""

    warmup: int
    steps: int  # in one compiled call
    stream: int = 0  # keeps their random numbers apart from those of the fit's other chains
    short_paths: bool = False
    keeps_warmup: bool = False  # if not, calls wholly within the warm-up leave no record
    resident: bool = False  # whether states and records stay on the devices

    @property
    def unrecorded_calls(self) -> int:
        """The number of compiled calls, at the start of a chain, whose records are dropped."""
        return 0 if self.keeps_warmup else self.warmup // self.steps


class Window(NamedTuple):
    """The part of the chains' recorded steps that counts as their draws."""

    size: Size
    skip: int  # the number of recorded steps before the first draw
    subchain_draws: int | None = None  # the length of a subchain, if chains are made of several

    def by_lane(self, records: list[list[Any]]) -> Any:
        """Return each chain's or subchain's draws, from its calls' records: (lanes, draws, ...)."""
        kept = slice(self.skip, self.skip + (self.subchain_draws or self.size.draws))
        return stack(jax.tree.map(lambda a: a[kept], join(calls)) for calls in records)

    def by_chain(self, lanes: Any) -> Any:
        """Return the draws with each chain's subchains laid end to end: (chains, draws, ...)."""
        chains, draws = self.size
        joined = lambda a: a.reshape(chains, len(a) // chains * a.shape[1], *a.shape[2:])
        return jax.tree.map(lambda a: joined(a)[:, :draws], lanes)


class Chains(abc.ABC):
    """Markov chains that can be extended. The sampler and target may change during the warm-up."""

    def __init__(
        self, sampler: AnySampler, target: Any, options: RunOptions, schedule: Schedule
    ) -> None:
        self.sampler, self.target, self.options, self.schedule = sampler, target, options, schedule
        skip = schedule.warmup - schedule.unrecorded_calls * schedule.steps
        self.window = Window(Size(0, 0), skip)
        self.states: dict[int, Chain[Any, Any]] = {}
        self._calls: dict[int, int] = {}
        self._records: dict[int, list[Any]] = {}

    def set_target(self, target: Any) -> Plan[None]:
        """Set the target, and keep it on the devices. That spares an upload for each chain."""
        self.target = yield from placed(target)

    def _seed(self, number: int) -> Seed:
        options, schedule = self.options, self.schedule
        path = np.array([options.replicate, schedule.stream, number], np.uint32)
        key = np.array(options.key, np.uint32)
        return Seed(key, path, np.int32(schedule.warmup), np.bool_(schedule.short_paths))

    def _start(self, program: Any, static: tuple[Any, ...], seeds: dict[int, Seed]) -> Plan[None]:
        begun = yield [
            Job(program, static, self.target, seed, resident=self.schedule.resident, quick=True)
            for seed in seeds.values()
        ]
        for i, outcome in zip(seeds, begun, strict=True):
            self.states[i], self._calls[i], self._records[i] = outcome.carry, 0, []

    def _advance(self, program: Any, count: int, steps: int) -> Plan[None]:
        """Run the first `count` states until each has taken at least `steps` steps in all."""
        schedule = self.schedule
        calls, static = -(-steps // schedule.steps), (self.sampler, schedule.steps)
        behind = sorted(
            (i for i in range(count) if self._calls[i] < calls), key=self._calls.__getitem__
        )
        outcomes = yield [
            Job(
                program,
                static,
                self.target,
                self.states[i],
                calls - self._calls[i],
                schedule.resident,
            )
            for i in behind
        ]
        for i, outcome in zip(behind, outcomes, strict=True):
            self._records[i] += outcome.outputs[
                max(schedule.unrecorded_calls - self._calls[i], 0) :
            ]
            self.states[i], self._calls[i] = outcome.carry, calls

    @abc.abstractmethod
    def extend(self, size: Size) -> Plan[None]:
        """Run until `size.chains` chains have at least `size.draws` draws after the warm-up.

        The plan returns nothing, and sets `window` to those draws.
        """

    @property
    @abc.abstractmethod
    def records(self) -> list[list[Any]]:
        """The records of the compiled calls, as a list for each chain or subchain in the window."""

    @property
    def draws(self) -> Any:
        """The recorded draws in the window, as a pytree with leading axes (chains, draws)."""
        return self.window.by_chain(self.window.by_lane(self.records))


class Independent(Chains):
    """Markov chains that each run as a separate job, and adapt separately."""

    def restart(self, numbers: Mapping[int, int]) -> Plan[None]:
        """Start chains afresh. `numbers` maps each chain's index to the number of its seed."""
        seeds = {chain: self._seed(number) for chain, number in numbers.items()}
        yield from self._start(start, (self.sampler,), seeds)

    def _begin(self, count: int) -> Plan[None]:
        yield from self.restart({chain: chain for chain in range(len(self.states), count)})

    def run_to(self, count: int, steps: int) -> Plan[None]:
        """Run `count` chains until each has taken at least `steps` steps, the warm-up included."""
        yield from self._begin(count)
        yield from self._advance(advance, count, steps)

    def between(self, first: int, last: int) -> Any:
        """Return the record of steps `first` to `last - 1`, with leading axes (chains, steps).

        The schedule must have `keeps_warmup` set.
        """
        window = Window(Size(len(self.states), last - first), first)
        return window.by_lane(list(self._records.values()))

    def share_tuning(self) -> None:
        """Replace each chain's tuning by the one that the sampler pools from all the chains."""
        tunings = self.sampler.share([chain.tuning for chain in self.states.values()])
        for i, tuning in zip(self.states, tunings, strict=True):
            self.states[i] = self.states[i]._replace(tuning=tuning)

    def extend(self, size: Size) -> Plan[None]:
        yield from self.run_to(size.chains, self.schedule.warmup + size.draws)
        self.window = self.window._replace(size=size)

    @property
    def records(self) -> list[list[Any]]:
        return [self._records[i] for i in range(self.window.size.chains)]


class Forking(Independent):
    """Markov chains that each consist of several short subchains, which run as parallel jobs.

    A chain begins as `fewest` subchains. Once those have `longest` draws, the chain grows by
    further subchains, which start from the end of its latest one.
    """

    def __init__(self, *arguments: Any, fewest: int = 1, longest: int = 2**31) -> None:
        super().__init__(*arguments)
        self._fewest, self._longest = fewest, longest

    def _fork(self, subchains: int) -> None:
        """Fork each chain into `subchains`. Subchain s of chain c is job `s * chains + c`."""
        chains, begun = self.options.chains, len(self.states)
        for job in range(begun, subchains * chains):
            parent = begun - chains + job % chains
            key = self.options.generator(self.schedule.stream, job).integers(2**32, size=2)
            self.states[job] = self.states[parent]._replace(key=key.astype(np.uint32))
            self._calls[job] = min(self._calls[parent], self.schedule.warmup // self.schedule.steps)
            self._records[job] = self._records[parent][: self._calls[job]]

    def run_to(self, count: int, steps: int) -> Plan[None]:
        yield from self._begin(count)
        self._fork(self._fewest)
        yield from self._advance(advance, len(self.states), steps)

    def extend(self, size: Size) -> Plan[None]:
        subchains = max(self._fewest, -(-size.draws // self._longest))
        length = -(-size.draws // subchains)
        self._fork(subchains)
        yield from self.run_to(size.chains, self.schedule.warmup + length)
        self.window = self.window._replace(size=size, subchain_draws=length)

    @property
    def records(self) -> list[list[Any]]:
        jobs = sorted(self._records, key=lambda job: job % self.options.chains)
        return [self._records[job] for job in jobs]


class Population(Chains):
    """Markov chains that all run in one vectorised job, each as several subchains.

    This suits an accelerator, where time grows with the steps and hardly with the number of
    subchains.
    """

    @property
    def _subchains(self) -> int:
        options = self.options
        fewest, most = (-(-lanes // options.chains) for lanes in (_FEWEST_LANES, _MOST_LANES))
        if options.draws is None:
            return fewest
        wanted = max(fewest, min(options.draws // _SUBCHAIN_DRAWS, most))
        # Each half of a subchain must be long enough to show its autocorrelation.
        return max(min(wanted, options.draws // 20), 1)

    def extend(self, size: Size) -> Plan[None]:
        size, subchains = size._replace(chains=self.options.chains), self._subchains
        if not self.states:
            seeds = stack(map(self._seed, range(size.chains)))
            yield from self._start(start_population, (self.sampler, subchains), {0: seeds})
        length = -(-size.draws // subchains)
        yield from self._advance(advance_population, 1, self.schedule.warmup + length)
        self.window = self.window._replace(size=size, subchain_draws=length)

    @property
    def records(self) -> list[list[Any]]:
        whole = join(self._records[0], axis=1)
        lanes = range(self.options.chains * self._subchains)
        return [[jax.tree.map(lambda a, i=i: a[i], whole)] for i in lanes]
