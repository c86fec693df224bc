"""Adding market data to a history store."""

import uuid
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from riskcube.findings import Findings, InputError
from riskcube.inputs.folder import Reference, read_history, read_reference
from riskcube.inputs.model import Model, load_model
from riskcube.inputs.reading import Reader, ReadOptions
from riskcube.market.business_days import BusinessDays
from riskcube.market.pivot_returns import PIVOT, pivot_returns
from riskcube.market.pivots import pivots
from riskcube.market.view import Market
from riskcube.store import locks, manifests
from riskcube.store.appending import QUOTE_DIGEST, append, append_panel, consolidate
from riskcube.store.folder import Folder, Location, StorageError
from riskcube.store.history import History, open_version, version_name, version_numbers
from tasks.inputs import FilePath

_OWN_FOLDERS = ("versions/", "segments/", ".riskcube/")


def ingest(
    folder: FilePath,
    *,
    store: Location,
    model: Model | FilePath | None = None,
    options: ReadOptions | None = None,
) -> dict[str, Any]:
    """Add the folder's prices, option quotes, rates and FX to `store`, which is made if need be.

    Returns the store's `version` and how many values were `added` and `corrected`, with the number
    of `pivot_returns` computed and any `warnings`. If nothing is new, no version is made.
    """
    target, findings = Folder.at(store), Findings()
    with locks.exclusive(target / ".riskcube", target) as confirm:
        history, latest = _latest(target)
        reader = Reader(Path(folder), options, findings)
        settings = load_model(reader.folder, model, findings, reader.checksums)
        reference, tables = read_reference(reader), read_history(reader, None)
        if not reader.broken and all(frame.empty for frame in tables.values()):
            findings.error("holds no prices, option_quotes, rates or fx to ingest", str(folder))
        findings.raise_problems()
        assert settings is not None

        number = latest["version"] + 1
        tag = f"v{number}-{uuid.uuid4().hex[:8]}"
        earlier = {segment.name for segment in history.segments}
        _remove_unpublished(target, number)
        history, changes = append(history, tables, tag)
        del tables
        counts = {"added": changes.added, "corrected": changes.corrected, "pivot_returns": 0}
        if not changes.added + changes.corrected:
            return {"version": number - 1, "warnings": findings.warnings} | counts
        history, counts["pivot_returns"] = _add_pivots(
            history, reference, settings, changes.since, tag
        )
        history = consolidate(history, f"{tag}-merged")
        fresh = replace(
            history, segments=tuple(s for s in history.segments if s.name not in earlier)
        )
        target.flush(f"{name}/{file}" for name, files in fresh.files() for file in files.checksums)

        created = datetime.now(UTC).isoformat(timespec="seconds")
        version = {"version": number, "created": created, "inputs": reader.checksums} | counts
        confirm()
        if not target.create(
            version_name(number), manifests.encode("store", version | {"segments": history.listing})
        ):
            raise StorageError(
                f"another process has written version {number} of {target}; ingest again"
            )
        target.flush([version_name(number)])
        return {"version": number, "warnings": findings.warnings} | counts


def _latest(store: Folder) -> tuple[History, dict[str, Any]]:
    if version_numbers(store):
        return open_version(store.location)
    if any(not name.startswith(_OWN_FOLDERS) for name in store.names()):
        raise InputError(f"{store} holds other files; give a store, or a new or empty folder")
    return History(store, ()), {"version": 0}


def _remove_unpublished(store: Folder, number: int) -> None:
    """Delete what a crashed attempt at version `number` wrote. No version lists it."""
    for name in (store / "segments").children():
        if f"_v{number}-" in name:
            (store / "segments" / name).clear()


def _add_pivots(
    history: History, reference: Reference, model: Model, since: dict[str, np.datetime64], tag: str
) -> tuple[History, int]:
    """Store the returns that the changes bring or alter. A run computes any others for itself."""
    periods = sorted({model.ordinary.holding_period, model.stressed.holding_period})
    if not since:
        return history, 0
    start = min(since.values()) - (2 * periods[-1] + 14)
    recent = replace(
        history, segments=tuple(s for s in history.segments if np.datetime64(s.last) >= start)
    )
    quoted = pd.unique(recent.panel(QUOTE_DIGEST, np.array(list(since), object)).names)
    if not len(quoted):
        return history, 0
    days = BusinessDays.of(recent, reference).days
    days, first, count = days[days >= start], min(since[name] for name in quoted), 0
    for period in periods:
        if len(ends := np.flatnonzero(days >= first)) and len(ends := ends[ends >= period]):
            market = Market(days[-1], days, recent, reference, model)
            news = pivot_returns(market, quoted, ends, period, Findings()).news
            history = append_panel(history, PIVOT, news, f"{tag}-pivots{period}")
            points = len(pivots(model))
            count += int((~np.isnan(news.values)).sum()) // (points + 1) * points
    return history, count
