"""Ways into the library's insides, for the tests that need one."""

import re

import jax
import numpy as np
from scipy.special import ndtri

from kmpjax.api.methods import estimator_for
from kmpjax.data.dataset import Data
from kmpjax.runtime import driver
from kmpjax.runtime.progress import Progress

THREADS = driver.Route(False, "float64")


def run(plan, route=THREADS):
    return driver.run(plan, route, Progress())


def problem(*data, **options):
    return estimator_for("posterior", options).prepare(Data(*data))


def lane(tree, i):
    return jax.tree.map(lambda a: a[i], tree)


def probits(target, draw):
    """A draw as the collapsed sampler's coordinates: Kh, log sigma, and each slot's mu and xi."""

    def probit(value, low, high):
        return np.where(high > low, ndtri((value - low) / np.where(high > low, high - low, 1)), 0)

    own = probit(draw.shift, -0.5, 0.5), probit(draw.xi, -target.xi_bound, target.xi_bound)
    shared = probit(draw.width, *target.width), probit(draw.log_sigma, *target.log_sigma)
    return np.r_[*shared, np.concatenate(own, axis=1).ravel()]


def assert_suits_accelerators(program, arguments):
    """A float32 program lowers for GPUs and TPUs, with nothing in it that is slow there."""
    text = program.jitted.trace(*arguments).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "callback" not in re.sub(r"(?m)^#loc.*", "", text), program.name
    assert "f64" not in re.findall(r"(?<=[<x])f\d+(?=>)", text), program.name
    for body in re.findall(r'(?s)"stablehlo\.scatter".*?stablehlo\.return', text):
        assert "stablehlo.add" not in body, program.name
    for product in re.findall(r"stablehlo\.dot_general.*", text):
        assert "HIGHEST" in product, program.name
