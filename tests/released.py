"""Describe the public interface: `python -m tests.released` rewrites `fixtures/interface.json`.

Run it only to add what a release has added.
"""

import inspect
import json
from pathlib import Path

import kmpjax as kmp

PATH = Path(__file__).parent / "fixtures" / "interface.json"


def parameters(function):
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def public(names):
    return sorted(name for name in names if not name.startswith("_"))


def interface():
    """The parameters of each public function and method, and None for any other name."""
    found = {}
    for module in (kmp, kmp.numpyro, kmp.sklearn):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            built_by_users = (
                inspect.isfunction(value)
                or name in ("Prior", "Band", "Family")
                or module is kmp.sklearn
            )
            found[path] = parameters(value) if built_by_users else None
            own = [c for c in getattr(value, "__mro__", ()) if c.__module__.startswith("kmpjax")]
            for member in public(member for c in own for member in vars(c)):
                method = getattr(value, member, None)
                routine = inspect.isroutine(method) and callable(method)  # as no property is
                ours = routine and method.__module__.startswith("kmpjax")
                found[f"{path}.{member}"] = parameters(method) if ours else None
    for path in PATH.parent.glob("v1/*.kmp"):
        if path.stem not in ("checkpoint", "interrupted"):
            found |= {f"{path.stem}().{name}": None for name in public(dir(kmp.load(path)))}
    return found


if __name__ == "__main__":
    # A Family's members are for the engine. The manual shows only its `parameters`.
    hidden = lambda name: name.startswith("kmpjax.Family.") and not name.endswith(".parameters")
    kept = {name: value for name, value in interface().items() if not hidden(name)}
    lines = [f"{json.dumps(name)}: {json.dumps(v)}" for name, v in sorted(kept.items())]
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
