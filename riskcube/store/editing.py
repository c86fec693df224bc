"""What every command that changes a store does first and last."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from riskcube import provenance
from riskcube.findings import InputError
from riskcube.store import locks
from riskcube.store.folder import Folder
from riskcube.store.history import History
from riskcube.store.manifests import Manifest
from riskcube.store.replacing import HIDDEN, NOT_DATA
from riskcube.store.versions import SEGMENTS, UPKEEP, Attempt, Survey

COUNTS = ("added", "corrected", "removed", "pivot_returns")
_INHERITED = ("pivot_rules", "first_night", *UPKEEP)


@dataclass(frozen=True)
class Editor:
    """A store that is locked, and its `latest` version."""

    store: Folder
    latest: Manifest
    confirm: locks.Confirm
    resumed: bool = False  # the latest is that of an ingest which was cut short

    @property
    def history(self) -> History:
        return History.listed(self.store, self.latest["segments"])

    def begin(self) -> Attempt:
        return Attempt.begin(self.store, self.latest["version"] + 1)

    def publish(self, attempt: Attempt, action: str, edited: History, record: Manifest) -> None:
        """What the `record` does not say is as in the latest version."""
        attempt.discard_segments(but={segment.name for segment in edited.segments})
        fresh = replace(edited, segments=tuple(set(edited.segments) - set(self.history.segments)))
        self.store.flush(f"{name}/{f}" for name, files in fresh.files() for f in files.checksums)
        lasting = {key: record.get(key, self.latest.get(key)) for key in _INHERITED}
        version: Manifest = dict.fromkeys(COUNTS, 0) | {"inputs": {}, "warnings": []}
        made = {"created": datetime.now(UTC).isoformat(timespec="seconds"), "action": action}
        whole: Manifest = version | made | {"by": provenance.author()} | record | lasting
        whole = {key: value for key, value in whole.items() if value or key not in _INHERITED}
        attempt.publish(whole | {"segments": edited.listing}, self.confirm)


@contextmanager
def editing(store: Folder) -> Iterator[Editor]:
    """Whatever was cut short is finished, or cleared away. The store may be new."""
    with locks.exclusive(store / HIDDEN, store) as confirm:
        survey = Survey.of(store)
        if survey.newest:
            survey.read()  # nothing is touched in a store that has lost its latest version
        elif store.names(but=(SEGMENTS, "versions", *NOT_DATA)):
            raise InputError(f"{store} holds other files; give a store, or a new or empty folder")
        resumed = [attempt.conclude(confirm) for attempt in survey.unfinished]
        survey = Survey.of(store) if resumed else survey
        latest = survey.read() if survey.newest else {"version": 0, "segments": []}
        if survey.newest and "by" not in latest and store.is_local:
            _unshare(store / SEGMENTS)
        yield Editor(store, latest, confirm, latest in resumed)


def _unshare(segments: Folder) -> None:
    """Runs of releases up to 0.4.0 hold hard links to these files, and damage would reach both."""
    for name in segments.names():
        with segments.attempt(f"read {name} in"):
            is_shared = os.lstat(f"{segments}/{name}").st_nlink > 1
        if is_shared and (content := segments.read(name)) is not None:
            segments.commit(name, content)
