"""Business days that are not a market's."""

import re

import numpy as np
import pandas as pd

from riskcube.columns import DAY, labels
from riskcube.findings import Findings, some_of
from riskcube.market.view import Market
from riskcube.sections.section import BusinessDays

HOLE_DAYS = 4
_MONTH_CODE = re.compile(r"(?<=.)[FGHJKMNQUVXZ](?=\d{1,4}(?!\d))")  # as in CLZ25


def check_calendar(market: Market, used: np.ndarray, findings: Findings) -> None:
    """`used` are the places of the days on which some scenario's return starts or ends."""
    days, table, ends = market.calendar.days, market.section.table, used[1:][np.diff(used) == 1]
    before, after = days[ends - 1], days[ends]
    skipped = np.busday_count(before + DAY, after, holidays=market.closed)
    with findings.examining(market.section.name):
        if not sparse_history(skipped, table, findings):
            history_hole(skipped, after, table, findings)
            missing_days(skipped, after, table, findings)
        weekend_dates(days[used], table, findings)
        thin_days(market.calendar, used, table, findings)
        unlisted_contract(market, findings)


def sparse_history(skipped: np.ndarray, table: str, findings: Findings) -> bool:
    """Weekly or monthly data, throughout or for a stretch."""
    sparse = pd.Series(skipped > 0).rolling(8).sum().max() >= 7
    if sparse:
        text = "{} skips days again and again, as weekly data does; give daily history"
        findings.warn("sparse_history", table, text, scope="all")
    return bool(sparse)


def history_hole(skipped: np.ndarray, after: np.ndarray, table: str, findings: Findings) -> None:
    text = (
        "{} lacks four weekdays or more before {day}, so that whole move counts as one day's; add"
        " the history, or list the days in holidays"
    )
    findings.warn_of_each("history_hole", table, after[skipped >= HOLE_DAYS], text, scope="all")


def missing_days(skipped: np.ndarray, after: np.ndarray, table: str, findings: Findings) -> None:
    """Most are local holidays."""
    if (short := (skipped > 0) & (skipped < HOLE_DAYS)).any():
        text = f"{{}} lacks {skipped[short].sum():,} weekdays, which were taken as holidays"
        findings.note("missing_days", table, text, after[short][-1], scope="all")


def weekend_dates(days: np.ndarray, table: str, findings: Findings) -> None:
    text = (
        "{} has values on a weekend, on {day}, which counts as a business day; check for time"
        " stamps in another time zone, or list it in holidays"
    )
    findings.warn_of_each("weekend_dates", table, days[~np.is_busday(days)], text, scope="all")


def thin_days(calendar: BusinessDays, used: np.ndarray, table: str, findings: Findings) -> None:
    usual = pd.Series(calendar.closes).rolling(21, center=True, min_periods=1).median().to_numpy()
    if len(thin := calendar.days[used][(calendar.closes < usual / 4)[used]]):
        text = (
            f"very few instruments have a close on {some_of(thin)}; each counts as a business day"
            " unless the holidays table lists it"
        )
        findings.note("thin_days", table, text, thin[-1], scope="all", listed=True)


def _shape(name: str) -> str:
    return re.sub(r"\d", "0", _MONTH_CODE.sub("?", name))


def unlisted_contract(market: Market, findings: Findings) -> None:
    """It shifts the nearbys. An id like a listed one's but for its digits, or for the letter
    of its month, is suspect."""
    calendar, section = market.calendar, market.section
    if not len(calendar.unlisted):
        return
    rows, like = section.futures(market.reference), section.nearby_kind.replace("_", " ") + "s"
    pairs = zip(labels(rows["instrument"]), labels(rows["underlying"]), strict=True)
    shapes = {_shape(name): underlying for name, underlying in pairs}
    suspects = {name: shapes.get(_shape(name)) for name in calendar.unlisted}
    joined = set().union(*market.reference.previous_ids.values())
    found = {name: of for name, of in suspects.items() if of and name not in joined}
    text = (
        f"prices has {{}}, named like {like} but not in instruments; list expired contracts too,"
        " or the nearbys' history is wrong"
    )
    findings.warn("unlisted_contract", found, text, touches=found.values())
