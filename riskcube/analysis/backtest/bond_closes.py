"""Closes for a backtest of bonds that have few: most markets keep curves for longer than prices."""

from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.columns import DAY, DAYS_PER_YEAR, labels, sums, take
from riskcube.findings import Findings
from riskcube.market.curves import carry_forward
from riskcube.market.view import Market
from riskcube.portfolios.trades import Trades
from riskcube.pricing.bonds import Bonds, cash_flows
from riskcube.pricing.discounting import constant_spreads
from riskcube.sections.registry import FIXED_INCOME
from riskcube.store.panels import Panel


def with_modelled_closes(
    market: Market, book: Trades, first: np.datetime64, findings: Findings
) -> Market:
    """The market, with a close for each bond of the book on each day from `first` that lacks one.

    It is the bond's value on that day's curve, at the spread of its nearest earlier close, or else
    of its first.
    """
    if book.tickets is None or FIXED_INCOME not in market.calendars:
        return market
    table = market.reference.bonds.iloc[np.unique(book.tickets["bond"])]
    every = market.calendars[FIXED_INCOME].days
    table = table[table["curve"].notna()].sort_values("instrument")
    names, bonds = labels(table["instrument"]), Bonds.of(table)
    closes = market.closes(names, every) if len(every) else np.empty((0, len(names)))
    holding_period = market.model.for_section("fixed_income").ordinary.holding_period
    start, stop = np.searchsorted(every, np.array([first, market.date + DAY]))
    wanted = np.arange(len(every))[start : stop + holding_period]
    lacking = (
        np.isnan(carry_forward(every, closes, every, market.model.max_stale_days)[0][wanted])
        if len(wanted)
        else closes[:0] > 0
    )
    if not lacking.any():
        return market

    known = pd.DataFrame(np.where(np.isnan(closes), np.nan, np.arange(len(every))[:, None]))
    anchor = known.ffill().bfill().fillna(-1).to_numpy(int)[wanted]
    lacking &= anchor >= 0
    whole, curve = market.on(every[-1]), labels(table["curve"])
    curves = {name: whole.curve(name, every, np.arange(len(every))) for name in set(curve)}
    closed = FIXED_INCOME.closed(market.reference)

    def flows(day: int, own: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each flow's bond, time and value on that day's curve; and each bond's accrued
        interest."""
        owner, dates, amounts = cash_flows(take(bonds, own), every[day], closed)
        ahead, rates = (dates - every[day]).astype(float), np.empty(len(owner))
        for name in set(curve[own]):
            on_it = curve[own][owner] == name
            rates[on_it] = np.interp(ahead[on_it], curves[name].tenors, curves[name].rates[:, day])
        years, accrued = (
            ahead / DAYS_PER_YEAR,
            take(bonds, own).accrued(np.full(len(own), every[day]), closed),
        )
        return owner, years, amounts * np.exp(-rates * years), accrued

    spreads, modelled = np.full(closes.shape, np.nan), np.full(lacking.shape, np.nan)
    for day in np.unique(anchor[lacking]):
        own = np.flatnonzero(~np.isnan(closes[day]))
        owner, years, values, accrued = flows(day, own)
        spreads[day, own] = constant_spreads(owner, years, values, closes[day, own] + accrued)
    for row in np.flatnonzero(lacking.any(axis=1)):
        own = np.flatnonzero(lacking[row])
        owner, years, values, accrued = flows(wanted[row], own)
        dirty = sums(
            owner, values * np.exp(-spreads[anchor[row, own], own][owner] * years), len(own)
        )
        modelled[row, own] = np.where(dirty > 0, dirty - accrued, np.nan)
    text = (
        "{} lacks closes in the backtest, and was priced on its curve at a constant spread; its"
        " realised losses leave out moves of that spread"
    )
    findings.warn("modelled_closes", names[lacking.any(axis=0)], text)
    panel = Panel(every[wanted], names, np.full(len(names), "", object), modelled).trimmed()
    return replace(market, overridden=Panel.overlay([panel, market.overridden]))
