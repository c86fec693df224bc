"""Which run is served: the newest sound one, which takes over once it is ready."""

import ctypes
import gc
import logging
import os
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import pyarrow as pa

from riskcube.findings import InputError
from riskcube.store import manifests
from riskcube.store.folder import Folder, Location, StorageError
from riskcube.store.ownership import MANIFEST
from riskcube.store.publishing import Published
from riskcube.store.segments import forget_segments
from tasks.server.served import ServedRun
from tasks.server.simulator import warm_up

POLL_SECONDS = 1.0
RETRY_SECONDS = 60.0  # after which a damaged run is looked at again, in case it was restored
log = logging.getLogger("riskcube")


class Candidate(NamedTuple):
    """In order of age. `state` changes whenever the manifest is replaced."""

    date: str
    created: str
    state: tuple[str, ...]
    location: str


class Runs:
    """`location` is a run, which may be replaced; or a folder of runs."""

    def __init__(self, location: Location) -> None:
        self._location = location
        self._seen: dict[str, tuple[tuple[str, ...], Candidate | None]] = {}
        self._failures: dict[Candidate, tuple[float, str]] = {}
        self._served: Candidate | None = None
        self._retired: list[weakref.ref[ServedRun]] = []
        self.current: ServedRun
        if not self.refresh():
            if manifests.read(self._folder, MANIFEST):
                Published.open(location).require("run")
            raise InputError(f"{self._folder} is no sound run, and holds none; see `riskcube run`")

    @property
    def _folder(self) -> Folder:
        """Found afresh, in case it is a link that has been pointed elsewhere."""
        return Folder.at(self._location)

    def refresh(self) -> bool:
        """Take over the newest run that is sound, if it is not the one being served."""
        candidates = sorted(self._candidates(), reverse=True)
        self._failures = {c: self._failures[c] for c in candidates if c in self._failures}
        for candidate in candidates:
            if self._is_newer(candidate) and self._take_over(candidate):
                return True
        return False

    def _is_newer(self, candidate: Candidate) -> bool:
        served = self._served
        if served is None or candidate.location == served.location:
            return candidate != served
        return candidate > served

    def _take_over(self, candidate: Candidate) -> bool:
        when, reason = self._failures.get(candidate, (-RETRY_SECONDS, ""))
        if reason and time.monotonic() - when < RETRY_SECONDS:
            return False
        try:
            run = ServedRun(Published.open(candidate.location))
            warm_up(run)
        except Exception as error:
            expected = isinstance(error, (InputError, StorageError, OSError))
            self._failures[candidate] = time.monotonic(), repr(error)
            if repr(error) != reason:
                self._refuse(candidate.location, error, with_traceback=not expected)
            return False
        if self._served:
            self._retired.append(weakref.ref(self.current))
        self.current, self._served = run, candidate
        log.log(
            logging.WARNING - 5, "serving %s, the run of %s", candidate.location, candidate.date
        )
        return True

    def _refuse(self, location: str, error: Exception, *, with_traceback: bool = False) -> None:
        kept = f". The run of {self._served.date} is still served" if self._served else ""
        log.error("%s is not taken over: %s%s", location, error, kept, exc_info=with_traceback)

    def _candidates(self) -> list[Candidate]:
        """A manifest is large, so each is read once."""
        folders = [self._folder]
        if not _state(self._folder):
            folders = [self._folder / n for n in self._folder.children() if not n.startswith(".")]
        seen = {}
        for folder in folders:
            if state := _state(folder):
                known = self._seen.get(folder.location)
                if not known or known[0] != state:
                    known = state, self._read(folder, state)
                seen[folder.location] = known
        self._seen = seen
        return [candidate for _, candidate in seen.values() if candidate]

    def _read(self, folder: Folder, state: tuple[str, ...]) -> Candidate | None:
        try:
            manifest = manifests.read(folder, MANIFEST)
        except (InputError, StorageError) as error:
            self._refuse(folder.location, error)
            return None
        if not manifest or manifest["kind"] != "run":
            return None
        return Candidate(manifest["date"], manifest["created"], state, folder.location)

    def release(self) -> None:
        """Give back the memory of earlier runs, once their last requests are answered."""
        if self._retired:
            forget_segments()
            gc.collect()
            self._retired = [run for run in self._retired if run()]
            _trim()

    @contextmanager
    def watched(self) -> Iterator["Runs"]:
        stopped = threading.Event()

        def watch() -> None:
            last = ""
            while not stopped.wait(POLL_SECONDS):
                try:
                    self.refresh()
                    self.release()
                    last = ""
                except Exception as error:
                    if last != (last := str(error)):
                        log.error("cannot look for new runs: %s", error)

        _trim()
        threading.Thread(target=watch, name="runs", daemon=True).start()
        try:
            yield self
        finally:
            stopped.set()
            self.current.close()


def _state(folder: Folder) -> tuple[str, ...]:
    """Empty if the folder has no manifest."""
    path, absent = f"{folder}/{MANIFEST}", (FileNotFoundError, NotADirectoryError, PermissionError)
    with suppress(*absent), folder.attempt("look in", *absent):
        if folder.is_local:
            status = os.stat(path)
            return str(status.st_mtime_ns), str(status.st_ino), str(status.st_size)
        about = folder.filesystem.info(path)
        return tuple(str(about.get(key)) for key in ("LastModified", "created", "ETag", "size"))
    return ()


def _trim() -> None:
    """The allocators would keep what opening a run needed."""
    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)
