"""Output folders appear whole or not at all.

A job writes into a hidden stage, named after a fingerprint of its input: the same job finds its
finished work there, and a different one never does. On a disk the stage is renamed into place. An
object store cannot rename, so there the manifest, written last, publishes.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from riskcube.findings import InputError
from riskcube.store import locks, manifests
from riskcube.store.folder import Checksums, DamageError, Folder, Location, Sealed
from riskcube.store.manifests import Manifest

MANIFEST = "manifest.json"
HISTORY = "history"  # a run's thousands of small files, which the tasks that keep them flush
_HIDDEN = ".riskcube"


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

    @classmethod
    def open(cls, location: Location) -> "Published":
        folder = Folder.at(location)
        manifest = manifests.read(folder, MANIFEST)
        if manifest is None:
            raise InputError(f"{folder} is not a finished riskcube output: it has no {MANIFEST}")
        return cls(folder, manifest)

    def require(self, *kinds: str) -> None:
        if self.manifest["kind"] not in kinds:
            raise InputError(
                f"{self.folder} was written by `riskcube {self.manifest['kind']}`;"
                f" give the output of `riskcube {kinds[0]}`"
            )

    @property
    def files(self) -> Sealed:
        staged = self.manifest.get("staged_in")
        return Sealed(self.folder / staged if staged else self.folder, self.manifest["outputs"])


class Destination:
    """An output folder, locked for one job."""

    def __init__(self, target: Folder, hidden: Folder, confirm: Callable[[], None]) -> None:
        self.target, self._hidden, self._confirm = target, hidden, confirm
        self.staged: Stage | None = None

    def stage(self, fingerprint: str) -> Stage:
        """The stage for this input. Work left by a job with other input is deleted."""
        name = fingerprint[:20]
        live = ""
        with suppress(InputError):
            live = Published.open(self.target.location).manifest.get("staged_in", "")
        if name in live:
            name = name[::-1]
        stages = self._hidden / "stages"
        for other in set(stages.children()) - {name}:
            if other not in live:
                (stages / other).clear()
        self.staged = Stage(stages / name)
        return self.staged

    def publish(
        self, kind: str, manifest: Manifest, outputs: Checksums, format_version: int = 1
    ) -> Published:
        assert self.staged is not None
        staged = self.staged.out
        present = set(staged.names())
        if lost := sorted(outputs.keys() - present):
            raise DamageError(f"{staged}/{lost[0]} vanished before publishing; run again")
        staged.remove(present - outputs.keys())  # drafts of killed workers
        manifest = manifest | {
            "format_version": format_version,
            "outputs": dict(sorted(outputs.items())),
        }
        self._confirm()
        if self.target.is_local:
            staged.write(MANIFEST, manifests.encode(kind, manifest))
            staged.flush(
                [*(name for name in outputs if not name.startswith(f"{HISTORY}/")), MANIFEST]
            )
            self._rename(staged.path)
        else:
            self._copy(kind, manifest, staged)
        (self._hidden / "stages").clear()
        return Published.open(self.target.location)

    def _rename(self, staged: Path) -> None:
        previous = self._hidden / "previous"
        with self.target.attempt("publish"):
            if self.target.path.exists():
                self.target.path.rename(previous.path)
            try:
                staged.rename(self.target.path)
            finally:
                self.recover()
        Folder.at(self.target.path.parent).flush([self.target.path.name])

    def recover(self) -> None:
        """Finish or undo a replacement that stopped between its two renames."""
        previous = self._hidden / "previous"
        if self.target.is_local and previous.path.exists():
            if not self.target.path.exists():
                previous.path.rename(self.target.path)
            previous.clear()

    def _copy(self, kind: str, manifest: Manifest, staged: Folder) -> None:
        """The manifest points at the stage while the plain names change, so it is always true."""
        inside = staged.location.removeprefix(f"{self.target}/")
        self.target.write(MANIFEST, manifests.encode(kind, manifest | {"staged_in": inside}))
        self.target.remove(name for name in _visible(self.target) if name != MANIFEST)
        names = list(manifest["outputs"])
        with self.target.attempt("publish"):
            sources, targets = ([f"{f}/{name}" for name in names] for f in (staged, self.target))
            self.target.filesystem.copy(sources, targets)
        self.target.write(MANIFEST, manifests.encode(kind, manifest))


def _visible(folder: Folder) -> list[str]:
    return [name for name in folder.names() if not name.startswith(f"{_HIDDEN}/")]


def _check_replaceable(target: Folder, overwrite: bool, reads: Iterable[Location | None]) -> None:
    for source in (Folder.at(location) for location in reads if location is not None):
        if f"{source}/".startswith(f"{target}/"):
            raise InputError(f"{target} holds {source}, which this job reads; choose another --out")
    if target.is_local and os.path.isfile(target.path):
        raise InputError(f"{target} is a file; --out takes a folder")
    if not (names := _visible(target)):
        return
    try:
        ours = manifests.read(target, MANIFEST) is not None
    except DamageError:
        ours = any(name.endswith(".parquet") for name in names)
    if not ours:
        raise InputError(f"{target} holds files that riskcube did not write; choose another --out")
    if not overwrite:
        raise InputError(
            f"{target} exists; pass --overwrite to replace it, or choose another --out"
        )


@contextmanager
def destination(
    out: Location, overwrite: bool, reads: Iterable[Location | None] = ()
) -> Iterator[Destination]:
    """Lock `out` for a job that reads `reads`. Bad input leaves nothing; a fault, the stage."""
    target = Folder.at(out)
    beside = Folder.at(target.path.parent) / f".{target.path.name}{_HIDDEN}"
    hidden = beside if target.is_local else target / _HIDDEN
    with locks.exclusive(hidden, target) as confirm:
        place = Destination(target, hidden, confirm)
        place.recover()
        _check_replaceable(target, overwrite, reads)
        try:
            yield place
        except InputError:
            if place.staged:
                place.staged.root.clear()
                if target.is_local:
                    with suppress(OSError):
                        (hidden.path / "stages").rmdir()
            raise
