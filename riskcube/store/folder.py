"""A folder on a disk or an object store, whose files are written whole and read back checked."""

import hashlib
import os
import re
import shutil
import threading
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

from riskcube.findings import InputError, StorageError
from riskcube.store.permissions import copy_permissions

Checksums = dict[str, str]  # SHA-256 by file name
Location = str | os.PathLike[str]
_UPLOAD_PART = 2**24  # bytes; S3 takes 10,000 parts, so a file may have 160 GB
_CONFLICT_PAUSES = (0.05, 0.2, 0.5, 1, 2, 4)  # seconds
# A URL with a slash or its colon missing. `pathlib` drops the second slash of a sound one.
_BROKEN_URL = re.compile(r"[a-z][a-z0-9]+:[/\\]|s3a?(:|//)", re.IGNORECASE)
_ABSENT = (FileNotFoundError, NotADirectoryError)

# What each thread is asking of storage just now, so that a call that hangs can be named.
under_way: dict[int, str] = {}


class DamageError(InputError):
    """A stored file is missing, or is not what was written."""


def digest(*parts: bytes | memoryview) -> str:
    state = hashlib.sha256()
    for part in parts:
        state.update(part)
    return state.hexdigest()


@dataclass(frozen=True)
class Folder:
    """`location` is an absolute path or an fsspec URL, so it means the same on every worker."""

    location: str

    @classmethod
    def at(cls, location: Location) -> "Folder":
        text = os.fspath(location).removeprefix("file://")
        if "://" not in text and _BROKEN_URL.match(text):
            raise InputError(
                f"{text} is no URL. Write a store or an output as s3://bucket/name, and in Python"
                f" as a str, not a Path. Input files must be local. For a folder, write ./{text}"
            )
        if "://" in text and set(text) & set("*?["):  # fsspec would delete whatever they match
            raise InputError(f"{text}: a URL may not hold *, ? or [")
        return cls(text.rstrip("/") if "://" in text else os.path.realpath(text))

    def __truediv__(self, name: str) -> "Folder":
        return Folder(f"{self.location}/{name}")

    def __str__(self) -> str:
        return self.location

    @property
    def is_local(self) -> bool:
        return "://" not in self.location

    @property
    def path(self) -> Path:
        return Path(self.location)

    @property
    def filesystem(self) -> Any:
        import fsspec

        protocol = self.location.split("://")[0]
        try:
            # fsspec would otherwise answer from listings made before another process wrote.
            return fsspec.filesystem(protocol, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(f"{self}: {error}. For S3, install the package's s3 extra") from error

    @contextmanager
    def attempt(self, action: str, *passing: type[OSError]) -> Iterator[None]:
        """Turn a failure into a StorageError. Object stores' clients raise types of their own."""
        under_way[threading.get_ident()] = f"{action} {self}"
        try:
            yield
        except Exception as error:
            ours = isinstance(error, (InputError, StorageError, *passing))
            if ours or (self.is_local and not isinstance(error, OSError)):
                raise
            reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
            raise StorageError(f"cannot {action} {self}: {reason}") from error
        finally:
            under_way.pop(threading.get_ident(), None)

    def read(self, name: str) -> bytes | None:
        """The file's content, or None if there is no such file."""
        with suppress(*_ABSENT), self.attempt(f"read {name} in", *_ABSENT):
            if self.is_local:
                with open(f"{self}/{name}", "rb", buffering=0) as stream:
                    return stream.readall()
            return bytes(self.filesystem.cat_file(f"{self}/{name}"))
        return None

    def write(self, name: str, *parts: bytes | memoryview) -> Checksums:
        """Write a file so that no reader, and no other writer of it, sees a part."""
        with self.attempt(f"write {name} in"):
            if self.is_local:
                with self._replacing(name) as draft, open(draft, "wb") as stream:
                    stream.writelines(parts)
                    if stream.tell() > 2**16 and hasattr(os, "posix_fadvise"):
                        # Starts the write to disk, so that publishing need not wait for it all.
                        os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            else:
                self.filesystem.pipe_file(f"{self}/{name}", b"".join(parts))
        return {name: digest(*parts)}

    def write_stream(self, name: str, chunks: Iterable[bytes]) -> Checksums:
        """As `write`, holding only a little of the file in memory. What `chunks` raises passes."""
        state, action = hashlib.sha256(), f"write {name} in"
        with ExitStack() as unfinished:
            with self.attempt(action):
                stream = unfinished.enter_context(self._writing(name))
            for chunk in chunks:
                state.update(chunk)
                with self.attempt(action):
                    stream.write(chunk)
            with self.attempt(action):
                unfinished.close()
        return {name: state.hexdigest()}

    @contextmanager
    def _writing(self, name: str) -> Iterator[IO[bytes]]:
        """A stream whose file appears only if the block ends well."""
        if self.is_local:
            with self._replacing(name) as draft, open(draft, "wb", buffering=2**16) as stream:
                try:
                    yield stream
                except BaseException:
                    with suppress(OSError):  # or a full disk would be reported twice
                        stream.close()
                    raise
            return
        upload = self.filesystem.open(f"{self}/{name}", "wb", block_size=_UPLOAD_PART)
        try:
            yield upload
            upload.close()
        except BaseException:
            upload.closed = True  # or collecting it would publish the part written so far
            with suppress(Exception):
                upload.discard()
            raise

    def commit(self, name: str, content: bytes) -> None:
        """As `write`, and a power cut leaves either the old file or the new one."""
        if self.is_local:
            with self.attempt(f"write {name} in"), self._replacing(name) as draft:
                Path(draft).write_bytes(content)
                _flush(draft)
            self.flush([name])
        else:
            self.write(name, content)

    def create(self, name: str, content: bytes) -> bool:
        """Write a file unless it exists. Of several who try at once, one succeeds."""
        with suppress(FileExistsError), self.attempt(f"write {name} in", FileExistsError):
            if self.is_local:
                with self._replacing(name, exclusive=True) as draft:
                    Path(draft).write_bytes(content)
                    _flush(draft)
            else:
                self._create_object(name, content)
            return True
        return False

    def _create_object(self, name: str, content: bytes) -> None:
        """S3 answers 412 if the object exists, and 409, to be retried, if another write crossed."""
        for pause in (*_CONFLICT_PAUSES, None):
            try:
                self.filesystem.pipe_file(f"{self}/{name}", content, mode="create")
                return
            except OSError as error:
                reply = getattr(error.__cause__, "response", None) or {}
                status = reply.get("ResponseMetadata", {}).get("HTTPStatusCode")
                if status == HTTPStatus.PRECONDITION_FAILED:
                    raise FileExistsError(name) from error
                if status != HTTPStatus.CONFLICT or pause is None:
                    raise
                time.sleep(pause)

    def create_own(self, name: str, content: bytes) -> bool:
        """As `create`, for `content` that nobody else could write.

        A write can arrive and lose its reply, and is then refused when it is repeated. So it is
        the file, not the reply, that says who won.
        """
        try:
            return self.create(name, content) or self.read(name) == content
        except StorageError:
            if self.read(name) != content:
                raise
            return True

    @contextmanager
    def _replacing(self, name: str, exclusive: bool = False) -> Iterator[str]:
        target = f"{self}/{name}"
        draft = f"{os.path.dirname(target)}/.{uuid.uuid4().hex}.draft"
        os.makedirs(os.path.dirname(target), exist_ok=True)
        try:
            if not exclusive and os.path.isfile(target):
                Path(draft).touch()
                copy_permissions(target, draft)
            yield draft
            (os.link if exclusive else os.replace)(draft, target)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(draft)

    def names(self, but: Collection[str] = ()) -> list[str]:
        """Every file and link below the folder, `but` for those in the top-level folders named.

        A folder that does not exist has none. Any other failure is an error, never a short list.
        """
        with self.attempt("list"):
            if self.is_local:
                return sorted(_walk(self.location, but))
            names = self._inside(self.filesystem.find(self.location))
        # A key that ends in a slash is no file: the AWS console marks folders with them.
        return sorted(n for n in names if not n.endswith("/") and n.split("/")[0] not in but)

    def children(self) -> list[str]:
        """The names of the files and folders directly inside."""
        with suppress(*_ABSENT), self.attempt("list", *_ABSENT):
            if self.is_local:
                return sorted(os.listdir(self.location))
            names = self._inside(self.filesystem.ls(self.location, detail=False))
            return sorted({name.rstrip("/") for name in names})
        return []

    def _inside(self, keys: Iterable[str]) -> list[str]:
        root = f"{self.location.split('://')[1]}/"
        return [key.removeprefix(root) for key in keys if key.startswith(root) and key != root]

    def remove(self, names: Iterable[str]) -> None:
        going = list(names)
        paths = [f"{self}/{name}" for name in going]
        with self.attempt("delete from"):
            if self.is_local:
                for path in paths:
                    Path(path).unlink(missing_ok=True)
            elif paths:
                self.filesystem.rm(paths)  # s3fs says nothing of an object that it may not delete
                # Listing a whole store, to see that one file has gone, would cost more each night.
                there = self.names() if going[1:] else going * (self.read(going[0]) is not None)
                if left := set(there) & set(going):
                    raise StorageError(f"cannot delete {self}/{min(left)}; check the permissions")

    def prune(self, names: Iterable[str]) -> None:
        """Remove the folders that held these files, if they are now empty."""
        for name in sorted(with_parents(names), reverse=True) if self.is_local else ():
            with suppress(OSError):
                os.rmdir(f"{self}/{name}")

    def clear(self, confirm: Callable[[], None] = lambda: None) -> None:
        """Delete the folder with all that it holds. Only for one that riskcube alone writes in.

        In an object store, `confirm` is called between listing and deleting, and may raise.
        """
        if self.is_local:
            with self.attempt("delete"):
                shutil.rmtree(self.path, onerror=_raise_unless_gone)
        else:
            names = self.names()
            confirm()
            self.remove(names)

    def flush(self, names: Iterable[str]) -> None:
        """Make these files, and their names, outlast a power cut. An object store already has."""
        if self.is_local and (paths := with_parents(names)):
            with self.attempt("write"), ThreadPoolExecutor(8) as threads:
                list(threads.map(_flush, (f"{self}/{name}" for name in sorted({"", *paths}))))


@contextmanager
def in_memory() -> Iterator[Folder]:
    """A folder that only this process sees, for as long as the block lasts."""
    folder = Folder(f"memory:///riskcube-{uuid.uuid4().hex}")
    try:
        yield folder
    finally:
        folder.clear()


@contextmanager
def temporary() -> Iterator[Folder]:
    with TemporaryDirectory(prefix="riskcube-") as path:
        yield Folder.at(path)


def _raise_unless_gone(_call: object, _path: str, failure: tuple[Any, BaseException, Any]) -> None:
    """NFS may repeat a deletion and then find no such file. The rest must still be deleted."""
    if not isinstance(failure[1], FileNotFoundError):
        raise failure[1]


def with_parents(names: Iterable[str]) -> set[str]:
    """The names, and those of the folders on the way to them."""
    every = level = set(names)
    while level := {os.path.dirname(name) for name in level} - every - {""}:
        every = every | level
    return every


def is_draft(name: str) -> bool:
    """Whether this is what a killed process leaves of a file that it was writing."""
    return bool(re.fullmatch(r"\.[0-9a-f]{32}\.draft", os.path.basename(name)))


def _walk(top: str, but: Collection[str] = ()) -> Iterator[str]:
    """Not `os.walk`, which passes over a folder that it cannot read."""
    try:
        with os.scandir(top) as listing:
            entries = [(e.name, e.is_dir(follow_symlinks=False)) for e in listing]
    except _ABSENT:
        return
    for name, is_folder in entries:
        if name not in but:
            yield from (f"{name}/{n}" for n in _walk(f"{top}/{name}")) if is_folder else [name]


def _flush(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@dataclass(frozen=True)
class CheckedFiles:
    """Files with their checksums. Every stored figure is read through this."""

    folder: Folder
    checksums: Mapping[str, str]

    def read(self, name: str) -> bytes:
        content = self.folder.read(name)
        if content is None or digest(content) != self.checksums.get(name):
            fault = "is missing" if content is None else "does not match its checksum"
            in_store = "/segments/" in str(self.folder) and "/history/segments/" not in str(
                self.folder
            )
            remedy = "run `riskcube repair` on the store" if in_store else "rerun"
            raise DamageError(
                f"{self.folder}/{name} {fault}; restore it from a backup, or {remedy}"
            )
        return content

    def faults(self) -> Iterator[DamageError]:
        for name in self.checksums:
            try:
                self.read(name)
            except DamageError as fault:
                yield fault

    def below(self, name: str) -> "CheckedFiles":
        prefix = f"{name}/"
        inside = {
            n.removeprefix(prefix): c for n, c in self.checksums.items() if n.startswith(prefix)
        }
        return CheckedFiles(self.folder / name, inside)

    def copy_to(self, target: Folder, *, link: bool) -> None:
        """Copy every file. A hard `link` will do only where the original is about to be deleted:
        otherwise damage to one, or a change of its mode, would reach the other."""
        for name in self.checksums:
            if link and self.folder.is_local and target.is_local:
                with suppress(OSError):
                    os.makedirs(os.path.dirname(f"{target}/{name}"), exist_ok=True)
                    os.link(f"{self.folder}/{name}", f"{target}/{name}")
                    continue
            target.write(name, self.read(name))


def prefixed(name: str, checksums: Mapping[str, str]) -> Checksums:
    """The checksums of the folder `name`, as its parent lists them."""
    return {f"{name}/{inner}": checksum for inner, checksum in checksums.items()}


def local_file(location: Location, option: str) -> Path:
    """For what cannot be on an object store. A `Path` would make a folder of the URL's start."""
    if _BROKEN_URL.match(text := os.fspath(location)):
        raise InputError(f"{option} takes a local file, not {text}")
    return Path(text)
