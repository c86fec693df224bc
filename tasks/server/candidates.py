"""The runs that are published at a location, found with few requests to storage."""

import logging
import math
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from riskcube.findings import InputError
from riskcube.store import manifests
from riskcube.store.folder import Folder, Location, StorageError
from riskcube.store.ownership import MANIFEST
from riskcube.store.replacing import NOT_DATA

RETRY_SECONDS = 60.0  # after which a damaged run is looked at again, in case it was restored
IN_TURN = 4  # folders of an object store in one look: so many with a manifest, and so many without
_ITSELF = ""  # the name of the location, where that is a run
log = logging.getLogger("riskcube")


class Candidate(NamedTuple):
    """In order of age."""

    date: str
    created: str
    state: tuple[str, ...]  # changes whenever the manifest is replaced
    name: str
    location: str
    edition: str  # the same in a run that is moved or copied


class _Seen(NamedTuple):
    state: tuple[str, ...] = ()
    run: Candidate | None = None
    fault: str = ""
    read_again: float = math.inf


class Candidates:
    """`location` is a run, which may be replaced; or a folder of runs."""

    def __init__(self, location: Location) -> None:
        self._location = location
        self._seen: dict[str, _Seen] = {}  # by name, and the one looked at last comes last

    @property
    def folder(self) -> Folder:
        """Found afresh, in case it is a link that has been pointed elsewhere."""
        return Folder.at(self._location)

    @property
    def newest_first(self) -> list[Candidate]:
        return sorted((seen.run for seen in self._seen.values() if seen.run), reverse=True)

    @property
    def unreadable(self) -> set[str]:
        return {name for name, seen in self._seen.items() if seen.fault}

    def look(self, served: Candidate | None) -> None:
        """If the location cannot be listed, it raises and forgets nothing."""
        top, newest = self.folder, self.newest_first
        names = _names(top)
        self._seen = {name: seen for name, seen in self._seen.items() if name in names}
        due = names if top.is_local else names & self._due(names, served)
        self._look_at(top, due)
        if served in newest and served not in self.newest_first:  # any other may be next
            self._look_at(top, names - due)

    def _due(self, names: set[str], served: Candidate | None) -> set[str]:
        """The new ones, the served and the newest; and a few of the rest, in turn."""
        due = names - self._seen.keys()
        due |= {run.name for run in (served, *self.newest_first[:1]) if run}
        rest = [(name, seen) for name, seen in self._seen.items() if name not in due]
        finished = [name for name, seen in rest if seen.state and not seen.fault]
        awaited = [name for name, seen in rest if seen.fault or not seen.state]
        return {*due, *finished[:IN_TURN], *awaited[:IN_TURN]}

    def _look_at(self, top: Folder, names: Iterable[str]) -> None:
        for name in sorted(names):
            known = self._seen.pop(name, _Seen())
            seen = self._seen[name] = _see(top / name if name else top, name, known)
            if seen.fault not in ("", known.fault):
                log.error("%s. It may be a newer run, and will be tried again", seen.fault)


def _names(top: Folder) -> set[str]:
    with suppress(StorageError):  # the listing will tell
        if _state(top):
            return {_ITSELF}
    names = {name for name in top.children() if not name.startswith(".") and name not in NOT_DATA}
    return {_ITSELF} if MANIFEST in names else names


def _see(folder: Folder, name: str, known: _Seen) -> _Seen:
    """A manifest is large, so a sound one is read once."""
    try:
        state = _state(folder)
    except StorageError as error:
        return known._replace(fault=str(error), read_again=0.0)
    if not state:
        return _Seen()
    if state == known.state and time.monotonic() < known.read_again:
        return known
    later = time.monotonic() + RETRY_SECONDS
    try:
        manifest = manifests.read(folder, MANIFEST)
    except (InputError, StorageError) as error:
        return _Seen(state, None, str(error), later)
    if manifest is None:  # it may have been away for an instant
        return _Seen(state, read_again=later)
    if manifest["kind"] != "run":
        return _Seen(state)
    date, created = manifest["date"], manifest["created"]
    edition = manifests.fingerprint([created, manifest["outputs"]])
    return _Seen(state, Candidate(date, created, state, name, folder.location, edition))


def _state(folder: Folder) -> tuple[str, ...]:
    """Empty if the folder has no manifest."""
    path, absent = f"{folder}/{MANIFEST}", (FileNotFoundError, NotADirectoryError)
    with suppress(*absent), folder.attempt("look in", *absent):
        if folder.is_local:
            status = os.stat(path)
            return str(status.st_mtime_ns), str(status.st_ino), str(status.st_size), path
        about = folder.filesystem.info(path)
        return tuple(str(about.get(key)) for key in ("LastModified", "created", "ETag", "size"))
    return ()
