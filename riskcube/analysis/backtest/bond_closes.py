"""Closes for a backtest of bonds that have few: most markets keep curves for longer than prices."""

from dataclasses import replace

import numpy as np
import pandas as pd

from riskcube.columns import DAY, labels, sums
from riskcube.findings import Findings
from riskcube.market.curves import carry_forward
from riskcube.market.view import Market
from riskcube.portfolios.trades import Trades
from riskcube.products.bond_flows import BondFlows, is_floater
from riskcube.sections.registry import FIXED_INCOME
from riskcube.store.panels import Panel


def with_modelled_closes(
    market: Market, book: Trades, first: np.datetime64, findings: Findings
) -> Market:
    """The market, with a close for each bond of the book on each day from `first` that lacks one.

    It is the bond's value on that day's curve, at the spread of its nearest earlier close, or else
    of its first. A floater, whose coupons follow the curve, keeps that close.
    """
    if book.tickets is None or FIXED_INCOME not in market.calendars:
        return market
    table = market.reference.bonds.iloc[np.unique(book.tickets["bond"])]
    table, every = (
        table[table["curve"].notna()].sort_values("instrument"),
        market.calendars[FIXED_INCOME].days,
    )
    period = market.model.for_section(FIXED_INCOME.name).ordinary.holding_period
    start, stop = np.searchsorted(every, np.array([first, market.date + DAY]))
    if not len(wanted := np.arange(len(every))[start : stop + period]):
        return market
    names, curve, rows = labels(table["instrument"]), labels(table["curve"]), table.index.to_numpy()
    closes = market.closes(names, every)
    lacking = np.isnan(carry_forward(every, closes, every, market.model.max_stale_days)[0][wanted])
    if not lacking.any():
        return market

    known = pd.DataFrame(np.where(np.isnan(closes), np.nan, np.arange(len(every))[:, None]))
    anchor, whole = known.ffill().bfill().fillna(-1).to_numpy(int)[wanted], market.on(every[-1])
    lacking &= anchor >= 0
    curves = {name: whole.curve(name, every, np.arange(len(every))) for name in set(curve)}
    spreads, modelled = np.full(closes.shape, np.nan), np.full(lacking.shape, np.nan)
    for day in np.unique(anchor[lacking]):
        bonds = ~np.isnan(closes[day])
        flows = BondFlows.of(rows[bonds], market.reference, every[day])
        spreads[day, bonds] = flows.spreads(
            flows.rates(curve[bonds], curves, day), closes[day, bonds]
        )
    for place in np.flatnonzero(lacking.any(axis=1)):
        bonds, day = np.flatnonzero(lacking[place]), wanted[place]
        flows = BondFlows.of(rows[bonds], market.reference, every[day])
        rates = (
            flows.rates(curve[bonds], curves, day)
            + spreads[anchor[place, bonds], bonds][flows.bond]
        )
        dirty = sums(flows.bond, flows.discounted(rates), len(bonds))
        modelled[place, bonds] = np.where(dirty > 0, dirty - flows.accrued, np.nan)
    kept = closes[anchor, np.arange(len(names))]
    modelled = np.where(is_floater(table) & ~np.isnan(modelled), kept, modelled)
    text = (
        "{} lacks closes in the backtest, and was priced on its curve at a constant spread; its"
        " realised losses leave out moves of that spread"
    )
    findings.warn("modelled_closes", names[lacking.any(axis=0)], text)
    panel = Panel(every[wanted], names, np.full(len(names), "", object), modelled).trimmed()
    return replace(market, modelled=panel)
