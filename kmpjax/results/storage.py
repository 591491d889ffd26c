"""The file format: a zip archive of one JSON header and plain NumPy arrays. See docs/files.md."""

import json
import math
import os
import secrets
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kmpjax.results.migration import migrate

FORMAT, VERSION = "kmpjax", 4
_HEADER = "kmpjax.json"
_MOST_HEADER_BYTES = 2**26  # far more than any result needs, and little enough to parse
_METHODS = zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED

Fields = dict[str, Any]
Arrays = Mapping[str, np.ndarray]
PathLike = str | os.PathLike[str]


def under(arrays: Arrays, prefix: str) -> dict[str, np.ndarray]:
    """Return the arrays whose names begin with a prefix, by the rest of their names."""
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}


def nested(parts: Mapping[str, tuple[Fields, Arrays]]) -> tuple[Fields, Arrays]:
    """Return the fields and the arrays of a file that holds some named parts."""
    each = enumerate(arrays for _, arrays in parts.values())
    fields = {"parts": {name: own for name, (own, _) in parts.items()}}
    return fields, {f"part{i}/{name}": a for i, arrays in each for name, a in arrays.items()}


def unnested(fields: Fields, arrays: Arrays) -> dict[str, tuple[Fields, Arrays]]:
    """Return the parts that `nested` stored, by name."""
    each = enumerate(fields["parts"].items())
    return {name: (own, under(arrays, f"part{i}/")) for i, (name, own) in each}


def beside(path: PathLike, suffix: str) -> Path:
    """Return the path of a hidden file next to `path`, with this suffix. The folder must exist."""
    path = Path(os.path.realpath(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {path.parent} does not exist.")
    return path.with_name(f".{path.name[:100]}.{suffix}")


def write(path: PathLike, kind: str, fields: Mapping[str, Any], arrays: Arrays) -> None:
    """Write a file atomically: if anything fails, what was at `path` is left whole."""
    header = {"format": FORMAT, "version": VERSION, "kind": kind, "fields": fields}
    path, partial = os.path.realpath(path), beside(path, f"{secrets.token_hex(6)}.partial")
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array), (1, 0), False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


class _Refused(ValueError):
    """An error in reading a file, whose message is ready for the user."""


def _array(archive: zipfile.ZipFile, info: zipfile.ZipInfo, path: PathLike) -> np.ndarray:
    with archive.open(info) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.kind not in "biuf":
            raise _Refused(f"{path} holds {dtype} data, which is no part of a kmpjax file.")
        if math.prod(max(side, 1) for side in shape) > 2**40 or (
            math.prod(shape) * dtype.itemsize > info.file_size
        ):
            raise _Refused(f"{path} claims an array of size {shape}, too large for the file.")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _contents(archive: zipfile.ZipFile, path: PathLike) -> tuple[str, Fields, Arrays]:
    if _HEADER not in archive.namelist():
        raise _Refused(f"{path} is not a kmpjax file.")
    # Members are stored uncompressed, so an honest file is never smaller than its contents.
    claimed = sum(info.file_size for info in archive.infolist())
    allowed = max(os.path.getsize(path), _MOST_HEADER_BYTES)
    if claimed > allowed or archive.getinfo(_HEADER).file_size > _MOST_HEADER_BYTES:
        raise _Refused(f"{path} claims a size of {claimed:,} bytes, too large for the file.")
    # Other methods unpack all that they are given at once, whatever size a member claims.
    if any(info.compress_type not in _METHODS for info in archive.infolist()):
        raise _Refused(f"{path} has been compressed by a method that no kmpjax file uses.")
    with archive.open(_HEADER) as member:
        header = json.loads(member.read(archive.getinfo(_HEADER).file_size))
    if header["format"] != FORMAT:
        raise _Refused(f"{path} is not a kmpjax file.")
    if header["version"] > VERSION:
        raise _Refused(
            f"{path} has format version {header['version']}, which is newer than version "
            f"{VERSION} that this kmpjax reads. Upgrade kmpjax."
        )
    members = [info for info in archive.infolist() if info.filename != _HEADER]
    arrays = {info.filename.removesuffix(".npy"): _array(archive, info, path) for info in members}
    return header["kind"], *migrate(header["version"], header["kind"], header["fields"], arrays)


def damaged(path: PathLike) -> ValueError:
    """Return the error that says a kmpjax file is truncated or damaged."""
    return ValueError(f"{path} is a kmpjax file, but it is cut short (truncated) or damaged.")


def read(path: PathLike) -> tuple[str, Fields, Arrays]:
    """Return a file's kind, fields and arrays, in the current format. Nothing in it is ever run."""
    with open(path, "rb") as file:
        opening = file.read(30 + len(_HEADER))
        try:
            with zipfile.ZipFile(file) as archive:
                return _contents(archive, path)
        except _Refused as refusal:
            raise ValueError(str(refusal)) from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
            # The header's name comes first in the archive, so it survives a cut.
            if b"PK\x03\x04".startswith(opening[:4]) and _HEADER.encode().startswith(opening[30:]):
                raise damaged(path) from error
            raise ValueError(f"{path} is not a kmpjax file.") from error
