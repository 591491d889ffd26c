"""What must not drift: the released interface, and the order of the folders."""

import ast
import json
import re
from collections import Counter
from pathlib import Path

import pytest

from kmpjax.families.base import FAMILIES
from kmpjax.terms.base import KINDS
from tests import released

ROOT = Path(__file__).parents[1]
ORDER = re.findall(r"(?m)^\| `kmpjax/(\w+)/`", (ROOT / "docs/architecture.md").read_text())
WINGS = {"paper", "additive"}  # neither imports the other
TREES = {path: ast.parse(path.read_text()) for path in (ROOT / "kmpjax").rglob("*.py")}
ANYWHERE = {"_warnings", "_extras"}


def test_every_released_name_and_call_still_works():
    today = released.interface()
    for name, before in json.loads(released.PATH.read_text()).items():
        assert name in today, name
        now = today[name] or []
        for place, parameter in enumerate(before or []):
            kept = 2 if parameter[2] is None else 3  # a required one may gain a default
            assert parameter[:kept] in [each[:kept] for each in now], (name, parameter)
            assert parameter[1] != "POSITIONAL_OR_KEYWORD" or now[place][0] == parameter[0], name
        added = [each for each in now if each[0] not in [old[0] for old in before or now]]
        assert all(default is not None for _, _, default in added), name


def imported_folders(path):
    for node in ast.walk(TREES[path]):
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
    allowed -= WINGS - {folder} if folder in WINGS else set()
    for path in (ROOT / "kmpjax" / folder).rglob("*.py"):
        assert set(imported_folders(path)) <= allowed, path


def sources(outside=None):
    return {path: tree for path, tree in TREES.items() if outside not in path.parents}


@pytest.mark.parametrize(
    "kind", [*KINDS.values(), *map(type, FAMILIES.values())], ids=lambda k: k.__name__
)
def test_only_its_registry_imports_a_kind_of_term_or_a_family(kind):
    """So no other code can ask for one by its class. A kind may have a folder of files."""
    home = re.sub(r"\.term$", "", kind.__module__)
    importers = {
        path.relative_to(ROOT / "kmpjax").as_posix()
        for path, tree in sources(outside=ROOT / home.replace(".", "/")).items()
        for node in tree.body
        if isinstance(node, ast.ImportFrom)
        and any(f"{node.module}.{alias.name}.".startswith(f"{home}.") for alias in node.names)
    }
    assert importers == {f"{home.split('.')[1]}/__init__.py"}


def test_no_other_code_asks_for_one_by_its_name_or_its_flags():
    for path, tree in sources(outside=ROOT / "kmpjax" / "families").items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute):
                assert node.attr not in (
                    "located",
                    "quadratic",
                    "discrete",
                    "weights_are_counts",
                ), path
            if isinstance(node, ast.Compare):
                assert not re.search(r"family\.name|term\.kind", ast.unparse(node)), path


def test_a_public_class_name_means_one_thing():
    classes = (
        node for tree in sources().values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    counts = Counter(node.name for node in classes if not node.name.startswith("_"))
    assert [name for name, count in counts.items() if count > 1] == []
