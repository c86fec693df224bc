"""Telling an input file that cannot be read just now from one that is missing or corrupt."""

import errno
import os
import stat
import sys
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from riskcube.findings import InputError, Problem, StorageError

# The path leads to no file that holds data, or a corrupt file sent us to a place outside it.
_LASTING = {
    *(errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG),
    *(errno.EISDIR, errno.ENXIO, errno.ESPIPE, errno.EINVAL),
}


class ReadError(StorageError, InputError):
    """An input file could not be read, or changed meanwhile, so the same call may succeed later.

    The command's exit status is a fault's. It is an `InputError` too, for callers that catch one.
    """


def changed(name: str) -> ReadError:
    message = "changed while it was being read; run again once it is complete"
    return ReadError([Problem(message, name)])


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a failure of the storage into a ReadError. What is wrong with the file passes."""
    earlier = sys.exception()
    try:
        yield
    except (OSError, zipfile.BadZipFile) as error:
        # zipfile calls a file that it fails to read "not a zip file".
        cause = error if isinstance(error, OSError) else error.__context__
        if cause is earlier or not isinstance(cause, OSError) or not _may_pass(cause):
            raise
        reason = cause.strerror or str(cause) or type(cause).__name__
        message = f"cannot be read just now ({reason}); check that storage, and run again"
        raise ReadError([Problem(message, str(path))]) from cause


def _may_pass(error: OSError) -> bool:
    """gzip and Arrow report corruption as a plain OSError too, but one without a number."""
    if error.errno is None:
        return isinstance(error, (TimeoutError, ConnectionError, PermissionError))
    return error.errno not in _LASTING


def status(path: Path) -> os.stat_result | None:
    """None if nothing is there. `Path.exists` and its kin may say so of a failing disk too."""
    with suppress(OSError, ValueError), reading(path):
        return path.stat()
    return None


def is_folder(path: Path) -> bool:
    found = status(path)
    return found is not None and stat.S_ISDIR(found.st_mode)


def state(path: Path) -> tuple[int, int] | None:
    """What changes when a file is written to. None for anything but a file."""
    found = status(path)
    return (found.st_size, found.st_mtime_ns) if found and stat.S_ISREG(found.st_mode) else None
