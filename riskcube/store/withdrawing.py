"""Taking wrong rows out of a history.

Each quarter that held one is written afresh without it. Nothing marks the gap, so the new version
needs no new format, and earlier versions keep the segments that they list.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.columns import labels
from riskcube.findings import Findings
from riskcube.inputs.schema import Column, Table
from riskcube.store import doubts, revisions
from riskcube.store.appending import batches, joined, quote_digests
from riskcube.store.appending import without as without_quotes
from riskcube.store.history import QUOTE_DIGEST, History
from riskcube.store.panels import Panel
from riskcube.store.segments import QUOTES, write_segment

Keys = Mapping[str, pd.DataFrame]  # by table
_KINDS = {"prices": ("close", "accrued"), "rates": ("rate",), "fx": ("fx",)}
_ABSENT = {
    "prices": "the store has no close of {instrument} on {date} {under}",
    "option_quotes": "the store has no quote of {option} on {date}",
    "rates": "the store has no rate of {curve} at {tenor_days:g} days on {date}",
    "fx": "the store has no rate of {base}/{quote} on {date}",
}


def key_table(table: Table) -> Table:
    """The table with only its key required, so that a wrong row can be given just as it was."""
    columns = (c if c.name in table.key else Column(c.name, c.type) for c in table.columns)
    return replace(table, columns=tuple(columns))


def check_held(history: History, keys: Keys, findings: Findings) -> None:
    """A key that matches nothing is an error: the row that was meant would stay in use."""
    quarters = history.by_quarter()
    for number, batch in batches(keys):
        stored = quarters.get(number, replace(history, segments=()))
        for table, rows in batch.items():
            if rows.empty:
                continue
            absent = rows[np.isnan(revisions.stored_values(stored, table, rows))]
            if table == "prices":
                markets = labels(absent["market"])
                absent = absent.assign(
                    under=[f"under the market {m}" if m else "without a market" for m in markets]
                )
            findings.reject(absent, None, _ABSENT[table] + "; give the key as it was ingested")


def withdraw(history: History, keys: Keys, tag: str, *, marked: bool) -> History:
    """The history without the rows of these keys, all of which it holds. No night's input brings
    back those that are `marked`."""
    quarters = history.by_quarter()
    for number, batch in batches(keys):
        stored = quarters[number]
        kinds = set().union(*(segment.kinds for segment in stored.opened()))
        panels = {kind: stored.panel(kind) for kind in sorted(kinds - {QUOTES})}
        for table, table_kinds in _KINDS.items():
            for kind in kinds.intersection([*table_kinds, doubts.KINDS[table]]):
                panels[kind] = _without(panels[kind], table, batch[table])
        every = stored.quotes(None, None)
        quotes = without_quotes(every, batch["option_quotes"])
        if (kind := doubts.KINDS["option_quotes"]) in kinds:
            panels[kind] = _without(panels[kind], "option_quotes", without_quotes(every, quotes))
        if len(batch["option_quotes"]):  # new digests outdate the pivot returns that used them
            panels[QUOTE_DIGEST] = quote_digests(quotes) if len(quotes) else Panel.overlay([])
        for table, rows in batch.items():
            if len(rows) and marked:
                kind = revisions.KINDS[table]
                marks = revisions.marks(
                    table, _with_underlyings(table, rows, every), revisions.Precedence()
                )
                panels[kind] = Panel.overlay([panels.get(kind, Panel.empty()), marks])
        panels = {kind: panel for kind, panel in panels.items() if panel.values.size}
        segments = []
        if panels:
            segments.append(
                write_segment(stored.folder, tag, panels, quotes if len(quotes) else None)
            )
        quarters[number] = replace(stored, segments=tuple(segments))
    return joined(history, quarters)


def _with_underlyings(table: str, keys: pd.DataFrame, quotes: pd.DataFrame) -> pd.DataFrame:
    """The key of a quote does not name its series in full."""
    return (
        without_quotes(quotes, without_quotes(quotes, keys)) if table == "option_quotes" else keys
    )


def _without(panel: Panel, table: str, rows: pd.DataFrame) -> Panel:
    days, series = panel.cells(table, rows)
    held, values = (days >= 0) & (series >= 0), panel.values.copy()
    values[days[held], series[held]] = np.nan
    return replace(panel, values=values).trimmed()
