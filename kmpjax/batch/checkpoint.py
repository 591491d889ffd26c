"""A study's progress on disk, with the settings that produced it."""

import json
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from kmpjax.api import fingerprint
from kmpjax.batch.table import Notes, ReplicateSummary, SummaryTable
from kmpjax.results import storage
from kmpjax.results.storage import PathLike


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


class Checkpoint:
    """A file of a study's finished replicates, which is valid only for the same settings."""

    def __init__(self, path: PathLike, settings: dict[str, Any]) -> None:
        self.path, self.settings = path, json.loads(json.dumps(_flat(settings)))

    def read(self) -> dict[int, ReplicateSummary]:
        """Return the summaries of the finished replicates, and refuse a file of other settings.

        There are none if the file does not exist yet.
        """
        if not os.path.exists(self.path):
            return {}
        kind, fields, arrays = storage.read(self.path)
        if kind != "checkpoint":
            raise ValueError(f"{self.path} holds a saved {kind}, not a checkpoint.")
        saved, show = fields["settings"], lambda value: f"{value!r:.60}"
        changed = [
            f"{name} was {show(saved[name])} and is now {show(value)}"
            for name, value in self.settings.items()
            if name in saved and not _same(saved[name], value)
        ]
        if changed:
            raise ValueError(
                f"The checkpoint {self.path} is from other settings: {'; '.join(changed)}. Restore "
                "them, or use another file."
            )
        columns = dict(arrays)
        notes = [Notes(**each) for each in json.loads(columns.pop("notes").tobytes())]
        table = SummaryTable(columns, dict(fields["errors"]), notes)
        return {replicate: table.row(i) for i, replicate in enumerate(fields["done"])}

    def check(self, done: dict[int, ReplicateSummary], now: Callable[[int], list[Any]]) -> None:
        """Refuse saved replicates whose data's fingerprints differ from `now(replicate)`."""
        for replicate, (_, _, notes) in done.items():
            if notes.data and not fingerprint.same_replicate(notes.data, now(replicate)):
                raise ValueError(
                    f"The checkpoint {self.path} is from other data: simulate now gives another "
                    f"data set for replicate {replicate}. Restore it, or use another file."
                )

    def write(self, done: dict[int, ReplicateSummary]) -> None:
        """Add replicates to those in the file, which another run may be adding to as well."""
        from filelock import SoftFileLease  # slow to import

        with SoftFileLease(storage.beside(self.path, "lock")):
            done = done | self.read()
            table = SummaryTable.of([done[replicate] for replicate in sorted(done)])
            errors = list(table.errors.items())
            fields = {"settings": self.settings, "done": sorted(done), "errors": errors}
            notes = np.frombuffer(json.dumps(list(map(vars, table.notes))).encode(), np.uint8)
            storage.write(self.path, "checkpoint", fields, table.columns | {"notes": notes})
