"""One writer at a time. A lock dies with its holder, so a crash needs no cleaning up."""

import fcntl
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

import psutil

from riskcube.findings import InputError
from riskcube.store.folder import Folder, StorageError

LEASE_SECONDS = 120


def exclusive(folder: Folder, subject: Folder) -> AbstractContextManager[Callable[[], None]]:
    """Hold a lock kept in `folder`. Call what it yields just before publishing `subject`."""
    busy = InputError(f"another riskcube process is writing {subject}; wait for it to finish")
    return _file_lock(folder, busy) if folder.is_local else _lease(folder, busy)


@contextmanager
def _file_lock(folder: Folder, busy: InputError) -> Iterator[Callable[[], None]]:
    path = folder.path / "lock"
    with folder.attempt("write in"):
        folder.path.mkdir(parents=True, exist_ok=True)
        stream = path.open("a")
    with stream:
        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
            current = os.path.samestat(os.fstat(stream.fileno()), path.stat())
        except (BlockingIOError, FileNotFoundError):
            current = False
        except OSError as error:
            raise StorageError(f"cannot lock {path}: {error.strerror}") from error
        if not current:  # held, or deleted by its last holder after we opened it
            raise busy
        try:
            yield lambda: None
        finally:
            path.unlink(missing_ok=True)
            with suppress(OSError):
                folder.path.rmdir()


@contextmanager
def _lease(folder: Folder, busy: InputError) -> Iterator[Callable[[], None]]:
    """An object store has no locks, but it creates an object for only one of those who ask.

    Leases are numbered, and the highest counts. Its holder renews it; whoever finds it lapsed
    creates the next.
    """
    leases = folder / "lock"
    holder = {"host": socket.gethostname(), "pid": os.getpid(), "id": uuid.uuid4().hex}

    def stamp() -> bytes:
        return json.dumps(holder | {"renewed": time.time()}).encode()

    earlier = leases.names()
    if earlier and not _lapsed(leases.read(earlier[-1])):
        raise busy
    name = f"{int(earlier[-1]) + 1 if earlier else 1:09d}"
    if not leases.create(name, stamp()):
        raise busy
    released = threading.Event()

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / 8):
            with suppress(StorageError):
                confirm()
                leases.write(name, stamp())

    def confirm() -> None:
        ours = json.loads(leases.read(name) or "{}").get("id") == holder["id"]
        if not ours or leases.names()[-1] != name:
            raise StorageError(f"another process has taken over {folder}; nothing was published")

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield confirm
    finally:
        released.set()
        renewer.join()
        with suppress(StorageError):
            confirm()
            leases.remove([*earlier, name])


def _lapsed(content: bytes | None) -> bool:
    if content is None:
        return False  # released just now: the caller may try again
    lease = json.loads(content)
    died_here = lease["host"] == socket.gethostname() and not psutil.pid_exists(lease["pid"])
    return bool(died_here or time.time() - lease["renewed"] > LEASE_SECONDS)
