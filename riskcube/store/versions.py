"""A store's versions: which there are, whether any is lost, and how the next is published.

An ingest has a tag such as `v7-1a2b3c4d`, which ends the names of its segments. It writes, in turn:

    segments/TAG.begun      proof that what bears this tag is not yet published
    segments/*_TAG.zarr
    segments/TAG.json       a copy of the version file; from here on nothing of it is deleted
    versions/00000007.json  which publishes

and then removes the first. So whatever bears a tag without that proof shows a version that was
published, even if its file has gone.

Each version also says which earlier ones were `pruned`, which a repair found `damaged`, and which
days were `lost` to that repair and have not been ingested since. A store with any of these is of
format 4, since an earlier release would forget them.
"""

import re
import uuid
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby

from riskcube.findings import InputError, some_of
from riskcube.store import manifests
from riskcube.store.folder import DamageError, Folder, StorageError
from riskcube.store.manifests import Manifest

SEGMENTS = "segments"
UPKEEP = ("pruned", "damaged", "lost")
_TAGGED = re.compile(r"(?:[\d-]{10}_[\d-]{10}_)?(v(\d+)-[0-9a-f]{8})(?:-\w+)?\.(?:zarr|json|begun)")


def version_name(number: int) -> str:
    return f"versions/{number:08d}.json"


def version_numbers(folder: Folder) -> list[int]:
    names = (folder / "versions").children()
    return sorted(int(name[:-5]) for name in names if re.fullmatch(r"\d{8,}\.json", name))


def as_runs(numbers: Iterable[int]) -> list[list[int]]:
    """The first and the last of each run of numbers, which is how a version lists others."""
    runs = groupby(enumerate(sorted(set(numbers))), lambda pair: pair[1] - pair[0])
    return [[run[0][1], run[-1][1]] for run in (list(pairs) for _, pairs in runs)]


def listed_as(state: str, version: Manifest) -> set[int]:
    """The earlier versions that it gives as "pruned", or as "damaged"."""
    return {number for first, last in version.get(state, ()) for number in range(first, last + 1)}


@dataclass(frozen=True)
class Attempt:
    """One ingest's try at version `number`."""

    store: Folder
    number: int
    tag: str

    @classmethod
    def begin(cls, store: Folder, number: int) -> "Attempt":
        attempt = cls(store, number, f"v{number}-{uuid.uuid4().hex[:8]}")
        store.commit(attempt.mark, b"")
        return attempt

    @property
    def mark(self) -> str:
        return f"{SEGMENTS}/{self.tag}.begun"

    @property
    def copy(self) -> str:
        return f"{SEGMENTS}/{self.tag}.json"

    def publish(self, version: Manifest, confirm: Callable[[], None]) -> None:
        """Its segments must have been flushed. `confirm` raises if the lock was lost."""
        version = version | {"version": self.number, "tag": self.tag}
        content = manifests.encode("store", version, 4 if version.keys() & UPKEEP else 1)
        confirm()
        self.store.commit(self.copy, content)
        self._release(content)

    def _release(self, content: bytes) -> None:
        name = version_name(self.number)
        if not self.store.create_own(name, content):
            raise StorageError(
                f"another process has written version {self.number} of {self.store}; ingest again"
            )
        self.store.flush([name])
        self.store.remove([self.mark])

    def discard_segments(self, but: Collection[str] = ()) -> None:
        for name in _attempts(self.store).get(self, ()):
            if name.endswith(".zarr") and name not in but:
                (self.store / name).clear()

    def abandon(self) -> None:
        """Delete what it wrote, and its mark last."""
        self.discard_segments()
        self.store.remove([self.copy])
        self.store.remove([self.mark])

    def conclude(self, confirm: Callable[[], None]) -> Manifest | None:
        """Finish or abandon an attempt that was cut short. Gives its version, if it made one."""
        standing = manifests.read(self.store, version_name(self.number))
        copy = self.store.read(self.copy)
        confirm()
        if standing is None and copy is not None:  # readers may have seen it: it must stand
            standing = manifests.read(self.store, self.copy)
            self._release(copy)
        elif standing is not None and standing.get("tag") == self.tag:
            self.store.remove([self.mark])
        else:
            self.abandon()
            return None
        return standing


def _attempts(store: Folder) -> dict[Attempt, list[str]]:
    """Every ingest that has left a trace, with the names that bear its tag."""
    found: dict[Attempt, list[str]] = {}
    for name in (store / SEGMENTS).children():
        if tagged := _TAGGED.fullmatch(name):
            attempt = Attempt(store, int(tagged[2]), tagged[1])
            found.setdefault(attempt, []).append(f"{SEGMENTS}/{name}")
    return found


@dataclass(frozen=True)
class Survey:
    """The version files of a store, and the traces of its ingests."""

    store: Folder
    numbers: list[int]
    attempts: dict[Attempt, list[str]]

    @classmethod
    def of(cls, store: Folder) -> "Survey":
        attempts = _attempts(store)  # first, or a version published meanwhile would seem lost
        return cls(store, version_numbers(store), attempts)

    @property
    def unfinished(self) -> list[Attempt]:
        return [attempt for attempt, names in self.attempts.items() if attempt.mark in names]

    @property
    def newest(self) -> int:
        """The highest number that was ever published; 0 if this is no store yet."""
        finished = self.attempts.keys() - self.unfinished
        return max([0, *self.numbers, *(attempt.number for attempt in finished)])

    def missing(self, number: int) -> DamageError:
        """What to tell someone whose version `number` has no file."""
        path = f"{self.store}/{version_name(number)}"
        traces = {a: names for a, names in self.attempts.items() if a.number == number}
        finished = {a: names for a, names in traces.items() if a.mark not in names}
        remedy = f"restore {path} from a backup"
        if copies := [a.copy for a, names in finished.items() if a.copy in names]:
            remedy = f"copy {self.store}/{copies[0]} to {path}"
        elif finished and number == self.newest:
            segments = some_of([name for names in finished.values() for name in names])
            remedy += f". If the ingest died before publishing it, move away {segments}"
        return DamageError(
            f"version {number} of {self.store} is missing; {remedy} (or run `riskcube repair`)"
        )

    def read(self, number: int | None = None) -> Manifest:
        """A version; by default the newest. An older one never stands in for it."""
        if not self.newest:
            raise InputError(
                f"{self.store} is not a history store; make one with `riskcube ingest`"
            )
        number = self.newest if number is None else number
        if not 1 <= number <= self.newest:
            raise InputError(f"{self.store} has no version {number}; the latest is {self.newest}")
        manifest = manifests.read(self.store, version_name(number))
        if manifest is None or manifest.get("version") != number:
            raise self.missing(number)
        return manifest

    def read_or_copy(self, number: int) -> Manifest | None:
        """A version from its file, or else from its copy. None if neither can be read."""
        tried = [a for a in self.attempts if a.number == number and a not in self.unfinished]
        for name in (version_name(number), *(attempt.copy for attempt in tried)):
            with suppress(DamageError):
                if (found := manifests.read(self.store, name)) and found.get("version") == number:
                    return found
        return None

    def refuse_pruned(self, number: int) -> None:
        if number in listed_as("pruned", self.read_or_copy(self.newest) or {}):
            raise InputError(
                f"version {number} of {self.store} was pruned; `riskcube versions` lists those"
                " that are kept"
            )
