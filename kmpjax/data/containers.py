"""The readers that turn any array, series or frame given to an estimator into typed columns.

Narwhals reads polars, Arrow and their like. pandas and xarray are read directly, for their indexes.
None of those libraries is imported.
"""

import copy
import sys
from collections.abc import Mapping
from typing import Any

import jax
import narwhals.stable.v2 as nw
import numpy as np

from kmpjax.data.columns import Column, Table, check_aligned, single, typed


def is_instance(value: Any, library: str, *names: str) -> bool:
    """Return whether a value is an instance of a library's named classes, without importing it."""
    module = sys.modules.get(library)
    return isinstance(value, tuple(getattr(module, name) for name in names) if module else ())


def _from_pandas(name: str, series: Any) -> Column:
    if hasattr(getattr(series.dtype, "pyarrow_dtype", None), "index_type"):
        return _from_narwhals(name, _wrapped(series.array.__arrow_array__()))
    missing, zone = series.isna().to_numpy(), getattr(series.dtype, "tz", None)
    if series.dtype.name == "category" and len(categories := series.cat.categories):
        column = _from_pandas(name, categories.to_series()).select(series.cat.codes.to_numpy())
        # `astype("category")` sorts text alphabetically, so that order has no meaning.
        by_alphabet = column.kind == "text" and categories.is_monotonic_increasing
        return column._replace(
            missing=column.missing | missing,
            levels=list(categories),
            order="ranked" if series.cat.ordered else "arbitrary" if by_alphabet else "declared",
        )
    if zone is not None:
        series = series.dt.tz_convert(None)
    elif series.dtype.name.startswith("period"):
        series = series.dt.to_timestamp()
    elif series.dtype.kind in "iu":  # with gaps, they would become floats
        series = series.fillna(0)
    column = typed(name, series.to_numpy(), missing)
    return column if zone is None else column._replace(zone=str(zone))


def _from_narwhals(name: str, series: Any) -> Column:
    native = series.to_native()
    if series.dtype == nw.Categorical and series.implementation.is_pyarrow():
        # An Arrow dictionary declares its levels, which need not be text.
        return _from_narwhals(name, _wrapped(native.cast(native.type.value_type)))._replace(
            levels=native.combine_chunks().dictionary.to_pylist(),
            order="ranked" if native.type.ordered else "arbitrary",
        )
    filled = series.fill_null(0) if series.dtype.is_integer() else series
    return typed(name, filled.to_numpy(), series.is_null().to_numpy())._replace(
        zone=getattr(series.dtype, "time_zone", None),
        levels=list(series.dtype.categories) if series.dtype == nw.Enum else None,
    )


def _wrapped(value: Any) -> Any:
    """Return the value as a Narwhals frame or series if it can be one, or else unchanged."""
    if is_instance(value, "pyarrow", "Array"):
        value = sys.modules["pyarrow"].chunked_array([value])
    elif is_instance(value, "pyarrow", "RecordBatch"):
        value = sys.modules["pyarrow"].table(value)
    return nw.from_native(value, allow_series=True, pass_through=True)


def _from_array(value: Any, role: str) -> Table:
    if hasattr(value, "toarray"):
        raise TypeError(f"{role} is sparse, and must be dense. Pass {role}.toarray().")
    try:
        array, mask = np.asarray(value), np.ma.getmask(value)
    except ValueError:
        raise ValueError(f"The rows of {role} must all have the same length.") from None
    if isinstance(value, list | tuple):
        # NumPy would turn numbers beside text into text, and let mixed units of time overflow.
        if array.dtype.kind in ("USMm" if array.ndim == 1 else "US"):
            array = np.array(value, object)
        if array.ndim == 2 and any(map(np.ma.isMaskedArray, value)):
            mask = np.array([np.ma.getmaskarray(row) for row in value])
    if array.ndim > 2:
        raise ValueError(f"{role} must have one or two axes, not shape {array.shape}.")
    mask = np.broadcast_to(mask, array.shape)
    values, mask = (a if a.ndim == 2 else a.reshape(-1, 1) for a in (array, mask))
    width = values.shape[1]
    names = [role] if width == 1 else [f"{role}[{j}]" for j in range(width)]
    columns = [typed(*column) for column in zip(names, values.T, mask.T, strict=True)]
    return Table(role, columns, array.shape, False, None)


