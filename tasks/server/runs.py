"""Which run is served: the newest sound one, which takes over once it is ready."""

import ctypes
import gc
import logging
import math
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import pyarrow as pa

from riskcube.findings import InputError
from riskcube.store import manifests
from riskcube.store.folder import Location, StorageError
from riskcube.store.ownership import MANIFEST
from riskcube.store.publishing import Published
from riskcube.store.segments import forget_segments
from tasks.server.candidates import RETRY_SECONDS, Candidate, Candidates
from tasks.server.served import ServedRun
from tasks.server.simulator import warm_up

POLL_SECONDS, OBJECT_STORE_POLL_SECONDS = 1.0, 10.0
GONE_SECONDS = 5.0  # after which a missing run is withdrawn, and not just being replaced
HUNG_SECONDS = 60.0  # after which a look that has not ended counts as one that failed
log = logging.getLogger("riskcube")


class Runs:
    """`location` is a run, which may be replaced; or a folder of runs."""

    def __init__(self, location: Location) -> None:
        self._candidates = Candidates(location)
        self._failures: dict[Candidate, tuple[float, str]] = {}
        self._served: Candidate | None = None
        self._missed: float | None = None  # when the served run was first found missing
        self._unreadable_from = math.inf
        self._retired: list[weakref.ref[ServedRun]] = []
        self.current: ServedRun | None = None
        self.newer_refused = False
        if not self.refresh():
            folder = self._candidates.folder
            if manifests.read(folder, MANIFEST):
                Published.open(location).require("run")
            raise InputError(f"{folder} is no sound run, and holds none; see `riskcube run`")

    @property
    def unreadable(self) -> bool:
        """Whether some of the location cannot be looked at, so that a newer run may go unseen."""
        return time.monotonic() >= self._unreadable_from

    def refresh(self) -> bool:
        """Take over the newest run that is sound, if it is not the one being served."""
        self._look()
        candidates = self._candidates.newest_first
        self._failures = {c: self._failures[c] for c in candidates if c in self._failures}
        self._drop_if_withdrawn(candidates)
        served, taken, refused = self._served, False, False
        for candidate in candidates:
            if served and candidate.edition == served.edition:
                self._served = candidate
                break
            if (served and _is_older(candidate, served)) or (taken := self._take_over(candidate)):
                break
            refused = True
        self.newer_refused = refused
        return taken

    def _look(self) -> None:
        self._unreadable_from = min(self._unreadable_from, time.monotonic() + HUNG_SECONDS)
        try:
            self._candidates.look(self._served)
        except Exception:
            self._unreadable_from, self._missed = -math.inf, None
            raise
        self._unreadable_from = -math.inf if self._candidates.unreadable else math.inf

    def _drop_if_withdrawn(self, candidates: list[Candidate]) -> None:
        """A run whose place a later one has taken is not withdrawn, even if that one is refused."""
        if not (served := self._served):
            return
        if served.name in self._candidates.unreadable or any(
            c.edition == served.edition or (c.name == served.name and not _is_older(c, served))
            for c in candidates
        ):
            self._missed = None
        elif self._missed is None:
            self._missed = time.monotonic()
        elif time.monotonic() - self._missed >= GONE_SECONDS:
            log.warning("%s, the run of %s, was withdrawn", served.location, served.date)
            self._serve(None, None)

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
        self._serve(run, candidate)
        log.log(
            logging.WARNING - 5, "serving %s, the run of %s", candidate.location, candidate.date
        )
        return True

    def _serve(self, run: ServedRun | None, candidate: Candidate | None) -> None:
        if self.current:
            self._retired.append(weakref.ref(self.current))
        self.current, self._served, self._missed = run, candidate, None

    def _refuse(self, location: str, error: Exception, *, with_traceback: bool) -> None:
        kept = f". The run of {self._served.date} is still served" if self._served else ""
        log.error("%s is not taken over: %s%s", location, error, kept, exc_info=with_traceback)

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
        pause = POLL_SECONDS if self._candidates.folder.is_local else OBJECT_STORE_POLL_SECONDS

        def watch() -> None:
            last = ""
            while not stopped.wait(pause):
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
            if run := self.current:
                run.close()


def _is_older(one: Candidate, other: Candidate) -> bool:
    return (one.date, one.created) < (other.date, other.created)


def _trim() -> None:
    """The allocators would keep what opening a run needed."""
    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)
