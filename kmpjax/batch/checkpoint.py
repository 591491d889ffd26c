"""A batch's progress on disk, with the settings that produced it."""

import json
import os
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from kmpjax.api import fingerprint
from kmpjax.batch.table import Notes, ReplicateSummary, SummaryTable
from kmpjax.batch.work import Summaries
from kmpjax.results import storage
from kmpjax.results.storage import Arrays, Fields, PathLike

# After a write that took more than so many seconds, the next waits for so many times as long.
_TRIFLE, _REST = 0.02, 30


def _flat(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        nested = isinstance(value, dict)
        flat |= _flat(value, f"{prefix}{name}.") if nested else {prefix + name: value}
    return flat


def _same(old: Any, new: Any) -> bool:
    if old == new:
        return True
    # Long lists hold computed values, which another device may round differently.
    floats = all(
        isinstance(v, list) and len(v) > 4 and all(isinstance(a, float) for a in v)
        for v in (old, new)
    )
    if not floats or len(old) != len(new):
        return False
    spread = np.std([a for a in old if np.isfinite(a)] or [0])
    return np.allclose(old, new, 0, 1e-5 * spread, equal_nan=True)


class _Part(NamedTuple):
    """The finished replicates of one method on one source of data, as a file holds them."""

    fields: Fields  # with the settings that produced them
    arrays: Arrays

    @classmethod
    def of(cls, settings: Fields, done: Mapping[int, ReplicateSummary]) -> "_Part":
        table = SummaryTable.of([done[replicate] for replicate in sorted(done)])
        fields = {"settings": settings, "done": sorted(done), "errors": list(table.errors.items())}
        notes = np.frombuffer(json.dumps(list(map(vars, table.notes))).encode(), np.uint8)
        return cls(fields, table.columns | {"notes": notes})

    def summaries(self) -> dict[int, ReplicateSummary]:
        columns = dict(self.arrays)
        notes = [Notes(**each) for each in json.loads(columns.pop("notes").tobytes())]
        table = SummaryTable(columns, dict(self.fields["errors"]), notes)
        return {replicate: table.row(i) for i, replicate in enumerate(self.fields["done"])}


class Checkpoint:
    """A file of finished replicates, in parts that are each valid only for the same settings.

    A study has one part, whose name is empty. An experiment has one for each condition and method.
    """

    def __init__(self, path: PathLike, settings: Mapping[str, Fields]) -> None:
        self.path, self._new, self._due = path, Summaries(), 0.0
        self._settings = {name: json.loads(json.dumps(_flat(a))) for name, a in settings.items()}
        self._kind = "checkpoint" if "" in settings else "experiment's checkpoint"

    def _parts(self) -> dict[str, _Part]:
        """Return the parts in the file, if it exists, and refuse any of other settings."""
        if not os.path.exists(self.path):
            return {}
        kind, fields, arrays = storage.read(self.path)
        if kind != self._kind:
            raise ValueError(
                f"{self.path} holds a saved {kind}, and this call needs its own checkpoint."
            )
        parts = {"": _Part(fields, arrays)}
        if "" not in self._settings:
            parts = {name: _Part(*part) for name, part in storage.unnested(fields, arrays).items()}
        for name in parts.keys() & self._settings:
            saved, show = parts[name].fields["settings"], lambda value: f"{value!r:.60}"
            changed = [
                f"{key} was {show(saved[key])} and is now {show(value)}"
                for key, value in self._settings[name].items()
                if key in saved and not _same(saved[key], value)
            ]
            if changed:
                raise ValueError(
                    f"The checkpoint {self.path} is from other settings{name and f' for {name}'}: "
                    f"{'; '.join(changed)}. Restore them, or use another file."
                )
        return parts

    def read(self) -> Summaries:
        """Return the summaries of the finished replicates of this call's parts."""
        parts = ((name, part) for name, part in self._parts().items() if name in self._settings)
        return {(name, r): row for name, part in parts for r, row in part.summaries().items()}

    def check(self, done: Summaries, now: Callable[[str, int], list[Any]]) -> None:
        """Refuse saved replicates whose data's fingerprints differ from `now(name, replicate)`."""
        for (name, replicate), (_, _, notes) in done.items():
            if notes.data and not fingerprint.same_replicate(notes.data, now(name, replicate)):
                raise ValueError(
                    f"The checkpoint {self.path} is from other data: there is now another data set "
                    f"for replicate {replicate}{name and f' of {name}'}. Restore it, or use "
                    "another file."
                )

    def add(self, finished: Summaries) -> None:
        """Take some finished replicates, and write them unless a slow write has only just ended."""
        self._new |= finished
        if time.monotonic() >= self._due:
            self.write()

    def flush(self) -> None:
        """Write any replicates that `add` has held back."""
        if self._new:
            self.write()

    def write(self) -> None:
        """Add the new replicates to those in the file, to which another run may be adding too."""
        from filelock import SoftFileLease  # slow to import

        with SoftFileLease(storage.beside(self.path, "lock")):
            start, parts = time.monotonic(), self._parts()
            new: dict[str, dict[int, ReplicateSummary]] = {"": {}} if "" in self._settings else {}
            for (name, replicate), summary in self._new.items():
                new.setdefault(name, {})[replicate] = summary
            for name, done in new.items():
                done |= parts[name].summaries() if name in parts else {}
                parts[name] = _Part.of(self._settings[name], done)
            storage.write(
                self.path, self._kind, *(parts[""] if "" in parts else storage.nested(parts))
            )
        self._new, spent = {}, time.monotonic() - start
        self._due = time.monotonic() + _REST * spent * (spent > _TRIFLE)