def _frame(role: str, columns: list[Column], rows: int, labels: Any) -> Table:
    names = [column.name for column in columns]
    if len(set(names)) < len(names):
        twice = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(f"{role} has more than one column named {twice[0]!r}.")
    return Table(role, columns, (rows, len(columns)), True, labels)


def _is_scalar(value: Any) -> bool:
    sized = hasattr(value, "__len__") and getattr(value, "shape", None) != ()
    return isinstance(value, str | bytes) or not (sized or value is None)


def with_scalars_repeated(columns: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """Return a dictionary of columns in which each scalar is repeated for every row."""
    scalars = [name for name, column in columns.items() if _is_scalar(column)]
    others = (c for name, c in columns.items() if name not in scalars and c is not None)
    if not scalars or (first := next(others, None)) is None:
        return columns
    rows = np.zeros(first.rows if isinstance(first, Table) else len(first), int)
    repeated = lambda table: table.select(rows)._replace(shape=rows.shape)
    return {**columns, **{name: repeated(read(columns[name], str(name))) for name in scalars}}


def _from_mapping(value: Mapping[Any, Any], role: str) -> Table:
    value = with_scalars_repeated(value)
    parts = [read(column, f"{role} column {name!r}") for name, column in value.items()]
    check_aligned(parts)
    columns = [single(p)._replace(name=str(name)) for name, p in zip(value, parts, strict=True)]
    labels = next((part.labels for part in parts if part.labels is not None), None)
    return _frame(role, columns, parts[0].rows, labels)


def labels_of(value: Any) -> Any:
    """Return an xarray `DataArray`'s coordinates on its first axis as a pandas index, or None."""
    if is_instance(value, "xarray", "DataArray") and value.dims:
        return value.indexes.get(value.dims[0])
    return None


def read(value: Any, role: str) -> Table:
    """Return an argument as a table of typed columns. `role` names the argument in errors."""
    if value is None:
        raise ValueError(f"{role} is required, but is None.")
    if isinstance(value, Table):
        return value._replace(role=role)
    if isinstance(value, np.ndarray | list | tuple):
        return _from_array(value, role)
    if isinstance(value, jax.Array):
        return _from_array(jax.device_get(value), role)
    if is_instance(value, "pandas", "Index") or is_instance(
        value, "pandas.api.extensions", "ExtensionArray"
    ):
        return read(sys.modules["pandas"].Series(value), role)._replace(labels=None)
    if is_instance(value, "pandas", "Series"):
        name = role if value.name is None else str(value.name)
        return Table(role, [_from_pandas(name, value)], value.shape, False, value.index)
    if is_instance(value, "pandas", "DataFrame"):
        columns = [_from_pandas(str(name), column) for name, column in value.items()]
        return _frame(role, columns, len(value), value.index)
    if isinstance(value, Mapping) and value:
        return _from_mapping(value, role)

    wrapped = _wrapped(value)
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError(f"{role} is a lazy frame. Collect it first.")
    if isinstance(wrapped, nw.Series):
        column = _from_narwhals(wrapped.name or role, wrapped)
        return Table(role, [column], wrapped.shape, False, None)
    if isinstance(wrapped, nw.DataFrame):
        columns = [_from_narwhals(series.name, series) for series in wrapped.iter_columns()]
        return _frame(role, columns, len(wrapped), None)
    return _from_array(value, role)._replace(labels=labels_of(value))


def shape_of(value: Any) -> tuple[int, ...]:
    """Return the shape of a container. A list's inner axes are taken from its first entry."""
    if isinstance(value, Mapping):
        return (*shape_of(next(iter(value.values()), ()))[:1], len(value))
    if hasattr(value, "shape"):
        return tuple(value.shape)
    if isinstance(value, list | tuple) and value:
        return len(value), *shape_of(value[0])
    return (len(value),) if hasattr(value, "__len__") and not isinstance(value, str | bytes) else ()


def snapshot(value: Any) -> Any:
    """Return a copy of some data that later changes to the original cannot affect."""
    if isinstance(value, Mapping) and not is_instance(value, "xarray", "Dataset"):
        return {name: snapshot(part) for name, part in value.items()}
    if isinstance(value, tuple | list) and len(value) <= 3:
        plain = tuple if isinstance(value, tuple) else list
        return getattr(value, "_make", plain)(map(snapshot, value))
    # On a CPU, a JAX array can share its memory with the NumPy array that it was made from.
    return np.array(value) if isinstance(value, jax.Array) else copy.deepcopy(value)
