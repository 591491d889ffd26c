"""Chains that fork into subchains, on a random walk whose every step can be told apart."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest

from kmpjax.mcmc import randomness
from kmpjax.mcmc.chains import Forking, Independent, Schedule, Size
from kmpjax.runtime.options import run_options
from tests import engine

pytestmark = pytest.mark.brief


class Target(NamedTuple):
    n: np.ndarray = np.float64(1)


@dataclass(frozen=True)
class Climb:
    """It starts far from any other chain, and rises by less than one at each step."""

    branchless = False
    start_inputs = random_inputs = staticmethod(lambda target: randomness.uniform())
    init = staticmethod(lambda random, target, seed: (1e6 * random, None))
    step = staticmethod(lambda random, target, state, tuning: (state + random, None))
    adapt = staticmethod(lambda target, state, tuning, info, clock: (state, tuning))
    record = staticmethod(lambda state, tuning, info: state)


def draws(kind, *lengths, **options):
    schedule = Schedule(warmup=10, steps=5, keeps_warmup=True)
    chains = kind(Climb(), Target(), run_options(chains=2), schedule, **options)
    for length in lengths:
        engine.run(chains.run_to(2, 10))
        engine.run(chains.extend(Size(2, length)))
    return chains.draws


def test_late_subchains_set_out_from_the_end_of_their_chain():
    forked = draws(Forking, 20, 60, 80, longest=20).reshape(2, 4, 20)
    np.testing.assert_array_equal(forked[:, 0], draws(Independent, 20))
    first_steps = forked[:, 1:, 0] - forked[:, [0, 0, 2], -1]
    steps = np.r_[first_steps.ravel(), np.diff(forked).ravel()]
    assert ((steps > 0) & (steps < 1)).all()
    assert len(np.unique(steps.round(8))) == len(steps)


def test_early_subchains_share_a_start_and_grow_in_length():
    short, long = (draws(Forking, *each, fewest=3) for each in ([30], [30, 60]))
    short, long = short.reshape(2, 3, 10), long.reshape(2, 3, 20)
    np.testing.assert_array_equal(long[..., :10], short)
    assert np.ptp(long, axis=(1, 2)).max() < 30 < abs(long[0] - long[1]).min()
    assert len(np.unique(np.diff(long).round(8))) == np.diff(long).size
