"""Which stored values were corrected or came late, and on which night.

Beside each such value lies the number of that night. It tells a run that yesterday may have been
settled at another price, and it keeps a night that is made again from undoing a later correction.
A release that knows nothing of these series keeps them as it does any other.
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
_VALUES = {"prices": ("close", "close"), "rates": ("rate", "rate_pct"), "fx": ("fx", "rate")}


class Precedence(NamedTuple):
    """How an ingest ranks against what is stored. A night's number is its date's, in days."""

    number: float = 0.0
    floor: float = 0.0  # that of the values that have none
    is_night: bool = False  # any other ingest is by hand, and prevails
    lost: Mapping[str, list[str]] = {}  # by table, days of which a repair kept only later values

    @classmethod
    def of(
        cls,
        night: np.datetime64 | None,
        nights: Mapping[str, str] | None,
        lost: Mapping[str, list[str]],
    ) -> "Precedence":
        """`nights` come from `nights_after`. An ingest by hand ranks just after the last."""
        if nights is None:
            return cls(lost=lost)
        if night is None:
            return cls(_number(nights["last"]) + 0.5, lost=lost)
        return cls(_number(str(night)), _number(nights["first"]), True, lost)


def _number(day: str) -> float:
    return float(np.datetime64(day, "D").astype(np.int64))


def nights_after(
    night: np.datetime64 | None, nights: Mapping[str, str] | None, history: History
) -> dict[str, str] | None:
    """The `first` and the `last` night of a store, once this one is ingested.

    Nobody knows when what came before the first was sent, so it ranks as its own latest day.
    """
    if night is None:
        return dict(nights) if nights else None
    if nights is None:
        days = (min(segment.last, str(np.datetime64("today"))) for segment in history.segments)
        nights = dict.fromkeys(["first", "last"], max([str(night), *days]))
    return {"first": nights["first"], "last": max(nights["last"], str(night))}


def stored_values(stored: History, table: str, rows: pd.DataFrame) -> np.ndarray:
    """What a quarter has under the key of each of these rows; NaN where it has nothing."""
    if table in _VALUES:
        return stored.panel(_VALUES[table][0]).of_rows(table, rows)
    old = stored.quotes(None, np.unique(days_of(rows["date"])))
    keys = [series_keys(labels(q["option"]), days_of(q["date"]).astype(str)) for q in (old, rows)]
    return pick(old["implied_vol_pct"].to_numpy(), pd.Index(keys[0]).get_indexer(keys[1]))


def without_superseded(
    stored: History, tables: Mapping[str, pd.DataFrame], rank: Precedence
) -> tuple[dict[str, pd.DataFrame], int]:
    """The rows that no later night has revised, and how many of the others say otherwise."""
    kept, differing = dict(tables), 0
    for table, rows in tables.items() if stored.segments else ():
        revised, outranked = np.zeros((2, len(rows)), bool)
        if rank.is_night:
            revised = stored.panel(KINDS[table]).of_rows(table, rows) > rank.number
            outranked[:] = rank.floor > rank.number
        if lost := rank.lost.get(table):
            outranked |= np.isin(days_of(rows["date"]), np.array(lost, "datetime64[D]"))
        if (revised | outranked).any():
            values = stored_values(stored, table, rows)
            superseded = revised | (outranked & ~np.isnan(values))
            sent = rows[_VALUES[table][1] if table in _VALUES else "implied_vol_pct"].to_numpy()
            kept[table] = rows[~superseded]
            differing += int((superseded & (values != sent)).sum())
    return kept, differing


def marks(table: str, rows: pd.DataFrame, rank: Precedence) -> Panel:
    numbers = pd.Series(np.full(len(rows), rank.number))
    return Panel.from_rows(rows["date"], *series_of(table, rows), numbers)


def marked(panel: Panel, revised: np.ndarray, rank: Precedence) -> Panel:
    """The marks of those of its cells that are `revised`."""
    return replace(panel, values=np.where(revised, rank.number, np.nan)).trimmed()


def revised_closes(history: History, names: np.ndarray, day: np.datetime64) -> np.ndarray:
    """Those of these instruments whose close of that day was changed, or added late."""
    return history.panel(REVISED_CLOSE, names, day).up_to(day).names
