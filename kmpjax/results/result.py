"""The base class of results, which gives each a summary, a repr and a file, and their loader."""

import abc
from typing import Any, ClassVar, Self

from kmpjax.model.kernels import Profile
from kmpjax.results import storage
from kmpjax.results.fields import CodeNeeded
from kmpjax.results.migration import migrate
from kmpjax.results.storage import Arrays, Fields, PathLike
from kmpjax.results.text import Summary

_KINDS: dict[str, type["Result"]] = {}


class Result(abc.ABC):
    """The base class of every result that can be summarised, saved and pickled.

    A subclass passes `kind`, the name that identifies it in a file, or None to register no name.
    """

    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None) -> None:
        if kind is not None:
            cls._kind, _KINDS[kind] = kind, cls

    @abc.abstractmethod
    def summary(self) -> Summary:
        """Return a readable account of the result, as a string."""

    @abc.abstractmethod
    def _pack(self) -> tuple[Fields, Arrays]:
        """Return the JSON fields and the named arrays that a file stores for this result."""

    @classmethod
    @abc.abstractmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, code: Any) -> Self:
        """Return the result that `_pack` stored as `fields` and `arrays`.

        `code` is the user's own kernel or family, or None.
        """

    def _warn(self) -> None:  # noqa: B027
        """Issue the warnings that a new fit calls for. By default there are none."""

    def save(self, path: PathLike) -> None:
        """Write the result to a file for `kmp.load`. A failed save leaves any old file whole."""
        storage.write(path, self._kind, *self._pack())

    @property
    def _custom_code(self) -> Any:
        """The user's own kernel or family, which no file can hold, or None if there is none."""
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        """Return a recipe that pickles what a saved file holds, which every later release opens."""
        contents = storage.VERSION, self._kind, *self._pack(), self._custom_code
        return unpickle, contents

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().markup


def unpickle(version: int, kind: str, fields: Fields, arrays: Arrays, code: Any) -> Result:
    """Return the result that a pickle holds, after converting it to the current format.

    Pickles call this function by its module and name, so neither may change.
    """
    return _KINDS[kind]._unpack(*migrate(version, kind, fields, arrays), code)


def load(path: PathLike, *, kernel: Profile | None = None, family: Any = None) -> Result:
    """Return the result that `save` wrote to a file. Loading never runs code from the file.

    Args:
        path: The file.
        kernel: The kernel function, if the result was fitted with a custom one.
        family: The `Family`, if an additive model was fitted with one.
    """
    kind, fields, arrays = storage.read(path)
    if str(kind) not in _KINDS:
        raise ValueError(f"{path} holds a kmpjax {kind}, which is not a result that load can open.")
    if (kernel if kind == "additive" else family) is not None:
        raise ValueError(
            f"family= is for an additive model and kernel= for others. {path} holds a {kind}."
        )
    try:
        return _KINDS[kind]._unpack(fields, arrays, kernel or family)
    except CodeNeeded as error:
        raise ValueError(str(error)) from None
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise storage.damaged(path) from error
