"""What a night that is made again keeps of the run that it replaces.

It lies in the new run, so the two are published as one: `replaced/1/` is the first edition's.
"""

from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from riskcube import provenance
from riskcube.store.folder import Checksums, DamageError, Folder
from riskcube.store.publishing import Published

REPLACED = "replaced"
_TABLES = ("margins", "settlements", "checks")


def keep_replaced(old: Published, why: list[str], out: Folder) -> tuple[list[Any], Checksums]:
    """The new manifest's list of replaced runs, and their files, which are written to `out`."""
    earlier, files, lost = old.manifest.get(REPLACED, []), Checksums(), []
    folder = f"{REPLACED}/{len(earlier) + 1}"
    names = {name: name for name in old.files.checksums if name.startswith(f"{REPLACED}/")}
    names |= {
        name: f"{folder}/{name}" for name in old.files.checksums if name.split(".")[0] in _TABLES
    }
    for name, new_name in names.items():
        with suppress(DamageError):  # which may be why it is made again
            files |= out.write(new_name, old.files.read(name))
        lost += [new_name] * (new_name not in files)
    entry = {
        "folder": folder,
        "created": old.manifest["created"],
        "replaced_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "replaced_by": provenance.author(),
        "why": why,
    }
    return [*earlier, entry | ({"lost": lost} if lost else {})], files
