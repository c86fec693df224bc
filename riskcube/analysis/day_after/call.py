"""The day after a shock: its market, what is still held, and what each account is called for."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from riskcube.analysis.day_after.market import about_to_deliver, vol_growth
from riskcube.columns import days_of, labels, lookup, pick
from riskcube.findings import Findings
from riskcube.margin.totals import AMOUNTS
from riskcube.market.shocks import Shock
from riskcube.market.view import Market
from riskcube.portfolios.bond_trades import check_bond_trades
from riskcube.portfolios.open_interest import OpenInterest
from riskcube.portfolios.trades import Trades
from riskcube.products.contracts import NO_PRODUCT
from riskcube.products.listing import Listing
from riskcube.products.product import Marking
from riskcube.products.registry import trait
from riskcube.sections.registry import SECTIONS
from riskcube.sections.section import BusinessDays
from riskcube.store.appending import continued


def next_business_day(market: Market, sections: Iterable[str]) -> np.datetime64:
    """The first on which all of these sections are open."""
    closed = reduce(np.union1d, (SECTIONS[s].closed(market.reference) for s in sections))
    return np.datetime64(np.busday_offset(market.date, 1, "backward", holidays=closed))


def market_after(
    market: Market, shock: Shock, date: np.datetime64, tables: Mapping[str, pd.DataFrame]
) -> Market:
    """The market on `date`, whose history `tables` give.

    It stays in today's shares. The risk desk's closes stay with today, its charges hold, and its
    volatilities take the shock.
    """
    calendars = {
        section: BusinessDays(
            np.append(old.days, date), np.append(old.closes, old.closes[-1]), old.unlisted
        )
        for section, old in market.calendars.items()
        if len(old.days)
    }
    overrides = market.reference.overrides
    overrides = overrides[~(days_of(overrides["date"]) > market.date)]
    today = days_of(overrides["date"]) == market.date
    overrides = overrides.assign(date=overrides["date"].mask(today, pd.Timestamp(date)))
    underlyings = market.reference.describe(labels(overrides["instrument"]), "underlying")
    vols = overrides["implied_vol_pct"] * vol_growth(shock, underlyings, market)
    reference = replace(market.reference, overrides=overrides.assign(implied_vol_pct=vols))
    later = replace(market, date=date, history=continued(market.history, tables), decided_on=date)
    calendars = {**market.calendars, **calendars}
    return replace(
        later, reference=reference, calendars=calendars, seen_from=market.date, settled=None
    )


def _gone(listed: np.ndarray, exercised: np.ndarray, listing: Listing) -> np.ndarray:
    """Which of these can no longer be held on the listing's date."""
    bonds = listing.reference.bonds
    maturity = pick(
        days_of(bonds["maturity"]), lookup(labels(bonds["instrument"]), listing.ids), "NaT"
    )
    return np.asarray(
        (listing.product[listed, exercised] == NO_PRODUCT) | (maturity[listed] <= listing.date)
    )


def carried_trades(trades: Trades, listing: Listing) -> Trades:
    """On the later date of `listing`, by which a future's margin runs from the previous close."""
    tickets, findings = trades.tickets, Findings()
    trades = trades[(trades.ticket < 0) & ~_gone(trades.listed, trades.exercised * 1, listing)]
    product = listing.product[trades.listed, trades.exercised * 1]
    trades = replace(trades, from_price=trait("marking", product) == Marking.CASH)
    if tickets is not None:
        trades = Trades.joined(trades, check_bond_trades(tickets, listing, findings))
    findings.raise_problems()
    return trades


def flag_overnight(
    market: Market, held: OpenInterest, listing: Listing, findings: Findings
) -> None:
    """What the call of the listing's date cannot know."""
    listed = listing.rows(held.contracts)
    gone = pd.unique(listing.ids[listed[_gone(listed, held.contracts % 2, listing)]])
    delivered = about_to_deliver(gone, market)
    text = "{} ends before the day after a shock; the call leaves out its final settlement"
    findings.note("ends_overnight", gone[~delivered], text, market.date)
    text = (
        "{} expires in the money, and the call after a shock leaves out what it delivers; mark it"
        " as exercised, or add the future that it gives"
    )
    findings.warn("exercised_overnight", gone[delivered], text, market.date)


def calls(before: pd.DataFrame, after: pd.DataFrame) -> pd.DataFrame:
    """From two days' margins tables. `total_call` is the variation margin, and the rise in total
    margin; an account with nothing left gets its margin back."""
    keys = ["member", "account", "section", "currency"]
    table = before[keys].merge(after[[*keys, *AMOUNTS]], how="left")
    table.loc[table["total_margin"].isna(), list(AMOUNTS)] = 0.0
    table.loc[before["variation_margin"].isna().to_numpy(), "variation_margin"] = np.nan
    table["total_margin_before"] = before["total_margin"].to_numpy()
    rise = table["total_margin"] - table["total_margin_before"]
    return table.assign(total_call=table["variation_margin"].fillna(0.0) + rise)
