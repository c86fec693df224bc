"""Output folders appear whole or not at all.

A job writes into a hidden stage, named after a fingerprint of its input, of riskcube's code and of
the libraries: the same job finds its finished work there, and a different one never does.
"""

import logging
import os
import re
import stat
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import psutil

from riskcube import provenance
from riskcube.findings import InputError
from riskcube.store import locks, manifests, replacing
from riskcube.store.folder import (
    CheckedFiles,
    Checksums,
    DamageError,
    Folder,
    Location,
    StorageError,
)
from riskcube.store.manifests import Manifest
from riskcube.store.ownership import MANIFEST
from riskcube.store.permissions import copy_permissions
from riskcube.store.replacing import HIDDEN

HISTORY = "history"  # a run's thousands of small files, which the tasks that keep them flush
PRUNED = "pruned"  # the kind of a manifest whose output is being deleted
_STAGE_NAME = re.compile(r"[0-9a-f]{20}")
log = logging.getLogger("riskcube")


class ReplacedError(StorageError, InputError):
    """An output was replaced under its reader, so the same command may succeed now.

    Like a `locks.BusyError`, it is a fault that callers may catch as an `InputError` too.
    """


@dataclass(frozen=True)
class Stage:
    """`out` becomes the published folder; `work` is thrown away."""

    root: Folder

    @property
    def out(self) -> Folder:
        return self.root / "out"

    @property
    def work(self) -> Folder:
        return self.root / "work"


@dataclass(frozen=True)
class Published:
    """A finished output folder."""

    folder: Folder
    manifest: Manifest
    edition: str  # differs in whatever replaces it

    @classmethod
    def open(cls, location: Location) -> "Published":
        folder = Folder.at(location)
        manifest = manifests.read(folder, MANIFEST)
        if manifest is None:
            raise InputError(f"{folder} is not a finished riskcube output: it has no {MANIFEST}")
        if manifest.get("kind") == PRUNED:
            raise InputError(f"{folder} has been pruned; `riskcube prune` deletes what is left")
        return cls.of(folder, manifest)

    @classmethod
    def of(cls, folder: Folder, manifest: Manifest) -> "Published":
        return cls(folder, manifest, _edition(manifest))

    def require_unchanged(self) -> None:
        """Raise if another output has taken this one's place since it was opened."""
        manifest = manifests.read(self.folder, MANIFEST)
        if manifest is None or _edition(manifest) != self.edition:
            raise ReplacedError(f"{self.folder} was replaced while it was being read; repeat")

    @contextmanager
    def locked(self) -> Iterator[locks.Confirm]:
        """Keep it from being replaced for a moment, while something is added to its folder."""
        with locks.exclusive(_hidden_folder(self.folder), self.folder, brief=True) as confirm:
            self.require_unchanged()
            yield confirm

    def require(self, *kinds: str) -> None:
        if self.manifest["kind"] not in kinds:
            raise InputError(
                f"{self.folder} was written by `riskcube {self.manifest['kind']}`;"
                f" give the output of `riskcube {kinds[0]}`"
            )

    @property
    def files(self) -> CheckedFiles:
        staged = self.manifest.get("staged_in")
        return CheckedFiles(
            self.folder / staged if staged else self.folder, self.manifest["outputs"]
        )


def _edition(manifest: Manifest) -> str:
    return manifests.fingerprint([manifest.get("created"), manifest.get("outputs")])


