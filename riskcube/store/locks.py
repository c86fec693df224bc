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
from pathlib import Path
from typing import Any

import psutil

from riskcube.findings import InputError
from riskcube.store.folder import Folder, StorageError

LEASE_SECONDS = 120
_given_up: set[str] = set()  # this process's past leases, any of which it may have failed to delete


class BusyError(StorageError, InputError):
    """Another process holds the lock, so the same call may succeed later.

    The command's exit status is a fault's. It is an `InputError` too, for callers that catch one.
    """


def exclusive(folder: Folder, subject: Folder) -> AbstractContextManager[Callable[[], None]]:
    """Hold a lock kept in `folder`. Call what it yields just before publishing `subject`."""
    busy = BusyError(f"another riskcube process is writing {subject}; wait for it to finish")
    return _file_lock(folder, busy) if folder.is_local else _lease(folder, busy)


@contextmanager
def _file_lock(folder: Folder, busy: BusyError) -> Iterator[Callable[[], None]]:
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
            with suppress(OSError):  # a file that nobody holds locks nothing
                path.unlink()
                folder.path.rmdir()


@contextmanager
def _lease(folder: Folder, busy: BusyError) -> Iterator[Callable[[], None]]:
    """An object store has no locks, but it creates an object for only one of those who ask.

    Leases are numbered, and the highest counts. Its holder renews it; whoever finds it lapsed
    creates the next.
    """
    leases, own_id = folder / "lock", uuid.uuid4().hex
    holder = {"host": socket.gethostname(), "machine": _machine(), "pid": os.getpid(), "id": own_id}
    released = threading.Event()

    def stamp() -> bytes:
        return json.dumps(holder | {"renewed": time.time()}).encode()

    def numbers() -> list[str]:
        return [name for name in leases.names() if name.isdecimal()]

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / 8):
            with suppress(StorageError):
                confirm()
                leases.write(name, stamp())

    def confirm() -> None:
        if _read(leases, name).get("id") != own_id or numbers()[-1:] != [name]:
            raise StorageError(f"another process has taken over {folder}; nothing was published")

    earlier = numbers()
    if earlier and not _lapsed(_read(leases, earlier[-1])):
        raise busy
    name = f"{int(earlier[-1]) + 1 if earlier else 1:09d}"
    try:
        if not leases.create_own(name, stamp()):
            raise busy
        renewer = threading.Thread(target=renew, daemon=True)
        renewer.start()
        try:
            yield confirm
        finally:
            released.set()
            renewer.join()  # the S3 client limits each of its calls
            with suppress(StorageError):
                confirm()
                leases.remove([*earlier, name])
    finally:
        _given_up.add(own_id)


def _read(leases: Folder, name: str) -> dict[str, Any]:
    try:
        return dict(json.loads(leases.read(name) or "{}"))
    except (ValueError, TypeError):
        raise StorageError(f"{leases}/{name} is no lease; delete it if no job is running") from None


def _lapsed(lease: dict[str, Any]) -> bool:
    if not lease:
        return False  # released just now: the caller may try again
    if lease["id"] in _given_up or time.time() - lease["renewed"] > LEASE_SECONDS:
        return True
    here = _machine()
    is_neighbour = here and lease.get("machine") == here and lease["pid"] != os.getpid()
    return bool(is_neighbour and not psutil.pid_exists(lease["pid"]))


def _machine() -> str | None:
    """What two processes share if their ids mean the same. A host's name alone proves nothing."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return None
