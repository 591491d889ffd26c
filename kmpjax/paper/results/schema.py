"""The parts that several kinds of result share, to and from the fields and arrays of a file.

Every name that a file uses is written out here or in a result's `_pack`, and none is taken from a
class. So renaming anything in the code leaves the format as it is.
"""

from typing import Any

import numpy as np

from kmpjax.data.coding import Coding, Variable
from kmpjax.data.dataset import Dataset
from kmpjax.model.kernels import Kernel, Profile, as_kernel, probe
from kmpjax.model.prior import Prior
from kmpjax.paper.posterior.criteria import Score
from kmpjax.paper.posterior.search import Finished, Search
from kmpjax.paper.problem.options import Options, is_vectorised
from kmpjax.paper.problem.problem import Problem
from kmpjax.paper.problem.sample import Sample
from kmpjax.paper.samplers.methods import METHODS
from kmpjax.results.storage import Arrays, Fields
from kmpjax.runtime import devices


def _same(*names: str) -> dict[str, str]:
    return dict(zip(names, names, strict=True))


# From each name in a file to the attribute that holds it. Only the attributes may change.
_VARIABLE = _same("name", "kind", "zone", "origin", "levels")
_CODING = _same(
    "y_name", "by_name", "low", "high", "y_centre", "y_scale", "z_centre", "z_scale", "weight_scale"
)
_PRIOR = _same(
    "coef_scale",
    "coef_bound",
    "bandwidth",
    "beta_scale",
    "noise",
    "sigma",
    "K_prior",
    "standardize",
)
_OPTIONS = _same(
    "K", "degree", "select", "chains", "warmup", "draws", "key", "exact", "dtype", "replicate"
)
_DATA = _same("x", "y", "z", "weights", "order")
_SAMPLE = _same("K", "shift", "width", "xi", "beta", "sigma", "deviance", "divergent")
_SCORE = _same("value", "pareto_k", "mcse")
_FINISHED = _same("error", "tempered", "subchain_draws")


class CodeNeeded(ValueError):
    """The file is sound, but the caller must supply its kernel or its family."""


def _written(value: object, names: dict[str, str], folder: str = "") -> Fields:
    return {folder + name: getattr(value, attribute) for name, attribute in names.items()}


def _attributes(saved: Any, names: dict[str, str], folder: str = "") -> Fields:
    values = {attribute: saved[folder + name] for name, attribute in names.items()}
    return {name: tuple(v) if isinstance(v, list) else v for name, v in values.items()}


def _probe(kernel: Kernel) -> np.ndarray:
    with devices.settings("float32"):
        return probe(kernel)


def pack_options(options: Options) -> Fields:
    fields = _written(options, _OPTIONS) | {
        "kernel": options.kernel.name,
        "prior": _written(options.prior, _PRIOR),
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
    return Options(
        **_attributes(fields, _OPTIONS),
        kernel=_kernel(fields["kernel"], fields.get("kernel_values"), kernel),
        prior=Prior(**_attributes(fields["prior"], _PRIOR)),
        prior_family="adaptive" if fields["adaptive"] else "paper",
        sampler=METHODS[fields["sampler"]],
        vectorised=is_vectorised(),
    )


def pack_variable(variable: Variable) -> Fields:
    return _written(variable, _VARIABLE)


def unpack_variable(fields: Fields) -> Variable:
    return Variable(**_attributes(fields, _VARIABLE))


def pack_coding(coding: Coding) -> Fields:
    each = lambda variables: list(map(pack_variable, variables))
    return {"x": each(coding.x), "z": each(coding.z)} | _written(coding, _CODING)


def unpack_coding(fields: Fields) -> Coding:
    each = lambda saved: tuple(map(unpack_variable, saved))
    return Coding(x=each(fields["x"]), z=each(fields["z"]), **_attributes(fields, _CODING))


def pack_problem(problem: Problem) -> tuple[Fields, Arrays]:
    fields = {"coding": pack_coding(problem.data.coding), "options": pack_options(problem.options)}
    return fields, _written(problem.data, _DATA, "data/")


def unpack_problem(fields: Fields, arrays: Arrays, kernel: Profile | None) -> Problem:
    data = Dataset(unpack_coding(fields["coding"]), **_attributes(arrays, _DATA, "data/"))
    return Problem(data, unpack_options(fields["options"], kernel))


def pack_sample(sample: Sample, folder: str) -> Arrays:
    return _written(sample, _SAMPLE, f"{folder}/")


def unpack_sample(arrays: Arrays, folder: str) -> Sample:
    sample = Sample(**_attributes(arrays, _SAMPLE, f"{folder}/"))
    return sample._replace(K=int(sample.K))


def pack_search(search: Search) -> tuple[Fields, Arrays]:
    fields = {
        "scores": [{"K": K} | _written(score, _SCORE) for K, score in search.scores.items()],
        "finished": [{"K": K} | _written(each, _FINISHED) for K, each in search.finished.items()],
    }
    samples = (pack_sample(each.sample, f"K{K}") for K, each in search.finished.items())
    return fields, {name: array for sample in samples for name, array in sample.items()}


def unpack_search(fields: Fields, arrays: Arrays) -> Search:
    finished = lambda saved: Finished(
        unpack_sample(arrays, f"K{saved['K']}"), **_attributes(saved, _FINISHED)
    )
    return Search(
        {saved["K"]: Score(**_attributes(saved, _SCORE)) for saved in fields["scores"]},
        {saved["K"]: finished(saved) for saved in fields["finished"]},
    )
