"""What must not drift: the released interface, and the order of the folders."""

import ast
import graphlib
import json
import re
from collections import Counter
from pathlib import Path

import pytest

from kmpjax.additive.noise import NOISES
from kmpjax.families.base import FAMILIES
from kmpjax.terms.base import KINDS
from kmpjax.terms.part import Part
from kmpjax.terms.prior import TermPrior
from tests import released

ROOT = Path(__file__).parents[1]
ORDER = re.findall(r"(?m)^\| `kmpjax/(\w+)/`", (ROOT / "docs/architecture.md").read_text())
WINGS = {"paper", "additive"}  # neither imports the other
TREES = {path: ast.parse(path.read_text()) for path in (ROOT / "kmpjax").rglob("*.py")}
MODULES = {".".join(p.relative_to(ROOT).with_suffix("").parts): tree for p, tree in TREES.items()}
STAGES = re.findall(r"(?m)^\| `additive/(\w+)", (ROOT / "docs/architecture.md").read_text())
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


def imports_of(trees):
    """The modules of the package that each one imports, anywhere in its text."""
    names = {name.removesuffix(".__init__") for name in trees}

    def targets(node):
        if isinstance(node, ast.Import):
            return [alias.name for alias in node.names]
        whole = (f"{node.module}.{alias.name}" for alias in node.names)
        return [name if name in names else node.module for name in whole]

    return {
        name.removesuffix(".__init__"): {
            target
            for node in ast.walk(tree)
            if isinstance(node, ast.Import | ast.ImportFrom)
            for target in targets(node)
            if target in names
        }
        for name, tree in trees.items()
    }


def circle_in(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def planted(module, text):
    return MODULES | {module: ast.Module([*MODULES[module].body, *ast.parse(text).body], [])}


def test_no_modules_import_each_other_in_a_circle():
    assert circle_in(imports_of(MODULES)) is None
    text = "if TYPE_CHECKING:\n    from kmpjax.terms.base import Term"
    assert "kmpjax.terms.part" in circle_in(imports_of(planted("kmpjax.terms.part", text)))


def test_the_additive_stages_import_only_earlier_ones():
    stage = lambda name: name.split(".")[2] if name.startswith("kmpjax.additive.") else None
    for name, imported in imports_of(MODULES).items():
        if stage(name):
            allowed = STAGES[: STAGES.index(stage(name)) + 1]
            assert set(filter(None, map(stage, imported))) <= set(allowed), name


@pytest.mark.parametrize("module", ["terms.smooth.prior", "additive.results.posterior"])
def test_evidence_and_results_need_no_chains(module):
    graph, reached = imports_of(MODULES), {f"kmpjax.{module}"}
    while more := set().union(*map(graph.get, reached)) - reached:
        reached |= more
    assert "kmpjax.mcmc.surrogate" in reached
    assert "kmpjax.mcmc.chains" not in reached


def questions_of_kind(trees):
    """Where code asks which kind of term, family or noise it has, outside that kind's own files."""
    kinds = [*KINDS.values(), *map(type, FAMILIES.values()), *NOISES.values()]
    kinds += [type(family) for noise in NOISES.values() for family in noise.families.values()]
    kinds += [kind for base in (TermPrior, Part) for kind in base.__subclasses__()]
    folder = lambda module: module.rpartition(".")[0] if module.count(".") > 2 else module
    homes = {kind.__name__: folder(kind.__module__) for kind in kinds}
    words = {*KINDS, *FAMILIES, *NOISES}
    for name, tree in trees.items():
        for node in ast.walk(tree):
            is_call = isinstance(node, ast.Call) and ast.unparse(node.func).startswith("is")
            if not (is_call or isinstance(node, ast.Compare | ast.Match)):
                continue
            text, parts = ast.unparse(node), list(ast.walk(node))
            named = {getattr(part, "id", getattr(part, "attr", None)) for part in parts}
            by_class = any(homes[kind] != folder(name) for kind in named & set(homes))
            quoted = {part.value for part in parts if isinstance(part, ast.Constant)}
            by_name = quoted & words and re.search(r"(family|term|noise)\w*\.(name|kind)\b", text)
            if by_class or by_name:
                yield name, text


def test_no_code_asks_which_kind_of_term_family_or_noise_it_has():
    assert list(questions_of_kind(MODULES)) == []


@pytest.mark.parametrize(
    "text",
    [
        "isinstance(term, Smooth)",
        "isinstance(part, effects.EffectsPart)",
        "type(family) is Poisson",
        "isinstance(fitted.noise, AR1)",
        "match family:\n    case Autoregressive(): pass",
        "family.name == 'gaussian'",
        "named.term.kind in ('smooth', 'interaction')",
        "fitted.noise.kind != 'ar1'",
    ],
)
def test_a_planted_test_for_a_kind_is_found(text):
    module = "kmpjax.additive.results.summary"
    assert [name for name, _ in questions_of_kind({module: ast.parse(text)})] == [module]


def test_the_route_is_asked_only_where_a_plan_is_chosen():
    asks = lambda node: isinstance(node, ast.Attribute) and node.attr == "vectorised"
    askers = {name for name, tree in MODULES.items() if any(map(asks, ast.walk(tree)))}
    assert {name for name in askers if not name.startswith("kmpjax.runtime.")} == {
        "kmpjax.paper.problem.tactics",
        "kmpjax.additive.sweep.search",
        "kmpjax.additive.approximate.search",
        "kmpjax.index.problem",
        "kmpjax.batch.executors",
    }


def test_a_public_class_name_means_one_thing():
    classes = (
        node for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef)
    )
    counts = Counter(node.name for node in classes if not node.name.startswith("_"))
    assert [name for name, count in counts.items() if count > 1] == []
