"""Adding market data to a history store, and withdrawing it."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from riskcube.checks import ingested as checks
from riskcube.checks.model import check_weights
from riskcube.findings import Findings
from riskcube.inputs.folder import Reference
from riskcube.inputs.model import Model, load_model
from riskcube.inputs.reading import Reader, ReadOptions
from riskcube.inputs.tables import HISTORY_TABLES
from riskcube.market.pivot_returns import PIVOT, RULES, pivot_returns
from riskcube.market.pivots import pivots
from riskcube.market.view import Market
from riskcube.products.instruments import read_instruments
from riskcube.sections.registry import EQUITY
from riskcube.store import doubts
from riskcube.store.appending import append_panel, consolidate
from riskcube.store.editing import COUNTS, editing
from riskcube.store.folder import Folder, Location, temporary
from riskcube.store.history import QUOTE_DIGEST, History, quarter
from riskcube.store.manifests import Manifest
from riskcube.store.repairing import still_lost
from riskcube.store.revisions import Precedence, first_night, number_of
from riskcube.store.versions import Survey
from riskcube.store.withdrawing import check_held, key_table, withdraw
from tasks.graph.history import read_quarters
from tasks.inputs import FilePath, Source

# Writes segments whose names end in the tag, and gives the new history with its version's record.
Edit = Callable[[str], tuple[History, Manifest]]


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
    return ingest_for(
        None, Source(folder, model, store, options=options), Findings(), remove=remove
    )


def ingest_for(
    night: np.datetime64 | None, source: Source, findings: Findings, *, remove: bool = False
) -> dict[str, Any]:
    """A `night`'s input replaces nothing that was corrected on a later night, or by hand."""
    assert source.store is not None
    target = Folder.at(source.store)
    if remove:
        Survey.of(target).read()  # a mistyped store must not be made
    with editing(target) as editor, ExitStack() as stack:
        latest, history = editor.latest, editor.history
        reader = Reader(Path(source.folder), source.options, findings)
        edit = (
            _removal(reader, history, latest)
            if remove
            else _addition(reader, history, latest, night, source, stack)
        )

        attempt = editor.begin()
        edited, record = edit(attempt.tag)
        if findings.count:  # rows that conflict
            attempt.abandon()
            findings.raise_problems()
        result = {key: record.get(key, 0) for key in COUNTS} | {"warnings": findings.warnings}
        if edited.segments != history.segments or any(
            record[key] != latest.get(key) for key in record.keys() & {"first_night", "lost"}
        ):
            record |= {"night": night and str(night), "folder": str(reader.folder.resolve())}
            record |= {"inputs": reader.checksums, "read_options": asdict(reader.options)}
            editor.publish(attempt, "remove" if remove else "ingest", edited, result | record)
            return {"version": attempt.number} | result
        attempt.abandon()
        if editor.resumed and latest["inputs"] == reader.checksums:  # say what that one could not
            return {key: latest[key] for key in ("version", *COUNTS, "warnings")}
        return {"version": latest["version"]} | result


def _addition(
    reader: Reader,
    history: History,
    latest: Manifest,
    night: np.datetime64 | None,
    source: Source,
    stack: ExitStack,
) -> Edit:
    findings = reader.findings
    settings = load_model(reader.folder, source.model, findings, reader.checksums)
    reference = read_instruments(reader)
    if settings:
        check_weights(settings, source.model_file, findings)
    work = stack.enter_context(temporary())
    quarters = stack.enter_context(read_quarters(reader, reference, None, work, None))
    _require_rows(reader, bool(quarters.rows), "ingest")
    rank, first = Precedence(lost=latest.get("lost", {})), latest.get("first_night")
    if night is not None:  # yesterday's files, or a mistyped date, must not rank as later news
        day = min(night, quarters.last_day)
        first = first or first_night(day, history)
        rank = rank._replace(number=number_of(day), floor=number_of(first))
        checks.not_resent(night, quarters.rows_of(night), history, latest, findings)

    def add(tag: str) -> tuple[History, Manifest]:
        assert settings is not None
        edited, changes, _ = quarters.append_to(history, tag, doubts.on_files(findings.flags), rank)
        checks.close_under_other_market(changes, findings)
        checks.superseded(changes, findings)
        record: Manifest = {"added": changes.added, "corrected": changes.corrected}
        record["first_night"] = first
        if changes.restored and night is None:  # a night's files lack the corrections by hand
            record["lost"] = still_lost(rank.lost, changes.restored)
        if findings.count or not (changes.added or changes.corrected or changes.doubts):
            return history, record
        outdated = latest.get("pivot_rules") != RULES  # then all the pivot returns are renewed
        quoted = history.panel(QUOTE_DIGEST, None if outdated else np.empty(0, object))
        if len(quoted.names):
            changes.note(quoted)
        edited, record["pivot_returns"] = _add_pivots(
            edited, reference, settings, changes.since, tag
        )
        return consolidate(edited, history, f"{tag}-merged"), record | {"pivot_rules": RULES}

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
    removed = sum(map(len, keys.values()))
    marked = "first_night" in latest
    return lambda tag: (withdraw(history, keys, tag, marked=marked), {"removed": removed})


def _require_rows(reader: Reader, has_rows: bool, verb: str) -> None:
    if not (has_rows or reader.findings.count):
        message = f"holds no prices, option_quotes, rates or fx to {verb}"
        reader.findings.error(message, str(reader.folder))
    reader.findings.raise_problems()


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
