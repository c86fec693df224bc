"""The folder, or the bucket, that the daily routine keeps.

store/          the history
runs/D/         each night's run, with its report
stress/D/       its stress test
risk-files/D/   and its risk files
metrics.prom
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from riskcube.store import locks, manifests
from riskcube.store.folder import DamageError, Folder, is_draft
from riskcube.store.ownership import MANIFEST
from riskcube.store.publishing import PRUNED, Published, recover
from riskcube.store.replacing import HIDDEN, NOT_DATA

RUNS, STRESS, RISK_FILES = "runs", "stress", "risk-files"
_DAY = re.compile(rf"(\d{{4}}-\d\d-\d\d)|\.(\d{{4}}-\d\d-\d\d){re.escape(HIDDEN)}")


@dataclass(frozen=True)
class DataFolder:
    root: Folder

    @property
    def store(self) -> Folder:
        return self.root / "store"

    def place(self, shelf: str, day: np.datetime64) -> Folder:
        return self.root / shelf / str(day)

    @contextmanager
    def locked(self) -> Iterator[locks.Confirm]:
        """One night at a time, and no pruning meanwhile."""
        with locks.exclusive(self.root / HIDDEN, self.root) as confirm:
            yield confirm

    def days(self, shelf: str) -> list[np.datetime64]:
        """Those that have an output there, or unfinished work, in order."""
        days = set()
        for found in filter(None, map(_DAY.fullmatch, (self.root / shelf).children())):
            with suppress(ValueError):
                days.add(np.datetime64(found[1] or found[2], "D"))
        return sorted(days)

    def published(self, shelf: str, day: np.datetime64) -> Published | None:
        """None if that day has none. A damaged one is an error, and never passes for none."""
        place = self.place(shelf, day)
        manifest = None
        with suppress(DamageError):
            manifest = manifests.read(place, MANIFEST)
        if manifest is None and not all(map(is_draft, place.names(but=NOT_DATA))):
            raise DamageError(
                f"{place} holds files, but no sound {MANIFEST} of ours; restore it from a backup,"
                f" or move the folder away and make the night of {day} again"
            )
        if manifest is None or manifest["kind"] == PRUNED:
            return None
        if manifest.get("date") != str(day):
            raise DamageError(f"{place} holds an output of another date; move it away")
        return Published.of(place, manifest)

    def first_of(self, shelf: str, days: list[np.datetime64]) -> Published | None:
        """The output of the first of these days that has one. Call it under the lock."""
        for day in days:
            recover(self.place(shelf, day))
            if found := self.published(shelf, day):
                return found
        return None
