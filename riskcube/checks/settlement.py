"""Variation margin that may not start where the night before left off.

`names` are futures, and `market` is their section's view.
"""

import numpy as np
import pandas as pd

from riskcube.columns import lookup
from riskcube.findings import Findings
from riskcube.market.view import Market
from riskcube.sections.registry import SECTIONS
from riskcube.store import revisions

OF_BREAKS = ("position_break", "uncalled_variation")
_REMEDY = "give the last run as --previous"


def overridden_before(
    names: np.ndarray, previous: np.ndarray, market: Market, findings: Findings
) -> None:
    """With no previous run, variation margin runs from the `previous` close in prices."""
    overridden = market.decided.on(market.closing_days[-2:-1], lookup(market.decided.names, names))
    text = (
        "{} was settled at an overridden close on the day before, but today's variation margin runs"
        f" from the one in prices; {_REMEDY}"
    )
    findings.warn(
        "overridden_before", names[np.abs(previous - overridden[0]) > 1e-9], text, market.date
    )
    table = market.reference.overrides
    undated = table["instrument"][table["date"].isna() & table["close"].notna()]
    text = (
        "{} has an override with no date. If that held on the day before too, variation margin is"
        f" called twice; date it, or {_REMEDY}"
    )
    findings.warn("overridden_before", names[np.isin(names, undated)], text, market.date)


def revised_close(names: np.ndarray, market: Market, findings: Findings) -> None:
    day = market.closing_days[-2]
    text = (
        f"the close of {{}} on {day} was changed or added after that day was first ingested, so"
        f" that night may have been settled at another price; {_REMEDY}"
    )
    revised = np.isin(names, revisions.revised_closes(market.history, names, day))
    findings.warn("revised_close", names[revised], text, market.date)


def no_settlement(names: np.ndarray, market: Market, findings: Findings) -> None:
    assert market.settled is not None
    assert market.settled.since is not None
    text = (
        f"the run of {market.settled.since} has no settlement price for {{}}, so variation margin"
        " runs from that day's close in prices; check what was called then"
    )
    unsettled = np.isnan(market.settled.on(market.settled.since, names))
    findings.warn("no_settlement", names[unsettled], text, market.date)


def kept_settlement(
    names: np.ndarray, prices: np.ndarray, market: Market, findings: Findings
) -> None:
    if market.settled:
        text = (
            "{} keeps the settlement price that a later run has settled against, and not its"
            " corrected close. That run's variation margin takes in the difference"
        )
        kept = ~np.isclose(prices, market.latest_closes(names), 1e-12, 0, equal_nan=True)
        findings.note("kept_settlement", names[kept], text, market.date)


def skipped_nights(market: Market, sections: list[str], findings: Findings) -> None:
    """A business day is one by the calendar of any of these sections, or one with closes."""
    since, last = market.settled_since, []
    for view in (market.for_section(SECTIONS[name]) for name in sections):
        last += [np.busday_offset(market.date, -1, "forward", holidays=view.closed)]
        last += [view.closing_days[-2]]
    if since is not None and last and since < max(last):
        text = (
            f"the {{}} run is of {since}, and the last business day was {max(last)}. Variation"
            " margin covers every day since, so positions must date those days' trades. If one"
            " was called and its run is lost, make it again first. If the market was closed, list"
            " the days in holidays"
        )
        findings.warn("skipped_night", "previous", text, market.date, scope="all")


_UNCALLED = {
    "expiry": "a future expired on a day that had no run, or its last close was corrected since",
    "terms": "a future's multiplier or currency, or a past corporate action, has been corrected",
    "trade_price": "an earlier day's trades are not those that were settled",
    "market": "a position was settled on one market, and now runs from another's price",
}


def position_breaks(breaks: pd.DataFrame, market: Market, findings: Findings) -> None:
    """A row for each account, since a missing file can break a hundred thousand positions."""
    since, date = market.settled_since, market.date
    for kind, accounts in breaks.groupby("kind")["account"].unique().items():
        if kind == "quantity":
            text = (
                f"the positions of {{}} are not those of the run of {since} plus the trades dated"
                " since; see position_breaks, and correct positions"
            )
            findings.warn("position_break", accounts, text, date, scope="account")
        else:
            text = (
                f"some variation margin of {{}} is in no run: {_UNCALLED[str(kind)]}; the"
                " clearing house's position_breaks has it, to be called apart"
            )
            findings.warn("uncalled_variation", accounts, text, date, scope="account")


def unmargined_before(accounts: np.ndarray, market: Market, findings: Findings) -> None:
    text = (
        f"the run of {market.settled_since} left {{}} unmargined, and today's variation margin"
        " runs from that run's prices; see that the night's was called by other means"
    )
    findings.warn("uncalled_variation", accounts, text, market.date, scope="account")


def not_reconciled(market: Market, findings: Findings) -> None:
    text = (
        f"{{}} has no dated trades, so it was not reconciled with the run of {market.settled_since}"
        ", and every future pays from that run's price"
    )
    findings.note("not_reconciled", "positions", text, market.date, scope="all")
