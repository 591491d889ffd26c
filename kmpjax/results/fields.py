"""Conversion between objects and the fields of a saved file.

Every name that a file uses is written out where it is packed, and none is taken from a class. So
renaming anything in the code leaves the format as it is.
"""

from decimal import Decimal
from typing import Any

import numpy as np

from kmpjax.data.coding import Variable
from kmpjax.data.columns import Column, is_number, typed
from kmpjax.data.levels import distinct, label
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


def pack_column(column: Column) -> tuple[Fields, np.ndarray]:
    """Return the fields and the array in which a file holds a column with no missing values."""
    plain = lambda v: (
        np.asarray(v).item() if is_number(v) and not isinstance(v, Decimal) else label(v)
    )
    fields = {name: getattr(column, name) for name in ("name", "zone", "order", "logical")}
    fields |= {"levels": column.levels and list(map(plain, column.levels))}
    if column.kind == "text" or column.integers is not None:
        values, places = distinct(column)
        return fields | {"dtype": "O", "values": list(map(plain, values))}, places
    numbers = column.values if column.kind == "number" else column.values.view(np.int64)
    return fields | {"dtype": column.values.dtype.str}, numbers


def unpack_column(fields: Fields, array: np.ndarray) -> Column:
    """Return the column that `pack_column` stored as these fields and this array."""
    dtype = np.dtype(fields["dtype"])
    values = np.array(fields["values"], object)[array] if dtype.kind == "O" else array.view(dtype)
    column = typed(fields["name"], values, np.zeros(len(array), bool))
    return column._replace(
        **{name: fields[name] for name in ("zone", "levels", "order", "logical")}
    )
