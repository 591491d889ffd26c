"""What must not drift: the released interface, and the order of the folders."""

import ast
import json
import re
from pathlib import Path

import pytest

from tests import released

ROOT = Path(__file__).parents[1]
ORDER = re.findall(r"(?m)^\| `kmpjax/(\w+)/`", (ROOT / "docs/architecture.md").read_text())
ANYWHERE = {"_warnings", "_extras"}


def test_every_released_name_and_call_still_works():
    today = released.interface()
    for name, before in json.loads(released.PATH.read_text()).items():
        assert name in today, name
        now = today[name] or []
        for place, parameter in enumerate(before or []):
            assert parameter in now, (name, parameter)
            assert parameter[1] != "POSITIONAL_OR_KEYWORD" or now[place] == parameter, name
        added = [each for each in now if each not in (before or now)]
        assert all(default is not None for _, _, default in added), name


def imported_folders(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), path
            stem = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(stem + alias.name).split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "kmpjax")


def test_the_manual_lists_every_folder():
    assert sorted(ORDER) == sorted(p.parent.name for p in ROOT.glob("kmpjax/*/__init__.py"))


@pytest.mark.parametrize("folder", ORDER)
def test_a_folder_imports_only_from_those_above_it(folder):
    allowed = {*ORDER[: ORDER.index(folder) + 1], *ANYWHERE}
    for path in (ROOT / "kmpjax" / folder).rglob("*.py"):
        assert set(imported_folders(path)) <= allowed, path
