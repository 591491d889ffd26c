"""Ways into the library's insides, for the tests that need one."""

import re

import jax
import numpy as np
from scipy.special import ndtri

from experiments.gpu.routines import serial_calls
from kmpjax.api.methods import estimator_for
from kmpjax.data.dataset import Data
from kmpjax.runtime import driver
from kmpjax.runtime.progress import Progress

THREADS = driver.Route(False, "float64")


def run(plan, route=THREADS):
    return driver.run(plan, route, Progress())


def on_threads(function, *arguments, **options):
    """The reference for the vectorised route, which is on the CPU wherever the tests run."""
    with jax.default_device("cpu"):
        return function(*arguments, **options | {"parallel": "threads"})


def on_both_routes(function, *arguments, **options):
    vectorised = function(*arguments, **options, parallel="vmap")
    return vectorised, on_threads(function, *arguments, **options)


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


def faults_on_accelerators(program, arguments):
    """What a program holds that is slow on a GPU or a TPU, or that makes its results vary there."""
    text = program.jitted.trace(*arguments).lower(lowering_platforms=("cuda", "tpu")).as_text()
    faults = {"callback"} if "callback" in re.sub(r"(?m)^#loc.*", "", text) else set()
    if not jax.enable_x64.value and "f64" in re.findall(r"(?<=[<x])f\d+(?=>)", text):
        faults.add("float64")
    for body in re.findall(r'(?s)"stablehlo\.scatter".*?stablehlo\.return', text):
        faults |= {"scatter-add"} if "stablehlo.add" in body else set()
    for product in re.findall(r"stablehlo\.dot_general.*", text):
        faults |= set() if "HIGHEST" in product else {"low precision"}
    for target, sides in re.findall(r"custom_call @(\w+)\(.*: \(tensor<([\dx]*)x", text):
        # A chunk of a study has more lanes than a test can afford: here four times as many.
        if serial_calls(target, [4, *map(int, sides.split("x"))]) > 1:
            faults.add(f"{target} loops over {sides}")
    return faults


def assert_suits_accelerators(program, arguments):
    faults = faults_on_accelerators(program, arguments)
    assert not faults, (program.name, faults)
