"""Write docs/reference.md from the signatures and the docstrings: `make docs`."""

import functools
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import kmpjax as kmp
from kmpjax.additive.results.tables import Terms
from kmpjax.mcmc.diagnostics import Diagnostics, ErrorEstimate
from kmpjax.paper.results.average import AveragedPosterior
from kmpjax.results.loo import Loo
from kmpjax.results.tables import Coefficients
from kmpjax.results.text import Summary

PATH = Path(__file__).with_name("reference.md")
_OPENING = """# Reference

<!-- `make docs` writes this page from the docstrings. -->

The public interface is `kmpjax.__all__`, `kmpjax.numpyro` and `kmpjax.sklearn`. Results are NumPy
arrays in your own units. See [Inputs](inputs.md) for the containers that every function takes,
and the [glossary](glossary.md) for terms such as cell and K.
"""
_CONTENTS = {
    "Additive models": [kmp.gam, kmp.AdditivePosterior, kmp.compare, kmp.Family],
    "The paper's estimators": [
        kmp.fit,
        kmp.fit_conjugate,
        kmp.Prior,
        kmp.Posterior,
        kmp.sieve_mle,
        kmp.SieveEstimate,
        kmp.select_variables,
        kmp.Selection,
    ],
    "Index models": [kmp.fit_index, kmp.IndexPosterior, kmp.sieve_index, kmp.IndexEstimate],
    "Many data sets": [
        kmp.fit_many,
        kmp.Batch,
        kmp.study,
        kmp.Study,
        kmp.experiment,
        kmp.Experiment,
        kmp.power,
        kmp.Power,
        kmp.numpy_rng,
    ],
    "JAX functions": [kmp.mixture_weights, kmp.design_matrix, kmp.evaluate, kmp.numpyro.kmp_prior],
    "scikit-learn": [getattr(kmp.sklearn, name) for name in kmp.sklearn.__all__],
    "What methods return": [
        kmp.Band,
        Coefficients,
        Terms,
        Diagnostics,
        ErrorEstimate,
        Loo,
        Summary,
    ],
    "Files and warnings": [kmp.load, *(getattr(kmp, n) for n in kmp.__all__ if "Warning" in n)],
}
_BUILT_BY_USERS = (kmp.Family, kmp.Prior, *_CONTENTS["scikit-learn"])
# What arguments of these names mean wherever a docstring does not say.
_USUAL = {
    "ax": "Matplotlib axes to draw on. With None, new axes are made.",
    "changes": "New values, keyed by the names of the fields.",
    "data": "A frame or a dictionary of columns. With None, the fitted rows are used.",
    "derivative": "The order of the derivative. With several columns of x, one order for each.",
    "first": "The first set of rows, as a frame or a dictionary of columns.",
    "second": "The rows to compare them with, in the same form.",
    "h": "The bandwidth, a scalar.",
    "kind": '"pointwise", "simultaneous" or "l2".',
    "latent": "Whether to include the parameters of the basis.",
    "level": "The probability of the interval.",
    "mu": "The kernels' centres: (K,) or (K**p, p), with cells in C order.",
    "name": "The name of the NumPyro site, and the prefix of its parameters' sites.",
    "path": "The path of the file.",
    "return_std": "Whether to return the posterior sd of the mean too.",
    "sample_weight": "The weights of the rows.",
    "X": "An array or a frame, with a row for each observation.",
    "xi": "The polynomials' coefficients: (K**p, terms).",
}


def _split(value: Any) -> tuple[str, dict[str, dict[str, str]]]:
    """Return a docstring's prose, and the entries of its sections."""
    text, sections = (inspect.getdoc(value) or "").partition(">>> ")[0], {}

    def take(found: re.Match[str]) -> str:
        entries = re.findall(
            r"(?ms)^(\*{0,2}\w[\w, ]*): (.*?)(?=^\S|\Z)", textwrap.dedent(found[2])
        )
        sections[found[1]] = {
            name.strip("* "): " ".join(meaning.split())
            for names, meaning in entries
            for name in names.split(",")
        }
        return ""

    prose = re.sub(r"(?m)^(Args|Attributes):\n((?:    .*\n?)+)", take, text)
    return re.sub(r"\n{3,}", "\n\n", prose).strip(), sections


