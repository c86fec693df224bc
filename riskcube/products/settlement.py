"""The two prices between which a future's variation margin runs."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.checks import settlement as checks
from riskcube.columns import labels
from riskcube.findings import UNHEARD, Findings
from riskcube.market.curves import carry_forward
from riskcube.market.view import Market
from riskcube.products.listing import Listing
from riskcube.sections.registry import SECTIONS


class Settlement(NamedTuple):
    """By future and market, its own first. Both are in today's shares."""

    today: np.ndarray
    previous: np.ndarray


def settlement_prices(names: np.ndarray, markets: np.ndarray, market: Market) -> Settlement:
    """Of distinct futures, in their section's view of the market. NaN where there is none."""
    today, previous = np.full((2, len(names), 1 + len(markets)), np.nan)
    today[:, 0], days = market.latest_closes(names), market.closing_days
    settled, since = market.settled, market.settled_since
    if since is None:
        previous[:, 0] = market.latest_closes(names, previous=True)
    elif len(names):
        previous[:, 0] = market.closes(names, np.array([since]))[0]
    for column, venue in enumerate(markets, 1):
        there = market.recent_closes.at(days, names, venue)
        before = carry_forward(days, there, days[:-1], market.model.max_stale_days)[0][-1]
        before = before if since is None else previous[:, 0]
        # On a market's first day, a position that is carried has nothing there to run from.
        priced = ~np.isnan(there[-1]) & (~np.isnan(before) | np.isnan(previous[:, 0]))
        today[:, column] = np.where(priced, there[-1], today[:, 0])
        previous[:, column] = np.where(priced, before, previous[:, 0])
    for column, venue in enumerate(["", *markets]) if settled else ():
        assert settled is not None
        for prices, day in ((today, market.date), (previous, since)):
            if day is not None:
                fixed = settled.on(day, names, venue) * _factors(names, day, market)
                prices[:, column] = np.where(np.isnan(fixed), prices[:, column], fixed)
    return Settlement(today, previous)


def _factors(names: np.ndarray, day: np.datetime64, market: Market) -> np.ndarray:
    """What puts a price of that day in today's shares."""
    return np.asarray(market.actions.factors(names, np.array([day]), None)[0])


def previous_day(market: Market) -> np.datetime64:
    since = market.settled_since
    return np.datetime64(market.closing_days[-2] if since is None else since)


def check_settlement(
    names: np.ndarray, carried: np.ndarray, prices: Settlement, market: Market, findings: Findings
) -> None:
    """`carried` says which of these futures are held from before today."""
    checks.kept_settlement(names, prices.today[:, 0], market, findings)
    names, previous = names[carried], prices.previous[carried, 0]
    if market.settled_since is not None:
        checks.no_settlement(names[~np.isnan(previous)], market, findings)
    elif len(names):
        market.latest_closes(names, findings, previous=True)
        checks.overridden_before(names, previous, market, findings)
        checks.revised_close(names, market, findings)


def settlements_table(market: Market, listing: Listing) -> pd.DataFrame:
    """Every listed future that has a price, held or not, so that it tells of nobody's holdings.

    There is a row for its own market, and one for each other market whose prices differ.
    """
    markets, parts = np.array(sorted(market.other_markets), object), []
    for name, section in SECTIONS.items():
        rows = listing.table[listing.pays_variation & listing.within([name])]
        if len(rows) or section.is_main:
            parts.append(_settlements(rows, markets, market.for_section(section)))
    table = pd.concat(parts).sort_values(["instrument", "market"], ignore_index=True)
    return table.astype(dict.fromkeys(["previous_date", "expiry"], "datetime64[s]"))


def _settlements(futures: pd.DataFrame, markets: np.ndarray, market: Market) -> pd.DataFrame:
    names, day = labels(futures["instrument"]), previous_day(market)
    prices = settlement_prices(names, markets, market)
    both = np.nan_to_num(prices)
    differs = (both != both[:, :, :1]).any(axis=0) | (np.arange(1 + len(markets)) == 0)
    row, column = np.nonzero(differs & ~np.isnan(prices.today))
    close = market.closes(names, market.closing_days[-1:], UNHEARD, market.recent_closes)[0]
    sources = {
        "kept": ~np.isclose(prices.today[:, 0], market.latest_closes(names), rtol=1e-12, atol=0),
        "override": ~np.isnan(market.override(names, "close")),
        "carried": np.isnan(close),
    }
    columns = {
        "instrument": names[row],
        "market": np.append("", markets).astype(object)[column],
        "price": prices.today[row, column],
        "source": np.select(list(sources.values()), list(sources), "close").astype(object)[row],
        "previous_date": np.full(len(row), day),
        "previous_price": prices.previous[row, column],
        "factor": _factors(names, day, market)[row],
        "previous_id": labels(futures["previous_id"])[row],
        "currency": labels(futures["currency"])[row],
        "multiplier": futures["multiplier"].to_numpy()[row],
        "expiry": futures["expiry"].to_numpy()[row],
    }
    return pd.DataFrame(columns)
