"""Missing closes over which a proxy would hide a large move (ruling 30)."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Suspensions(NamedTuple):
    """Each one's series, its last day before and first day after, and its move against the
    proxy."""

    column: np.ndarray
    last: np.ndarray
    resumed: np.ndarray
    difference: np.ndarray  # in logs


def has_gaps(closes: np.ndarray) -> np.ndarray:
    """Which series lack a close between two that they have."""
    known = ~np.isnan(closes)
    span = len(closes) - known[::-1].argmax(axis=0) - known.argmax(axis=0)
    return known.any(axis=0) & (known.sum(axis=0) < span)


def bridge(
    closes: np.ndarray, proxies: list[np.ndarray], gap_move_pct: float
) -> tuple[np.ndarray, Suspensions]:
    """Carry the last close along the proxy through each such gap. Arrays are by day and series.

    A gap's proxy is the first that has a level on both sides of it, else the first whose own last
    level can stand in. The whole difference then falls on the day that trading resumed.
    """
    days = np.arange(len(closes))[:, None]
    known = closes > 0
    last = np.maximum.accumulate(np.where(known, days, -1), axis=0)
    resumed = np.minimum.accumulate(np.where(known, days, len(days))[::-1], axis=0)[::-1]
    day, column = np.nonzero(np.isnan(closes) & (last >= 0) & (resumed < len(days)))
    last, resumed = last[day, column], resumed[day, column]

    so_far, in_all = np.full((2, len(day)), np.nan)
    proxies = [np.where(proxy > 0, proxy, np.nan) for proxy in proxies]
    carried = [pd.DataFrame(proxy).ffill().to_numpy() for proxy in proxies]
    for sides, inside in zip(proxies + carried, carried * 2, strict=True):
        unsettled = np.isnan(in_all)
        in_all[unsettled] = (sides[resumed, column] / sides[last, column])[unsettled]
        so_far[unsettled] = (inside[day, column] / sides[last, column])[unsettled]

    difference = np.log(closes[resumed, column] / closes[last, column] / in_all)
    hidden = np.abs(difference) > np.log1p(gap_move_pct / 100)
    bridged = closes.copy()
    bridged[day[hidden], column[hidden]] = (closes[last, column] * so_far)[hidden]
    first = hidden & (day == last + 1)
    return bridged, Suspensions(column[first], last[first], resumed[first], difference[first])
