"""A history without its damaged files.

A table's values, its warnings and its marks stand or fall together. Where a damaged segment lay
over an earlier one, its days go from that one too, or a value that was corrected would come back.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import DAY, days_of
from riskcube.inputs.reading import concatenate
from riskcube.store import doubts, revisions
from riskcube.store.appending import joined, quote_digests
from riskcube.store.arrays import read_array
from riskcube.store.folder import CheckedFiles, DamageError, Folder
from riskcube.store.history import QUOTE_DIGEST, History
from riskcube.store.panels import Panel
from riskcube.store.segments import INDEX, QUOTES, OpenSegment, Segment, open_segment, write_segment

Lost = Mapping[str, list[str]]  # days, by table
_VALUES = {
    "prices": ("close", "accrued"),
    "option_quotes": (QUOTES, QUOTE_DIGEST),
    "rates": ("rate",),
    "fx": ("fx",),
}
_KINDS = {t: (*kinds, doubts.KINDS[t], revisions.KINDS[t]) for t, kinds in _VALUES.items()}


class Damage(NamedTuple):
    """To one segment. With no `segment`, not even its list of files can be read."""

    segment: OpenSegment | None
    kinds: set[str]

    @classmethod
    def to(cls, store: Folder, segment: Segment) -> "Damage | None":
        try:
            CheckedFiles(store / segment.name, {INDEX: segment.index}).read(INDEX)
        except DamageError:
            return cls(None, set())
        files = (opened := open_segment(store, segment)).files
        each = {
            name: replace(files, checksums={name: sha}) for name, sha in files.checksums.items()
        }
        kinds = {name.split("/")[0] for name, file in each.items() if any(file.faults())}
        return cls(opened, kinds) if kinds else None


def repaired(
    history: History, damage: Mapping[Segment, Damage], tag: str
) -> tuple[History, dict[str, list[str]]]:
    """With each damaged quarter written afresh; and the days that it has lost."""
    quarters, lost = history.by_quarter(), {table: set[str]() for table in _KINDS}
    readable = (s for s in history.segments if s not in damage or damage[s].segment)
    kinds = {"close"}.union(*(open_segment(history.folder, s).kinds for s in readable))
    used = [table for table, own in _VALUES.items() if own[0] in kinds]
    for number, stored in quarters.items():
        if not damage.keys() & set(stored.segments):
            continue
        panels, quotes = dict[str, Panel](), list[pd.DataFrame]()
        for segment in stored.segments:
            opened, broken = damage.get(segment) or (open_segment(history.folder, segment), set())
            for table in _lost_tables(opened, broken) if opened else used:
                days, broken = _days(segment, opened, table), broken | set(_KINDS[table])
                lost[table].update(map(str, days))
                _drop(panels, quotes, table, days)
            for kind in opened.kinds - broken if opened else ():
                assert opened is not None
                if kind == QUOTES:
                    quotes.append(opened.quotes(None, None))
                else:
                    layers = [panels.get(kind, Panel.empty()), opened.panel(kind, None)]
                    panels[kind] = Panel.overlay(layers)
        quarters[number] = replace(stored, segments=_written(history.folder, tag, panels, quotes))
    return joined(history, quarters), {table: sorted(days) for table, days in lost.items() if days}


def _lost_tables(segment: OpenSegment, broken: set[str]) -> list[str]:
    """Pivot returns are no table's: a run computes those that it lacks."""
    if doubts.WORDS in broken:
        broken = broken | segment.kinds.intersection(doubts.KINDS.values())
    return [table for table, kinds in _KINDS.items() if broken.intersection(kinds)]


def _days(segment: Segment, opened: OpenSegment | None, table: str) -> np.ndarray:
    """Those on which it had something of the table; if that is unknown, all of its weekdays."""
    with suppress(DamageError):
        if opened:
            kinds = opened.kinds.intersection(_KINDS[table]) - {QUOTES}
            return np.unique(np.hstack([read_array(opened.files, f"{k}/date") for k in kinds]))
    days = np.arange(np.datetime64(segment.first), np.datetime64(segment.last) + DAY)
    return np.asarray(days[np.is_busday(days)])


def _drop(
    panels: dict[str, Panel], quotes: list[pd.DataFrame], table: str, days: np.ndarray
) -> None:
    for kind in panels.keys() & set(_KINDS[table]):
        panels[kind] = panels[kind].select(~np.isin(panels[kind].dates, days), slice(None))
    if table == "option_quotes":
        quotes[:] = [rows[~np.isin(days_of(rows["date"]), days)] for rows in quotes]


def _written(
    store: Folder, tag: str, panels: dict[str, Panel], parts: list[pd.DataFrame]
) -> tuple[Segment, ...]:
    quotes = concatenate(parts) if any(map(len, parts)) else None
    panels = panels | {QUOTE_DIGEST: Panel.empty() if quotes is None else quote_digests(quotes)}
    panels = {kind: kept for kind, panel in panels.items() if (kept := panel.trimmed()).values.size}
    return (write_segment(store, tag, panels, quotes),) if panels else ()


def also_lost(lost: Lost, more: Lost) -> dict[str, list[str]]:
    return {
        table: sorted({*lost.get(table, ()), *more.get(table, ())}) for table in {**lost, **more}
    }


def still_lost(lost: Lost, restored: Collection[tuple[str, str]]) -> dict[str, list[str]]:
    """`restored` are the tables and the days that have been ingested again."""
    left = {table: [d for d in days if (table, d) not in restored] for table, days in lost.items()}
    return {table: days for table, days in left.items() if days}
