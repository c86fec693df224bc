"""Proof that riskcube wrote a file, without which it is never replaced or deleted.

An output's manifest lists the files of its job. Whatever is written outside a job, such as a
report, is listed with its checksum in a note in its own folder.
"""

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress

from riskcube.findings import InputError, some_of
from riskcube.store import manifests
from riskcube.store.folder import Checksums, DamageError, Folder, digest, is_draft
from riskcube.store.locks import Confirm

MANIFEST = "manifest.json"
NOTE = ".riskcube-files"

# Reports of release 0.1.0 have no note. They are known by their page, and by their tables' names.
_PAGE, _MEMBER = "report.html", ".member"
_PAGE_MARKS = (b'<script id="data" type="application/json">', b"Computed by riskcube ")
_MEMBER_TABLES = {
    f"{table}.{form}"
    for table in (
        *("margins", "portfolios", "positions", "bond_trades", "product_groups"),
        *("sweep", "worst", "summary", "backtest", "breaches", "comparison"),
        "mars/product_groups",
    )
    for form in ("csv", "parquet")
}


def write_own(folder: Folder, files: Mapping[str, bytes], confirm: Confirm = lambda: None) -> None:
    """Write files that replace only ours, and that a later `--overwrite` may remove."""
    claim(folder, {name: digest(content) for name, content in files.items()})
    for name, content in files.items():
        confirm()
        folder.write(name, content)


def claim(folder: Folder, coming: Checksums, vouched: Collection[str] = ()) -> None:
    """Note files that are about to be written, or refuse if one would replace a stranger's.

    The note comes first, and keeps the checksums of what is there now, so it is true whenever the
    writing stops. The caller has its own proof of the files `vouched` for.
    """
    noted = _noted(folder)
    ours = _proven(folder, noted) | checksums(folder, vouched)
    if strangers := sorted(checksums(folder, coming.keys() - ours.keys())):
        raise not_ours(folder, strangers)
    if noted is None and folder.read(NOTE) is not None:
        raise not_ours(folder, [NOTE])
    files = {
        name: sorted({known[name] for known in (ours, coming) if name in known})
        for name in ours | coming
    }
    folder.commit(NOTE, manifests.encode("files", {"files": files}))


def own_files(folder: Folder, names: Collection[str]) -> set[str]:
    """Those of `names`, the files below `folder`, that riskcube can prove it wrote."""
    ours = set(filter(is_draft, names))
    with suppress(DamageError):  # a manifest that cannot be read proves nothing
        manifest = manifests.read(folder, MANIFEST) if MANIFEST in names else None
        if manifest and "outputs" in manifest:
            ours |= {MANIFEST, *manifest["outputs"], *manifest.get("replaces", ())}
    by_folder = defaultdict(set)
    for name in set(names) - ours:
        by_folder[os.path.dirname(name)].add(os.path.basename(name))
    for place, inside in by_folder.items():
        if inside & {NOTE, _PAGE}:
            here = folder / place if place else folder
            noted = _noted(here)
            proven = [*_proven(here, noted), *[NOTE] * (noted is not None)]
            ours |= {os.path.join(place, name) for name in proven}
    return ours & set(names)


def remove_own(folder: Folder, names: Collection[str]) -> None:
    """Remove files of ours, and last of all what proves that they are."""
    proofs = [(_PAGE, _MEMBER), (NOTE,), (MANIFEST,)]

    def turn(name: str) -> int:
        return next((n for n, proof in enumerate(proofs, 1) if os.path.basename(name) in proof), 0)

    for number in range(len(proofs) + 1):
        folder.remove(sorted(name for name in names if turn(name) == number))


def not_ours(folder: Folder, names: Iterable[str]) -> InputError:
    return InputError(
        f"{folder} holds files that riskcube did not write, or that were changed since:"
        f" {some_of(sorted(names))}; move them away, or choose another --out"
    )


def _noted(folder: Folder) -> dict[str, list[str]] | None:
    with suppress(DamageError):
        if note := manifests.read(folder, NOTE):
            return dict(note["files"])
    return None


def _proven(folder: Folder, noted: Mapping[str, list[str]] | None) -> Checksums:
    if noted is not None:
        return {name: sha for name, sha in checksums(folder, noted).items() if sha in noted[name]}
    page = folder.read(_PAGE) or b""
    if not all(mark in page for mark in _PAGE_MARKS):
        return {}
    is_members = folder.read(_MEMBER) is not None
    return checksums(folder, [_PAGE, _MEMBER, *_MEMBER_TABLES] if is_members else [_PAGE])


def checksums(folder: Folder, names: Iterable[str]) -> Checksums:
    contents = ((name, folder.read(name)) for name in sorted(names))
    return {name: digest(content) for name, content in contents if content is not None}
