"""Results as pandas frames. pandas is imported only when one is asked for."""

from collections.abc import Mapping, Sequence
from typing import Any

from kmpjax._extras import require


def frame(columns: Mapping[str, Any], names: Sequence[str] | None = None) -> Any:
    return require("pandas", "pandas").DataFrame(dict(columns), index=names)


def by_name(table: Any) -> Any:
    """A named tuple whose first field names the entries of the others."""
    columns = table._asdict()
    names = columns.pop("names")
    return frame(columns, names)
