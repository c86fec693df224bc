"""Adding market data to a history store, and withdrawing it."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from riskcube.checks.model import check_weights
from riskcube.findings import Findings, InputError
from riskcube.inputs.folder import Reference
from riskcube.inputs.model import Model, load_model
from riskcube.inputs.reading import Reader, ReadOptions
from riskcube.inputs.tables import HISTORY_TABLES
from riskcube.market.pivot_returns import PIVOT, RULES, pivot_returns
from riskcube.market.pivots import pivots
from riskcube.market.view import Market
from riskcube.products.instruments import read_instruments
from riskcube.sections.registry import EQUITY
from riskcube.store import doubts, locks
from riskcube.store.appending import Changes, append_panel, consolidate
from riskcube.store.folder import Folder, Location, temporary
from riskcube.store.history import QUOTE_DIGEST, History, quarter
from riskcube.store.manifests import Manifest
from riskcube.store.replacing import HIDDEN, NOT_DATA
from riskcube.store.versions import SEGMENTS, Attempt, Survey
from riskcube.store.withdrawing import check_held, key_table, withdraw
from tasks.graph.history import read_quarters
from tasks.inputs import FilePath, Source

_COUNTS = ("added", "corrected", "removed", "pivot_returns")
# Writes segments whose names end in the tag, and gives the new history with its counts.
Edit = Callable[[str], tuple[History, dict[str, int]]]


def ingest(
    folder: FilePath,
    *,
    store: Location,
    model: Model | FilePath | None = None,
    options: ReadOptions | None = None,
    remove: bool = False,
) -> dict[str, Any]:
    """Add the folder's prices, option quotes, rates and FX to `store`, which is made if need be.

    With `remove`, the folder's tables give the keys of rows to withdraw instead. Returns the
    store's `version` and how many values were `added`, `corrected` and `removed`, with the number
    of `pivot_returns` computed and any `warnings`. If nothing changes, no version is made.
    A warning on a file stays with its values, until they are sent again or withdrawn.
    """
    target, findings = Folder.at(store), Findings()
    if remove:
        Survey.of(target).read()  # a mistyped store must not be made
    with locks.exclusive(target / HIDDEN, target) as confirm, ExitStack() as stack:
        latest, resumed = _recover(target, confirm)
        history = History.listed(target, latest["segments"])
        reader, rules = Reader(Path(folder), options, findings), latest.get("pivot_rules")
        edit = (
            _removal(reader, history, latest)
            if remove
            else _addition(reader, history, model, stack, rules != RULES)
        )

        attempt = Attempt.begin(target, latest["version"] + 1)
        edited, counts = edit(attempt.tag)
        if findings.count:  # rows that conflict
            attempt.abandon()
            findings.raise_problems()
        version = dict.fromkeys(_COUNTS, 0) | counts | {"version": attempt.number}
        if edited.segments != history.segments:
            fresh = replace(edited, segments=tuple(set(edited.segments) - set(history.segments)))
            target.flush(f"{name}/{f}" for name, files in fresh.files() for f in files.checksums)
            created = datetime.now(UTC).isoformat(timespec="seconds")
            record: Manifest = {
                "created": created,
                "inputs": reader.checksums,
                "warnings": findings.warnings,
            }
            record["pivot_rules"] = rules if remove else RULES
            attempt.publish(version | record | {"segments": edited.listing}, confirm)
        else:
            attempt.abandon()
            version["version"] = latest["version"]
            if resumed and latest["inputs"] == reader.checksums:  # say what that ingest could not
                return {key: latest[key] for key in ("version", *_COUNTS, "warnings")}
        return version | {"warnings": findings.warnings}


def _recover(store: Folder, confirm: Callable[[], None]) -> tuple[Manifest, bool]:
    """The latest version, and whether it is that of an ingest which was cut short."""
    survey = Survey.of(store)
    if survey.newest:
        survey.read()  # nothing is touched in a store that has lost its latest version
    elif store.names(but=(SEGMENTS, "versions", *NOT_DATA)):
        raise InputError(f"{store} holds other files; give a store, or a new or empty folder")
    resumed = [attempt.conclude(confirm) for attempt in survey.unfinished]
    survey = Survey.of(store) if resumed else survey
    latest = survey.read() if survey.newest else {"version": 0, "segments": []}
    return latest, latest in resumed


def _addition(
    reader: Reader,
    history: History,
    model: Model | FilePath | None,
    stack: ExitStack,
    outdated: bool,
) -> Edit:
    """With `outdated`, the store's pivot returns were made by earlier rules, and all are
    renewed."""
    findings = reader.findings
    settings = load_model(reader.folder, model, findings, reader.checksums)
    reference = read_instruments(reader)
    if settings:
        check_weights(settings, Source(reader.folder, model).model_file, findings)
    work = stack.enter_context(temporary())
    quarters = stack.enter_context(read_quarters(reader, reference, None, work, None))
    _require_rows(reader, bool(quarters.rows), "ingest")

    def add(tag: str) -> tuple[History, dict[str, int]]:
        assert settings is not None
        edited, changes, _ = quarters.append_to(history, tag, doubts.on_files(findings.flags))
        _flag_resent(changes, findings)
        counts = {"added": changes.added, "corrected": changes.corrected}
        if findings.count or not (any(counts.values()) or changes.doubts):
            return history, counts
        quoted = history.panel(QUOTE_DIGEST, None if outdated else np.empty(0, object))
        if len(quoted.names):
            changes.note(quoted)
        edited, counts["pivot_returns"] = _add_pivots(
            edited, reference, settings, changes.since, tag
        )
        return consolidate(edited, f"{tag}-merged"), counts

    return add


def _removal(reader: Reader, history: History, latest: Manifest) -> Edit:
    keys = {
        table.name: reader.read(key_table(table)).drop_duplicates(list(table.key))
        for table in HISTORY_TABLES
    }
    _require_rows(reader, any(map(len, keys.values())), "remove")
    if latest.get("removed") and latest["inputs"] == reader.checksums:  # the command was repeated
        return lambda tag: (history, {})
    check_held(history, keys, reader.findings)
    reader.findings.raise_problems()
    return lambda tag: (withdraw(history, keys, tag), {"removed": sum(map(len, keys.values()))})


def _require_rows(reader: Reader, has_rows: bool, verb: str) -> None:
    if not (has_rows or reader.findings.count):
        message = f"holds no prices, option_quotes, rates or fx to {verb}"
        reader.findings.error(message, str(reader.folder))
    reader.findings.raise_problems()


def _flag_resent(changes: Changes, findings: Findings) -> None:
    for instrument, (day, *markets) in sorted(changes.resent.items()):
        stored, new = (f"under the market {m}" if m else "without a market" for m in markets)
        findings.warn(
            "close_under_other_market",
            instrument,
            f"{{}} has a close {stored} on {day}, and now another {new}. Both are kept;"
            " if one is wrong, withdraw it with `riskcube ingest --remove`",
            day,
        )


def _add_pivots(
    history: History, reference: Reference, model: Model, since: dict[str, np.datetime64], tag: str
) -> tuple[History, int]:
    """Store the returns that the changes bring or alter. A run computes any others for itself."""
    periods = sorted({model.ordinary.holding_period, model.stressed.holding_period})
    if not since:
        return history, 0
    start = min(since.values()) - np.timedelta64(2 * periods[-1] + 14, "D")
    recent = replace(
        history, segments=tuple(s for s in history.segments if np.datetime64(s.last) >= start)
    )
    quoted = pd.unique(recent.panel(QUOTE_DIGEST, np.array(list(since), object)).names)
    if not len(quoted):
        return history, 0
    calendar = EQUITY.business_days(recent, reference)
    days, first, count = calendar.days, min(since[name] for name in quoted), 0
    for period in periods:
        if len(ends := np.flatnonzero(days >= first)) and len(ends := ends[ends >= period]):
            as_quoted = Market(days[-1], recent, reference, model, calendars={EQUITY: calendar})
            quarters, points = quarter(days[ends]), len(pivots(model))
            for some in (ends[quarters == number] for number in np.unique(quarters)):
                news = pivot_returns(as_quoted, quoted, some, period).news
                history = append_panel(history, PIVOT, news, f"{tag}-pivots{period}")
                count += int((~np.isnan(news.values)).sum()) // (points + 1) * points
    return history, count
