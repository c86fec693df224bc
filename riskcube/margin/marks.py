"""Finding the closes and delivery prices that contracts are marked at."""

import numpy as np
import pandas as pd

from riskcube.columns import days_of, labels
from riskcube.findings import Findings
from riskcube.margin.mark_to_market import Marks, Rule
from riskcube.market.calendar import closed_days
from riskcube.market.curves import carry_forward
from riskcube.market.view import Market
from riskcube.pricing.revaluation import Terms

LABELS = ("SUB1", "SUB2", "SUB3")


def refuse_unpriced(
    rows: pd.DataFrame, column: str, day: np.datetime64, market: Market, findings: Findings
) -> None:
    message = f"prices has no close for {{{column}}} on {day}, {market.stale_advice}; add it"
    findings.reject(rows.drop_duplicates(column), column, message)


def resolve_marks(
    contracts: pd.DataFrame,
    terms: Terms,
    carried: np.ndarray,
    markets: np.ndarray,
    market: Market,
    findings: Findings,
) -> Marks:
    """The first contracts are the equity ones, which `terms` describe.

    `carried` says which have positions from before today, and `markets` where else they are held.
    """
    names, expiry = labels(contracts["instrument"]), days_of(contracts["expiry"])
    equity = np.arange(len(names)) < len(terms.name)
    option, exercised = (
        (contracts["kind"] == "option").to_numpy(),
        contracts["exercised"].to_numpy(),
    )
    future = contracts["is_derivative"].to_numpy() & ~option
    delivering = contracts["is_physical"].to_numpy() & (expiry <= market.date)
    pays = future & (expiry >= market.date)
    rule = np.select(
        [exercised | (delivering & equity), option, future],
        [Rule.DELIVERY, Rule.PREMIUM, Rule.NONE],
        Rule.CASH,
    )

    quoted = pays | (rule == Rule.CASH) | (rule == Rule.PREMIUM)
    close, previous = np.full((2, len(names), 1 + len(markets)), np.nan)
    for section, own in (("equity", equity), ("commodity", ~equity)):
        if not own.any():
            continue
        days = market.closing_days(section)
        for prices, rows, back in ((close, own & quoted, 0), (previous, own & pays & carried, 1)):
            prices[rows, 0] = market.latest_closes(
                names[rows], section, findings, previous=back == 1
            )
            refuse_unpriced(
                contracts[rows & np.isnan(prices[:, 0])],
                "instrument",
                days[-1 - back],
                market,
                findings,
            )
        for column, venue in enumerate(markets, 1):
            there = market.recent_closes.at(days, names[own], venue)
            before = carry_forward(days, there, days[:-1], market.model.max_stale_days)[0][-1]
            priced = ~np.isnan(there[-1]) & ~((pays & carried)[own] & np.isnan(before))
            close[own, column] = np.where(priced, there[-1], close[own, 0])
            previous[own, column] = np.where(priced, before, previous[own, 0])
    findings.reject(
        contracts[~future & (close < 0).any(axis=1)],
        "instrument",
        f"the close of {{instrument}} on {market.date} is negative; correct it in prices",
    )

    gain = np.full(len(names), np.nan)
    gain[equity] = terms.sign * (terms.spot - terms.strike)
    rows = np.flatnonzero(delivering & equity)
    gain[rows] = terms.spot[rows] - _delivery_prices(contracts.iloc[rows], market, findings)
    label = np.full(len(names), -1)
    label[~equity] = commodity_labels(contracts[~equity], market, findings)
    return Marks(rule, pays, close, previous, gain, label)


def _delivery_prices(futures: pd.DataFrame, market: Market, findings: Findings) -> np.ndarray:
    """The one given, else the close on expiry day (ruling 12)."""
    prices = futures["delivery_price"].to_numpy().copy()
    if (absent := np.isnan(prices)).any():
        days, day = np.unique(days_of(futures["expiry"])[absent], return_inverse=True)
        closes = market.closes(labels(futures["instrument"])[absent], days, findings)
        prices[absent] = closes[day, np.arange(len(day))]
    message = (
        "is empty, and prices has no close for {instrument} on its expiry day, {expiry}; give one"
    )
    findings.reject(futures[np.isnan(prices)], "delivery_price", message)
    return prices


def commodity_labels(contracts: pd.DataFrame, market: Market, findings: Findings) -> np.ndarray:
    """Section 2 of the commodity text: a physical future near expiry is SUB2, and then SUB3."""
    model, expiry = market.model, days_of(contracts["expiry"])
    boundary = (
        model.ordinary.holding_period
        if model.commodity.sub_days is None
        else model.commodity.sub_days
    )
    closed = closed_days(market.reference.holidays, "commodity")
    near = np.busday_count(market.date + 1, expiry + 1, holidays=closed) < boundary
    findings.reject(
        contracts[near & (contracts["kind"] == "future") & contracts["settlement"].isna()],
        "settlement",
        "is empty; {instrument} is near expiry, so its label depends on it: write cash or physical",
    )
    return contracts["is_physical"].to_numpy() * np.where(expiry <= market.date, 2, near)
