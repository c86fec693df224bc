"""Deleting old nights, and the history that only they needed."""

import os
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import DAY
from riskcube.findings import InputError, StorageError
from riskcube.store.editing import editing
from riskcube.store.folder import Folder, Location
from riskcube.store.pruning import prune_store, unneeded
from riskcube.store.publishing import check_replaceable, destination
from riskcube.store.versions import Survey
from tasks.nights.data_folder import RISK_FILES, RUNS, STRESS, DataFolder


class _Row(NamedTuple):
    what: str
    location: str
    outcome: str
    reason: str = ""


def prune(data: Location, *, keep_days: int, yes: bool = False) -> pd.DataFrame:
    """List what `data` holds from more than `keep_days` calendar days before its latest run; and
    with `yes`, delete it.

    Returns `what` each thing is, its `location`, the `outcome` ("old", "deleted" or "left"), and
    the `reason` why one is left. Whatever holds a file that riskcube did not write is left.
    """
    if not 0 <= keep_days <= 100_000:
        raise InputError(f"--keep-days takes a number from 0 to 100000, not {keep_days}")
    folder = DataFolder(Folder.at(data))
    Survey.of(folder.store).read()  # nothing is deleted beside a store that cannot be read
    with folder.locked() if yes else nullcontext():
        first_day, first_version = _oldest_kept(folder, keep_days)
        limits = {RUNS: first_day, RISK_FILES: first_day, STRESS: _oldest_test(folder, first_day)}
        rows = [
            _prune_output(folder, shelf, day, yes)
            for shelf, limit in limits.items()
            for day in folder.days(shelf)
            if day < limit
        ]
        rows += _prune_history(folder.store, first_version, yes)
    return pd.DataFrame(rows, columns=list(_Row._fields))


def _oldest_kept(folder: DataFolder, keep_days: int) -> tuple[np.datetime64, int]:
    """The first margin date, and the first version of the store.

    The version before a run's own is kept too, so that `versions --show` can tell the two apart.
    """
    first_day, versions = None, []
    for day in reversed(folder.days(RUNS)):
        if first_day is not None and day < first_day:
            break
        if run := folder.published(RUNS, day):
            if first_day is None and day <= np.datetime64("today") + DAY:  # else a slip of the pen
                first_day = day - keep_days * DAY
            versions.append((run.manifest.get("store") or {}).get("version", 1))
    if first_day is None:
        raise InputError(
            f"{folder.root / RUNS} holds no run; give the DATA of `riskcube end-of-day`"
        )
    return first_day, min(versions) - 1


def _oldest_test(folder: DataFolder, first_day: np.datetime64) -> np.datetime64:
    """The default fund covers every stress test in its lookback, which may have no end."""
    for day in reversed(folder.days(STRESS)):
        if test := folder.published(STRESS, day):
            lookback = test.manifest.get("lookback_days")
            return min(first_day, day - lookback * DAY) if lookback else np.datetime64("1900-01-01")
    return first_day


def _prune_output(folder: DataFolder, shelf: str, day: np.datetime64, yes: bool) -> _Row:
    place, what = folder.place(shelf, day), {RUNS: "run"}.get(shelf, shelf)
    if place.is_local and os.path.islink(place.location):
        return _Row(what, str(place), "left", "it is a link")
    try:
        folder.published(shelf, day)
        check_replaceable(place, overwrite=True)
        if yes:
            with destination(place.location, overwrite=True) as old:
                old.delete()
    except InputError as error:
        if isinstance(error, StorageError):
            raise
        return _Row(what, str(place), "left", str(error).partition("; ")[0])
    return _Row(what, str(place), "deleted" if yes else "old")


def _prune_history(store: Folder, first_version: int, yes: bool) -> list[_Row]:
    survey, left = Survey.of(store), []
    segments = unneeded(survey, survey.read(), first_version)[1]
    if yes:
        with editing(store) as editor:
            left = prune_store(editor, first_version)
    reason = "it holds files that riskcube cannot prove it wrote"
    return [
        _Row("history", f"{store}/{each.name}", "left", reason)
        if each in left
        else _Row("history", f"{store}/{each.name}", "deleted" if yes else "old")
        for each in segments
    ]
