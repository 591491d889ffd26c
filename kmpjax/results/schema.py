"""The parts that several kinds of result share, to and from the fields and arrays of a file."""

import dataclasses
from typing import Any

import jax
import numpy as np

from kmpjax.data.coding import Coding, Variable
from kmpjax.data.dataset import Dataset
from kmpjax.model.kernels import Kernel, Profile, as_kernel, probe
from kmpjax.model.prior import Prior
from kmpjax.problem.options import Options
from kmpjax.problem.problem import Problem
from kmpjax.problem.sample import Sample
from kmpjax.results.storage import Arrays

Fields = dict[str, Any]
_DATA = ("x", "y", "z", "weights", "order")


class KernelNeeded(ValueError):
    """The file is sound, but the caller must supply its kernel."""


def _tuples(fields: Fields) -> Fields:
    return {name: tuple(v) if isinstance(v, list) else v for name, v in fields.items()}


def pack_options(options: Options) -> Fields:
    fields = {name: value for name, value in vars(options).items() if name != "vectorised"}
    fields |= {"kernel": options.kernel.name, "prior": dataclasses.asdict(options.prior)}
    if options.kernel.name == "custom":
        fields["kernel_values"] = probe(options.kernel).tolist()
    return fields


def _kernel(name: str, values: list[float] | None, given: Profile | None) -> Kernel:
    if name != "custom":
        if given is not None:
            raise KernelNeeded(f"The file uses the {name!r} kernel, so kernel= must not be given.")
        return as_kernel(name)
    if given is None:
        raise KernelNeeded(
            "This result was fitted with a custom kernel, and a file holds no code. Supply the "
            "same function: kmp.load(path, kernel=my_kernel)."
        )
    kernel = as_kernel(given)
    if not np.allclose(probe(kernel), np.array(values), rtol=1e-3, atol=1e-6):
        raise KernelNeeded("kernel= differs from the kernel with which this result was fitted.")
    return kernel


def unpack_options(fields: Fields, kernel: Profile | None) -> Options:
    fields = _tuples(fields)
    fields["kernel"] = _kernel(fields["kernel"], fields.pop("kernel_values", None), kernel)
    fields["prior"] = Prior(**fields["prior"])
    return Options(**fields, vectorised=jax.default_backend() != "cpu")


def unpack_coding(fields: Fields) -> Coding:
    variables = {role: tuple(Variable(**_tuples(v)) for v in fields[role]) for role in "xz"}
    arguments: Fields = _tuples(fields) | variables
    return Coding(**arguments)


def pack_problem(problem: Problem) -> tuple[Fields, dict[str, np.ndarray]]:
    data = problem.data
    fields = {"coding": dataclasses.asdict(data.coding), "options": pack_options(problem.options)}
    return fields, {f"data/{name}": getattr(data, name) for name in _DATA}


def unpack_data(fields: Fields, arrays: Arrays) -> Dataset:
    return Dataset(unpack_coding(fields["coding"]), *(arrays[f"data/{name}"] for name in _DATA))


def unpack_problem(fields: Fields, arrays: Arrays, kernel: Profile | None) -> Problem:
    return Problem(unpack_data(fields, arrays), unpack_options(fields["options"], kernel))


def pack_sample(sample: Sample, folder: str) -> dict[str, np.ndarray]:
    return {f"{folder}/{name}": np.asarray(value) for name, value in sample._asdict().items()}


def unpack_sample(arrays: Arrays, folder: str) -> Sample:
    K, *rest = (arrays[f"{folder}/{name}"] for name in Sample._fields)
    return Sample(int(K), *rest)
