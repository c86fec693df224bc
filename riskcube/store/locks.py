"""One writer at a time. A lock dies with its holder, so a crash needs no cleaning up."""

import fcntl
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from riskcube.findings import InputError
from riskcube.store.folder import Folder, StorageError

LEASE_SECONDS = 120
_SAFE_SECONDS = 90  # of those, how long the holder itself trusts a lease that it has not renewed
_TURN_SECONDS = 120  # how long anyone waits for holders that will soon be done
Confirm = Callable[[], None]  # raises if the lock was lost
_given_up: set[str] = set()  # this process's past leases, any of which it may have failed to delete


class BusyError(StorageError, InputError):
    """Another process holds the lock, so the same call may succeed later.

    The command's exit status is a fault's. It is an `InputError` too, for callers that catch one.
    """


class _HeldError(Exception):
    """The lock is taken; by a job that may keep it for hours, if `long`."""

    def __init__(self, *, long: bool) -> None:
        self.long = long


@contextmanager
def exclusive(folder: Folder, subject: Folder, *, brief: bool = False) -> Iterator[Confirm]:
    """Hold a lock kept in `folder`, in order to write `subject`.

    Call what it yields just before each step that replaces or deletes anything: it raises if the
    lock was lost. Others wait for a `brief` holder, and are refused at once by any other.
    """
    lock = _file_lock if folder.is_local else _lease
    deadline = time.monotonic() + _TURN_SECONDS
    with ExitStack() as stack:
        while True:
            try:
                confirm = stack.enter_context(lock(folder, brief))
                break
            except _HeldError as held:
                if held.long or time.monotonic() > deadline:
                    raise BusyError(
                        f"another riskcube process is writing {subject}; wait for it to finish"
                    ) from None
                time.sleep(0.05 if folder.is_local else 0.5)
        yield confirm


@contextmanager
def _file_lock(folder: Folder, brief: bool) -> Iterator[Confirm]:
    """The file has a length while a long job holds it, which takes no room on a full disk."""
    path = folder.path / "lock"
    with folder.attempt("write in"), suppress(FileExistsError):  # opening the file will tell
        folder.path.mkdir(parents=True)
    try:
        with folder.attempt("write in", FileNotFoundError):
            stream = path.open("a")
    except FileNotFoundError:  # its last holder has just removed the folder
        raise _HeldError(long=False) from None
    with stream:
        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if not os.path.samestat(os.fstat(stream.fileno()), path.stat()):
                raise FileNotFoundError  # deleted by its last holder after we opened it
            os.ftruncate(stream.fileno(), 0 if brief else 1)
        except BlockingIOError:
            raise _HeldError(long=os.fstat(stream.fileno()).st_size > 0) from None
        except FileNotFoundError:
            raise _HeldError(long=False) from None
        except OSError as error:
            raise StorageError(f"cannot lock {path}: {error.strerror}") from error
        try:
            yield lambda: None
        finally:
            with suppress(OSError):  # a file that nobody holds locks nothing
                path.unlink()
                folder.path.rmdir()


@contextmanager
def _lease(folder: Folder, brief: bool) -> Iterator[Confirm]:
    """An object store has no locks, but it creates an object for only one of those who ask.

    Leases are numbered, and the highest counts. Its holder renews it; whoever finds it lapsed
    creates the next. A holder that was frozen may wake to an answer that is long out of date, so
    by its own clock it gives the lease up for good before anyone else could take it.
    """
    leases, own_id = folder / "lock", uuid.uuid4().hex
    holder = {"host": socket.gethostname(), "machine": _machine(), "pid": os.getpid(), "id": own_id}
    released, renewed = threading.Event(), time.time()

    def stamp(now: float) -> bytes:
        return json.dumps(holder | {"brief": brief, "renewed": now}).encode()

    def numbers() -> list[str]:
        return [name for name in leases.names() if name.isdecimal()]

    def renew() -> None:
        nonlocal renewed
        while not released.wait(LEASE_SECONDS / 8):
            with suppress(StorageError):
                now = time.time()
                confirm()
                leases.write(name, stamp(now))
                renewed = now if is_fresh() else renewed

    def is_fresh() -> bool:
        return time.time() - renewed < _SAFE_SECONDS

    def confirm() -> None:
        if _read(leases, name).get("id") != own_id or numbers()[-1:] != [name]:
            raise StorageError(f"another process has taken over {folder}; repeat once it is done")
        if not is_fresh():
            raise StorageError(
                f"this process was out of touch with {folder} for so long that another may have"
                " taken over; repeat"
            )

    earlier = numbers()
    if earlier and not _lapsed(lease := _read(leases, earlier[-1])):
        raise _HeldError(long=bool(lease) and not lease.get("brief"))
    name = f"{int(earlier[-1]) + 1 if earlier else 1:09d}"
    try:
        if not leases.create_own(name, stamp(renewed)):
            raise _HeldError(long=False)  # the next try sees who won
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
