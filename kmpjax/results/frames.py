"""Results as pandas frames. pandas is imported only when one is asked for."""

from collections.abc import Mapping, Sequence
from typing import Any

from kmpjax._extras import require


def frame(columns: Mapping[str, Any], names: Sequence[str] | None = None) -> Any:
    """Return a pandas frame of the columns, with `names` as its index if they are given."""
    return require("pandas", "pandas").DataFrame(dict(columns), index=names)


def by_name(table: Any) -> Any:
    """Return a named tuple of columns as a pandas frame, with its field `names` as the index."""
    columns = table._asdict()
    names = columns.pop("names")
    return frame(columns, names)


def stacked(parts: Sequence[Any]) -> Any:
    """Return the rows of some pandas frames as one frame, with all their columns."""
    return require("pandas", "pandas").concat(parts, ignore_index=True)
