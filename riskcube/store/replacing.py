"""Putting a finished stage where the earlier output was, so that one of them is always whole.

On a disk the two folders are swapped by renaming. An object store cannot rename, and nor can a
mount point be renamed, so there the files change in place while the manifest points at the stage.
"""

import errno
import logging
import os
import stat
import uuid
from collections.abc import Collection
from contextlib import suppress

from riskcube.findings import some_of
from riskcube.store import manifests
from riskcube.store.folder import CheckedFiles, DamageError, Folder, StorageError, with_parents
from riskcube.store.locks import Confirm
from riskcube.store.manifests import Manifest
from riskcube.store.ownership import MANIFEST, not_ours, own_files, remove_own
from riskcube.store.permissions import copy_permissions

HIDDEN = ".riskcube"
NOT_DATA = (HIDDEN, "lost+found")  # a volume comes with the second
log = logging.getLogger("riskcube")


def earlier_files(target: Folder) -> set[str]:
    """The files that a new output would replace. Refuses if any of them is not provably ours."""
    names = set(target.names(but=NOT_DATA))
    if strangers := names - own_files(target, names):
        raise not_ours(target, strangers)
    return names


def pass_on_permissions(target: Folder, staged: Folder, names: Collection[str]) -> None:
    """Each of `names`, and each folder on the way, gets the permissions of the one it replaces."""
    with target.attempt("keep the permissions of"):
        for name in with_parents(names):
            old, new = f"{target}/{name}", f"{staged}/{name}"
            copy_permissions(old, new, adding=stat.S_IRWXU * stat.S_ISDIR(os.stat(new).st_mode))
        if os.path.isdir(target.location):
            copy_permissions(target.location, staged.location)


def swap(staged: Folder, target: Folder, previous: Folder) -> bool:
    """Rename `staged` into place. False, with nothing changed, if `target` cannot be moved."""
    with target.attempt("publish"):
        try:
            os.rename(target.location, previous.location)
        except FileNotFoundError:
            pass
        except OSError as error:
            if error.errno in (errno.EBUSY, errno.EXDEV):
                return False
            raise
        try:
            os.rename(staged.location, target.location)
        except BaseException:
            settle(target, previous)
            raise
    Folder.at(target.path.parent).flush([target.path.name])
    return True


def settle(target: Folder, previous: Folder) -> None:
    """After a swap, finished or not: discard the `previous` output, or put it back."""
    if previous.path.name not in Folder.at(previous.path.parent).children():
        return
    if not target.children():
        with target.attempt("restore"):
            os.rename(previous.location, target.location)
        return
    if _manifest(target):  # its successor was published
        remove_own(previous, own_files(previous, previous.names()))
    if left := previous.names():
        kept = f"{previous}-{uuid.uuid4().hex[:8]}"
        with previous.attempt("set aside"):
            os.rename(previous.location, kept)
        log.warning("%s, once in %s, now lie in %s", some_of(left), target, kept)
    else:
        previous.clear()


def replace_in_place(
    staged: Folder, target: Folder, manifest: Manifest, earlier: Collection[str], confirm: Confirm
) -> None:
    """The manifest publishes the stage, and lists the `earlier` files until they are gone."""
    if target.is_local:
        where = os.path.relpath(staged.location, target.location)
    else:
        where = staged.location.removeprefix(f"{target}/")
    moving = manifest | {"staged_in": where, "replaces": sorted(set(earlier) - {MANIFEST})}
    target.commit(MANIFEST, _encode(moving))
    _move_in(staged, target, moving, confirm)


def finish_in_place(target: Folder, confirm: Confirm) -> None:
    """Complete a replacement that stopped after its manifest was written."""
    manifest = _manifest(target)
    if manifest and "staged_in" in manifest:
        staged = target / manifest["staged_in"]
        if manifest["outputs"].keys() <= set(staged.names()):  # else only a new run can mend it
            _move_in(staged, target, manifest, confirm)


def _move_in(staged: Folder, target: Folder, moving: Manifest, confirm: Confirm) -> None:
    """Confirm the lock between each look and change: a later job's files may be there by now."""
    names = list(moving["outputs"])
    # All of the old goes first, so that whoever ignores the manifest never sees a mixture.
    going = own_files(target, target.names(but=NOT_DATA)) - {MANIFEST}
    confirm()
    target.remove(sorted(going))
    confirm()
    if target.is_local:
        CheckedFiles(staged, moving["outputs"]).copy_to(target, link=True)
        target.prune(going)
        target.flush(names)
    elif names:
        with target.attempt("publish"):
            sources, targets = ([f"{f}/{name}" for name in names] for f in (staged, target))
            target.filesystem.copy(sources, targets, on_error="raise")
        if lost := set(names) - set(target.names(but=NOT_DATA)):
            raise StorageError(f"cannot publish {target}: {min(lost)} was not copied; run again")
    final = {key: value for key, value in moving.items() if key not in ("staged_in", "replaces")}
    confirm()
    target.commit(MANIFEST, _encode(final))


def _encode(manifest: Manifest) -> bytes:
    return manifests.encode(manifest["kind"], manifest, manifest["format_version"])


def _manifest(target: Folder) -> Manifest | None:
    with suppress(DamageError):
        return manifests.read(target, MANIFEST)
    return None
