"""Which stored values were corrected or came late, and on which night.

Beside each such value lies a mark: the number of that night, or BY_HAND, which outranks them all.
A close that only came late has the night's number as a negative, or 0 if it came by hand. A mark
tells a run that yesterday may have been settled at another price, and it keeps a night's input from
undoing a later correction. A release that knows nothing of these series keeps them as any other.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels, pick
from riskcube.inputs.tables import HISTORY_TABLES
from riskcube.store.history import REVISED_CLOSE, History
from riskcube.store.panels import Panel, series_keys, series_of

KINDS = {table.name: f"revised_{table.name}" for table in HISTORY_TABLES}
assert KINDS["prices"] == REVISED_CLOSE
VALUES = {"prices": ("close", "close"), "rates": ("rate", "rate_pct"), "fx": ("fx", "rate")}


BY_HAND = 1e6


class Precedence(NamedTuple):
    """How an ingest ranks against what is stored."""

    number: float = BY_HAND
    floor: float = 0.0  # that of the values that have no mark
    lost: Mapping[str, list[str]] = {}  # by table, days of which a repair kept only later values

    @property
    def is_night(self) -> bool:
        return self.number < BY_HAND


def number_of(night: np.datetime64 | str) -> float:
    return float(np.datetime64(str(night), "D").astype(np.int64))


def first_night(night: np.datetime64, history: History) -> str:
    """Nobody knows when all that came before it was sent, so that ranks as its own latest day."""
    days = (min(segment.last, str(np.datetime64("today"))) for segment in history.segments)
    return max([str(night), *days])


def stored_values(stored: History, table: str, rows: pd.DataFrame) -> np.ndarray:
    """What a quarter has under the key of each of these rows; NaN where it has nothing."""
    if table in VALUES:
        return stored.panel(VALUES[table][0]).of_rows(table, rows)
    old = stored.quotes(None, np.unique(days_of(rows["date"])))
    keys = [series_keys(labels(q["option"]), days_of(q["date"]).astype(str)) for q in (old, rows)]
    return pick(old["implied_vol_pct"].to_numpy(), pd.Index(keys[0]).get_indexer(keys[1]))


def without_superseded(
    stored: History, tables: Mapping[str, pd.DataFrame], rank: Precedence
) -> tuple[dict[str, pd.DataFrame], dict[tuple[str, str], str]]:
    """The rows that nothing outranks; and by table and name, the last day on which another row
    differs from what is stored."""
    kept, differing = dict(tables), dict[tuple[str, str], str]()
    for table, rows in tables.items() if stored.segments else ():
        if not (rank.is_night or rank.lost.get(table)):
            continue
        mark = np.abs(stored.panel(KINDS[table]).of_rows(table, rows))
        on_lost_day = np.isin(days_of(rows["date"]), np.array(rank.lost.get(table, []), "M8[D]"))
        revised = mark > rank.number
        outranked = (on_lost_day & ~np.isnan(mark)) | (rank.floor > rank.number)
        if (revised | outranked).any():
            values = stored_values(stored, table, rows)
            superseded = revised | (outranked & ~np.isnan(values))
            sent = rows[VALUES[table][1] if table in VALUES else "implied_vol_pct"].to_numpy()
            kept[table] = rows[~superseded]
            odd = rows[superseded & (values != sent)]
            last = odd["date"].groupby(labels(series_of(table, odd)[0])).max()
            differing |= {(table, str(name)): str(day)[:10] for name, day in last.items()}
    return kept, differing


def marks(table: str, rows: pd.DataFrame, rank: Precedence) -> Panel:
    numbers = pd.Series(np.full(len(rows), rank.number))
    return Panel.from_rows(rows["date"], *series_of(table, rows), numbers)


def marked(panel: Panel, corrected: np.ndarray, late: np.ndarray, rank: Precedence) -> Panel:
    numbers = [rank.number, -rank.number if rank.is_night else 0.0]
    return replace(panel, values=np.select([corrected, late], numbers, np.nan)).trimmed()


def revised_closes(history: History, names: np.ndarray, day: np.datetime64) -> np.ndarray:
    """Those of these instruments whose close of that day was changed, or added late."""
    return history.panel(REVISED_CLOSE, names, day).up_to(day).names


def restated_closes(history: History, days: np.ndarray) -> np.ndarray:
    """The instruments whose closes on all of these days were corrected after the last of them."""
    found = history.panel(REVISED_CLOSE, None, days[0])
    later = found.on(days, np.arange(len(found.names))) > number_of(days[-1])
    return np.unique(found.names[later.all(axis=0)])
