"""What every result has: a summary, a repr, and a file."""

import abc
from typing import ClassVar, Self

from kmpjax.model.kernels import Profile
from kmpjax.results import storage
from kmpjax.results.schema import Fields, KernelNeeded
from kmpjax.results.storage import Arrays, PathLike
from kmpjax.results.text import Summary

_KINDS: dict[str, type["Result"]] = {}


class Result(abc.ABC):
    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None) -> None:
        if kind is not None:
            cls._kind, _KINDS[kind] = kind, cls

    @abc.abstractmethod
    def summary(self) -> Summary:
        """A readable account of the result, as a string."""

    @abc.abstractmethod
    def _pack(self) -> tuple[Fields, Arrays]: ...

    @classmethod
    @abc.abstractmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, kernel: Profile | None) -> Self: ...

    def save(self, path: PathLike) -> None:
        """Write a file that `kmp.load` reads. A failed save leaves any old file whole."""
        storage.write(path, self._kind, *self._pack())

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().markup


def load(path: PathLike, *, kernel: Profile | None = None) -> Result:
    """Read a result that `save` wrote. Loading never runs code from the file.

    Args:
        path: The file.
        kernel: The kernel function, if the result was fitted with a custom one.
    """
    kind, fields, arrays = storage.read(path)
    if str(kind) not in _KINDS:
        raise ValueError(f"{path} holds a kmpjax {kind}, which is not a result that load can open.")
    try:
        return _KINDS[kind]._unpack(fields, arrays, kernel)
    except KernelNeeded as error:
        raise ValueError(str(error)) from None
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise storage.damaged(path) from error