class Destination:
    """An output folder, locked for one job."""

    def __init__(
        self, target: Folder, hidden: Folder, overwrite: bool, confirm: locks.Confirm
    ) -> None:
        self.target, self._overwrite, self._confirm = target, overwrite, confirm
        self._hidden = hidden
        self._stages, self._previous = hidden / "stages", hidden / "previous"
        self._in_place = hidden == target / HIDDEN
        self.staged: Stage | None = None
        self._scratch = uuid.uuid4().hex[:20]

    @cached_property
    def scratch(self) -> Folder:
        """For reading the input, which must come before the stage that is named after it."""
        return self._private(self._stages / self._scratch)

    def stage(self, fingerprint: str) -> Stage:
        """The stage for this input. Work left by a job with other input or code is deleted."""
        name = manifests.fingerprint([fingerprint, provenance.environment()])[:20]
        self.discard_stages(but=(name, self._scratch))
        self.staged = Stage(self._private(self._stages / name))
        self._private(self.staged.out)
        return self.staged

    def _private(self, folder: Folder) -> Folder:
        """Unfinished work is as private as the output that it is to replace."""
        if self.target.is_local and os.path.isdir(self.target.location):
            with self._stages.attempt("write in"):
                os.makedirs(folder.location, exist_ok=True)
                copy_permissions(self.target.location, folder.location, adding=stat.S_IRWXU)
        return folder

    def publish(
        self, kind: str, manifest: Manifest, outputs: Checksums, format_version: int = 1
    ) -> Published:
        assert self.staged is not None
        staged, self.staged = self.staged.out, None  # from here on, even a refusal keeps the work
        present = set(staged.names())
        if lost := sorted(outputs.keys() - present):
            raise StorageError(f"{staged}/{lost[0]} vanished before publishing; run again")
        self._confirm()  # or the stage may be another's, who does the same job
        staged.remove(present - outputs.keys())  # drafts of killed workers
        manifest = manifest | {"kind": kind, "format_version": format_version}
        manifest["outputs"] = dict(sorted(outputs.items()))
        earlier = check_replaceable(self.target, self._overwrite)  # the job may have taken hours
        if self.target.is_local:
            staged.write(MANIFEST, manifests.encode(kind, manifest, format_version))
            replacing.pass_on_permissions(self.target, staged, earlier & {*outputs, MANIFEST})
            staged.flush([*(n for n in outputs if not n.startswith(f"{HISTORY}/")), MANIFEST])
        self._confirm()
        if self._in_place or not replacing.swap(staged, self.target, self._previous):
            replacing.replace_in_place(staged, self.target, manifest, earlier, self._confirm)
        with _tidying():
            self._settle()
        self.discard_stages()
        return Published.open(self.target.location)

    def delete(self) -> None:
        """Its manifest first says that it is pruned, and lists the files until they are gone."""
        if going := check_replaceable(self.target, True):
            tombstone = {"outputs": {}, "replaces": sorted(going - {MANIFEST})}
            self._confirm()
            self.target.commit(MANIFEST, manifests.encode(PRUNED, tombstone, 4))
            self._confirm()
            self.target.remove(going - {MANIFEST})
        self.discard_stages()
        self._confirm()
        self.target.remove([MANIFEST])
        if self.target.is_local and not self.target.names():
            self.target.clear()

    def recover(self) -> None:
        """Finish or undo a replacement that was cut short. No output needs a stage afterwards."""
        self._settle()
        replacing.finish_in_place(self.target, self._confirm)

    def _settle(self) -> None:
        if not self._in_place:
            replacing.settle(self.target, self._previous)

    def discard_scratch(self) -> None:
        if "scratch" in vars(self):
            with _tidying():
                self.scratch.clear()
                self._hidden.prune(["stages"])

    def discard_stages(self, but: Collection[str] = ()) -> None:
        with _tidying():
            for name in self._stages.children():
                if name not in but and _STAGE_NAME.fullmatch(name):
                    (self._stages / name).clear(self._confirm)
            self._hidden.prune(["stages"])


@contextmanager
def _tidying() -> Iterator[None]:
    """What cannot be cleared away now costs only space, and the next job there tries again."""
    try:
        yield
    except StorageError as error:
        log.warning("%s; what is left there is not needed", error)


def check_replaceable(target: Folder, overwrite: bool) -> set[str]:
    """The files of the earlier output at `target`, if a job may replace them."""
    if target.is_local and os.path.isfile(target.location):
        raise InputError(f"{target} is a file; --out takes a folder")
    earlier = replacing.earlier_files(target)
    if earlier and not overwrite:
        raise InputError(
            f"{target} exists; pass --overwrite to replace it, or choose another --out"
        )
    return earlier


def _hidden_folder(target: Folder) -> Folder:
    """Where the lock and the stages go: beside the output, unless it cannot be renamed."""
    inside, path = target / HIDDEN, target.location
    if not target.is_local:
        return inside
    if os.path.isdir(path):
        if not os.access(path, os.W_OK):
            raise StorageError(f"cannot write in {target}: it is read-only")
        fixed = _is_mount_point(path) or not os.access(os.path.dirname(path), os.W_OK)
        if fixed or os.path.isdir(inside.location):  # a container may see a mount where we do not
            return inside
    return Folder.at(target.path.parent) / f".{target.path.name}{HIDDEN}"


def _is_mount_point(path: str) -> bool:
    """`ismount` alone misses a folder that is bound from elsewhere on the same file system."""
    return os.path.ismount(path) or any(
        mount.mountpoint == path for mount in psutil.disk_partitions(all=True)
    )


def recover(target: Folder) -> None:
    """Put back an output that a job left between its two renames."""
    if target.is_local and "previous" in (hidden := _hidden_folder(target)).children():
        with locks.exclusive(hidden, target) as confirm:
            Destination(target, hidden, False, confirm).recover()


@contextmanager
def destination(
    out: Location, overwrite: bool, reads: Iterable[Location | None] = ()
) -> Iterator[Destination]:
    """Lock `out` for a job that reads `reads`. Bad input leaves nothing; a fault, the stage."""
    target = Folder.at(out)
    for source in (Folder.at(location) for location in reads if location is not None):
        if f"{source}/".startswith(f"{target}/"):
            raise InputError(f"{target} holds {source}, which this job reads; choose another --out")
    hidden = _hidden_folder(target)
    with locks.exclusive(hidden, target) as confirm:
        place = Destination(target, hidden, overwrite, confirm)
        try:
            place.recover()
            check_replaceable(target, overwrite)
            yield place
        except DamageError as error:
            if str(error).startswith(f"{hidden}/"):  # no fault of the input's
                raise StorageError(str(error)) from error
            raise
        except InputError:
            confirm()  # what looks like a stranger's files may be those of a job that took over
            if place.staged:
                place.discard_stages()
            raise
        finally:
            place.discard_scratch()
