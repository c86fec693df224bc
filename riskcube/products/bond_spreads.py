"""Each bond's spread over its curve, on every past day on which it has a close."""

import numpy as np
import pandas as pd

from riskcube.columns import DAY, DAYS_PER_YEAR, days_of, labels, stack, take
from riskcube.market.curves import Curve
from riskcube.market.view import Market
from riskcube.pricing.bonds import Bonds, coupons, daily_accrued
from riskcube.pricing.spreads import Schedule, daily_spreads
from riskcube.products.bond_flows import is_floater


def past_spreads(
    bonds: pd.DataFrame, closes: np.ndarray, places: np.ndarray, market: Market
) -> np.ndarray:
    """Of some rows of the bonds table. Like the `closes`, it is by day and bond, for the business
    days at `places`. It is NaN where there is no close, no curve, or no spread that fits."""
    spreads, names = np.full(closes.shape, np.nan), labels(bonds["curve"])
    quoted = ~np.isnan(closes).all(axis=0)
    for name in pd.unique(names[quoted]):
        history = market.curve(name, market.days, np.arange(len(market.days)))
        columns = np.flatnonzero(quoted & (names == name))
        spreads[:, columns] = _on_curve(
            bonds.iloc[columns], closes.T[columns], places, history, market
        ).T
    return spreads


def _on_curve(
    table: pd.DataFrame, clean: np.ndarray, places: np.ndarray, history: Curve, market: Market
) -> np.ndarray:
    """By bond and day. `history` has the curve on every business day."""
    bonds, days = Bonds.of(table), market.days[places]
    maturity = bonds.maturity
    owner, paid, amount = coupons(bonds, np.minimum(days[0], maturity), maturity, market.closed)
    order = np.lexsort((paid, owner))
    owner, paid, amount = owner[order], paid[order], amount[order]
    terms, floats = take(bonds, owner), is_floater(table)[owner]
    begins = np.where(floats, terms.accrual_start(paid - DAY), paid)
    fixing, current = _floating_parts(terms, begins, paid, history, market)
    ex_date = terms.ex_date(paid, market.closed)

    accrued = daily_accrued(bonds, days, market.closed)
    for bond in np.unique(owner[floats]):  # a floater accrues at the rate of each period
        own = np.flatnonzero(owner == bond)
        period = own[np.minimum(np.searchsorted(paid[own], days, "right"), len(own) - 1)]
        elapsed = np.maximum(days - begins[period], 0) / (paid - begins)[period]
        accrued[bond] += (fixing - current)[period] * (elapsed - (days >= ex_date[period]))

    every, nothing = np.arange(len(table)), np.zeros(len(table))
    dated = [each.view(np.int64) for each in (paid, ex_date, begins, maturity)]
    interest = Schedule(owner, dated[0], dated[1], amount - current, dated[2], fixing)
    schedule = stack(
        interest, Schedule(every, dated[3], dated[3], nothing + 100, dated[3], nothing)
    )
    schedule = take(schedule, np.argsort(schedule.bond, kind="stable"))
    dirty = np.where(days < days_of(table["maturity"])[:, None], clean + accrued, np.nan)
    rates = history.rates.T[places]
    return daily_spreads(schedule, dirty, days.view(np.int64), history.tenors, rates)


def _floating_parts(
    terms: Bonds, begins: np.ndarray, paid: np.ndarray, history: Curve, market: Market
) -> tuple[np.ndarray, np.ndarray]:
    """By coupon, the part that follows the curve: as it was fixed when its period began, and as
    it is in the current coupon (see `BondFlows.projected`). Both are 0 for a fixed coupon."""
    length, known = (paid - begins) / DAY, np.flatnonzero(~np.isnan(history.rates[0]))
    if not (length.any() and len(known)):
        return 0 * length, 0 * length
    fixed_on = known[np.maximum(np.searchsorted(market.days[known], begins, "right") - 1, 0)]
    to_reset = (terms.next_coupon(np.full(len(paid), market.date)) - market.date) / DAY
    rates = history.pick(length, fixed_on), history.pick(to_reset, known[-1])
    fixing, current = 100 * np.expm1(np.array(rates) * length / DAYS_PER_YEAR)
    return fixing, current
