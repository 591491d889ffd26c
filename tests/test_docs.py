"""Every example in the docs and the docstrings runs."""

import doctest
import importlib
import re
from pathlib import Path

import jax
import numpy as np
import pytest

from docs import generate

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```python\n(.*?)```", re.S)
SLOW = {
    "ecosystem.md",
    "gam.md",
    "studies.md",
    "tutorial.md",
}  # each compiles several programs of its own
PAGES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text())
]
SOURCES = [path for path in sorted(ROOT.glob("kmpjax/**/*.py")) if ">>> " in path.read_text()]


@pytest.mark.parametrize("page", PAGES)
def test_page(page, tmp_path, monkeypatch):
    """The examples assert what they claim, and any warning from the library fails them."""
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, str(page), "exec"), namespace)
    assert "kmp" in namespace


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.stem)
def test_docstrings(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module, extraglobs={"np": np, "jax": jax})
    assert attempted
    assert not failed


def test_the_reference_is_that_of_the_docstrings():
    assert generate.PATH.read_text() == generate.page(), "run `make docs`"


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for link in re.findall(r"\]\((?!http)([^)#]+)", BLOCK.sub("", page.read_text())):
            assert (page.parent / link).exists(), (page.name, link)
