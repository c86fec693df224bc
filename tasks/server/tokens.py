"""The tokens file: a line of JSON for each token, with its member and its SHA-256.

A token is 256 random bits, so its hash needs neither salt nor stretching.
"""

import fcntl
import json
import logging
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from riskcube.findings import InputError, Problem
from riskcube.inputs import access
from riskcube.store.folder import Folder, digest

Entry = dict[str, str]
log = logging.getLogger("riskcube")


def issue(path: Path, member: str) -> str:
    if not member or member != member.strip() or not member.isprintable():
        raise InputError(f"--member takes a member as the accounts table names it, not {member!r}")
    token, now = "rc_" + secrets.token_urlsafe(32), datetime.now(UTC)
    entry = {"member": member, "sha256": _hash(token), "created": now.isoformat("T", "seconds")}
    with _editing(path) as entries:
        entries.append(entry)
    return token


def revoke_all(path: Path, member: str) -> None:
    _read(path)  # a mistyped name must not leave a new file
    with _editing(path) as entries:
        if all(entry["member"] != member for entry in entries):
            raise InputError(f"{path} has no token of member {member!r}")
        entries[:] = [entry for entry in entries if entry["member"] != member]


class Tokens:
    """The file as it is at each request. While it cannot be read, no token is valid."""

    def __init__(self, path: Path) -> None:
        self._path, self._state = path, _state(path)
        self._members = self._load()

    def _load(self) -> dict[str, str]:
        return {entry["sha256"]: entry["member"] for entry in _read(self._path)}

    def member(self, token: str) -> str | None:
        if (state := _state(self._path)) != self._state:
            self._state, self._members = state, {}
            try:
                self._members = self._load()
            except InputError as error:
                log.error("%s. Every token is refused until then", error)
        return self._members.get(_hash(token))


def _hash(token: str) -> str:
    return digest(token.encode())


def _state(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _read(path: Path) -> list[Entry]:
    try:
        with access.reading(path):
            lines = path.read_bytes().splitlines()
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; `riskcube token` makes it"
        ) from None
    return [_entry(line, path, row) for row, line in enumerate(lines, 1) if line.strip()]


def _entry(line: bytes, path: Path, row: int) -> Entry:
    try:
        entry = dict(json.loads(line))
        if re.fullmatch("[0-9a-f]{64}", entry["sha256"]) and entry["member"].strip():
            return entry
    except (ValueError, TypeError, KeyError, AttributeError):
        pass
    message = "was not written by `riskcube token`; mend it, or name another file"
    raise InputError([Problem(message, str(path), row)])


@contextmanager
def _editing(path: Path) -> Iterator[list[Entry]]:
    """One editor at a time, and a reader sees the old file or the new. A new file is private."""
    path = path.resolve()
    folder = Folder.at(path.parent)
    with folder.attempt("write in"):
        path.parent.mkdir(parents=True, exist_ok=True)
        lock = os.open(path.parent, os.O_RDONLY)
    try:
        with folder.attempt("write in"):
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not path.exists():
                path.touch(0o600)
        yield (entries := _read(path))
        folder.commit(path.name, "".join(json.dumps(entry) + "\n" for entry in entries).encode())
    finally:
        os.close(lock)
