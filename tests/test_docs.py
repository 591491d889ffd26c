"""Every example in the docs and the docstrings runs."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest

import kmpjax as kmp
from docs import examples, generate

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```python\n(.*?)```", re.S)
QUICK = {"README", "files", "index", "troubleshooting"}  # the others compile many programs
PAGES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem not in QUICK))
    for page in examples.PAGES
]
SOURCES = [path for path in sorted(ROOT.glob("kmpjax/**/*.py")) if ">>> " in path.read_text()]


@pytest.mark.parametrize("page", PAGES)
def test_page(page):
    """Any warning from the library fails it. Another CPU may print other digits."""
    words = lambda text: re.findall(r"[A-Za-z]{2,}", text)
    assert words(examples.run(page)) == words(page.read_text()), "run `make docs`"


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.stem)
def test_docstrings(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module, extraglobs={"np": np, "jax": jax, "kmp": kmp})
    assert attempted
    assert not failed


def test_the_reference_is_that_of_the_docstrings():
    assert generate.PATH.read_text() == generate.page(), "run `make docs`"


def test_the_reference_has_every_class_that_a_public_function_or_method_returns():
    """`load` returns any of the others, and a `Family`'s methods are for the library."""
    public = [getattr(kmp, name) for name in kmp.__all__ if name not in ("load", "Family")]
    members = [getattr(v, n) for v in public if inspect.isclass(v) for n in dir(v) if n[0] != "_"]
    functions = (getattr(m, "fget", getattr(m, "func", m)) for m in public + members)
    returned = {getattr(f, "__annotations__", {}).get("return") for f in functions}
    ours = {c.__name__ for c in returned if getattr(c, "__module__", "").startswith("kmpjax")}
    assert {"Loo", "Study", "Diagnostics"} <= ours
    ours |= {value.__name__ for value in public if callable(value)}
    assert ours <= set(re.findall(r"(?m)^### `(\w+)`", generate.PATH.read_text()))


def test_links_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"(?m)^#+ (.*)", BLOCK.sub("", page.read_text()))
        return [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]

    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for link in re.findall(r"\]\((?!http)([^)]+)", BLOCK.sub("", page.read_text())):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            assert target.exists(), (page.name, link)
            assert not anchor or anchor in anchors(target), (page.name, link)
