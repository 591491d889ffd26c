"""Conversion between objects and the fields of a saved file.

Every name that a file uses is written out where it is packed, and none is taken from a class. So
renaming anything in the code leaves the format as it is.
"""

from typing import Any

from kmpjax.data.coding import Variable
from kmpjax.results.storage import Fields


def same_names(*names: str) -> dict[str, str]:
    """Return a map from names in a file to attributes, for fields where the two are the same."""
    return dict(zip(names, names, strict=True))


class CodeNeeded(ValueError):
    """The file is sound, but the caller's kernel or family is missing, wrong or not needed."""


def written(value: object, names: dict[str, str], folder: str = "") -> Fields:
    """Return an object's attributes as a file's fields, with `folder` before each field's name.

    `names` maps each name in the file to the attribute that holds its value.
    """
    return {folder + name: getattr(value, attribute) for name, attribute in names.items()}


def attributes(saved: Any, names: dict[str, str], folder: str = "") -> Fields:
    """Return the values in a file's `saved` fields, keyed by attribute and with lists as tuples.

    `names` maps each name in the file, after the prefix `folder`, to its attribute.
    """
    values = {attribute: saved[folder + name] for name, attribute in names.items()}
    return {name: tuple(v) if isinstance(v, list) else v for name, v in values.items()}


_VARIABLE = same_names("name", "kind", "zone", "origin", "levels")


def pack_variable(variable: Variable) -> Fields:
    """Return the fields under which a file stores a variable's coding."""
    return written(variable, _VARIABLE) | {"local": variable.local}


def unpack_variable(fields: Fields) -> Variable:
    """Return the variable's coding that `pack_variable` stored in these fields."""
    return Variable(**attributes(fields, _VARIABLE), local=fields.get("local", False))
