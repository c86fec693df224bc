"""The values that one version of a store added, corrected or withdrew."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.columns import labels
from riskcube.store.history import History
from riskcube.store.panels import Panel

COLUMNS = ["change", "table", "date", "name", "detail", "column", "old_value", "new_value"]
_PANELS = {
    "close": ("prices", "close"),
    "accrued": ("prices", "accrued"),
    "rate": ("rates", "rate_pct"),
    "fx": ("fx", "rate"),
}
_KEYS = ["table", "date", "name", "detail", "column"]


def differences(old: History, new: History) -> Iterator[pd.DataFrame]:
    """A quarter at a time. `name` and `detail` are an instrument and its market, an option and its
    underlying, a curve and its tenor, or the base and the quote of a currency pair."""
    before, after, nothing = old.by_quarter(), new.by_quarter(), replace(new, segments=())
    for number in sorted(before.keys() | after.keys()):
        quarters = before.get(number, nothing), after.get(number, nothing)
        if quarters[0] != quarters[1]:
            rows = [_of_panels(kind, *(q.panel(kind) for q in quarters)) for kind in _PANELS]
            yield _described(pd.concat([*rows, _of_quotes(*quarters)]))


def _of_panels(kind: str, old: Panel, new: Panel) -> pd.DataFrame:
    both = Panel.overlay([old, new])
    values = np.array([each.at(both.dates, both.names, both.details) for each in (old, new)])
    before, after = np.where(np.isinf(values), np.nan, values)  # which stands for no value
    day, series = np.nonzero((before != after) & ~(np.isnan(before) & np.isnan(after)))
    columns = {"date": both.dates[day], "name": both.names[series], "detail": both.details[series]}
    columns |= {"old_value": before[day, series], "new_value": after[day, series]}
    return pd.DataFrame(columns).assign(table=_PANELS[kind][0], column=_PANELS[kind][1])


def _of_quotes(old: History, new: History) -> pd.DataFrame:
    """A quote whose expiry alone has changed shows its volatility on both sides."""

    def rows(history: History) -> pd.DataFrame:
        quotes = history.quotes(None, None)
        return quotes.assign(name=labels(quotes["option"]), detail=labels(quotes["underlying"]))

    both = rows(old).merge(
        rows(new), "outer", ["date", "name", "detail"], suffixes=("_old", "_new")
    )
    changed = {
        c: both[f"{c}_old"] != both[f"{c}_new"] for c in ("implied_vol_pct", "strike", "expiry")
    }
    shown = {
        "implied_vol_pct": changed["implied_vol_pct"] | changed["expiry"],
        "strike": changed["strike"] & both[["strike_old", "strike_new"]].notna().all(axis=1),
    }
    return pd.concat(
        both[["date", "name", "detail"]].assign(
            table="option_quotes", column=c, old_value=both[f"{c}_old"], new_value=both[f"{c}_new"]
        )[which]
        for c, which in shown.items()
    )


def _described(rows: pd.DataFrame) -> pd.DataFrame:
    ends = [rows["old_value"].isna(), rows["new_value"].isna()]
    rows = rows.assign(change=np.select(ends, ["added", "withdrawn"], "corrected"))
    return rows.sort_values(_KEYS, ignore_index=True)[COLUMNS]
