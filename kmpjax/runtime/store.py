"""A cache folder of bounded size, which processes may share and which is safe to delete.

An entry is machine code, so the folder and the file must be writable by their owner alone. Any
fault in reading or writing counts as a cache miss.
"""

import contextlib
import functools
import hashlib
import os
import secrets
from pathlib import Path

MOST_BYTES = 2**29  # some hundreds of programs
_SUFFIX = ".program"


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # on Windows, the user's folder inherits its own access list
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & 0o022


def _checksum(name: str, contents: bytes) -> bytes:
    return hashlib.sha256(name.encode() + contents).digest()


def read(folder: Path, name: str) -> bytes | None:
    """Return an entry's contents, or None if it is absent, damaged, or writable by someone else."""
    path = folder / (name + _SUFFIX)
    try:
        with open(path, "rb") as file:
            if not (_is_private(folder.stat()) and _is_private(os.fstat(file.fileno()))):
                return None
            checksum, contents = file.read(32), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # so that eviction spares it
    return contents if checksum == _checksum(name, contents) else None


def _evict(folder: Path) -> None:
    """Remove the least recently used entries, until the rest are within `MOST_BYTES`."""
    entries = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with contextlib.suppress(OSError):  # another process may be evicting too
            entries.append((path.stat(), path))
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
        if (total := total + status.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)


def write(folder: Path, name: str, contents: bytes) -> None:
    """Write an entry atomically, then evict old ones. A failure to write is ignored."""
    # A partial file has the suffix too, so one left by a killed process is evicted in its turn.
    partial = folder / f"partial-{secrets.token_hex(8)}{_SUFFIX}"
    with contextlib.suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(folder.stat()):
            return
        try:
            with open(partial, "xb", opener=functools.partial(os.open, mode=0o600)) as file:
                file.write(_checksum(name, contents) + contents)
            os.replace(partial, folder / (name + _SUFFIX))
        finally:
            partial.unlink(missing_ok=True)
        _evict(folder)
