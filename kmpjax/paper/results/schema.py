"""Conversion of the parts of the paper's results to and from a saved file's fields and arrays."""

from typing import Any

import numpy as np

from kmpjax.data.coding import Coding
from kmpjax.data.dataset import Dataset
from kmpjax.model.kernels import Kernel, Profile, as_kernel, probe
from kmpjax.model.prior import Prior
from kmpjax.paper.posterior.criteria import Score
from kmpjax.paper.posterior.search import Finished, Search
from kmpjax.paper.problem.options import Options
from kmpjax.paper.problem.problem import Problem
from kmpjax.paper.problem.sample import Sample
from kmpjax.paper.samplers.methods import METHODS
from kmpjax.results.fields import (
    CodeNeeded,
    attributes,
    pack_variable,
    same_names,
    unpack_variable,
    written,
)
from kmpjax.results.storage import Arrays, Fields
from kmpjax.runtime import devices
from kmpjax.runtime.options import is_vectorised

_CODING = same_names(
    "y_name", "by_name", "low", "high", "y_centre", "y_scale", "z_centre", "z_scale", "weight_scale"
)
_PRIOR = same_names(
    "coef_scale",
    "coef_bound",
    "bandwidth",
    "beta_scale",
    "noise",
    "sigma",
    "K_prior",
    "standardize",
)
_OPTIONS = same_names(
    "K", "degree", "select", "chains", "warmup", "draws", "key", "exact", "dtype", "replicate"
)
_DATA = same_names("x", "y", "z", "weights", "order")
_SAMPLE = same_names("K", "shift", "width", "xi", "beta", "sigma", "deviance", "divergent")
_SCORE = same_names("value", "pareto_k", "mcse")
_FINISHED = same_names("error", "tempered", "subchain_draws")


def _probe(kernel: Kernel) -> np.ndarray:
    with devices.settings("float32"):
        return probe(kernel)


def pack_options(options: Options) -> Fields:
    """Return the options as a file's fields. A custom kernel is stored as a few of its values."""
    fields = written(options, _OPTIONS) | {
        "kernel": options.kernel.name,
        "prior": written(options.prior, _PRIOR),
        "adaptive": options.prior_family == "adaptive",
        "sampler": options.sampler.name,
    }
    if options.kernel.name == "custom":
        fields["kernel_values"] = _probe(options.kernel).tolist()
    return fields


def _kernel(name: str, values: list[float] | None, given: Profile | None) -> Kernel:
    if name != "custom":
        if given is not None:
            raise CodeNeeded(f"The file uses the {name!r} kernel, so kernel= must not be given.")
        return as_kernel(name)
    if given is None:
        raise CodeNeeded(
            "This result was fitted with a custom kernel, and a file holds no code. Supply the "
            "same function: kmp.load(path, kernel=my_kernel)."
        )
    kernel = as_kernel(given)
    if not np.allclose(_probe(kernel), np.array(values), rtol=1e-3, atol=1e-6):
        raise CodeNeeded("kernel= differs from the kernel with which this result was fitted.")
    return kernel


def unpack_options(fields: Fields, kernel: Profile | None) -> Options:
    """Return the saved options. `kernel` is the user's function, if the fit had a custom one."""
    return Options(
        **attributes(fields, _OPTIONS),
        kernel=_kernel(fields["kernel"], fields.get("kernel_values"), kernel),
        prior=Prior(**attributes(fields["prior"], _PRIOR)),
        prior_family="adaptive" if fields["adaptive"] else "paper",
        sampler=METHODS[fields["sampler"]],
        vectorised=is_vectorised(),
    )


def pack_coding(coding: Coding) -> Fields:
    """Return the coding of the user's columns as a file's fields."""
    packed = lambda variables: list(map(pack_variable, variables))
    return {"x": packed(coding.x), "z": packed(coding.z)} | written(coding, _CODING)


def unpack_coding(fields: Fields) -> Coding:
    """Return the coding of the user's columns, from a file's fields."""
    unpacked = lambda saved: tuple(map(unpack_variable, saved))
    return Coding(x=unpacked(fields["x"]), z=unpacked(fields["z"]), **attributes(fields, _CODING))


def pack_problem(problem: Any) -> tuple[Fields, Arrays]:
    """Return a problem's `options` and coding as a file's fields, and its `data` as arrays."""
    fields = {"coding": pack_coding(problem.data.coding), "options": pack_options(problem.options)}
    return fields, written(problem.data, _DATA, "data/")


def unpack_data(fields: Fields, arrays: Arrays) -> Dataset:
    """Return the saved data set."""
    return Dataset(unpack_coding(fields["coding"]), **attributes(arrays, _DATA, "data/"))


def unpack_problem(fields: Fields, arrays: Arrays, kernel: Profile | None) -> Problem:
    """Return the saved problem. `kernel` is the user's function, if the fit had a custom one."""
    return Problem(unpack_data(fields, arrays), unpack_options(fields["options"], kernel))


def pack_sample(sample: Sample, folder: str) -> Arrays:
    """Return a sample's arrays, with names under `folder`."""
    return written(sample, _SAMPLE, f"{folder}/")


def unpack_sample(arrays: Arrays, folder: str) -> Sample:
    """Return the sample whose arrays are saved under `folder`."""
    sample = Sample(**attributes(arrays, _SAMPLE, f"{folder}/"))
    return sample._replace(K=int(sample.K))


def pack_search(search: Search) -> tuple[Fields, Arrays]:
    """Return a search's scores and settings as a file's fields, and its samples as arrays."""
    fields = {
        "scores": [{"K": K} | written(score, _SCORE) for K, score in search.scores.items()],
        "finished": [{"K": K} | written(run, _FINISHED) for K, run in search.finished.items()],
    }
    samples = (pack_sample(run.sample, f"K{K}") for K, run in search.finished.items())
    return fields, {name: array for sample in samples for name, array in sample.items()}


def unpack_search(fields: Fields, arrays: Arrays) -> Search:
    """Return the saved search over K, with its scores and finished samples."""
    finished = lambda saved: Finished(
        unpack_sample(arrays, f"K{saved['K']}"), **attributes(saved, _FINISHED)
    )
    return Search(
        {saved["K"]: Score(**attributes(saved, _SCORE)) for saved in fields["scores"]},
        {saved["K"]: finished(saved) for saved in fields["finished"]},
    )
