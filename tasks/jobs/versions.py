"""A store's record: who changed it and when, and what each version changed."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from riskcube.store.differences import COLUMNS, differences
from riskcube.store.folder import Folder, Location
from riskcube.store.history import History, open_version
from riskcube.store.manifests import Manifest
from riskcube.store.versions import Survey, listed_as

_COUNTS = ("added", "corrected", "removed")


def versions(store: Location, *, show: int | None = None) -> pd.DataFrame:
    """A row for each version of `store`: when it was made, by whom, and from which files.

    With `show`, a row for each value that this version added, corrected or withdrew.
    """
    if show is not None:
        parts = list(changes_of(store, show))
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=COLUMNS)
    if not (survey := Survey.of(Folder.at(store))).newest:
        survey.read()  # which says that it is no store
    found = [survey.read_or_copy(number) or {} for number in range(1, survey.newest + 1)]
    states = {n: state for state in ("damaged", "pruned") for n in listed_as(state, found[-1])}
    rows = [
        {"version": number, "state": states.get(number, "kept" if version else "damaged")}
        | _about(version)
        for number, version in enumerate(found, 1)
    ]
    return pd.DataFrame(rows)


def _about(version: Manifest) -> dict[str, Any]:
    """Releases up to 0.4.0 did not say who made one, nor from which folder."""
    action = version.get("action") or ("remove" if version.get("removed") else "ingest")
    words = {key: version.get(key) or "" for key in ("created", "by", "night", "folder")}
    return {
        **{key: words[key] for key in ("created", "by")},
        "action": action if version else "",
        "night": words["night"],
        **{key: version.get(key, 0) if version else None for key in _COUNTS},
        "folder": words["folder"],
        "files": " ".join(version.get("inputs", ())),
    }


def changes_of(store: Location, number: int) -> Iterator[pd.DataFrame]:
    new = open_version(store, number)[0]
    old = open_version(store, number - 1)[0] if number > 1 else History(new.folder, ())
    return differences(old, new)