def _escaped(text: str) -> str:
    """Write `**` as `^` outside code, since Markdown would read a pair of them as bold."""
    parts = text.split("`")
    return "`".join(part if i % 2 else part.replace("**", "^") for i, part in enumerate(parts))


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        f"| {' | '.join(cell.replace('|', '&#124;') for cell in row)} |" for row in lines
    )


def _meanings(*sources: Any) -> dict[str, str]:
    """Return each argument's meaning, from the first source that describes it."""
    sections = [each for source in sources[::-1] for each in _split(source)[1].values()]
    return functools.reduce(dict.__or__, sections, {})


def _entry(title: str, value: Any, takes: Any, known: dict[str, str]) -> Iterator[str]:
    prose, sections = _split(value)
    parameters = (
        [p for p in inspect.signature(takes).parameters.values() if p.name != "self"]
        if takes
        else []
    )
    yield title
    if parameters:
        bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
        call = textwrap.fill(f"{value.__name__}{bare}", 96, subsequent_indent="    ")
        yield f"```text\n{call}\n```"
    yield _escaped(prose)
    if parameters:
        known = known | _meanings(value)
        yield _table(
            ["Argument", "Meaning"], [[f"`{p.name}`", _escaped(known[p.name])] for p in parameters]
        )
    listed = [p.name for p in parameters]
    if attributes := {k: v for k, v in sections.get("Attributes", {}).items() if k not in listed}:
        yield _table(
            ["Attribute", "Meaning"], [[f"`{k}`", _escaped(v)] for k, v in attributes.items()]
        )


def _members(kind: type, known: dict[str, str]) -> Iterator[str]:
    classes = [AveragedPosterior, *kind.__mro__] if kind is kmp.Posterior else kind.__mro__
    own = [each for each in classes if each.__module__.startswith("kmpjax")]
    names = {name: None for each in own for name in vars(each) if name[0] != "_"}
    names.pop("of", None)  # the library's own way to make one
    for name in sorted(names) if kind not in (kmp.Family, Summary) else ():
        member = getattr(kind, name, None) or getattr(AveragedPosterior, name, None)
        method = inspect.isroutine(member) and not isinstance(member, functools.cached_property)
        if isinstance(member, property | functools.cached_property) or (
            method and member.__module__.startswith("kmpjax")
        ):
            yield from _entry(f"#### `{kind.__name__}.{name}`", member, method and member, known)


def _relatives(section: str, value: Any) -> list[Any]:
    """Return the objects that describe the arguments which `value` does not, nearest first."""
    paper = [kmp.fit, kmp.sieve_mle, kmp.fit_many]
    if value.__name__.startswith("GAM"):  # their `formula`, unlike gam's, has no left side
        return [kmp.sklearn.GAMRegressor, kmp.gam, *paper]
    if section == "Index models":
        return [kmp.fit_index, *paper]
    return [kmp.gam, *paper] if section == "Additive models" else paper


def page() -> str:
    blocks = [_OPENING.strip()]
    for section, values in _CONTENTS.items():
        blocks.append(f"## {section}")
        for value in values:
            known, is_class = _meanings(*_relatives(section, value)), inspect.isclass(value)
            takes = value if not is_class or value in _BUILT_BY_USERS else None
            blocks += _entry(f"### `{value.__name__}`", value, takes, _USUAL | known)
            if is_class:
                methods = [
                    getattr(value, n)
                    for n in ("curves", "predict_interval", "predict")
                    if hasattr(value, n)
                ]
                blocks += _members(value, known | _USUAL | _meanings(*methods, value))
    return "\n\n".join(filter(None, blocks)) + "\n"


if __name__ == "__main__":
    PATH.write_text(page())
