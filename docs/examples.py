"""Run the examples of the manual, and write what they print and draw: `make docs`.

A page's Python blocks run in order. A `text` block just after one gets its output, and an image
just after either gets its figure.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(
    r"(?P<block>```python\n(?P<code>.*?)```)(?P<text>\n\n```text\n.*?```)?"
    r"(?P<image>\n\n!\[[^]]*\]\((?P<path>[^)]+)\))?",
    re.S,
)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if EXAMPLE.search(page.read_text())
]


def run(page: Path, draw: bool = False) -> str:
    """The page with the output that its examples give now."""
    namespace: dict[str, Any] = {}

    def renewed(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["code"], str(page), "exec"), namespace)
        if draw and example["path"]:
            plt.gcf().savefig(page.parent / example["path"], dpi=80, bbox_inches="tight")
        plt.close("all")
        text = f"\n\n```text\n{printed.getvalue()}```" if example["text"] else ""
        return example["block"] + text + (example["image"] or "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return EXAMPLE.sub(renewed, page.read_text())


if __name__ == "__main__":
    for page in PAGES:
        shows = any(e["text"] or e["image"] for e in EXAMPLE.finditer(page.read_text()))
        if shows and page.name in (sys.argv[1:] or [page.name]):
            page.write_text(run(page, draw=True))
