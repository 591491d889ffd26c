"""Read an experiment's TOML file into its `Config`."""

import dataclasses
import importlib
import pkgutil
import tomllib
import typing
from pathlib import Path
from types import ModuleType
from typing import Any

from experiments import studies


class ConfigError(ValueError):
    """A fault in a config. The message names the file, and the key if there is one."""


def _parse(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text("utf-8-sig"))
    except UnicodeDecodeError as error:
        raise ConfigError(f"{path}: not UTF-8 text ({error}). Save it as UTF-8.") from None
    except (OSError, tomllib.TOMLDecodeError) as error:
        raise ConfigError(f"{path}: {error}") from None


def _fits(value: Any, kind: Any, least: float) -> bool:
    if typing.get_origin(kind) is list:
        (item,) = typing.get_args(kind)
        return isinstance(value, list) and bool(value) and all(_fits(v, item, least) for v in value)
    if typing.get_origin(kind) is typing.Literal:
        return value in typing.get_args(kind)
    return type(value) in (kind, int) and least <= value < float("inf")


def _expected(kind: Any, least: float) -> str:
    if typing.get_origin(kind) is list:
        return f"a list, each entry {_expected(typing.get_args(kind)[0], least)}"
    if typing.get_origin(kind) is typing.Literal:
        return f"one of {list(typing.get_args(kind))}"
    return f"an integer of at least {least}" if kind is int else "a positive number"


def load(path: Path, quick: bool) -> tuple[ModuleType, Any]:
    """The experiment's module and its config. With `quick`, the `[quick]` table overrides."""
    values = _parse(path)
    names = [
        module.name for module in pkgutil.iter_modules(studies.__path__) if module.name[0] != "_"
    ]
    if (name := values.pop("experiment", None)) not in names:
        raise ConfigError(f"{path}: the key 'experiment' must be one of {names}, not {name!r}.")
    if not isinstance(small := values.pop("quick", {}), dict):
        raise ConfigError(f"{path}: the key 'quick' must be a table.")
    module = importlib.import_module(f"{studies.__name__}.{name}")
    kinds = {field.name: field.type for field in dataclasses.fields(module.Config)}
    for key, value in [*values.items(), *small.items()]:
        if key not in kinds:
            raise ConfigError(f"{path}: unknown key {key!r}. The keys are {list(kinds)}.")
        least = 0 if key == "seed" else 1e-300 if kinds[key] in (float, list[float]) else 1
        if not _fits(value, kinds[key], least):
            raise ConfigError(
                f"{path}: the key {key!r} must be {_expected(kinds[key], least)}, not {value!r}."
            )
    needed = [f.name for f in dataclasses.fields(module.Config) if f.default is dataclasses.MISSING]
    if absent := [key for key in needed if key not in values]:
        raise ConfigError(f"{path}: the key {absent[0]!r} is missing.")
    return module, module.Config(**values | (small if quick else {}))
