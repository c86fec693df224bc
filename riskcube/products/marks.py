"""The closes and delivery prices that contracts are marked at."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from riskcube.checks import prices as checks
from riskcube.columns import labels
from riskcube.findings import Findings
from riskcube.market.view import Market
from riskcube.products.contracts import by_product
from riskcube.products.product import Marking
from riskcube.products.registry import trait
from riskcube.products.requirements import refuse_unpriced
from riskcube.products.settlement import check_settlement, settlement_prices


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
    quoted = pays | np.isin(marking, [Marking.CASH, Marking.PREMIUM])
    close, previous = np.full((2, len(names), 1 + len(markets)), np.nan)
    close[quoted, 0] = market.latest_closes(names[quoted], findings)
    unpriced = contracts[quoted & np.isnan(close[:, 0])]
    refuse_unpriced(unpriced, "instrument", days[-1], market, findings)
    for column, venue in enumerate(markets, 1):
        there = market.recent_closes.at(days[-1:], names, venue)[0]
        close[:, column] = np.where(np.isnan(there), close[:, 0], there)

    prices = settlement_prices(names[pays], markets, market)
    check_settlement(names[pays], carried[pays], prices, market, findings)
    close[pays], previous[pays] = prices
    previous[~carried] = np.nan  # unchecked, so that a plan which needs it is made afresh
    _refuse_unsettled(contracts[pays & carried & np.isnan(previous[:, 0])], market, findings)

    negative = ~pays & (close < 0).any(axis=1)
    message = f"the close of {{instrument}} on {market.date} is negative; correct it in prices"
    findings.reject(contracts[negative], "instrument", message)
    checks.overnight_jump(close[:, 0], previous[:, 0], names, market.date, findings)
    checks.markets_apart(close[quoted], names[quoted], market.date, findings)
    drivers = np.append(names[marking != Marking.PREMIUM], labels(contracts["underlying"]))
    check_repeated_day(drivers, market, findings)
    return Marks(marking, pays, close, previous, gain, markets)


def _refuse_unsettled(futures: pd.DataFrame, market: Market, findings: Findings) -> None:
    if (since := market.settled_since) is None:
        refuse_unpriced(futures, "instrument", market.closing_days[-2], market, findings)
    else:
        message = (
            f"{{instrument}} is held from before today, but the run of {since} did not settle it"
            " and prices has no close of that day; add it, or date the trades"
        )
        findings.reject(futures, "instrument", message)


def check_repeated_day(names: np.ndarray, market: Market, findings: Findings) -> None:
    if len(days := market.closing_days[-2:]) > 1:
        before, today = market.closes(pd.unique(names), days, panel=market.recent_closes)
        checks.repeated_day(today, before, market.date, findings)
