"""Business days that are not a market's."""

import re

import numpy as np
import pandas as pd

from riskcube.columns import DAY, labels
from riskcube.findings import Findings, some_of
from riskcube.inputs.folder import Reference
from riskcube.market.business_days import BusinessDays
from riskcube.market.calendar import closed_days

HOLE_DAYS = 4


def check_calendar(
    calendar: BusinessDays, used: np.ndarray, reference: Reference, findings: Findings
) -> None:
    """`used` are the places of the days on which some scenario's return starts or ends."""
    ends = used[1:][np.diff(used) == 1]
    before, after = calendar.days[ends - 1], calendar.days[ends]
    closed = closed_days(reference.holidays, calendar.section)
    skipped = np.busday_count(before + DAY, after, holidays=closed)
    with findings.examining(calendar.section):
        if not sparse_history(skipped, calendar.table, findings):
            history_hole(skipped, before, after, calendar.table, findings)
            missing_days(skipped, after, calendar.table, findings)
        weekend_dates(calendar.days[used], calendar.table, findings)
        thin_days(calendar, used, findings)
        unlisted_contract(calendar, reference, findings)


def sparse_history(skipped: np.ndarray, table: str, findings: Findings) -> bool:
    """Weekly or monthly data, throughout or for a stretch."""
    sparse = pd.Series(skipped > 0).rolling(8).sum().max() >= 7
    if sparse:
        text = "{} skips days again and again, as weekly data does; give daily history"
        findings.warn("sparse_history", table, text, scope="all")
    return bool(sparse)


def history_hole(
    skipped: np.ndarray, before: np.ndarray, after: np.ndarray, table: str, findings: Findings
) -> None:
    if len(holes := np.flatnonzero(skipped >= HOLE_DAYS)):
        spans = some_of([f"{before[hole]} and {after[hole]}" for hole in holes], 3)
        text = (
            f"{{}} has nothing between {spans}, so that whole move counts as one day's;"
            " add the history, or list the days in holidays"
        )
        findings.warn("history_hole", table, text, after[holes[-1]], scope="all")


def missing_days(skipped: np.ndarray, after: np.ndarray, table: str, findings: Findings) -> None:
    """Most are local holidays."""
    if (short := (skipped > 0) & (skipped < HOLE_DAYS)).any():
        text = f"{{}} lacks {skipped[short].sum():,} weekdays, which were taken as holidays"
        findings.note("missing_days", table, text, after[short][-1], scope="all")


def weekend_dates(days: np.ndarray, table: str, findings: Findings) -> None:
    if len(weekend := days[~np.is_busday(days)]):
        text = (
            f"{{}} has values on weekends ({some_of(weekend, 3)}), which count as business days;"
            " check for time stamps in another time zone, or list them in holidays"
        )
        findings.warn("weekend_dates", table, text, weekend[-1], scope="all")


def thin_days(calendar: BusinessDays, used: np.ndarray, findings: Findings) -> None:
    usual = pd.Series(calendar.closes).rolling(21, center=True, min_periods=1).median().to_numpy()
    if len(thin := calendar.days[used][(calendar.closes < usual / 4)[used]]):
        text = (
            f"very few instruments have a close on {some_of(thin)}; each counts as a business day"
            " unless the holidays table lists it"
        )
        findings.note("thin_days", calendar.table, text, thin[-1], scope="all", listed=True)


def unlisted_contract(calendar: BusinessDays, reference: Reference, findings: Findings) -> None:
    """It shifts the nearbys. An id like a listed one's but for its digits is suspect."""
    if not len(calendar.unlisted):
        return
    rows, equity = reference.instruments, calendar.section == "equity"
    kind, like = ("dividend_future", "dividend futures") if equity else ("future", "futures")
    rows = rows[(rows["kind"] == kind) & (rows["section"] == calendar.section)]
    pairs = zip(labels(rows["instrument"]), labels(rows["underlying"]), strict=True)
    shapes = {re.sub(r"\d", "0", name): underlying for name, underlying in pairs}
    suspects = {name: shapes.get(re.sub(r"\d", "0", name)) for name in calendar.unlisted}
    found = {name: underlying for name, underlying in suspects.items() if underlying}
    text = (
        f"prices has {{}}, named like {like} but not in instruments; list expired contracts too,"
        " or the nearbys' history is wrong"
    )
    findings.warn("unlisted_contract", found, text, touches=found.values())
