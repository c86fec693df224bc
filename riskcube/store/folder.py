"""A folder on a disk or an object store, whose files are written whole and read back checked."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from riskcube.findings import InputError

Checksums = dict[str, str]  # SHA-256 by file name
Location = str | os.PathLike[str]
_UPLOAD_PART = 2**24  # bytes; S3 takes 10,000 parts, so a file may have 160 GB


class StorageError(Exception):
    """The disk or the object store failed."""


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
        try:
            yield
        except Exception as error:
            ours = isinstance(error, (InputError, StorageError, *passing))
            if ours or (self.is_local and not isinstance(error, OSError)):
                raise
            reason = getattr(error, "strerror", None) or error
            raise StorageError(f"cannot {action} {self}: {reason}") from error

    def read(self, name: str) -> bytes | None:
        """The file's content, or None if there is no such file."""
        absent = (FileNotFoundError, NotADirectoryError)
        with suppress(*absent), self.attempt(f"read {name} in", *absent):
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

    def create(self, name: str, content: bytes) -> bool:
        """Write a file unless it exists. Of several who try at once, one succeeds."""
        with suppress(FileExistsError), self.attempt(f"write {name} in", FileExistsError):
            if self.is_local:
                with self._replacing(name, exclusive=True) as draft:
                    Path(draft).write_bytes(content)
                    _flush(draft)
            else:
                self.filesystem.pipe_file(f"{self}/{name}", content, mode="create")
            return True
        return False

    @contextmanager
    def _replacing(self, name: str, exclusive: bool = False) -> Iterator[str]:
        target = f"{self}/{name}"
        draft = f"{os.path.dirname(target)}/.{uuid.uuid4().hex}.draft"
        os.makedirs(os.path.dirname(target), exist_ok=True)
        try:
            yield draft
            (os.link if exclusive else os.replace)(draft, target)
        finally:
            with suppress(FileNotFoundError):
                os.unlink(draft)

    def names(self) -> list[str]:
        """Every file below the folder."""
        with self.attempt("list"):
            if self.is_local:
                paths = [f"{top}/{name}" for top, _, names in os.walk(self.path) for name in names]
                root = self.location
            else:
                paths, root = self.filesystem.find(self.location), self.location.split("://")[1]
        return sorted(path.removeprefix(f"{root}/") for path in paths)

    def children(self) -> list[str]:
        """The names of the files and folders directly inside."""
        with suppress(FileNotFoundError), self.attempt("list", FileNotFoundError):
            paths = os.listdir(self.path) if self.is_local else self.filesystem.ls(self.location)
            return sorted(path.rstrip("/").rpartition("/")[2] for path in paths)
        return []

    def remove(self, names: Iterable[str]) -> None:
        paths = [f"{self}/{name}" for name in names]
        with self.attempt("delete from"):
            if self.is_local:
                for path in paths:
                    Path(path).unlink(missing_ok=True)
            elif paths:
                self.filesystem.rm(paths)  # s3fs says nothing of an object that it may not delete
                if left := {f"{self}/{name}" for name in self.names()} & set(paths):
                    raise StorageError(f"cannot delete {min(left)}; check the permissions")

    def clear(self) -> None:
        """Delete the folder with all that it holds."""
        if self.is_local:
            shutil.rmtree(self.path, ignore_errors=True)
        else:
            self.remove(self.names())

    def flush(self, names: Iterable[str]) -> None:
        """Make these files, and their names, outlast a power cut. An object store already has."""
        if self.is_local:
            paths = level = set(names)
            while level := {os.path.dirname(name) for name in level} - paths:
                paths = paths | level
            with self.attempt("write"), ThreadPoolExecutor(8) as threads:
                list(threads.map(_flush, (f"{self}/{name}" for name in paths)))


def _flush(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@dataclass(frozen=True)
class Sealed:
    """Files with their checksums. Every stored figure is read through this."""

    folder: Folder
    checksums: Mapping[str, str]

    def read(self, name: str) -> bytes:
        content = self.folder.read(name)
        if content is None or digest(content) != self.checksums.get(name):
            fault = "is missing" if content is None else "does not match its checksum"
            raise DamageError(f"{self.folder}/{name} {fault}; restore it from a backup, or rerun")
        return content

    def faults(self) -> Iterator[DamageError]:
        for name in self.checksums:
            try:
                self.read(name)
            except DamageError as fault:
                yield fault

    def below(self, name: str) -> "Sealed":
        prefix = f"{name}/"
        inside = {
            n.removeprefix(prefix): c for n, c in self.checksums.items() if n.startswith(prefix)
        }
        return Sealed(self.folder / name, inside)

    def copy_to(self, target: Folder) -> None:
        """Copy every file. None ever changes, so on one disk a hard link will do."""
        for name in self.checksums:
            if self.folder.is_local and target.is_local:
                with suppress(OSError):
                    os.makedirs(os.path.dirname(f"{target}/{name}"), exist_ok=True)
                    os.link(f"{self.folder}/{name}", f"{target}/{name}")
                    continue
            target.write(name, self.read(name))


def prefixed(name: str, checksums: Mapping[str, str]) -> Checksums:
    """The checksums of the folder `name`, as its parent lists them."""
    return {f"{name}/{inner}": checksum for inner, checksum in checksums.items()}
