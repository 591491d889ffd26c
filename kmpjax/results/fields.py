"""Values to and from the fields of a file.

Every name that a file uses is written out where it is packed, and none is taken from a class. So
renaming anything in the code leaves the format as it is.
"""

from typing import Any

from kmpjax.data.coding import Variable
from kmpjax.results.storage import Fields


def same_names(*names: str) -> dict[str, str]:
    """From each name in a file to the attribute that holds it, while the two are the same."""
    return dict(zip(names, names, strict=True))


class CodeNeeded(ValueError):
    """The file is sound, but the caller must supply its kernel or its family."""


def written(value: object, names: dict[str, str], folder: str = "") -> Fields:
    return {folder + name: getattr(value, attribute) for name, attribute in names.items()}


def attributes(saved: Any, names: dict[str, str], folder: str = "") -> Fields:
    values = {attribute: saved[folder + name] for name, attribute in names.items()}
    return {name: tuple(v) if isinstance(v, list) else v for name, v in values.items()}


_VARIABLE = same_names("name", "kind", "zone", "origin", "levels")


def pack_variable(variable: Variable) -> Fields:
    return written(variable, _VARIABLE) | {"local": variable.local}


def unpack_variable(fields: Fields) -> Variable:
    return Variable(**attributes(fields, _VARIABLE), local=fields.get("local", False))
