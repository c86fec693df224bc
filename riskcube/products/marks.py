"""The closes and delivery prices that contracts are marked at."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.checks import prices as checks
from riskcube.columns import labels, lookup
from riskcube.findings import Findings
from riskcube.market.curves import carry_forward
from riskcube.market.view import Market
from riskcube.products.contracts import by_product
from riskcube.products.product import Marking
from riskcube.products.registry import trait
from riskcube.products.requirements import refuse_unpriced


class Marks(NamedTuple):
    """By contract. Closes have a column for each market, the instrument's own first."""

    marking: np.ndarray
    pays_variation: np.ndarray
    close: np.ndarray
    previous_close: np.ndarray
    delivery_gain: np.ndarray
    markets: np.ndarray  # the closes' columns, after the first


def resolve_marks(
    contracts: pd.DataFrame,
    carried: np.ndarray,
    markets: np.ndarray,
    market: Market,
    findings: Findings,
) -> Marks:
    """`carried` says which have positions from before today, and `markets` where else any is
    held."""
    marking = trait("marking", contracts["product"].to_numpy())
    pays, gain = np.zeros(len(contracts), bool), np.full(len(contracts), np.nan)
    for product, rows in by_product(contracts):
        pays[rows] = product.pays_variation(contracts.iloc[rows])
        if product.marking == Marking.DELIVERY:
            gain[rows] = product.delivery_gain(contracts.iloc[rows], market, findings)

    names, days = labels(contracts["instrument"]), market.closing_days
    quoted, from_previous = pays | np.isin(marking, [Marking.CASH, Marking.PREMIUM]), pays & carried
    close, previous = np.full((2, len(names), 1 + len(markets)), np.nan)
    for prices, rows, back in ((close, quoted, 0), (previous, from_previous, 1)):
        prices[rows, 0] = market.latest_closes(names[rows], findings, previous=back == 1)
        unpriced = contracts[rows & np.isnan(prices[:, 0])]
        refuse_unpriced(unpriced, "instrument", days[-1 - back], market, findings)
    for column, venue in enumerate(markets, 1):
        there = market.recent_closes.at(days, names, venue)
        before = carry_forward(days, there, days[:-1], market.model.max_stale_days)[0][-1]
        priced = ~np.isnan(there[-1]) & ~(from_previous & np.isnan(before))
        close[:, column] = np.where(priced, there[-1], close[:, 0])
        previous[:, column] = np.where(priced, before, previous[:, 0])

    negative = ~pays & (close < 0).any(axis=1)
    message = f"the close of {{instrument}} on {market.date} is negative; correct it in prices"
    findings.reject(contracts[negative], "instrument", message)
    checks.overnight_jump(close[:, 0], previous[:, 0], names, market.date, findings)
    if len(market.decided.names) and len(days) > 1:
        settled = market.decided.on(days[-2:-1], lookup(market.decided.names, names))[0]
        checks.overridden_before(previous[:, 0], settled, names, market.date, findings)
    checks.markets_apart(close[quoted], names[quoted], market.date, findings)
    drivers = np.append(names[marking != Marking.PREMIUM], labels(contracts["underlying"]))
    check_repeated_day(drivers, market, findings)
    return Marks(marking, pays, close, previous, gain, markets)


def check_repeated_day(names: np.ndarray, market: Market, findings: Findings) -> None:
    if len(days := market.closing_days[-2:]) > 1:
        before, today = market.closes(pd.unique(names), days, panel=market.recent_closes)
        checks.repeated_day(today, before, market.date, findings)
